"""When the iterations give way, by scalars alone: to the second-order check, or the end."""

import jax.numpy as jnp
from jax import Array

from jaxstep._core.rounding import out_of_range
from jaxstep._core.status import Status, first_that_holds
from jaxstep._core.vector import select
from jaxstep._method import is_guarded, needs_hessian, needs_scales
from jaxstep._problem.point import Point
from jaxstep.rules import Iterate, Line

from .run import Records, Run, gradient_norm
from .scalars import EVALUATE, SEARCH
from .search import descends
from .task import Task

# A run has stalled after this many evaluations with no record, and one more for every few
# iterations, since long runs are slow ones, up to a limit.
_PATIENCE, _ITERATIONS_PER_PATIENCE, _MOST_PATIENCE = 12, 4, 100
# A gradient's norm below this share of the least is a record. At any slower rate no budget would
# reach a tolerance.
_RECORD_IN_NORM = 1 - 1e-6
# A nonmonotone method may rightly spend long far above its best value, so that counts for less.
_PATIENCE_ABOVE_BEST = 0.02
# A quasi-Newton run this long is crawling. From then on it takes a Newton step every so often.
_CRAWL, _CRAWL_PERIOD = 2000, 50
# A first step this many times longer or shorter than expected shows that the scales were wrong.
_MISJUDGED_STEP = 1e3


def keep_records(task: Task, run: Run, point: Point, trials: Array) -> Records:
    """Takes in the point at which an iteration ended."""
    old, norm = run.records, gradient_norm(task, point)
    rise = point.value - old.best_value
    record = (rise < 0) | task.termination.is_progress(norm, _RECORD_IN_NORM * old.least_norm)
    weight = jnp.where(rise <= run.line.noise, 1, _PATIENCE_ABOVE_BEST)
    return Records(
        best_x=select(rise <= 0, point.x, old.best_x),
        best_value=jnp.where(rise <= 0, point.value, old.best_value),
        grad_norm=norm,
        least_norm=jnp.minimum(norm, old.least_norm),
        idle=jnp.where(record, 0, old.idle + weight * trials.astype(rise.dtype)),
    )


def _has_stalled(task: Task, run: Run) -> Array:
    extra = run.iterations.astype(run.step.dtype) / _ITERATIONS_PER_PATIENCE
    patience = jnp.minimum(_PATIENCE + extra, _MOST_PATIENCE)
    return run.records.idle > task.termination.patience * patience


def _crawls(task: Task, run: Run) -> Array | bool:
    """Whether a method that only estimates the curvature has gone long without measuring it."""
    if not needs_scales(task.method) or needs_hessian(task.method):
        return False
    return (run.iterations >= _CRAWL) & (run.iterations % _CRAWL_PERIOD == 0)


def _misjudged_scales(task: Task, line: Line, step: Array) -> Array | bool:
    """Whether a fresh step went nothing like as far as its scales foretold."""
    # A preconditioner's first step owes nothing to the scales, so a restart would only repeat it.
    if not needs_scales(task.method) or task.domain.preconditioner is not None:
        return False
    too_far = step > _MISJUDGED_STEP * line.step
    return line.fresh & (too_far | (_MISJUDGED_STEP * step < line.step))


def needs_check(task: Task, old: Run, run: Run, iterate: Iterate, purpose: Array) -> Array:
    """Whether the second-order check comes next, after a move from `old`."""
    marks = run.landmarks
    fall = marks.reviewed_value - iterate.value
    searched = (
        (run.iterations == old.iterations)
        | _has_stalled(task, run)
        | _crawls(task, run)
        | task.termination.has_arrived(task.domain, iterate, run.line, marks.noise, fall)
        | _misjudged_scales(task, old.line, run.step)
    )
    started = (purpose >= EVALUATE) & ~descends(run.line)
    return jnp.where(purpose == SEARCH, searched, ~run.running | started)


def is_above_best(task: Task, run: Run) -> Array:
    """Whether to return to the best point.

    Among values that differ only by noise, the last point is the most accurate. But a run that goes
    round in circles can end only by a check of its best.
    """
    # Near underflow the slopes have no more digits than the values.
    underflows = task.domain.eps * jnp.abs(run.point.value) < jnp.finfo(run.step.dtype).tiny
    circles = run.landmarks.futile > task.termination.restarts
    excused = jnp.where(circles | (underflows & (run.point.value != 0)), 0, run.line.noise)
    return run.failed_above_best | (run.point.value - run.records.best_value > excused)


def _is_met(task: Task, run: Run) -> Array:
    return task.termination.is_met(run.records.grad_norm, run.landmarks.start_norm)


def _is_out_of_range(task: Task, run: Run) -> Array:
    """Large units make a value large too, so that of the start has to be lost in its rounding."""
    change = jnp.abs(run.point.value - run.landmarks.start_value)
    size = jnp.minimum(change, jnp.abs(run.point.value))
    start = run.landmarks.start_value
    return (size > out_of_range(jnp.finfo(size.dtype).eps)) & (
        task.domain.eps * size > jnp.abs(start)
    )


def limit_status(task: Task, run: Run) -> Array:
    cases = [
        (run.evaluations >= task.limits.max_evaluations, Status.MAX_EVALUATIONS),
        (run.iterations >= task.limits.max_iterations, Status.MAX_ITERATIONS),
    ]
    return first_that_holds(cases, Status.RUNNING)


def settle(task: Task, run: Run) -> Run:
    """Gives a run the status that needs no check, if there is one."""
    start, spent = run.landmarks.start_value, limit_status(task, run)
    above_start = run.point.value - start > run.line.noise
    meets, lost = _is_met(task, run), _is_out_of_range(task, run)
    strayed = lost | meets
    if not is_guarded(task.method):
        # With no search to blame, to stall above the start is to have diverged. So is to run out
        # of budget at a value in whose rounding the start's is lost.
        dwarfs_start = task.domain.eps * run.point.value > jnp.abs(start)
        strayed |= run.needs_review | (dwarfs_start & (spent != Status.RUNNING.value))
    cases = [
        (~run.running, run.status),
        (strayed & above_start, Status.DIVERGED),
        (lost, Status.UNBOUNDED),
        (meets, Status.CONVERGED),
        (run.needs_review, Status.RUNNING),
    ]
    return run._replace(status=first_that_holds(cases, spent))
