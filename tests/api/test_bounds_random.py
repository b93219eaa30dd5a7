"""Random convex problems with bounds, against SciPy and in any units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from jaxstep import solve

SEEDS = st.integers(0, 2**32 - 1)


def squares(x, matrix, data):
    return jnp.sum((matrix @ x - data) ** 2)


def logistic(x, features):
    return jnp.sum(jax.nn.softplus(features @ x)) + x @ x / 20


def random_box(rng, centre):
    lower = centre + rng.normal(-0.3, 0.7, centre.size)
    upper = lower + rng.exponential(2, centre.size)
    open_below, open_above = rng.random((2, centre.size)) < 0.3
    return np.where(open_below, -np.inf, lower), np.where(open_above, np.inf, upper)


@pytest.mark.parametrize("size", [8, pytest.param(220, marks=pytest.mark.slow)])
@given(seed=SEEDS)
def test_nonnegative_least_squares_agrees_with_nnls(size, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.uniform(size=(2 * size, size))
    data = matrix @ rng.normal(0.5, 1, size)
    with jax.enable_x64(True):
        result = solve(squares, rng.normal(size=size), args=(matrix, data), lower=0)
    expected, x = optimize.nnls(matrix, data)[0], np.asarray(result.x)
    assert result.success
    np.testing.assert_allclose(x, expected, atol=1e-5)
    np.testing.assert_array_equal(x == 0, expected == 0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "spg2"])
@given(seed=SEEDS)
def test_a_logistic_fit_agrees_with_lbfgsb(method, seed):
    rng = np.random.default_rng(seed)
    features, start = rng.normal(size=(30, 10)) + rng.normal(size=(30, 1)), rng.normal(size=10)
    lower, upper = random_box(rng, np.zeros(10))

    def reference(x):
        slopes = 1 / (1 + np.exp(-features @ x))
        return np.logaddexp(0, features @ x).sum() + x @ x / 20, slopes @ features + x / 10

    box, tight = optimize.Bounds(lower, upper), {"ftol": 0, "gtol": 1e-9}
    expected = optimize.minimize(reference, start, jac=True, bounds=box, options=tight).x
    with jax.enable_x64(True):
        result = solve(logistic, start, method, args=(features,), lower=lower, upper=upper)
    assert result.success
    np.testing.assert_allclose(result.x, expected, atol=1e-5)


@pytest.mark.slow
def test_lbfgs_uses_the_curvature_of_the_free_variables(float64):
    # Stiff coupling, in which a masked unconstrained direction takes twice L-BFGS-B's evaluations.
    ours = theirs = 0
    for rng in map(np.random.default_rng, range(3)):
        matrix = np.vstack([np.eye(300), 5 * rng.normal(size=(4, 300))])
        data, start = np.append(3 * rng.normal(size=300), np.zeros(4)), np.zeros(300)
        result = solve(squares, start, args=(matrix, data), lower=-1, upper=1, gtol=1e-4)
        assert result.success

        def reference(x, matrix=matrix, data=data):
            residuals = matrix @ x - data
            return residuals @ residuals, 2 * residuals @ matrix

        box, tight = optimize.Bounds(-1, 1), {"ftol": 0, "gtol": 1e-4}
        peer = optimize.minimize(reference, start, jac=True, bounds=box, options=tight)
        np.testing.assert_allclose(result.x, peer.x, atol=1e-3)
        ours, theirs = ours + result.evaluations, theirs + peer.nfev
    assert ours < 1.5 * theirs


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "decades"), [(np.float32, 6), pytest.param(np.float64, 9, marks=pytest.mark.slow)]
)
def test_a_collinear_fit_is_solved_in_any_units(dtype, decades):
    def f(x, units, factor, matrix, data):
        return factor * squares(x / units, matrix, data)

    for rng in map(np.random.default_rng, range(150)):
        spread, truth = 10 ** rng.uniform(-2.5, 0), rng.normal(size=6)
        matrix = dtype(rng.normal(size=(40, 1)) + spread * rng.normal(size=(40, 6)))
        data = dtype(matrix @ truth + 10 ** rng.uniform(-4, 0) * rng.normal(size=40))
        factor, *units = dtype(10 ** rng.uniform(-decades, decades, 7))
        units = np.array(units)
        lower, upper = (dtype(bound * units) for bound in random_box(rng, truth))
        with jax.enable_x64(dtype is np.float64):
            args = units, factor, matrix, data
            result = solve(f, np.zeros(6, dtype), args=args, lower=lower, upper=upper)
        matrix, data, units = (array.astype(float) for array in (matrix, data, units))
        best = optimize.lsq_linear(matrix, data, (lower / units, upper / units), "bvls", 1e-15).x
        found, least = (
            np.linalg.norm(matrix @ x - data) for x in (np.array(result.x) / units, best)
        )
        assert result.success
        assert found - least <= 30 * np.finfo(dtype).eps * np.linalg.norm(data) + 1e-11 * least
