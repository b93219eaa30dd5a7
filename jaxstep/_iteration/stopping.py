"""When the common pass gives way, judged from scalars alone: to a review, or to the end."""

import jax.numpy as jnp
from jax import Array

from jaxstep._core.status import Status
from jaxstep._core.vector import select
from jaxstep._iteration import thresholds
from jaxstep._iteration.run import Records, Run, gradient_norm, tolerance
from jaxstep._iteration.task import Task
from jaxstep._method import is_guarded, needs_hessian, needs_scales
from jaxstep._problem import noise
from jaxstep._problem.problem import Point
from jaxstep.rules import Iterate, Line


def keep_records(task: Task, run: Run, point: Point, trials: Array) -> Records:
    """Takes in the point at which an iteration ended."""
    old, norm = run.records, gradient_norm(task, point)
    rise = point.value - old.best_value
    record = rise < 0
    if task.limits.gtol is not None:
        record |= norm < thresholds.RECORD_IN_NORM * old.least_norm
    weight = jnp.where(rise <= run.line.noise, 1, thresholds.PATIENCE_ABOVE_BEST)
    return Records(
        best_x=select(rise <= 0, point.x, old.best_x),
        best_value=jnp.where(rise <= 0, point.value, old.best_value),
        grad_norm=norm,
        least_norm=jnp.minimum(norm, old.least_norm),
        idle=jnp.where(record, 0, old.idle + weight * trials.astype(rise.dtype)),
    )


def has_stalled(task: Task, run: Run) -> Array:
    extra = run.iterations.astype(run.step.dtype) / thresholds.ITERATIONS_PER_PATIENCE
    patience = jnp.minimum(thresholds.PATIENCE + extra, thresholds.MOST_PATIENCE)
    factor = 1 if task.limits.gtol is None else thresholds.PATIENCE_FOR_GTOL
    return run.records.idle > factor * patience


def crawls(task: Task, run: Run) -> Array | bool:
    """Whether a method that only estimates the curvature has gone long without measuring it."""
    if not needs_scales(task.method) or needs_hessian(task.method):
        return False
    period = thresholds.CRAWL_PERIOD
    return (run.iterations >= thresholds.CRAWL) & (run.iterations % period == 0)


def has_arrived(task: Task, run: Run, iterate: Iterate) -> Array | bool:
    """Whether the next step promises too little to be worth taking."""
    if task.limits.gtol is not None:
        return False
    domain, marks = task.domain, run.landmarks
    unseen = noise.from_value(domain, iterate.value) + marks.noise
    unseen += thresholds.negligible(domain.eps) ** 2 * (marks.reviewed_value - iterate.value)
    least = thresholds.ARRIVAL * unseen + noise.from_position(domain, iterate.x, iterate.grad)
    return -run.line.slope * run.line.step <= least


def misjudged_scales(task: Task, line: Line, step: Array) -> Array | bool:
    """Whether the first step after a review went nothing like as far as its scales foretold."""
    # A preconditioner's first step owes nothing to the scales, so a restart would only repeat it.
    if not needs_scales(task.method) or task.feasible.preconditioner is not None:
        return False
    factor = thresholds.MISJUDGED_STEP
    return line.fresh & ((step > factor * line.step) | (factor * step < line.step))


def _meets_tolerance(task: Task, run: Run) -> Array:
    meets = run.records.grad_norm <= tolerance(task, run)
    # By default not even a gradient of 0 is enough, since a saddle has one.
    return meets & (tolerance(task, run) > 0) if task.limits.gtol is None else meets


def _out_of_range(run: Run) -> Array:
    change = jnp.abs(run.point.value - run.landmarks.start_value)
    size = jnp.minimum(change, jnp.abs(run.point.value))
    return size > jnp.maximum(thresholds.out_of_range(size.dtype), run.landmarks.start_value)


def _limits_reached(task: Task, run: Run) -> list[tuple[Array, Status]]:
    return [
        (run.evaluations >= task.limits.max_evaluations, Status.MAX_EVALUATIONS),
        (run.iterations >= task.limits.max_iterations, Status.MAX_ITERATIONS),
    ]


def goes_on(task: Task, run: Run) -> Array:
    """Whether a common pass comes next."""
    stops = run.needs_review | _meets_tolerance(task, run) | _out_of_range(run)
    for reached, _ in _limits_reached(task, run):
        stops |= reached
    return run.running & ~stops


def first_that_holds(cases: list[tuple[Array, Status]], otherwise: Array) -> Array:
    for holds, status in reversed(cases):
        otherwise = jnp.where(holds, jnp.int32(status), otherwise)
    return otherwise


def limit_status(task: Task, run: Run) -> Array:
    return first_that_holds(_limits_reached(task, run), jnp.int32(Status.RUNNING))


def settle(task: Task, run: Run) -> Run:
    """Gives a run the status that needs no review, if there is one."""
    start, spent = run.landmarks.start_value, limit_status(task, run)
    above_start = run.point.value - start > run.line.noise
    meets, lost = _meets_tolerance(task, run), _out_of_range(run)
    strayed = lost | meets
    if not is_guarded(task.method):
        # With no search to blame, to stall above the start is to have diverged. So is to run out
        # of budget at a value in whose rounding the start's is lost.
        dwarfs_start = task.domain.eps * run.point.value > jnp.abs(start)
        strayed |= run.needs_review | (dwarfs_start & (spent != Status.RUNNING.value))
    cases = [
        (strayed & above_start, Status.DIVERGED),
        (lost, Status.UNBOUNDED),
        (meets, Status.CONVERGED),
        (run.needs_review, Status.RUNNING),
    ]
    status = first_that_holds(cases, spent)
    return run._replace(status=jnp.where(run.running, status, run.status))
