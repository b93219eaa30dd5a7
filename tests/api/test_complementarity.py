import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import ConvexHull

import jaxstep
from jaxstep import Status, solve_complementarity
from jaxstep._kinds.fischer_burmeister import fischer_burmeister


def kojima_shindo(x):
    a, b, c, d = x
    return [
        3 * a * a + 2 * a * b + 2 * b * b + c + 3 * d - 6,
        2 * a * a + a + b * b + 10 * c + 2 * d - 2,
        3 * a * a + a * b + 2 * b * b + 2 * c + 9 * d - 9,
        a * a + 3 * b * b + 2 * c + 3 * d - 3,
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "x64", "error"), [("auto", False, 1e-4), ("bfgs", True, 1e-10)])
def test_a_batch_finds_both_of_kojima_and_shindos_solutions(method, x64, error):
    starts = np.random.default_rng(0).uniform(0, 5, (64, 4))
    with jax.enable_x64(x64):
        results = jax.vmap(lambda x0: solve_complementarity(kojima_shindo, x0, method))(starts)
        best = jaxstep.best(results)
    results = jax.device_get(results)
    solutions = np.array([[1, 0, 3, 0], [6**0.5 / 2, 0, 0, 0.5]])
    found = np.abs(results.x[:, None] - solutions).max(axis=2) < error
    assert found.any(axis=0).all()
    np.testing.assert_array_equal(results.success, found.any(axis=1))
    assert results.success.mean() > 0.85
    assert set(results.status[~results.success]) <= {Status.NOT_A_SOLUTION}
    x = results.x.astype(float)
    F = np.stack(kojima_shindo(x.T), axis=1)
    np.testing.assert_allclose(results.aux, F, atol=error)
    np.testing.assert_allclose(results.residual, np.abs(np.minimum(x, F)).max(1), atol=error)
    merit = np.sum((np.hypot(x, F) - x - F) ** 2, axis=1) / 2
    np.testing.assert_allclose(results.value, merit, atol=error)
    assert float(best.residual) < error


GRID = np.linspace(0, 1, 1002)
OBSTACLE = (0.3 * np.sin(5 * np.pi * GRID) + np.sin(np.pi * GRID) - 0.6)[1:-1]


def membrane(gap, scale):
    # A copy, since JAX remembers an array's dtype from before x64 was switched.
    height = jnp.pad(gap + OBSTACLE.copy(), 1)
    return scale * (2 * height[1:-1] - height[2:] - height[:-2])


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "error"), [(False, 1e-3), (True, 1e-10)])
def test_a_string_over_an_obstacle_is_its_convex_hull(x64, error):
    points = np.c_[GRID, np.pad(OBSTACLE, 1)]
    corners = sorted(i for i in ConvexHull(points).vertices if points[i, 1] >= 0)
    expected = np.interp(GRID[1:-1], *points[corners].T) - OBSTACLE
    assert 0 < np.sum(expected == 0) < 1000
    with jax.enable_x64(x64):
        for scale in (1.0, 1001.0**2):
            result = solve_complementarity(membrane, jnp.zeros(1000), args=(scale,))
            assert result.success
            assert result.iterations < 60
            np.testing.assert_allclose(result.x, expected, atol=error)


@pytest.mark.slow
def test_many_unknowns_need_no_dense_matrix():
    def F(x):
        return 3 * (x - solution) - jnp.roll(x - solution, 1) + slack

    wave = np.sin(np.arange(50_000.0))
    solution, slack = np.maximum(wave, 0), np.maximum(-wave, 0)
    result = solve_complementarity(F, jnp.zeros(50_000))
    assert result.success
    np.testing.assert_allclose(result.x, solution, atol=1e-4)


def polynomial(x, c):
    return {"x": c[0] + c[1] * x["x"] + c[2] * x["x"] ** 2}


@pytest.mark.parametrize(
    ("coefficients", "x0", "status", "solution"),
    [
        ([-2, 1, 0], 0, Status.CONVERGED, 2),
        ([-2e-12, 1e-12, 0], 0, Status.CONVERGED, 2),
        ([-2e12, 1e12, 0], 0, Status.CONVERGED, 2),
        ([-2e-6, 1, 0], 0, Status.CONVERGED, 2e-6),
        ([-4, 0, 1], 1000, Status.CONVERGED, 2),
        ([1, 1, 0], 3, Status.CONVERGED, 0),
        ([0, 1, 0], 0, Status.CONVERGED, 0),
        ([0, 1, 0], 3, Status.CONVERGED, 0),
        ([-1, -1, 0], 3, Status.NOT_A_SOLUTION, None),
        ([-1, 0, -1], 3, Status.NOT_A_SOLUTION, None),
        ([-1, 0, 0], 3, Status.NOT_A_SOLUTION, None),
        ([1, 1, 0], np.nan, Status.NON_FINITE_START, None),
    ],
)
def test_the_status_is_truthful_at_any_scale(coefficients, x0, status, solution):
    result = solve_complementarity(polynomial, {"x": float(x0)}, args=(np.float32(coefficients),))
    assert Status(int(result.status)) == status
    assert "gradient" not in result.message
    if solution is not None:
        np.testing.assert_allclose(result.x["x"], solution, rtol=1e-5, atol=0 if solution else 1e-8)


@pytest.mark.slow
def test_tolerance_budget_and_history():
    def run(tol, limit):
        return solve_complementarity(
            lambda x: x**2 - 2, 50.0, tol=tol, max_iterations=limit, lanes=1
        )

    results = jax.vmap(run)(jnp.array([0.5, 1e-4, 0, 0]), jnp.array([100, 100, 100, 2]))
    expected = [Status.CONVERGED] * 2 + [Status.PRECISION_LIMIT, Status.MAX_ITERATIONS]
    np.testing.assert_array_equal(results.status, expected)
    assert results.residual[1] <= 1e-4 < results.residual[0] <= 0.5
    recorded = jax.eval_shape(
        lambda: solve_complementarity(jnp.sin, jnp.ones(3), history="iterates", max_iterations=9)
    )
    assert recorded.history.x.shape == (10, 3)


@pytest.mark.slow
def test_a_solution_has_derivatives():
    def solved(q):
        return solve_complementarity(lambda x: x**3 + x - q, jnp.ones(2)).x

    _, slopes = jax.jit(lambda q: jax.jvp(solved, (q,), (jnp.ones(2),)))(jnp.array([10.0, -1.0]))
    np.testing.assert_allclose(slopes, [1 / 13, 0], atol=1e-4)


def test_the_merit_does_not_cancel_and_its_gradient_is_finite():
    sizes = [0, 1e-15, 1e-6, 1, 3, 1e8, 1e30]
    a, b = np.float32(np.meshgrid(*[sizes + [-size for size in sizes]] * 2)).reshape(2, -1)
    value, slopes = jax.jit(jax.vmap(jax.value_and_grad(fischer_burmeister, (0, 1))))(a, b)
    with decimal.localcontext(prec=200):
        pairs = [map(decimal.Decimal, pair) for pair in zip(a.tolist(), b.tolist(), strict=True)]
        exact = [float((p * p + q * q).sqrt() - p - q) for p, q in pairs]
    np.testing.assert_allclose(value, exact, rtol=1e-6, atol=1e-100)
    length = np.hypot(a.astype(float), b)
    for slope, along in zip(slopes, (a, b), strict=True):
        cosine = np.divide(along, length, out=np.full(a.shape, 0.5**0.5), where=length > 0)
        np.testing.assert_allclose(slope, cosine - 1, atol=1e-6)


@pytest.mark.parametrize(
    ("F", "x0", "options", "error", "words"),
    [
        (jnp.sum, np.ones(2), {}, TypeError, "one number for each variable"),
        (lambda x: x > 0, np.ones(2), {}, TypeError, "floating-point"),
        (np.ones(2), np.ones(2), {}, TypeError, "`F` must be a function"),
        (jnp.sin, np.ones(2, complex), {}, TypeError, "must be real"),
        (jnp.sin, np.ones(2), {"tol": -1}, ValueError, "`tol`"),
    ],
)
def test_a_wrong_call_names_the_argument(F, x0, options, error, words):
    with pytest.raises(error, match=words):
        solve_complementarity(F, x0, **options)
