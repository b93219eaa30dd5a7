"""Profiles, contours and propagated errors, against closed forms, iminuit and toys."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from iminuit import Minuit
from scipy import stats

import jaxstep
from jaxstep import Status, contour, least_squares, profile, propagate, solve, uncertainty

slow = pytest.mark.slow
T = np.arange(10, dtype="float32")


def test_a_poisson_mean_and_its_curve():
    found = profile(lambda r: r - 3 * jnp.log(r), 3.0, points=9)
    np.testing.assert_allclose([found.lower, found.upper], [1.5840, 5.0803], rtol=2e-4)
    (r,), (heights,) = found.curves
    np.testing.assert_allclose(heights, r - 3 - 3 * np.log(r / 3), atol=1e-5)
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda c: profile(lambda x: c * x**2, 0.0).upper)(1.0)
    assert found.success and r[0] < found.lower and "3 -1.42 +2.08" in repr(found)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("f", "x", "options", "ends", "statuses"),
    [
        (
            lambda x: 2 * jnp.expm1(-x[0]) ** 2 / 5,
            [0],
            {},
            [-np.log(1 + 1.25**0.5), np.inf],
            "CONVERGED UNBOUNDED",
        ),
        (
            lambda x: (x[0] + x[1] - 1) ** 2,
            [0.3, 0.7],
            {},
            [-np.inf, np.inf],
            "UNBOUNDED UNBOUNDED",
        ),
        (lambda x: 0 * x[0] + x[1] ** 2, [0, 0], {"upper": 5}, [-np.inf, 5], "UNBOUNDED AT_BOUND"),
        (lambda x: x[0] + x[1] ** 2, [0, 0], {"lower": [0, -9]}, [0, 0.5], "AT_BOUND CONVERGED"),
        (
            lambda x: x[0] ** 4 / 2 + (x[1] - x[0] ** 2) ** 2,
            [0, 0],
            {},
            [-1, 1],
            "CONVERGED CONVERGED",
        ),
        (
            lambda x: (x[0] - x[1]) ** 2 / 2 + x[1] ** 2 / 2,
            [0, 0],
            {"lower": [-9, 0]},
            [-1, 2**0.5],
            "CONVERGED CONVERGED",
        ),
        (
            lambda x: jnp.log1p(x[0] ** 2) / 40,
            [0],
            {},
            [-np.exp(10), np.exp(10)],
            "CONVERGED CONVERGED",
        ),
        (
            lambda x: ((x[0] - 91) / 3e-3) ** 2 / 2 + (1e-9 * x[1]) ** 2,
            [91, 0],
            {},
            [90.997, 91.003],
            "CONVERGED CONVERGED",
        ),
        (
            lambda x: (jnp.sqrt(x[0]) - 0.5) ** 2 / 2,
            [0.25],
            {},
            [0, 2.25],
            "EDGE_OF_DOMAIN CONVERGED",
        ),
    ],
)
def test_an_end_is_a_crossing_a_bound_or_infinite(f, x, options, ends, statuses):
    found = profile(f, np.float32(x), parameters=0, **options)
    both = found.lower_status[0], found.upper_status[0]
    assert [Status(int(each)).name for each in both] == statuses.split()
    np.testing.assert_allclose(
        np.array([found.lower[0], found.upper[0]]) - x[0],
        np.array(ends) - x[0],
        rtol=5e-3,
        atol=1e-6,
    )
    assert found.success == ("EDGE" not in statuses) and np.isnan(found.lower[1:]).all()


@slow
def test_a_lower_minimum_is_reported():
    def f(x):
        return 0.2 * (x[0] ** 2 - 1) ** 2 + 0.1 * x[0] + (x[1] - x[0]) ** 2

    local = solve(f, jnp.ones(2))
    found = profile(f, local)
    assert not found.success and found.lower_status[0] == Status.NOT_A_MINIMUM
    assert f(found.best) < local.value and "lower value" in found.message
    assert solve(f, found.best).x[0] < -1 and np.isnan(found.lower[0])


def peak(p, counts):
    mean = p[2] + p[0] * jnp.exp(-((T - p[1]) ** 2) / 8)
    return jnp.sum(mean - counts * jnp.log(mean))


def toys(count):
    return (
        np.random.default_rng(0).poisson(20 + 30 * np.exp(-((T - 4) ** 2) / 8), (count, 10)) * 1.0
    )


@slow
def test_intervals_and_a_contour_are_iminuits(float64):
    (counts,), compiled = toys(1), jax.jit(peak)
    minuit = Minuit(lambda p: float(compiled(p, counts)), [30, 4, 20])
    minuit.errordef, minuit.tol = Minuit.LIKELIHOOD, 1e-4
    errors = minuit.migrad().minos(cl=0.95).merrors.values()
    x = solve(peak, [30.0, 4, 20], args=(counts,)).x
    found = profile(peak, x, args=(counts,), level=0.95)
    expected = [[each.lower, each.upper] for each in errors]
    np.testing.assert_allclose(np.c_[found.lower - x, found.upper - x], expected, rtol=5e-3)

    ours = contour(peak, x, (0, 1), args=(counts,), points=256)
    theirs = np.array(minuit.mncontour(0, 1, cl=0.6827, size=30))
    gaps = (ours.points[:, None] - theirs) / np.ptp(theirs, axis=0)
    assert ours.success and np.linalg.norm(gaps, axis=2).min(axis=0).max() < 0.01


@slow
def test_intervals_and_regions_cover_as_often_as_they_should():
    truth = np.array([30.0, 4, 20])

    def covers(counts):
        x = solve(peak, truth, args=(counts,)).x
        found = profile(peak, x, args=(counts,))
        edge = contour(peak, x, (0, 2), args=(counts,), level=0.9, points=24).points - truth[::2]
        onward = jnp.roll(edge, -1, axis=0)
        is_within = jnp.all(edge[:, 0] * onward[:, 1] > edge[:, 1] * onward[:, 0])
        return jnp.append((found.lower < truth) & (truth < found.upper), is_within)

    shares = jax.jit(jax.vmap(covers))(toys(2000)).mean(axis=0)
    np.testing.assert_allclose(shares, [0.6827] * 3 + [0.9], atol=0.03)


@slow
def test_a_linear_fit_has_students_intervals_and_fishers_ellipse():
    y = 2 + T / 2 + np.random.default_rng(0).normal(size=10)

    def residuals(p):
        return p["line"][0] + p["line"][1] * T + p["bow"] * T**2 - y

    frozen = {"line": False, "bow": True}
    fit = least_squares(residuals, {"line": np.zeros(2), "bow": 0.0}, frozen=frozen)
    found = profile(residuals, fit, level=0.95, frozen=frozen, parameters=("bow", ("line", 1)))
    half = stats.t.ppf(0.975, 8) * fit.standard_errors["line"][1]
    np.testing.assert_allclose(found.upper["line"], [np.nan, fit.x["line"][1] + half], rtol=1e-4)
    assert found.lower["bow"] == found.upper["bow"] == 0
    moves = (
        contour(residuals, fit, ["line.0", "x['line'][1]"], frozen=frozen).points - fit.x["line"]
    )
    squares = np.einsum("ki,ij,kj->k", moves, np.linalg.inv(fit.covariance[1:, 1:]), moves)
    np.testing.assert_allclose(squares, 2 * stats.f.ppf(0.6827, 2, 8), rtol=1e-3)
    np.testing.assert_allclose(
        fit.correlation[1], [0, 1, -T.mean() / np.mean(T**2) ** 0.5], rtol=1e-4
    )


@slow
def test_a_contour_follows_a_bound():
    points = contour(lambda x: x @ x / 2, jnp.zeros(2), (0, 1), lower=[-0.5, None]).points
    assert points[:, 0].min() == -0.5
    radii = np.linalg.norm(points[points[:, 0] > -0.5], axis=1)
    np.testing.assert_allclose(radii, stats.chi2.ppf(0.6827, 2) ** 0.5, rtol=1e-3)


@slow
def test_a_parameter_at_a_bound_is_marked_and_held():
    counts, lower = np.array([10, 10, 10, 9, 8, 8, 9, 10, 10, 10.0]), {"s": 0, "m": None, "b": None}

    def f(p):
        mean = p["b"] + p["s"] * jnp.exp(-((T - p["m"]) ** 2) / 50)
        return jnp.sum(mean - counts * jnp.log(mean))

    found = uncertainty(f, solve(f, {"s": 1.0, "m": 4.0, "b": 8.0}, lower=lower), lower=lower)
    for each in found, pickle.loads(pickle.dumps(found)), jax.tree.map(lambda a: a, found):
        _, errors = each
        assert errors["b"] == pytest.approx(0.9695, abs=1e-4) and errors["m"] == np.inf
        assert each.at_bound == {"s": True, "m": False, "b": False}
        assert "9.40 +/- 0.97" in repr(each) and "0 (at a bound" in repr(each)


def test_errors_propagate_and_an_infinite_one_spoils_only_its_own():
    covariance = np.array([[0.04, 0.01, np.inf], [0.01, 0.09, np.inf], [np.inf] * 3])

    def g(p, k):
        return {"product": k * p["a"] * p["b"][0], "rest": p["b"]}

    found = jax.jit(lambda x: propagate(g, x, covariance, args=(2.0,)))(
        {"a": 3.0, "b": jnp.array([4.0, 1])}
    )
    assert found.value["product"] == 24
    np.testing.assert_allclose(found.standard_errors["rest"], [0.3, np.inf], rtol=1e-6)
    np.testing.assert_allclose(
        found.covariance[0, :2], [64 * 0.04 + 96 * 0.01 + 36 * 0.09, 0.62], rtol=1e-6
    )


@slow
def test_the_band_of_a_fit_is_its_propagated_error():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    y = np.random.default_rng(0).normal(size=10)
    fit = least_squares(lambda a: a * T - y, 0.0)
    band = (
        jaxstep.plot.fit(fit, T, y, lambda a, t: a * t)[0].collections[-1].get_paths()[0].vertices
    )
    plt.close("all")
    assert np.ptp(band[band[:, 0] == 9, 1]) == pytest.approx(
        18 * float(fit.standard_errors), rel=1e-5
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda f, x: profile(f, x, level=95), "`level`"),
        (lambda f, x: profile(f, x, parameters="c"), r"names none of the 3 parameters: x\['a'\]"),
        (lambda f, x: contour(f, x, ("a", "b")), "two numbers"),
        (lambda f, x: contour(f, x, (0, 1), frozen={"a": True, "b": False}), "not frozen"),
        (lambda f, x: propagate(f, x, np.eye(2)), "each of the 3"),
    ],
)
def test_a_wrong_call_names_the_argument(call, words):
    with pytest.raises(ValueError, match=words):
        call(lambda p: p["a"] ** 2, {"a": 0.0, "b": np.zeros(2)})


@pytest.mark.slow
@pytest.mark.parametrize("lower", [None, {"mean": None, "width": 0}])
def test_a_width_of_0_is_left_once_it_has_become_a_maximum(lower):
    def f(p):
        return p["mean"] ** 2 / 2 + p["width"] ** 4 / 4 + p["width"] ** 2 * (0.25 - p["mean"]) / 2

    found = jaxstep.profile(f, {"mean": 0.0, "width": 0.0}, lower=lower)
    # Past a mean of 1 / 4 the profile is `mean^2 / 2 - (mean - 1 / 4)^2 / 4`.
    ends = found.lower["mean"], found.upper["mean"]
    np.testing.assert_allclose(ends, [-1, (8.5**0.5 - 0.5) / 2], rtol=2e-3)


@slow
@pytest.mark.parametrize("x64", [False, True])
def test_a_decay_through_four_points_has_three_open_sides(x64):
    x, y = np.array([1.0, 3, 5, 7]), np.array([37.98, 11.68, 3.65, 3.93])

    def residuals(p):
        return p[0] + p[1] * jnp.exp(-p[2] * x) - y

    with jax.enable_x64(x64):
        found = profile(residuals, least_squares(residuals, np.array([0.0, 1, 1])), level=0.95)
    assert found.success
    np.testing.assert_allclose(found.lower[:2], [-np.inf, 22.203], 1e-3)
    np.testing.assert_allclose(found.upper, [16.057, np.inf, np.inf], 2e-3)


@pytest.mark.slow
def test_a_variance_that_fades_along_the_profile_is_brought_back():
    def f(p, effects, errors):
        variances = errors**2 + jnp.exp(p[1])
        return jnp.sum(jnp.log(variances) + (effects - p[0]) ** 2 / variances) / 2

    @jax.vmap
    def analyse(*data):
        fit = jaxstep.solve(f, jnp.array([5.0, 5]), args=data)
        return fit, jaxstep.profile(f, fit.x, args=data, level=0.95, parameters=0)

    rng = np.random.default_rng(0)
    errors = rng.uniform(5, 20, (200, 8))
    effects = rng.normal(8, np.hypot(errors, 6))
    fits, ends = analyse(effects, errors)
    variances = errors[..., None] ** 2 + np.linspace(0, 60, 1000) ** 2
    assert np.all(ends.success[fits.success]) and np.sum(fits.success) > 50
    for end in ends.lower, ends.upper:
        misses = (effects - np.asarray(end)[:, :1])[..., None]
        rises = np.sum(np.log(variances) + misses**2 / variances, 1).min(1) / 2 - fits.value
        np.testing.assert_allclose(rises[fits.success], 1.9207, 0.02)


@slow
def test_the_points_of_a_contour_are_the_same_in_large_units():
    def points(unit):
        def f(x):
            a, b = jnp.log(x / unit)
            return 5000 * (a**2 + b**2 - 1.9 * a * b)

        return contour(f, jnp.full(2, unit), (0, 1)).points / unit

    np.testing.assert_allclose(points(1e6), points(1.0), atol=1e-4)


@slow
def test_a_minimum_that_is_all_but_zero_has_a_finite_interval(float64):
    found = profile(lambda x: (x @ x - 1.8 * x[0] * x[1]) / 2, jnp.full(2, 1e-200))
    np.testing.assert_allclose(found.upper, 0.19**-0.5, 1e-3)
