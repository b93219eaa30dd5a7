"""Bent valleys, whose floor is followed, and solutions at a pole or in a corner."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_verdicts import evaluator_of, judged

from jaxstep import Status, least_squares, profile, solve
from jaxstep._certificate import merits
from jaxstep._certificate.verdict import LOWER, PASSED, PLATEAU, POLE
from jaxstep._problem.residuals import Output

# Each is 1 on a curve through the point, or within rounding of that.
FLOORS = {
    "level": (lambda a, b: jnp.cosh(a * b - 1), [64, 1 / 64], PASSED),
    "fold": (lambda a, b: 1 + (5e3 * (jnp.exp(a) + jnp.exp(b)) - 1) ** 2, [-9.21034] * 2, PASSED),
    "flat minimum": (lambda a, b: jnp.cosh(a * b - 1) + (a / 64 - 1) ** 8, [64, 1 / 64], PASSED),
    "tail": (lambda a, b: jnp.cosh(a * b - 1) + jnp.exp(-a), [64, 1 / 64], PLATEAU),
    "shoulder": (lambda a, b: jnp.cosh(a * b - 1) - jnp.exp(-a), [64, 1 / 64], LOWER),
}


@jax.jit
def of_floor(number, x):
    branches = [lambda x, f=f: f(x[0], x[1]) for f, *_ in FLOORS.values()]
    evaluator = evaluator_of(lambda x: (jax.lax.switch(number, branches, x), None))
    return judged(merits.Objective(evaluator), x, jnp.array([2.0, 3]))


@pytest.mark.slow
@pytest.mark.parametrize("name", FLOORS)
def test_what_a_floor_is(name):
    f, x, kind = FLOORS[name]
    found = of_floor(list(FLOORS).index(name), np.float32(x))
    assert found.kind == kind
    if kind == LOWER:
        assert f(*found.restart) < 1 - 1e-6


@pytest.mark.slow
def test_a_value_that_the_rounding_of_a_constraint_decides_is_refused():
    @jax.jit
    def kind(gap):
        def f(x):
            return -jnp.log(x[0]), Output(jnp.stack([x[0] + x[1] - 1 - gap, x[1] - 1]), None, None)

        multipliers = jnp.array([-1, 1]) / gap
        merit = merits.AugmentedLagrangian(evaluator_of(f), multipliers, jnp.zeros(2, bool), 1e-7)
        return judged(merit, jnp.append(gap, jnp.ones(1)), jnp.full(2, 0.5)).kind

    assert kind(np.float32(2**-4)) == PASSED
    assert kind(np.float32(2**-23)) == POLE


@pytest.mark.slow
def test_queues_have_a_least_delay_only_below_capacity():
    loads = np.array([1.0, 2, 3])

    def share(capacity):
        def spare(rates):
            return jnp.append(rates - loads, capacity - rates.sum())

        return solve(lambda rates: jnp.sum(loads / (rates - loads)), 2 * loads, inequalities=spare)

    # Kleinrock's square-root rule.
    roomy = share(np.array(7.0))
    assert roomy.success
    np.testing.assert_allclose(roomy.x, loads + loads**0.5 / np.sum(loads**0.5), 1e-5)
    assert share(np.array(6.0)).status == Status.EDGE_OF_DOMAIN


@pytest.mark.slow
def test_a_start_far_too_large_makes_no_pole():
    result = solve(
        lambda w: 1e-18 / w[0] + 4e-18 / w[1],
        jnp.ones(2),
        lower=1e-8,
        inequalities=lambda w: 3e-13 - 1e-7 * w.sum(),
    )
    assert result.success
    np.testing.assert_allclose(result.x, [1e-6, 2e-6], 1e-4)


@pytest.mark.slow
def test_a_transit_does_not_end_as_a_spike_on_two_data():
    t = np.linspace(-7200, 7200, 60)
    clean = 1 - 0.01 / (1 + np.exp((abs(t - 500) - 3000) / 200))

    def dip(p):
        return p[0] * jax.nn.sigmoid((p[2] - jnp.abs(t - p[1])) / p[3])

    data = clean + 0.002 * np.random.default_rng(0).normal(size=(64, 60))
    fits = jax.vmap(lambda y: least_squares(lambda p: p[4] - dip(p) - y, jnp.ones(5)))(data)
    touched = np.sum(jax.vmap(dip)(fits.x) > 1e-6, axis=1)
    assert fits.success.any() and np.all(touched[fits.success] > 2)


@pytest.mark.slow
def test_a_saddle_in_a_corner_of_the_bounds_is_left():
    sizes = np.geomspace(1e7, 1e10, 15)
    losses = 1.7 + 400 / sizes**0.34

    def fit(guess):
        return least_squares(lambda p: p[0] + p[1] / sizes ** p[2] - losses, guess, lower=0)

    fits = jax.vmap(fit)(jnp.array([[3.0, 1, 1], [10, 1000, 2], [10, 2000, 2.5]]))
    assert fits.success.all()
    np.testing.assert_allclose(fits.x, [[1.7, 400, 0.34]] * 3, 1e-3)


@pytest.mark.slow
def test_a_radius_whose_signal_has_underflowed_is_named():
    q = np.linspace(1e8, 1e9, 30)
    y = 100 * np.exp(-((q * 3e-9) ** 2) / 3) + 1

    def residuals(p):
        return p["height"] * jnp.exp(-((q * p["radius"]) ** 2) / 3) + p["floor"] - y

    fit = least_squares(residuals, {"height": 1.0, "radius": 1.0, "floor": 1.0})
    assert fit.status == Status.PLATEAU and "radius" in fit.message


@pytest.mark.slow
def test_a_period_whose_last_digit_turns_the_phase_is_no_success():
    t = np.float32(np.sort(np.random.default_rng(2).uniform(0, 3e7, 25)))
    y = 50 * np.sin(2 * np.pi * t / 1e7 + 1) + 1e4 + 5 * np.random.default_rng(0).normal(size=25)

    def fit(period):
        def residuals(p):
            return p[0] * jnp.sin(2 * np.pi * t / p[1] + p[2]) + p[3] - y

        return least_squares(residuals, jnp.ones(4).at[1].set(period))

    fits = jax.vmap(fit)(jnp.array([1, 1.05e7]))
    assert fits.status[0] == Status.ILL_CONDITIONED and fits.success[1]


@pytest.mark.slow
def test_a_profile_that_jumps_on_its_bound_ends_there():
    pressures = np.geomspace(1e3, 1e5, 8)
    noise = 0.06 * np.random.default_rng(0).normal(size=(4, 8))[3]
    y = 4 * 3e-6 * pressures / (1 + 3e-6 * pressures) + noise

    def residuals(p):
        return p[0] * p[1] * pressures / (1 + p[1] * pressures) - y

    fit = least_squares(residuals, jnp.array([1.0, 1e-5]), lower=0)
    ends = profile(residuals, fit, lower=0, level=0.95)
    assert ends.lower[1] == 0 and ends.lower_status[1] == Status.AT_BOUND
    for status in Status.STALLED, Status.PRECISION_LIMIT:
        failed = dataclasses.replace(ends, lower_status=jnp.full(2, status.value))
        assert "2 failed" in str(failed)
