"""What a move does to a run's counts, landmarks and status. These are all scalars."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core.status import Status, first_that_holds
from jaxstep._core.vector import Vector, cast_like, select
from jaxstep._method import needs_scales
from jaxstep._problem.point import Point
from jaxstep._termination import second_order
from jaxstep._termination.candidates import NEWTON, NONE
from jaxstep._termination.second_order import Check

from .run import Landmarks, Records, Run
from .search import ACCEPTED, Progress, search_of
from .task import Task

# What trials are for, if not for a candidate of the check's: a search, the start or a return to the
# best point, and the scales at the start, which need none.
SEARCH, EVALUATE, SCALE = range(NONE, NONE + 3)
# A restart has made progress if it cut the gradient's least norm to this share.
_GAIN_IN_NORM = 0.7
_STUCK = (Status.STALLED, Status.ILL_CONDITIONED, Status.PRECISION_LIMIT)


class Scalars(NamedTuple):
    """The scalars of a run and its check, apart so that a branch on them copies no vector."""

    records: Records
    landmarks: Landmarks
    step: Array
    status: Array
    iterations: Array
    evaluations: Array
    gradient_evaluations: Array
    value: Array
    noise: Array
    purpose: Array
    outcome: Array
    attempts: Array
    moved: Array

    @classmethod
    def of(cls, run: Run, purpose: Array, check: Check, moved: Array) -> "Scalars":
        records = run.records._replace(best_x=Vector(()))
        counts = run.iterations, run.evaluations, run.gradient_evaluations
        known = run.point.value, run.line.noise, purpose, check.status, check.attempts, moved
        return cls(records, run.landmarks, run.step, run.status, *counts, *known)

    def into(self, run: Run) -> Run:
        return run._replace(
            records=self.records._replace(best_x=run.records.best_x),
            landmarks=self.landmarks,
            step=self.step,
            status=self.status,
            iterations=self.iterations,
            evaluations=self.evaluations,
            gradient_evaluations=self.gradient_evaluations,
        )


def after_search(task: Task, at: Scalars, old: Run, search: Progress) -> Scalars:
    accepted = search.phase == ACCEPTED
    changed = (at.value != old.point.value) | (at.records.grad_norm != old.records.grad_norm)
    gradients = search.trials if search_of(task.method).needs_slope else accepted.astype(jnp.int32)
    return at._replace(
        step=search.step,
        iterations=at.iterations + (accepted & changed).astype(jnp.int32),
        evaluations=at.evaluations + search.trials,
        gradient_evaluations=at.gradient_evaluations + gradients,
    )


def _after_start(task: Task, at: Scalars, point: Point) -> Scalars:
    """Takes the first point's measure, and fails at once if it is unfit."""
    value, norm = at.value, at.records.grad_norm
    # `f` may ignore a NaN in x.
    finite = jnp.isfinite(value) & jnp.isfinite(norm) & jnp.isfinite(point.x.max_abs())
    empty = task.domain.feasible.is_empty()
    cases = [(empty, Status.INVALID_BOUNDS), (~finite, Status.NON_FINITE_START)]
    status = first_that_holds(cases, at.status)
    scales = (status == Status.RUNNING.value) & needs_scales(task.method)
    return at._replace(
        records=at.records._replace(least_norm=norm),
        landmarks=at.landmarks._replace(
            start_value=value, start_norm=norm, reviewed_value=value, reviewed_norm=norm
        ),
        status=status,
        iterations=jnp.int32(0),
        evaluations=jnp.int32(1),
        purpose=jnp.where(scales, SCALE, SEARCH),
    )


def _after_evaluation(task: Task, at: Scalars, point: Point) -> Scalars:
    at = at._replace(
        records=at.records._replace(best_value=at.value),
        gradient_evaluations=at.gradient_evaluations + 1,
        purpose=jnp.where(at.status == Status.RUNNING.value, NEWTON, SEARCH),
    )
    return select(at.iterations < 0, _after_start(task, at, point), at)


def _after_check(task: Task, at: Scalars) -> Scalars:
    """Ends the run as the check says, unless a restart may yet help."""
    marks, least_norm, termination = at.landmarks, at.records.least_norm, task.termination
    fall = marks.reviewed_value - at.value
    # A check that finds a lower point may only have undone the noise since the last one.
    goes_on = at.outcome == Status.RUNNING.value
    gained = jnp.where(goes_on, (fall > 0) | (at.iterations == 0), fall > at.noise)
    gained |= termination.is_progress(least_norm, _GAIN_IN_NORM * marks.reviewed_norm)
    futile = jnp.where(gained, 0, marks.futile + 1)
    retries = jnp.any(at.outcome == jnp.int32(_STUCK)) & (futile <= termination.restarts)
    return at._replace(
        landmarks=marks._replace(reviewed_value=at.value, reviewed_norm=least_norm, futile=futile),
        status=jnp.where(retries, Status.RUNNING.value, at.outcome),
        iterations=at.iterations + at.moved.astype(jnp.int32),
        moved=jnp.array(False),
    )


def _after_candidate(task: Task, at: Scalars, check: Check, takes: Array) -> Scalars:
    found, marks = check.findings, at.landmarks
    size = jnp.maximum(jnp.abs(at.value), marks.start_value - at.value)
    can_move, certifies = at.iterations < task.limits.max_iterations, task.termination.by_curvature
    outcome, following, attempts = second_order.conclude(
        check, at.purpose, size, task.domain.eps, can_move, certifies
    )
    at = at._replace(
        landmarks=marks._replace(noise=jnp.where(at.purpose == NEWTON, found.noise, marks.noise)),
        step=jnp.where(takes, jnp.abs(found.step), at.step),
        evaluations=at.evaluations + found.trials,
        gradient_evaluations=at.gradient_evaluations + found.trials,
        purpose=following,
        outcome=outcome,
        attempts=attempts,
        moved=at.moved | takes,
    )
    return select(following == NONE, _after_check(task, at), at)


def after_trials(task: Task, at: Scalars, point: Point, check: Check, takes: Array) -> Scalars:
    """After any trials that are not a search's."""
    at = at._replace(records=at.records._replace(idle=jnp.zeros_like(at.value)))
    scaled = at._replace(purpose=jnp.int32(SEARCH))
    started = select(at.purpose == SCALE, scaled, _after_evaluation(task, at, point))
    return cast_like(
        select(at.purpose < NONE, _after_candidate(task, at, check, takes), started), at
    )
