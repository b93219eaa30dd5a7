"""After the loop: find out why a run stalled, and go back to its best point if it failed.

One loop does both, so that they share a copy of the objective.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep import _loops
from jaxstep._result import Result
from jaxstep._status import Status, is_success
from jaxstep._vector import select

from ._iteration import Run
from ._objective import Point
from ._probes import Survey, open_survey, plan_probe, read_probe, wanted
from ._task import Task


class _Inquiry(NamedTuple):
    point: Point
    status: Array
    survey: Survey
    evaluations: Array
    returned: Array


def conclude(task: Task, run: Run) -> Result:
    """The result of a run, with `x` and `grad` as lists of leaves."""
    objective, monitor = task.objective, run.monitor
    blank = open_survey(task, run)

    def can_probe(inquiry: _Inquiry) -> Array:
        unsettled = (inquiry.status == Status.STALLED.value) & (
            inquiry.survey.probes < wanted(task, run)
        )
        return unsettled & (inquiry.evaluations < task.limits.max_evaluations)

    def must_return(inquiry: _Inquiry) -> Array:
        # Among values that differ only by noise, the last point is the most accurate.
        value = inquiry.point.value
        rounding = objective.eps ** (2 / 3) * jnp.abs(value) + 4 * monitor.jitter
        near = value <= jnp.minimum(monitor.best_value + rounding, monitor.start_value)
        stay = is_success(inquiry.status) | (can_probe(inquiry) & near) | run.running
        return (value > monitor.best_value) & ~stay & ~inquiry.returned

    def inquire(inquiry: _Inquiry) -> _Inquiry:
        point, returning = inquiry.point, must_return(inquiry)
        probe = plan_probe(task, run, point, inquiry.survey)
        x = select(returning, run.best_x, objective.layout.round(point.x + probe.move))
        there = objective.evaluate(x)
        status, survey = read_probe(task, run, point, inquiry.survey, probe, there)
        return select(
            returning,
            # The last point's survey says nothing of the best one.
            inquiry._replace(point=there, survey=blank, returned=jnp.array(True)),
            inquiry._replace(status=status, survey=survey, evaluations=inquiry.evaluations + 1),
        )

    point, status, _, evaluations, returned = _loops.while_loop(
        lambda inquiry: can_probe(inquiry) | must_return(inquiry),
        inquire,
        _Inquiry(run.point, run.status, blank, run.evaluations, jnp.array(False)),
    )
    gradients = evaluations - run.evaluations + returned.astype(jnp.int32)
    return Result(
        x=objective.layout.unpack(point.x),
        value=point.value.astype(objective.value_dtype),
        grad=[leaf.conj() for leaf in objective.layout.unpack(point.grad)],
        aux=point.aux,
        status=status,
        iterations=run.iterations,
        evaluations=evaluations,
        gradient_evaluations=run.gradient_evaluations + gradients,
        history=None,
    )
