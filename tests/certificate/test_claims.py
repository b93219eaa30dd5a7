"""Ordinary problems on which an iteration alone would make a false claim."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

from jaxstep import Status, least_squares, root, solve


def statuses(results):
    return {Status(status).name for status in np.ravel(results.status).tolist()}


@pytest.mark.sweep
@pytest.mark.parametrize("unit", [3e-21, 1e-30, 1e25])
def test_a_fit_whose_squares_are_out_of_range(unit):
    x = np.linspace(1, 2, 10)
    y = x**2 * (1 + 0.01 * np.cos(7 * x))
    fit, plain = (
        least_squares(
            lambda p, y: p[0] * x ** p[1] - y,
            np.float32([each / 3, 1]),
            args=(each * y,),
            lower=np.float32([each / 10, 0]),
        )
        for each in (unit, 1.0)
    )
    expected = scipy.optimize.least_squares(lambda p: p[0] * x ** p[1] - y, [1, 1]).x
    assert fit.success
    np.testing.assert_allclose(fit.x / np.array([unit, 1]), expected, 1e-5)
    np.testing.assert_allclose(
        fit.standard_errors / np.array([unit, 1]), plain.standard_errors, 1e-3
    )
    np.testing.assert_allclose(fit.residuals / unit, plain.residuals, atol=1e-5)


def garch(p, squares):
    def step(variance, square):
        return p[0] + p[1] * square + p[2] * variance, variance

    variances = jax.lax.scan(step, squares.mean(), squares)[1]
    return jnp.sum(jnp.log(variances) + squares / variances) / 2


@pytest.mark.slow
def test_a_constrained_likelihood_with_a_long_flat_ridge():
    squares = np.random.default_rng(0).normal(0, 0.01, (200, 2000)) ** 2
    lower = np.array([1e-9, 0, 0])

    def fit(squares):
        return solve(
            garch,
            jnp.array([1e-5, 0.1, 0.8]),
            args=(squares,),
            inequalities=lambda p, _: 0.9999 - p[1] - p[2],
            lower=lower,
        )

    results = jax.vmap(fit)(squares)
    assert results.success.mean() > 0.98
    with jax.enable_x64(True):
        x, values = np.float64(results.x), jax.jit(jax.vmap(garch))
        for factors in 1 + 0.1 * np.concatenate([np.eye(3), -np.eye(3)]):
            moved = np.maximum(x * factors, lower)
            counts = np.asarray(results.success) & (moved[:, 1:].sum(axis=1) <= 0.9999)
            assert np.all((values(moved, squares) > values(x, squares) - 1e-3)[counts])


def test_a_slack_inequality_does_not_spoil_an_ill_conditioned_fit():
    x = np.linspace(100, 101, 31, dtype="float32")
    ys = np.float32(1 + 2 * (x - 100.3) ** 2 + np.random.default_rng(0).normal(0, 0.02, (40, 31)))

    def fit(y):
        return solve(
            lambda p: jnp.sum((p[0] + p[1] * x + p[2] * x**2 - y) ** 2),
            jnp.zeros(3),
            inequalities=lambda p: p[2] + 100,
        )

    results = jax.vmap(fit)(ys)
    assert results.success.all() and results.x.dtype == results.value.dtype == jnp.float32
    np.testing.assert_allclose(results.x, np.polyfit(np.float64(x), ys.T, 2)[::-1].T, 2e-3)


@pytest.mark.sweep
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("limit", [{"lower": -2.0}, {"inequalities": lambda x, _: x + 2}])
def test_a_run_goes_on_through_an_inflection(limit, x64):
    centres, starts = (each.ravel() for each in np.meshgrid([0, -0.23, 0.4], [0.02, 0.5, 1, 30]))
    with jax.enable_x64(x64):
        results = jax.vmap(
            lambda centre, start: solve(
                lambda x, centre: (x - centre) ** 3, centre + start, args=(centre,), **limit
            )
        )(centres, starts)
    assert results.success.all()
    np.testing.assert_allclose(results.x, -2, 1e-6)


@pytest.mark.slow
def test_a_linear_function_is_unbounded_in_a_bowl(float64):
    result = solve(
        lambda p: -p[0], jnp.ones(2), inequalities=lambda p: jnp.stack([p[1] - p[0] ** 2, p[1]])
    )
    assert result.status == Status.UNBOUNDED


@pytest.mark.slow
@pytest.mark.parametrize("size", [100, 200])
def test_a_value_that_grows_by_many_orders_on_a_bounded_set(size, float64):
    result = solve(
        lambda x: -jnp.prod(x),
        jnp.full(size, (2 * size) ** -0.5),
        inequalities=lambda x: 1 - x @ x,
        lower=0,
        upper=5,
        max_iterations=300,
    )
    assert result.success
    np.testing.assert_allclose(result.x, size**-0.5, 1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize("x64", [False, True])
def test_a_decay_whose_rate_starts_with_the_wrong_sign(x64):
    rng, t = np.random.default_rng(0), np.linspace(0, 5, 30)
    y = 3 * np.exp(-1.2 * t) + 0.5 + rng.normal(0, 0.03, 30)
    starts = rng.uniform(0.2, 3, (200, 3)) * [1, -1, 1]
    with jax.enable_x64(x64):
        fits = jax.vmap(
            lambda x0: least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] - y, x0)
        )(starts)
    expected = scipy.optimize.least_squares(
        lambda p: p[0] * np.exp(-p[1] * t) + p[2] - y, [3, 1, 0]
    )
    assert statuses(fits) <= {"CONVERGED", "CONVERGED_TO_PRECISION", "PLATEAU"}
    found = np.asarray(fits.x)[np.asarray(fits.success)]
    assert len(found) > 180
    np.testing.assert_allclose(found / expected.x, 1, 1e-3)


@pytest.mark.slow
def test_a_voigt_line_does_not_end_as_a_lorentzian(float64):
    def line(special, p):
        z = (np.linspace(-5, 5, 200) - p[1] + 1j * p[3]) / (p[2] * 2**0.5)
        return p[0] * special.wofz(z).real / (p[2] * (2 * np.pi) ** 0.5)

    rng, truth = np.random.default_rng(0), np.array([3, 0.2, 0.5, 0.4])
    y = line(scipy.special, truth) + rng.normal(0, 0.01, 200)
    starts = np.array([1, 0, 1, 1]) + rng.normal(0, 0.1, (60, 4)) * (np.arange(60) > 0)[:, None]
    fits = jax.vmap(lambda x0: least_squares(lambda p: line(jax.scipy.special, p) - y, x0))(starts)
    expected = scipy.optimize.least_squares(lambda p: line(scipy.special, p) - y, truth)
    assert fits.success[0] and fits.success.mean() > 0.95
    np.testing.assert_allclose(fits.value[np.asarray(fits.success)], expected.cost, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_clusters_that_have_fallen_apart_are_refused(x64):
    first, second = np.triu_indices(7, 1)

    def energy(x):
        sixth = jnp.sum((x[first] - x[second]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(sixth**2 - sixth)

    with jax.enable_x64(x64):
        starts = np.random.default_rng(0).uniform(-1.2, 1.2, (200, 7, 3))
        results = jax.vmap(lambda x0: solve(energy, x0))(starts)
    # The four bound clusters lie between -16.51 and -15.53.
    values = np.asarray(results.value)[np.asarray(results.success)]
    assert len(values) > 140 and np.all(values < -15.5)


@pytest.mark.slow
@pytest.mark.parametrize("side", [10, 40, 64])
def test_a_heated_plate_that_loses_no_heat_has_no_steady_state(side):
    def balance(u):
        v = jnp.pad(u, 1, mode="edge")
        return v[2:, 1:-1] + v[:-2, 1:-1] + v[1:-1, 2:] + v[1:-1, :-2] - 4 * u

    def heated(u):
        return 0.7 * (side - 1) ** 2 * balance(u) + 1

    assert root(heated, jnp.zeros((side, side))).status == Status.NOT_A_SOLUTION


@pytest.mark.sweep
@pytest.mark.parametrize("x64", [False, True])
def test_a_gtol_is_not_met_by_a_lucky_rounding(x64):
    t = np.linspace(50, 125, 16, dtype="float32")
    y = np.float32(0.0056 * np.exp(6181 / (t + 345.0)) + 2.5 * np.cos(t))

    def f(xp, p):
        return xp.sum((p[0] * xp.exp(p[1] / (t + 345)) - y) ** 2)

    gtol = 1e-4 if not x64 else 1e-6
    starts = np.array([0.0056, 6181]) * np.random.default_rng(0).uniform(0.9, 1.1, (64, 2))
    with jax.enable_x64(x64):
        results = jax.vmap(lambda x0: solve(lambda p: f(jnp, p), x0, gtol=gtol))(starts)
    for x in np.asarray(results.x)[np.asarray(results.success)].astype(np.clongdouble):
        assert max(abs(f(np, x + step).imag) for step in 1e-30j * np.eye(2)) < 2e-30 * gtol
    assert statuses(results) - {"CONVERGED"} == {"PRECISION_LIMIT"}


def from_many_starts(call, f, guess, **options):
    starts = np.float32(guess) * np.exp(np.random.default_rng(0).normal(0, 0.3, (20, len(guess))))
    return jax.vmap(lambda x0: call(f, x0, **options))(starts)


@pytest.mark.slow
def test_variables_that_run_off_together():
    times, angles = np.linspace(0.1, 2, 20), np.linspace(0, 0.3, 15)

    def lomax(p):
        return jnp.sum(p[1] - p[0] + (jnp.exp(p[0]) + 1) * jnp.log1p(times * jnp.exp(-p[1])))

    def circle(p):
        return jnp.hypot(10 * np.cos(angles) - p[0], 10 * np.sin(angles) - p[1]) - p[2]

    # A run may also get as far as an overflow.
    assert statuses(from_many_starts(solve, lomax, [1, 1])) - {"EDGE_OF_DOMAIN"} == {"PLATEAU"}
    fits = from_many_starts(least_squares, circle, [20, 1, 5])
    assert np.all(np.where(fits.success, fits.value < 1e-8, fits.status == Status.PLATEAU))


@pytest.mark.slow
def test_an_asymptote_along_a_curve():
    def tail(p):
        return jnp.stack([p[0] * p[1] - 1, jnp.exp(-(p[0] ** 2))])

    assert statuses(from_many_starts(root, tail, [1, 1])) == {"NOT_A_SOLUTION"}
    results = from_many_starts(
        solve, lambda p: 1 + p[0], [1, 1], equalities=lambda p: p[0] - jnp.exp(-p[1])
    )
    assert statuses(results) == {"PLATEAU"}


@pytest.mark.slow
def test_a_region_of_true_minima_is_no_plateau():
    points = np.random.default_rng(0).normal(size=(12, 2))

    def pose(p):
        cos, sin = p[:2] / jnp.linalg.norm(p[:2])
        return points @ jnp.array([[cos, sin], [-sin, cos]]) + p[2:] - points

    def hinge(p):
        return jnp.maximum(0, 1 - jnp.exp(p[0])) ** 2 + (p[1] - 1) ** 2 + 1

    fits = from_many_starts(least_squares, pose, [1, 0.2, -0.3, 0.3])
    assert "PLATEAU" not in statuses(fits) and np.mean(np.asarray(fits.success)) > 0.8
    assert from_many_starts(solve, hinge, [-1, 2]).success.all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "options"),
    [(solve, {"gtol": 1e-3}), (least_squares, {}), (root, {}), (solve, {"equalities": jnp.diff})],
)
def test_every_kind_is_traced_under_strict_promotion(call, options):
    def f(x):
        return jnp.sum(jnp.cosh(x)) if call is solve else jnp.exp(x) - 2

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = jax.eval_shape(lambda x0: call(f, x0, **options), jnp.ones(5))
    assert result.x.dtype == result.value.dtype == jnp.float32
