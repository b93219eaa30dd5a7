"""All that a run seldom needs: its start, its restarts and its end.

A review measures the curvature. From that comes the verdict on the point, and if the run goes on,
the scales with which its rules start afresh.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxstep._core.status import Status
from jaxstep._core.vector import Matvec, select
from jaxstep._iteration import stopping, thresholds
from jaxstep._iteration.direction import compute_direction, describe
from jaxstep._iteration.run import Run, gradient_norm
from jaxstep._iteration.search import descends
from jaxstep._iteration.task import Task
from jaxstep._iteration.verdict import Verdict, judge_point
from jaxstep._method import init_memory, needs_scales
from jaxstep._problem.problem import Point
from jaxstep._problem.scaling import Curvature, first_scales, measure, spread


def _stand_at(task: Task, run: Run, point: Point, anew: Array) -> Run:
    """Makes `point` the run's own and its best, if it is `anew`: the start, or a return."""
    norm = gradient_norm(task, point)
    records = run.records._replace(best_value=point.value, grad_norm=norm)
    return run._replace(
        point=select(anew, point, run.point),
        records=select(anew, records, run.records),
        gradient_evaluations=run.gradient_evaluations + anew.astype(jnp.int32),
    )


def return_to_best(task: Task, run: Run) -> Run:
    """For a driver that has no further review to do it."""
    point = task.problem.evaluate(run.records.best_x)
    return _stand_at(task, run, point, run.failed_above_best)


def _begin(task: Task, run: Run, starting: Array) -> Run:
    """Takes the first point's measure, and fails at once if it is unfit."""
    value, norm = run.point.value, run.records.grad_norm
    # `f` may ignore a NaN in x.
    finite = jnp.isfinite(value) & jnp.isfinite(norm) & jnp.isfinite(run.point.x.max_abs())
    cases = [(task.feasible.is_empty(), Status.INVALID_BOUNDS), (~finite, Status.NON_FINITE_START)]
    begun = run._replace(
        records=run.records._replace(least_norm=norm),
        landmarks=run.landmarks._replace(start_value=value, start_norm=norm, reviewed_value=value),
        status=stopping.first_that_holds(cases, run.status),
        iterations=jnp.int32(0),
        evaluations=jnp.int32(1),
    )
    return select(starting, begun, run)


def _out_of_restarts(task: Task, futile: Array) -> Array:
    return futile > (0 if task.limits.gtol is None else thresholds.RESTARTS_FOR_GTOL)


def _heed(task: Task, run: Run, verdict: Verdict) -> Run:
    """Moves as the verdict says, and ends the run unless a restart may yet help."""
    marks, moved = run.landmarks, verdict.step > 0
    records = stopping.keep_records(task, run, verdict.point, verdict.probes)
    fall = marks.reviewed_value - verdict.point.value
    # A verdict that finds a lower point may only have undone the noise since the last one.
    goes_on = verdict.status == Status.RUNNING.value
    gained = jnp.where(goes_on, (fall > 0) | (run.iterations == 0), fall > run.line.noise)
    if task.limits.gtol is not None:
        gained |= records.least_norm < thresholds.GAIN_IN_NORM * marks.reviewed_norm
    futile = jnp.where(gained, 0, marks.futile + 1)
    stuck = (verdict.status == Status.STALLED.value) | (
        verdict.status == Status.PRECISION_LIMIT.value
    )
    run = run._replace(
        point=verdict.point,
        records=records._replace(idle=jnp.zeros_like(records.idle)),
        landmarks=marks._replace(
            reviewed_value=verdict.point.value,
            reviewed_norm=records.least_norm,
            noise=verdict.noise,
            futile=futile,
        ),
        step=jnp.where(moved, verdict.step, run.step),
        iterations=run.iterations + moved.astype(jnp.int32),
        evaluations=run.evaluations + verdict.probes,
        gradient_evaluations=run.gradient_evaluations + verdict.probes,
    )
    retry = stuck & ~_out_of_restarts(task, futile)
    return run._replace(status=jnp.where(retry, Status.RUNNING.value, verdict.status))


def _restart(
    task: Task, run: Run, matvec: Matvec, curvature: Curvature | None, inverse: Array | None
) -> Run:
    """Asks the rules for a first ray, as if the run began here."""
    point = run.point
    known: dict[str, Any] = {}
    if curvature is not None:
        scales = first_scales(curvature)
        known["scales"] = spread(task.problem.layout, scales, point.x)
        if inverse is not None:
            known["inverse_hessian"] = jnp.where(inverse[0, 0] > 0, inverse, jnp.diag(scales))
    # Given constant zeros, XLA would keep a blank copy of the rules' memory outside the loop.
    nothing = point.x - point.x
    iterate = describe(
        task.domain,
        task.method,
        point,
        s=nothing,
        y=nothing,
        previous_value=point.value,
        previous_step=run.step,
        fresh=True,
        hessian_times=matvec,
        **known,
    )
    memory = init_memory(task.method, point.x)
    direction, line, memory = compute_direction(
        task.domain, task.method, memory, iterate, run.landmarks.noise
    )
    return run._replace(direction=direction, line=line, memory=memory)


def review(task: Task, run: Run) -> Run:
    """Starts a run, judges one that has arrived or stalled, or returns to its best point."""
    starting = run.iterations < 0
    # Among values that differ only by noise, the last point is the most accurate. But a run that
    # goes round in circles can end only by a verdict on its best.
    excused = jnp.where(_out_of_restarts(task, run.landmarks.futile), 0, run.line.noise)
    returning = run.failed_above_best | (run.point.value - run.records.best_value > excused)
    point, matvec = task.problem.linearize(select(returning, run.records.best_x, run.point.x))
    run = _begin(task, _stand_at(task, run, point, starting | returning), starting)

    fall = run.landmarks.reviewed_value - run.point.value
    curvature = functools.partial(measure, task.domain, matvec=matvec, fall=fall)
    # Rules with no use for scales leave the measuring to a verdict, so that a start has none.
    scales = curvature(run.point) if needs_scales(task.method) else None
    known = curvature if scales is None else lambda _: scales
    verdict = judge_point(task, run, matvec, known, run.running & ~starting)

    run = _restart(task, _heed(task, run, verdict), matvec, scales, verdict.inverse)
    return run._replace(needs_review=~run.running | (starting & ~descends(run.line)))
