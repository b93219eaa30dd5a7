"""What holds for every run, on random objectives, scales, dtypes and budgets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxstep import Status, methods, solve

pytestmark = pytest.mark.usefixtures("compiler")

SIZE = 4


def objective(x, scale, offset, matrix, weights, xp=jnp):
    """By its weights it is convex, wavy, unbounded, or undefined on part of the space."""
    z = matrix @ x - 1
    terms = z**2, xp.sin(3 * z), z**4, z, -xp.log(xp.where(weights[4] > 0, z + 9, 1))
    return scale * (offset + sum(weights[i] * xp.sum(term) for i, term in enumerate(terms)))


def gradient(x, scale, _, matrix, weights):
    """In NumPy's float64, with the size of its terms, which bounds its rounding error."""
    z = matrix @ x - 1
    terms = np.array([2 * z, 3 * np.cos(3 * z), 4 * z**3, z**0, -1 / (z + 9)])
    reach = np.abs(matrix) @ np.abs(x) + 1
    sizes = np.abs(terms) + reach * np.array([2 * z**0, 9 * z**0, 12 * z**2, 0 * z, terms[4] ** 2])
    return scale * (weights @ terms) @ matrix, scale * (np.abs(weights) @ sizes) @ np.abs(matrix)


@pytest.mark.every_preset
@pytest.mark.sweep
@pytest.mark.parametrize(
    ("method", "x64"),
    # Each preset in one dtype, and the default in both.
    [
        ("auto", True),
        *((name, i % 2 == 1) for i, name in enumerate(methods.names()) if name != "auto"),
        ("auto", False),
    ],
)
@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**31),
    exponent=st.integers(-8, 8),
    offset=st.sampled_from([0.0, 1.0, -1e3]),
    digits=st.integers(1, 14),
    max_iterations=st.sampled_from([0, 1, 5, 300, 300]),
    max_evaluations=st.sampled_from([1, 2, 17, 3000, 3000]),
)
def test_every_run_is_truthful(
    method, x64, seed, exponent, offset, digits, max_iterations, max_evaluations
):
    rng, dtype = np.random.default_rng(seed), np.float64 if x64 else np.float32
    weights = rng.random(5) * (rng.random(5) < 0.6) * [rng.choice([1, 1, 1, -1]), 1, 1, 1, 1]
    matrix = (np.eye(SIZE) + 0.3 * rng.normal(size=(SIZE, SIZE))) * 10 ** rng.uniform(-1, 0, SIZE)
    args = tuple(dtype(item) for item in (10.0**exponent, offset, matrix, weights))
    x0, gtol = dtype(rng.uniform(-2, 2, SIZE)), 10.0 ** (exponent - digits)
    budgets = {"max_iterations": max_iterations, "max_evaluations": max_evaluations}
    with jax.enable_x64(x64):
        result = solve(objective, x0, method, args=args, gtol=gtol, **budgets)
        result = jax.tree.map(np.asarray, result)

    status, x = Status(int(result.status)), np.float64(result.x)
    exact = [np.float64(item) for item in args]
    value, start = (objective(point, *exact, xp=np) for point in (x, np.float64(x0)))
    grad, size = gradient(x, *exact)
    eps = 20 * np.finfo(dtype).eps
    rounding = eps * (abs(value) + exact[0] * (abs(offset) + 10) + size @ (np.abs(x) + 1))

    assert result.iterations <= max_iterations
    assert result.gradient_evaluations - 3 <= result.evaluations <= max_evaluations
    assert np.isfinite(x).all()
    assert abs(result.value - value) <= rounding
    assert np.all(np.abs(result.grad - grad) <= eps * size)
    assert value <= start + rounding
    assert result.success == (status == Status.CONVERGED)
    if result.success:
        assert np.all(np.abs(grad) <= gtol + eps * size)
    assert status not in (Status.RUNNING, Status.NON_FINITE_START, Status.BAD_GRADIENT)
    if status == Status.MAX_ITERATIONS:
        assert result.iterations == max_iterations
    if status == Status.MAX_EVALUATIONS:
        assert result.evaluations == max_evaluations
    if status == Status.UNBOUNDED:
        assert weights[2] == 0 and weights[0] <= 0


def hessian(x, scale, _, matrix, weights):
    z = matrix @ x - 1
    terms = np.array([2 * z**0, -9 * np.sin(3 * z), 12 * z**2, 0 * z, 1 / (z + 9) ** 2])
    return scale * matrix.T * (weights @ terms) @ matrix


@pytest.mark.sweep
@pytest.mark.parametrize(("method", "x64"), [("auto", False), ("auto", True), ("spg2", False)])
@settings(max_examples=100)
@given(
    seed=st.integers(0, 2**31), exponent=st.integers(-8, 8), offset=st.sampled_from([0, 1, -1e3])
)
def test_the_default_test_passes_minima_and_nothing_else(method, x64, seed, exponent, offset):
    rng, dtype = np.random.default_rng(seed), np.float64 if x64 else np.float32
    weights = rng.random(5) * (rng.random(5) < 0.6) * [rng.choice([1, 1, 1, -1]), 1, 1, 1, 1]
    matrix = (np.eye(SIZE) + 0.3 * rng.normal(size=(SIZE, SIZE))) * 10 ** rng.uniform(-1, 0, SIZE)
    args = tuple(dtype(item) for item in (10.0**exponent, offset, matrix, weights))
    with jax.enable_x64(x64):
        result = solve(objective, dtype(rng.uniform(-2, 2, SIZE)), method, args=args)
        success, x = bool(result.success), np.float64(result.x)

    exact = [np.float64(item) for item in args]
    if weights[2] > 0 and weights[4] == 0:
        assert success
    if success:
        value, (grad, size) = objective(x, *exact, xp=np), gradient(x, *exact)
        rounding = 20 * np.finfo(dtype).eps * (abs(value) + size @ (np.abs(x) + 1))
        curvatures, directions = np.linalg.eigh(hessian(x, *exact))
        assert curvatures[0] >= -np.sqrt(rounding * exact[0])
        step = directions @ (grad @ directions / np.maximum(curvatures, 1e-6 * exact[0]))
        assert value - objective(x - step, *exact, xp=np) <= rounding
