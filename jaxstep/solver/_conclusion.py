"""After the loop: find out why a run stalled, and go back to its best point if it failed.

A stall is probed along two descent directions, by a step that should lower `f` by a few dozen
rounding errors. If the slope has by then turned firmly upward, rounding hides whatever decrease is
left, and the run is at the floor of its precision. If `f` has risen while the slope still points
down, the gradient is wrong.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep import _loops
from jaxstep._result import Result
from jaxstep._status import Status, is_success
from jaxstep._vector import Vector, select

from ._iteration import Run
from ._objective import Point
from ._stopping import magnitude
from ._task import Task

_PROBES = 2
_ROUNDING_ERRORS = 64


class _Inquiry(NamedTuple):
    point: Point
    status: Array
    probes: Array
    returned: Array


def _probe(task: Task, run: Run, point: Point, relative: Array) -> tuple[Vector, Array]:
    """A displacement, and the first-order change in `f` that it promises."""
    x, g, objective = point.x, point.grad, task.objective
    # The gradient alone would miss a valley along a variable that is large.
    direction = select(relative, (x * x + jnp.finfo(x.dtype).eps) * g, g)
    direction = direction / -direction.max_abs()
    rounding = objective.eps * magnitude(point.value, run.monitor.start_value)
    rounding += objective.layout.eps * (g.map(jnp.abs) @ x.map(jnp.abs))
    rounding += run.monitor.jitter / 4
    slope = g @ direction
    furthest = max(0.01, 16 * objective.layout.eps) * jnp.maximum(x.max_abs(), 1)
    step = jnp.minimum(_ROUNDING_ERRORS * rounding / -slope, furthest)
    return step * direction, step * slope


def conclude(task: Task, run: Run) -> Result:
    """The result of a run, with `x` and `grad` as lists of leaves."""
    objective, monitor = task.objective, run.monitor
    floor = Status.CONVERGED_TO_PRECISION if task.limits.gtol is None else Status.PRECISION_LIMIT

    def can_probe(inquiry: _Inquiry) -> Array:
        spare = jnp.minimum(task.limits.max_evaluations - run.evaluations, _PROBES)
        return (inquiry.status == Status.STALLED.value) & (inquiry.probes < spare)

    def must_return(inquiry: _Inquiry) -> Array:
        # Among values that differ only by noise, the last point is the most accurate.
        value = inquiry.point.value
        rounding = objective.eps ** (2 / 3) * jnp.abs(value) + 4 * monitor.jitter
        near = value <= jnp.minimum(monitor.best_value + rounding, monitor.start_value)
        stay = is_success(inquiry.status) | (can_probe(inquiry) & near) | run.running
        return (value > monitor.best_value) & ~stay & ~inquiry.returned

    def inquire(inquiry: _Inquiry) -> _Inquiry:
        point, returning = inquiry.point, must_return(inquiry)
        move, promised = _probe(task, run, point, inquiry.probes > 0)
        x = select(returning, run.best_x, objective.layout.round(point.x + move))
        there = objective.evaluate(x)
        slope = there.grad @ move
        turned = slope >= -2 * promised
        contradicted = (slope < 0) & (there.value - point.value > -promised / 4)
        probes = jnp.where(turned, inquiry.probes + 1, _PROBES)
        status = jnp.where(turned & (probes == _PROBES), floor.value, inquiry.status)
        status = jnp.where(contradicted, Status.BAD_GRADIENT.value, status)
        return select(
            returning,
            inquiry._replace(point=there, returned=jnp.array(True)),
            inquiry._replace(status=status, probes=probes),
        )

    def body(carry: tuple[_Inquiry, Array]) -> tuple[_Inquiry, Array]:
        return inquire(carry[0]), carry[1] + 1

    (point, status, _, returned), trips = _loops.while_loop(
        lambda carry: can_probe(carry[0]) | must_return(carry[0]),
        body,
        (_Inquiry(run.point, run.status, jnp.int32(0), jnp.array(False)), jnp.int32(0)),
    )
    return Result(
        x=objective.layout.unpack(point.x),
        value=point.value.astype(objective.value_dtype),
        grad=[leaf.conj() for leaf in objective.layout.unpack(point.grad)],
        aux=point.aux,
        status=status,
        iterations=run.iterations,
        evaluations=run.evaluations + trips - returned.astype(jnp.int32),
        gradient_evaluations=run.gradient_evaluations + trips,
        history=None,
    )
