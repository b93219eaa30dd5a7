"""Why a run stalled, from steps that should each lower `f` by a few dozen rounding errors.

A series of these probes opens along the gradient. If `f` has risen while the slope still points
down, the gradient is wrong. If the slope has turned firmly upward, rounding hides whatever decrease
is left that way. That is also so between the walls of a narrow valley, so the series goes on in
conjugate directions, which lead along it. If two series find nothing lower, the run is at the floor
of its precision. The first scales each variable by its size, since the second would miss a valley
along a large one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._status import Status
from jaxstep._vector import Vector, select

from ._iteration import Run
from ._objective import Point
from ._stopping import magnitude
from ._task import Task

_ROUNDING_ERRORS = 64
# From this size a few conjugate directions show little, and would raise the peak of memory.
_LARGE = 10_000


class Conjugate(NamedTuple):
    """The state of the conjugate gradient method, with probes for its products with the Hessian."""

    uphill: Vector
    residual: Vector


class Survey(NamedTuple):
    probes: Array  # Made so far, or `wanted` once one has settled the matter.
    conjugate: Conjugate | None


class Probe(NamedTuple):
    move: Vector
    rounding: Array
    opens: Array
    weights: Vector
    residual: Vector


def _follows_valleys(task: Task, run: Run) -> bool:
    # With a tolerance given, a stall is a failure whatever lies beyond it.
    return task.limits.gtol is None and run.point.x.size < _LARGE


def open_survey(task: Task, run: Run) -> Survey:
    blank = run.point.x.zeros_like()
    return Survey(jnp.int32(0), Conjugate(blank, blank) if _follows_valleys(task, run) else None)


def _series_length(task: Task, run: Run) -> Array | int:
    if not _follows_valleys(task, run):
        return 1
    # Rounding spoils the conjugacy, so there is room for more probes than variables.
    most = min(2 * run.point.x.size - 1, 16)
    # Steepest descent stalls soonest in a valley. Otherwise a long run is the sign of one.
    return most if task.method.direction.is_steepest else jnp.clip(1 + run.iterations // 8, 1, most)


def wanted(task: Task, run: Run) -> Array | int:
    """The number of probes in a whole survey."""
    return 2 * _series_length(task, run)


def _rounding(task: Task, run: Run, point: Point) -> Array:
    """The error in a value: from its own digits, from those of `x`, and as searches have met it."""
    rounding = task.objective.eps * magnitude(point.value, run.monitor.start_value)
    rounding += task.objective.layout.eps * (point.grad.map(jnp.abs) @ point.x.map(jnp.abs))
    return rounding + run.monitor.jitter / 4


def plan_probe(task: Task, run: Run, point: Point, survey: Survey) -> Probe:
    x, g, length = point.x, point.grad, _series_length(task, run)
    weights = x.map(lambda x: jnp.where(survey.probes < length, x * x + jnp.finfo(x.dtype).eps, 1))
    opens = (survey.probes == 0) | (survey.probes == length)
    course = Conjugate(weights * g, g)
    if survey.conjugate is not None:
        # Once the conjugate directions run out, they are 0 or NaN.
        rate = g @ survey.conjugate.uphill
        course = select(~opens & (rate > 0) & (rate < jnp.inf), survey.conjugate, course)
    direction, rounding = course.uphill / -course.uphill.max_abs(), _rounding(task, run, point)
    reach = jnp.where(opens, max(0.01, 16 * task.objective.layout.eps), 0.25)
    furthest = reach * jnp.maximum(x.max_abs(), 1)
    step = jnp.minimum(_ROUNDING_ERRORS * rounding / -(g @ direction), furthest)
    return Probe(step * direction, rounding, opens, weights, course.residual)


def _next_conjugate(probe: Probe, s: Vector, y: Vector) -> Conjugate:
    curvature = s @ y
    residual = probe.residual - y * ((probe.residual @ s) / curvature)
    scaled = probe.weights * residual
    return Conjugate(scaled - s * ((scaled @ y) / curvature), residual)


def read_probe(
    task: Task, run: Run, point: Point, survey: Survey, probe: Probe, there: Point
) -> tuple[Array, Survey]:
    """Returns the status, which is `STALLED` while there is no better word, and the survey."""
    promised, slope = point.grad @ probe.move, there.grad @ probe.move
    rise = there.value - point.value
    lower = rise < -_ROUNDING_ERRORS / 4 * probe.rounding
    closed = jnp.where(probe.opens, slope >= -2 * promised, ~lower)
    contradicted = probe.opens & (slope < 0) & (rise > -promised / 4)
    probes = jnp.where(closed, survey.probes + 1, wanted(task, run))

    floor = Status.CONVERGED_TO_PRECISION if task.limits.gtol is None else Status.PRECISION_LIMIT
    at_floor = closed & (probes == wanted(task, run))
    status = jnp.where(at_floor, jnp.int32(floor), jnp.int32(Status.STALLED))
    status = jnp.where(contradicted, Status.BAD_GRADIENT.value, status)
    conjugate = survey.conjugate and _next_conjugate(
        probe, there.x - point.x, there.grad - point.grad
    )
    return status, Survey(probes, conjugate)
