"""Each formula of the check, on numbers that can be worked by hand."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from pieces import EPS, at, numbers, summary, vector

from jaxstep import Status
from jaxstep._problem.feasible import ConvexSet
from jaxstep._problem.point import Point
from jaxstep._problem.scaling import Curvature
from jaxstep._termination import candidates, diagnosis, kinks, margins, second_order
from jaxstep._termination.candidates import CURVATURE, NEWTON, NONE
from jaxstep._termination.criteria import GradientNorm, PredictedDecrease
from jaxstep._termination.margins import Margins
from jaxstep._termination.trials import Expectation, Findings, judge_trial

DOMAIN = at(jnp.sum, [0, 0])[0].domain
YES, NO = jnp.array(True), jnp.array(False)


def point(x, value, grad=(0, 0)):
    return Point(vector(x), jnp.float32(value), vector(grad), None)


def curvature(diagonal, signal=0.0):
    return Curvature(jnp.float32(1), vector([1, 1]), vector(diagonal), 1.0, jnp.float32(signal))


def test_the_tests_of_the_gradient():
    assert GradientNorm(1e-3, 0.0).is_met(1e-3, 5.0)
    assert not GradientNorm(1e-3, 1e-4).is_met(2e-3, 5.0)
    assert GradientNorm(1e-3, 1e-3).is_met(4e-3, 5.0)
    assert PredictedDecrease(1e-3).is_met(4e-3, 5.0)
    # A saddle has a gradient of 0.
    assert not PredictedDecrease(0.0).is_met(0.0, 5.0)


def test_the_margins_are_four_roundings_and_the_cost_of_the_last_digits():
    here = point([1000, 2], 3)
    found = margins.margins_at(DOMAIN, here, curvature([4, 1e6]), summary(here))
    np.testing.assert_allclose(found.rounding, 12 * EPS, rtol=1e-6)
    np.testing.assert_allclose(found.spacing, 8e6 * EPS**2, rtol=1e-6)


def test_a_funnels_curvature_excuses_no_more_than_noise_could():
    here = point([1, 1], -8)
    found = margins.margins_at(DOMAIN, here, curvature([1e20, 1]), summary(here))
    np.testing.assert_allclose(found.spacing, 8 * EPS ** (1 / 3), rtol=1e-6)


@pytest.mark.parametrize(
    ("value", "signal", "decrease", "expected"),
    [(5, 10, 0, True), (20, 10, 0, False), (5, 1e9, 0, False), (5, 10, 5, False), (5, 10, 2, True)],
)
def test_last_digits_that_cost_a_tenth_of_the_value_are_too_coarse(
    value, signal, decrease, expected
):
    here = point([1 / EPS, 0], value)  # Its last digit costs 1.
    assert margins.is_too_coarse(DOMAIN, here, curvature([1, 1], signal), decrease) == expected


def test_a_minimum_of_zero_is_told_from_a_floor():
    assert [margins.is_towards_zero(1.0, each) for each in (0.1, 2 / 3, 1, 9)] == [0, 1, 1, 0]
    x, origin = vector([1e-9, 8]), vector([1, 9])
    assert margins.moves_only_zeros(DOMAIN, x, origin, vector([-1e-9, 1e-5]))
    assert not margins.moves_only_zeros(DOMAIN, x, origin, vector([-1e-9, 0.05]))


def test_only_a_variable_without_effect_is_moved_off_its_plateau():
    known = vector([3, -50]), vector([0, 0]), vector([1, 2]), curvature([1, 0]), 1e-6
    back, down, thrown = candidates.off_plateau(*known, NO)
    assert [*numbers(back), *numbers(down), thrown] == [0, 52, 0, 50, False]
    assert candidates.off_plateau(*known, YES)[2]


def test_the_gradients_on_two_sides_of_a_kink_have_a_mean_along_it():
    # Those of `3 max(x, 0) - x + y / 2`.
    left, right = kinks.Cut(vector([-1, 0.5]), 0.0), kinks.Cut(vector([2, 0.5]), 0.0)
    np.testing.assert_allclose(
        numbers(kinks.aggregate(left, right, jnp.eye(2)).grad), [0, 0.5], atol=1e-7
    )
    far = kinks.aggregate(left, right._replace(error=1.5), jnp.eye(2))
    np.testing.assert_allclose([*numbers(far.grad), far.error], [-0.5, 0.5, 0.25], rtol=1e-6)


def expecting(decrease):
    return Expectation(
        Margins(*jnp.float32([1e-6, 0, 1e-2, 0])), jnp.float32(decrease), jnp.inf, NO
    )


def after_trial(value, slope, candidate=NEWTON, decrease=0.5):
    """From a value of 1 and a slope of -1, over a step of 1."""
    base, trial = point([0, 0], 1, [-1, 0]), point([1, 0], value, [slope, 0])
    first = Findings.before(jnp.float32(1), NO)
    return judge_trial(
        DOMAIN, base, base.grad, trial, jnp.int32(candidate), expecting(decrease), first
    )


def test_what_one_trial_shows():
    assert after_trial(0.5, 0).lower
    # It has fallen by far less than its slope promised, so it may be on a plateau.
    assert not after_trial(0.999, 0).lower
    assert after_trial(0.999, 0, CURVATURE).lower
    assert not after_trial(1 - 4e-6, 0, CURVATURE).lower
    overshot, wrong, outside = after_trial(2, 3), after_trial(2, -1), after_trial(np.nan, 0)
    assert (overshot.rose, overshot.contradictions, overshot.step, overshot.over) == (1, 0, 0.25, 0)
    assert wrong.contradictions == 1
    assert outside.blocked and not outside.rose


def conclusion(decrease=0.0, certifies=True, doubt=Status.RUNNING, attempts=0, **findings):
    check = second_order.Check.blank(DOMAIN, vector([0, 0]))
    check = check._replace(
        expected=expecting(decrease),
        findings=check.findings._replace(**{"trials": 1} | findings),
        following=CURVATURE,
        if_unsettled=Status.STALLED.value,
        doubt=jnp.int32(doubt),
        attempts=jnp.int32(attempts),
        cuts=None,
    )
    status, following, _ = second_order.conclude(check, jnp.int32(NEWTON), 1.0, EPS, YES, certifies)
    return Status(int(status)), following


def test_the_conclusion_from_newtons_step():
    assert conclusion() == (Status.CONVERGED, CURVATURE)
    assert conclusion(5e-7) == (Status.CONVERGED_TO_PRECISION, CURVATURE)
    assert conclusion(2e-6) == (Status.STALLED, NONE)
    assert conclusion(2e-6, noise=2e-6)[0] == Status.CONVERGED_TO_PRECISION
    assert conclusion(np.nan, trials=0)[0] == Status.STALLED
    assert conclusion(certifies=False) == (Status.PRECISION_LIMIT, NONE)
    assert conclusion(1.0, lower=YES) == (Status.RUNNING, NONE)
    assert conclusion(1.0, contradictions=3)[0] == Status.BAD_GRADIENT
    assert conclusion(1.0, blocked=YES)[0] == Status.EDGE_OF_DOMAIN
    assert conclusion(over=NO)[0] == Status.MAX_EVALUATIONS


def test_a_prediction_in_doubt_is_no_success():
    assert conclusion(doubt=Status.ILL_CONDITIONED) == (Status.ILL_CONDITIONED, NONE)
    assert conclusion(doubt=Status.UNVERIFIED) == (Status.UNVERIFIED, NEWTON)
    assert conclusion(doubt=Status.UNVERIFIED, attempts=1, lower=YES) == (Status.UNVERIFIED, NONE)


def test_a_run_away_is_far_and_negative_and_still_falling():
    assert diagnosis.runs_away(point([1e9, 0], -1e9, [-1, 0]), 1.0, 1e9, False)
    assert not diagnosis.runs_away(point([1e9, 0], -1e9, [1e-6, 0]), 1.0, 1e9, False)
    assert not diagnosis.runs_away(point([1e9, 0], 1e9, [-1, 0]), 1.0, 1e9, False)
    assert not diagnosis.runs_away(point([1e9, 0], -1e9, [-1, 0]), 1.0, 1e9, True)
    assert not diagnosis.runs_away(point([1e3, 0], -1e3, [-1, 0]), 1.0, 1e3, False)


@pytest.mark.parametrize(
    ("project", "expected"),
    [
        (lambda w: w + (1 - jnp.sum(w)) / 2, False),
        (lambda w: w / jnp.linalg.norm(w), False),
        (lambda w: w / jnp.sum(w), True),
        (jnp.tanh, True),
    ],
)
def test_a_map_that_is_no_projection_is_caught(project, expected):
    feasible = ConvexSet(projection=lambda v: v.map(project))
    domain = dataclasses.replace(DOMAIN, feasible=feasible)
    assert diagnosis.is_no_projection(domain, vector([0.8, 0.2]), vector([0.8, 0.2])) == expected
