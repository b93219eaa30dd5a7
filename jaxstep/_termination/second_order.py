"""The second-order check: whether a point is a minimum, judged from the curvature there.

It is one if Newton's step promises a decrease that is below the rounding in `f`, that promise can
be trusted, and no candidate direction turns up a lower point. The iteration calls `prepare` for
each candidate, `observe` for each trial along it, and then `conclude`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._certificate.screens import Bowl
from jaxstep._core.status import Status, first_that_holds, is_success
from jaxstep._core.vector import Vector, cast_like, is_dense, masked, select
from jaxstep._problem import scaling
from jaxstep._problem.domain import Domain
from jaxstep._problem.point import Point
from jaxstep._problem.problem import Problem
from jaxstep._problem.scaling import Curvature

from . import candidates, dense, kinks, margins, matrix_free, projected
from .candidates import CURVATURE, NEWTON, NONE, TO_START, TO_ZERO
from .kinks import Cut
from .margins import Margins, RunSummary
from .prediction import Prediction
from .trials import CONTRADICTIONS, Expectation, Findings, judge_trial, scheduled

# A decrease below this share of the value, or of its fall, is negligible in any precision.
_NEGLIGIBLE_FALL = 1e-14
# A few trials may by chance show less noise than there is. It is about this share of its bound.
_LIKELY_SCATTER = 0.1
# Half of a rise this many times the tolerance is still clear of the noise.
_CLEAR_RISE = 32


def has_matrix(domain: Domain, x: Vector) -> bool:
    """Whether the check factorises the whole Hessian."""
    return is_dense(x) and not domain.feasible.is_projected


class Check(NamedTuple):
    """A check in progress.

    Attributes:
        expected: What is known of the candidate that is being tried.
        findings: What its trials have shown.
        following: The next candidate that is not known to be empty.
        status: The outcome so far.
        if_unsettled: The status if Newton's step promises a decrease that no trial finds.
        doubt: The status if it promises none, unless that is `RUNNING`.
        towards_zero: Whether it promises about the whole value.
        attempts: The earlier ones at this candidate. A later one takes in a gradient from beyond a
            kink, solves more thoroughly, or looks for a stronger negative curvature.
        cuts: For few variables, the model's gradient and the nearest from beyond a kink.
        inverse: Beside them, that of the last prediction.
        bowl: Beside them too, what it gives the certificate to verify.
    """

    expected: Expectation
    findings: Findings
    following: Array
    status: Array
    if_unsettled: Array
    doubt: Array
    towards_zero: Array
    attempts: Array
    cuts: tuple[Cut, Cut] | None
    inverse: Array | None
    bowl: Bowl | None

    @classmethod
    def blank(cls, domain: Domain, x: Vector, certifies: bool = True) -> "Check":
        zero, none, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.array(False)
        expected = Expectation(Margins(zero, zero, zero, zero), zero, zero, no)
        cut = Cut(x.zeros_like(), zero)
        cuts = (cut, cut) if certifies and has_matrix(domain, x) else None
        inverse = cuts and jnp.eye(x.size, dtype=x.dtype)
        bowl, findings = (
            cuts and Bowl((x.zeros_like(),) * 2, zero, zero),
            Findings.before(zero, ~no),
        )
        return cls(expected, findings, none, none, none, none, no, none, cuts, inverse, bowl)


class Prepared(NamedTuple):
    check: Check
    direction: Vector
    curvature: Curvature
    prediction: Prediction


def _predict(
    problem: Problem,
    point: Point,
    grad: Vector,
    normal: Vector | None,
    summary: RunSummary,
    candidate: Array,
    attempts: Array,
    certifies: bool,
) -> tuple[Curvature, Prediction]:
    domain, newton = problem.domain, candidate == NEWTON
    solves = newton | (candidate == CURVATURE)
    if has_matrix(domain, point.x):
        return dense.predict(
            problem,
            point,
            grad,
            summary.fall,
            candidate < NONE,
            newton if certifies else None,
            normal,
        )
    hessian = problem.hessian_at(point)
    curvature = scaling.measure(domain, point, hessian, summary.fall)
    tolerance = margins.margins_at(domain, point, curvature, summary).tolerance
    known = domain, point, hessian, curvature, tolerance, summary, solves
    if domain.feasible.is_projected:
        return curvature, projected.predict(*known, attempts > 0)
    eps = problem.product_eps
    return curvature, matrix_free.predict(
        *known, attempts, newton=newton, certifies=certifies, eps=eps
    )


def _bowl(prediction: Prediction, known: Margins, is_plain: Array) -> Bowl:
    rounding = known.tolerance + _LIKELY_SCATTER * known.scatter
    rise = _CLEAR_RISE * (rounding + prediction.decrease)
    # Along a direction whose curvature is rounding, the move is so long that noise could pass.
    is_sure = is_plain & prediction.definite & ~prediction.ill_conditioned
    # Nor does the screen check any noise that the run has measured.
    is_sure &= prediction.decrease <= _CLEAR_RISE * rounding
    allowed = jnp.where(is_sure, rise / 2, 0)
    moves = tuple(each * jnp.sqrt(rise) for each in prediction.conjugates)
    return Bowl(moves, prediction.count * rise, allowed)


def prepare(
    problem: Problem,
    point: Point,
    summary: RunSummary,
    candidate: Array,
    check: Check,
    certifies: bool,
) -> Prepared:
    """Measures the curvature, and finds the candidate's direction. `NONE` has no trials.

    Unless it `certifies`, only Newton's step is tried.
    """
    domain, x, newton = problem.domain, point.x, candidate == NEWTON
    cut, again = Cut(point.grad, jnp.zeros_like(point.value)), newton & (check.attempts > 0)
    normal = None
    if check.cuts is not None and check.inverse is not None:
        cut = select(again, kinks.aggregate(*check.cuts, check.inverse), cut)
        normal = select(again, kinks.normal(*check.cuts, jnp.abs(point.value)), x.zeros_like())
    curvature, prediction = _predict(
        problem, point, cut.grad, normal, summary, candidate, check.attempts, certifies
    )
    decrease = prediction.decrease + cut.error

    short = margins.short_multiple(x, summary.origin, curvature.scales, prediction.step)
    towards_zero = margins.is_towards_zero(point.value, decrease) & jnp.logical_not(
        prediction.negative
    )
    # One variable's long journey must not excuse a step that would take another far.
    towards_zero &= ~(short < 1) & margins.moves_only_zeros(
        domain, x, summary.origin, prediction.step
    )
    excused = jnp.where(newton, towards_zero, check.towards_zero)
    known = margins.margins_at(domain, point, curvature, summary)
    negligible = jnp.minimum(margins.negligible(domain, point, curvature, summary), known.ceiling)
    known = known._replace(rounding=known.rounding + jnp.where(excused, negligible, 0))

    direction, following, thrown = prediction.step, jnp.int32(NONE), jnp.array(False)
    if certifies and not domain.feasible.is_projected:
        grad = domain.feasible.reduced(x, point.grad)
        leapt = domain.eps * summary.start_value > jnp.abs(point.value)
        back, down, thrown = candidates.off_plateau(
            x, grad, summary.origin, curvature, known.tolerance, leapt
        )
        weakest = candidates.along_weakest(prediction, curvature, known.tolerance, domain.eps)
        others = {TO_ZERO: down, TO_START: back, CURVATURE: weakest}
        for other, move in others.items():
            exists = jnp.logical_not(prediction.definite) if move is weakest else move.max_abs() > 0
            following = jnp.where(exists & (candidate < other), other, following)
            direction = select(candidate == other, move, direction)

    longest = jnp.where(candidate == CURVATURE, max(candidates.CURVATURE_STEPS), 1).astype(x.dtype)
    moves = (domain.position(x, direction, longest) - x).max_abs() > 0
    first = jnp.where(newton, 1, scheduled(candidate, 0, x.dtype))
    coarse = margins.is_too_coarse(domain, point, curvature, decrease)
    coarse &= prediction.doubt == Status.RUNNING.value
    ill_conditioned = Status.ILL_CONDITIONED.value
    prepared = check._replace(
        expected=Expectation(known, decrease, short, thrown),
        findings=Findings.before(first, ~moves | (candidate >= NONE)),
        following=following,
        if_unsettled=jnp.where(
            prediction.ill_conditioned & ~again, ill_conditioned, Status.STALLED.value
        ),
        doubt=jnp.where(coarse, ill_conditioned, prediction.doubt),
        towards_zero=excused,
        inverse=check.cuts and prediction.inverse,
        bowl=check.cuts and _bowl(prediction, known, newton & ~again),
        cuts=check.cuts and (cut, cut._replace(error=jnp.full_like(cut.error, jnp.inf))),
    )
    return Prepared(cast_like(prepared, check), direction, curvature, prediction)


def observe(domain: Domain, base: Point, trial: Point, candidate: Array, check: Check) -> Check:
    """Takes in one trial."""
    grad = base.grad if check.cuts is None else check.cuts[0].grad
    grad = masked(grad, domain.feasible.free(base.x, base.grad))
    findings = judge_trial(domain, base, grad, trial, candidate, check.expected, check.findings)
    if check.cuts is None:
        return check._replace(findings=findings)
    rise = trial.grad @ (trial.x - base.x)
    # Far away the two terms cancel, and their rounding is all that is known of the error.
    cut = Cut(trial.grad, jnp.abs(base.value - trial.value + rise) + domain.eps * rise)
    beyond = (rise > 0) & (cut.error < check.cuts[1].error)
    return check._replace(
        findings=findings, cuts=(check.cuts[0], select(beyond, cut, check.cuts[1]))
    )


def _is_settled(check: Check) -> Array:
    least_noise = _LIKELY_SCATTER * check.expected.margins.scatter
    return check.expected.is_settled(jnp.maximum(check.findings.noise, least_noise))


def _after_newton(check: Check, size: Array, eps: float, certifies: bool) -> Array:
    """What the trials along Newton's step say, if none was lower."""
    expected, found = check.expected, check.findings
    # A step that is too short to change `x` needs no trial.
    settled = _is_settled(check) | (found.trials == 0)
    cases = [
        (found.contradictions >= CONTRADICTIONS, Status.BAD_GRADIENT),
        (found.blocked & ~found.rose, Status.EDGE_OF_DOMAIN),
        (~(settled & jnp.isfinite(expected.decrease)), check.if_unsettled),
        (not certifies, Status.PRECISION_LIMIT),
        (check.doubt != Status.RUNNING.value, check.doubt),
        (expected.decrease <= min(eps, _NEGLIGIBLE_FALL) * size, Status.CONVERGED),
    ]
    return first_that_holds(cases, Status.CONVERGED_TO_PRECISION)


def conclude(
    check: Check,
    candidate: Array,
    size: Array,
    eps: float,
    can_move: Array,
    certifies: bool,
) -> tuple[Array, Array, Array]:
    """After a candidate's trials: the status so far, the next candidate, and the `attempts`.

    The status is `RUNNING` if a trial was lower. `size` is the larger of the value and its fall.
    """
    found, newton = check.findings, candidate == NEWTON
    # Another thorough solve would cost as much again, and end no better.
    gives_up = newton & (check.attempts > 0) & (check.doubt == Status.UNVERIFIED.value)
    cases = [
        (gives_up, Status.UNVERIFIED),
        (found.lower & can_move, Status.RUNNING),
        (found.lower, Status.MAX_ITERATIONS),
        (~found.over, Status.MAX_EVALUATIONS),
        (newton, _after_newton(check, size, eps, certifies)),
    ]
    status = first_that_holds(cases, check.status)
    if check.cuts is None:
        again = newton & (status == Status.UNVERIFIED.value) & ~gives_up
        is_faint = (candidate == CURVATURE) & (check.doubt == Status.UNVERIFIED.value)
        again |= is_faint & is_success(status)
    else:
        unsettled = (status == check.if_unsettled) & ~_is_settled(check)
        again = unsettled & (check.cuts[1].error < jnp.inf) & (check.attempts < kinks.MOST_SIDES)
        again &= newton
    again &= certifies
    following = jnp.where(again, candidate, jnp.where(is_success(status), check.following, NONE))
    return status, following, jnp.where(again, check.attempts + 1, 0)
