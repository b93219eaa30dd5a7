"""The default method in any units, and what it takes to be called a success. Mostly float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from sklearn import datasets

from jaxstep import Status, solve, solve_batch

BOTH = pytest.mark.parametrize("x64", [False, True])
TIMES = np.linspace(0, 5, 30)
DECAY = 2.5 * np.exp(-1.3 * TIMES) + 0.5 + 0.05 * np.sin(37 * TIMES)
DECAY_FIT = scipy.optimize.least_squares(
    lambda p: p[0] * np.exp(-p[1] * TIMES) + p[2] - DECAY, [1, 1, 0], xtol=1e-15, ftol=1e-15
).x


@pytest.mark.sweep
@BOTH
def test_a_mean_of_huge_numbers(x64):
    with jax.enable_x64(x64):
        data = jnp.array([4.0, 7, 5, 9, 5]) * 1e15
        result = solve(lambda c: jnp.sum(((data - c) / 2e15) ** 2), 1e15)
    assert result.success
    np.testing.assert_allclose(result.x, 6e15, rtol=1e-5)


def test_three_atoms_in_joules_and_metres_do_not_fly_apart():
    def pair(r):
        return 6.6e-21 * ((3.4e-10 / r) ** 12 - (3.4e-10 / r) ** 6)

    result = solve(lambda r: 2 * pair(r) + pair(2 * r), 3e-10)
    assert result.success
    exact = 3.4e-10 * (2 * (2 + 2**-12) / (2 + 2**-6)) ** (1 / 6)
    np.testing.assert_allclose(result.x, exact, rtol=1e-4)


def far_apart(x):
    return (x[0] / 1e8 - 1) ** 2 + (1e8 * x[1] - 1) ** 2


@pytest.mark.parametrize("start", [[0.0, 0.0], [0.1, 1e-17]])
def test_variables_sixteen_decades_apart(start):
    result = solve(far_apart, start)
    assert result.success
    np.testing.assert_allclose(result.x, [1e8, 1e-8], rtol=1e-5)


def decay(x, units, factor, constant):
    height, rate, offset = x / units
    curve = height * jnp.exp(-rate * np.array(TIMES, x.dtype)) + offset
    return factor * (jnp.sum((curve - np.array(DECAY, x.dtype)) ** 2) + constant)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("method", "x64"),
    [
        ("auto", False),
        ("auto", True),
        ("lbfgs", False),
        pytest.param("bfgs", False, marks=pytest.mark.slow),
    ],
)
@given(
    seed=st.integers(0, 2**31), zero=st.sampled_from([0, 1e-9]), constant=st.sampled_from([0, 0, 1])
)
def test_units_change_neither_the_minimiser_nor_much_the_cost(method, x64, seed, zero, constant):
    decades = 9 if x64 else 6
    *units, factor = 10 ** np.random.default_rng(seed).uniform(-decades, decades, 4)
    units, start = np.array(units), np.array([1, 1, zero])
    with jax.enable_x64(x64):
        natural = solve(decay, start, method, args=(np.ones(3), 1.0, 0.0))
        result = solve(decay, start * units, method, args=(units, float(factor), float(constant)))
    assert result.success
    np.testing.assert_allclose(np.asarray(result.x) / units, DECAY_FIT, rtol=1e-6 if x64 else 1e-3)
    assert int(result.evaluations) <= 1.5 * int(natural.evaluations)


def two_fields(x, units, factor):
    u, v = x["u"] / units[0], x["v"] / units[1]
    grid = jnp.linspace(0, 3, u.size)
    coupling = jnp.sum(jnp.diff(u) ** 2) + jnp.sum((u - v) ** 2)
    return factor * (jnp.sum(jnp.cosh(u - jnp.sin(grid))) + jnp.sum((v - grid) ** 2) + coupling)


@pytest.mark.slow
@given(seed=st.integers(0, 2**31))
def test_with_many_variables_each_leaf_may_have_its_own_unit(seed):
    *units, factor = 10 ** np.random.default_rng(seed).uniform(-6, 6, 3)
    x0 = {"u": np.zeros(300), "v": np.zeros(300)}
    natural = solve(two_fields, x0, args=(np.ones(2), 1.0))
    result = solve(two_fields, x0, args=(np.array(units), float(factor)))
    assert natural.success & result.success
    for name, unit in zip("uv", units, strict=True):
        np.testing.assert_allclose(result.x[name] / unit, natural.x[name], atol=2e-3)
    assert result.evaluations <= natural.evaluations + 5


@pytest.mark.slow
@BOTH
def test_a_funnel_with_no_bottom_is_no_success(x64):
    effects = np.array([28, 8, -3, 7, -1, 1, 18, 12])
    errors = np.array([15, 10, 16, 11, 9, 11, 10, 18])

    def schools(x):
        mean, log_spread, own = x[0], x[1], x[2:]
        misfit = ((effects - own) / errors) ** 2 + ((own - mean) * jnp.exp(-log_spread)) ** 2
        return jnp.sum(misfit) / 2 + 8 * log_spread

    with jax.enable_x64(x64):
        result = solve(schools, np.zeros(10))
        assert not result.success
        assert "unbounded" in result.message


@pytest.mark.slow
def test_a_valley_that_still_falls_is_followed():
    times = np.linspace(0, 1500, 300)

    def curve(p, t):
        return p[0] + (p[1] + (p[3] - 1) * t / p[2]) ** (1 / (1 - p[3]))

    data = curve([296, 0.2, 5000, 1.3], times) + 0.2 * np.sin(37 * times)
    result = solve(lambda p: jnp.sum((curve(p, times) - data) ** 2), [295, 0.155, 6000, 1.38])
    assert result.success
    found = np.sum((curve(np.float64(result.x), times) - data) ** 2)
    np.testing.assert_allclose(found, 5.952, atol=2e-3)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("f", "start", "least"),
    [
        (lambda x: x[0] ** 2 + jnp.cos(x[1]), [1.0, 0.0], -1),
        (lambda x: (x[0] * x[1] - 1) ** 2 + (x[2] - 1) ** 2, [0.0, 0.0, 0.0], 0),
    ],
)
@pytest.mark.parametrize("method", ["auto", pytest.param("spg2", marks=pytest.mark.slow)])
def test_a_run_leaves_a_saddle(f, start, least, method):
    result = solve(f, start, method)
    assert result.success
    np.testing.assert_allclose(result.value, least, atol=1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "f", [lambda x: jnp.sum(x**4), lambda x: (x[0] + x[1] - 1) ** 2 + 0 * x[2]]
)
def test_a_flat_or_degenerate_minimum_is_a_success(f):
    result = solve(f, [1.0, -2.0, 3.0])
    assert result.success
    assert result.value < 1e-12


def test_the_edge_of_a_domain_is_named():
    result = solve(lambda x: jnp.where((x > 0) & (x < 1), (x - 2) ** 2, jnp.inf), 0.5)
    assert result.status == Status.EDGE_OF_DOMAIN
    assert 0.999 < result.x < 1
    assert "edge" in result.message
    assert "bounds" in result.message


def regression(weights, features, target, kind):
    linear = features @ weights
    miss = jnp.abs(linear - target)
    losses = {
        "logistic": lambda: jax.nn.softplus(linear) - (target > 140) * linear,
        "poisson": lambda: jnp.exp(linear) - target * linear,
        "huber": lambda: jnp.where(miss < 30, miss**2 / 2, 30 * (miss - 15)),
    }
    return jnp.sum(losses[kind]())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["logistic", "poisson", "huber"])
def test_float32_ends_as_soon_as_it_has_arrived(kind):
    features, target = datasets.load_diabetes(return_X_y=True, scaled=False)
    features = np.column_stack([np.ones(len(target)), features])
    # Rounding moves one run's count by a tenth either way, so take several.
    starts = np.outer(np.linspace(0, 1, 8), np.eye(11)[0])
    single = solve_batch(regression, starts, args=(np.float32(features), np.float32(target), kind))
    with jax.enable_x64(True):
        double = jax.device_get(solve_batch(regression, starts, args=(features, target, kind)))
        reached = [float(regression(np.float64(x), features, target, kind)) for x in single.x]
    assert single.success.all()
    assert double.success.all()
    assert single.evaluations.sum() <= double.evaluations.sum()
    np.testing.assert_allclose(reached, double.value, rtol=1e-5)


@pytest.mark.sweep
@BOTH
def test_a_start_thirty_decades_too_high_excuses_nothing(x64):
    times = np.linspace(0.1, 4, 50)

    def misfit(p):
        t = np.array(times, p.dtype)
        return jnp.sum((p[0] * jnp.exp(p[1] * t) - 2 * np.exp(1.5 * t)) ** 2)

    with jax.enable_x64(x64):
        result = solve(misfit, [3.0, 8.85])
    assert result.success
    np.testing.assert_allclose(result.x, [2, 1.5], rtol=1e-4)


@pytest.mark.slow
def test_an_amplitude_that_collapsed_does_not_make_a_hump_pass_for_noise():
    volts = np.linspace(0.3, 0.7, 20)

    def diode(p, xp=jnp):
        return p[0] * xp.expm1(volts / (0.02585 * p[1]))

    amperes = diode([2e-12, 1.5], np) + 5e-7 * np.sin(37 * volts)
    expected = scipy.optimize.least_squares(
        lambda p: 1e6 * (diode([1e-12 * p[0], p[1]], np) - amperes), [2, 1.5]
    )
    starts = np.random.default_rng(0).uniform([1e-11, 1], [1e-10, 1.05], (200, 2))
    results = solve_batch(lambda p: jnp.sum((diode(p) - amperes) ** 2) / 2, starts)
    assert results.success.all()
    np.testing.assert_allclose(results.value, 1e-12 * expected.cost, rtol=1e-2)


def test_a_float16_variable_keeps_its_small_values():
    result = solve(lambda x: (100 * x.astype(jnp.float32) - 0.003) ** 2, jnp.float16(0.001))
    assert result.success
    np.testing.assert_allclose(np.float32(result.x), 3e-5, rtol=3e-3)
