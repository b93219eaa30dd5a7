"""Large systems and fits: sparse, matrix-free, and without derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

import jaxstep
from jaxstep import Status, fixed_point, least_squares, root
from jaxstep._linalg.selected_inverse import inverse_diagonal

slow = pytest.mark.slow


def bratu(u, c):
    padded = jnp.pad(u, 1)
    return (padded[2:] - 2 * u + padded[:-2]) * (len(u) + 1) ** 2 + c * jnp.exp(u)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    "sparsity",
    [
        "auto",
        sparse.eye_array(1000, k=1) + sparse.eye_array(1000, k=-1) + sparse.eye_array(1000),
        False,
    ],
)
def test_bratus_problem_has_a_root_only_below_its_fold(sparsity):
    result = root(bratu, jnp.zeros(1000), args=(3.0,), sparsity=sparsity)
    assert result.success and result.iterations <= 10
    assert result.x.max() == pytest.approx(0.64015, abs=1e-5)
    if sparsity is not False:
        assert (
            root(bratu, jnp.zeros(1000), args=(4.0,), sparsity=sparsity).status
            == Status.NOT_A_SOLUTION
        )


@slow
@pytest.mark.parametrize("derivative", [jax.jacrev, jax.jacfwd])
def test_a_sparse_root_has_derivatives_under_vmap(derivative, float64):
    def middle(c, sparsity="auto"):
        return root(bratu, jnp.zeros(300), args=(c,), sparsity=sparsity).x[150]

    c = jnp.array([1.0, 3.0])
    expected = [(middle(each + 1e-5) - middle(each - 1e-5)) / 2e-5 for each in c]
    np.testing.assert_allclose(jax.jit(jax.vmap(derivative(middle)))(c), expected, rtol=1e-6)


@slow
@pytest.mark.parametrize("copies", [1, 2])
def test_an_equation_that_holds_every_unknown_leaves_the_rest_sparse(copies, float64):
    size = 4000
    mode = np.sin(np.pi * np.arange(1, size + 1) / (size + 1))

    def eigenpair(p, square):
        u, value = p
        return bratu(u, 0.0) + value * u, [jnp.mean(u**2) - square] * copies

    result = root(eigenpair, (mode**2, 5.0), args=(2.0,))
    assert result.success and result.evaluations < 20
    assert result.x[1] == pytest.approx((2 * (size + 1) * np.sin(np.pi / (2 * size + 2))) ** 2)
    np.testing.assert_allclose(result.x[0], mode * np.sqrt(2 / np.mean(mode**2)), rtol=1e-6)
    if copies == 1:
        slope = jax.grad(lambda s: root(eigenpair, (mode, 9.0), args=(s,)).x[0][2000])(2.0)
        assert slope == pytest.approx(float(result.x[0][2000]) / 4, rel=1e-5)


def averaged(x, c):
    """Every equation holds every unknown."""
    return x + 0.1 * x**3 + jnp.cumsum(x) / len(x) - c


@slow
@pytest.mark.parametrize("method", ["auto", "spectral_residual"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_dense_system_too_large_to_hold(method, dtype):
    with jax.enable_x64(dtype == "float64"):
        solution = jnp.sin(jnp.arange(20_000.0))

        def solve(scale):
            return root(averaged, 0 * solution, method, args=(averaged(scale * solution, 0),))

        result, slopes = jax.jvp(solve, (1.0,), (1.0,))
        assert result.success and result.evaluations < 150
        np.testing.assert_allclose(result.x, solution, atol=100 * np.finfo(dtype).eps)
        np.testing.assert_allclose(slopes.x, solution, atol=1e-3)
        none = root(lambda x: averaged(x, 0) ** 2 + 1, solution[:3100], method, max_evaluations=12)
        assert not none.success


@slow
def test_a_preconditioner_does_for_a_factorisation(float64):
    def inverse_laplacian(_, v, c):
        ones = jnp.ones_like(v) * (len(v) + 1) ** 2
        return jax.lax.linalg.tridiagonal_solve(ones, -2 * ones, ones, v[:, None])[:, 0]

    result = root(bratu, jnp.zeros(5000), args=(3.0,), precondition=inverse_laplacian)
    assert result.success and result.iterations <= 10
    assert result.x.max() == pytest.approx(0.64015, abs=1e-5)


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_large_fixed_point_needs_no_jacobian_and_few_steps(dtype):
    rates, solution = np.linspace(0, 0.999, 500), np.cos(np.arange(500))
    with jax.enable_x64(dtype == "float64"):
        result = fixed_point(lambda x: rates * x + (1 - rates) * solution, np.zeros(500))
    assert result.success and result.gradient_evaluations == 0
    assert result.evaluations < np.log(np.finfo(dtype).eps) / np.log(0.999) / 10
    np.testing.assert_allclose(result.x, solution, atol=1e5 * np.finfo(dtype).eps)


@slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_rounding_of_large_unknowns_does_not_hide_a_small_one_that_is_slow(dtype):
    rates = np.linspace(0, 0.999, 500)
    solutions = np.cos(np.arange(500) + np.arange(8)[:, None])
    with jax.enable_x64(dtype == "float64"):
        results = jax.vmap(
            lambda goal: fixed_point(lambda x: rates * x + (1 - rates) * goal, np.zeros(500))
        )(solutions)
    assert np.all(results.success)
    np.testing.assert_allclose(results.x, solutions, atol=1e4 * np.finfo(dtype).eps)


@slow
def test_value_iteration_has_a_fixed_point_only_with_a_discount():
    capital = np.linspace(0.05, 0.5, 300)
    utility = np.log(np.maximum(capital[:, None] ** 0.33 - capital, 1e-9))

    def solve(discount):
        return fixed_point(lambda v: jnp.max(utility + discount * v, axis=1), np.zeros(300))

    results, values = jax.vmap(solve)(jnp.array([0.95, 1])), np.zeros(300)
    for _ in range(400):
        values = np.max(utility + 0.95 * values, axis=1)
    assert results.success.tolist() == [True, False] and results.evaluations[0] < 60
    np.testing.assert_allclose(results.x[0], values, rtol=1e-4)


def network(size, seed=0):
    """Differences between random pairs of neighbours, and the first height itself."""
    rng = np.random.default_rng(seed)
    first = np.r_[np.arange(size - 1), rng.integers(0, size - 9, size)]
    second = first + np.r_[np.ones(size - 1, int), rng.integers(1, 9, size)]
    rows = np.arange(len(first))
    matrix = sparse.csr_array(
        (np.repeat([1.0, -1], len(rows)), (np.r_[rows, rows], np.r_[second, first]))
    )
    return (
        first,
        second,
        sparse.vstack([matrix, sparse.eye_array(1, size)]),
        rng.normal(size=len(rows) + 1),
    )


def levelling(x, first, second, y, anchor=1.0):
    return jnp.append(x[second] - x[first], anchor * x[0]) - y


@slow
@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-6), ("float32", 3e-2)])
def test_a_large_fit_is_exact_and_has_errors_for_each_set_of_indices(dtype, error):
    for seed in range(2):
        first, second, matrix, y = network(2500, seed)
        with jax.enable_x64(dtype == "float64"):
            fit = least_squares(levelling, np.zeros(2500), args=(first, second, y))
        inverse = np.linalg.inv((matrix.T @ matrix).toarray())
        x = inverse @ (matrix.T @ y)
        variance = np.sum((matrix @ x - y) ** 2) / (len(y) - len(x))
        assert fit.success and fit.iterations < 12 and fit.covariance is None
        np.testing.assert_allclose(fit.x, x, atol=error)
        np.testing.assert_allclose(
            fit.standard_errors, np.sqrt(variance * inverse.diagonal()), rtol=error
        )


@slow
def test_a_large_fit_with_a_free_gauge_a_frozen_entry_or_bounds(float64):
    first, second, matrix, y = network(2500)
    options = {"args": (first, second, y, 0.0), "absolute_sigma": True}
    floating = least_squares(levelling, np.zeros(2500), **options)
    assert floating.success and np.isinf(floating.standard_errors).all()
    held = least_squares(levelling, np.zeros(2500), frozen=np.arange(2500) == 0, **options)
    inverse = np.linalg.inv((matrix.T @ matrix).toarray()[1:, 1:])
    np.testing.assert_allclose(held.standard_errors, np.r_[0, inverse.diagonal() ** 0.5], rtol=1e-6)
    assert held.value == pytest.approx(floating.value)
    bounded = least_squares(levelling, np.zeros(2500), args=(first, second, y), lower=-1, upper=1)
    grad = matrix.T @ (matrix @ bounded.x - y)
    assert bounded.success and bounded.active_bounds > 10
    assert np.abs(np.clip(bounded.x - grad, -1, 1) - bounded.x).max() < 1e-6


@slow
def test_a_large_fit_has_derivatives(float64):
    first, second, matrix, y = network(300)
    slopes = jax.grad(
        lambda y: least_squares(levelling, np.zeros(300), args=(first, second, y)).x[9]
    )(y)
    np.testing.assert_allclose(slopes, np.linalg.pinv(matrix.toarray())[9], atol=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_the_diagonal_of_an_inverse(seed):
    rng = np.random.default_rng(seed)
    # Entries of one size make some of the factor's cancel.
    matrix = sparse.random_array(
        (90, 60), density=0.05, rng=rng, data_sampler=lambda size: rng.choice([-1.0, 1.0], size)
    )
    matrix = (matrix.T @ matrix + sparse.eye_array(60)).tocsc()
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    found = inverse_diagonal(factors.L, factors.U.diagonal())[factors.perm_c]
    np.testing.assert_allclose(found, np.linalg.inv(matrix.toarray()).diagonal())


@pytest.mark.slow
def test_a_small_system_is_native_and_a_sparse_one_says_why_not():
    def choice(size):
        return jaxstep.which_compiler(root, bratu, jnp.zeros(size), args=(1.0,))[0]

    assert "sparse" in choice(300).reason
    if jaxstep._native.host.obstacle() is None:
        assert choice(5).compiler == "native"
