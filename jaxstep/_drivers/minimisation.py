"""A minimisation or a fit as a job for the drivers."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._certificate.merits import Objective, SumOfSquares
from jaxstep._certificate.screens import Bowl
from jaxstep._core.result import History, Result
from jaxstep._core.vector import ravel
from jaxstep._iteration import loop
from jaxstep._iteration.loop import Loop
from jaxstep._iteration.task import Limits, Task
from jaxstep._problem import scaling
from jaxstep._problem.evaluator import Evaluator
from jaxstep._problem.point import Point
from jaxstep._problem.residuals import Output

from .certified import certified
from .job import Job, Solver, Step
from .judging import can_judge, held_to_tolerance, judged


def _evaluator_of(task: Task) -> Evaluator:
    return Evaluator(task.problem, [None] * len(task.problem.layout.shapes)).bare()


def _merit_of(task: Task) -> Objective:
    evaluator = _evaluator_of(task)
    aux = task.problem.outputs.unflatten(task.problem.jaxpr.outvars)[1]
    if not isinstance(aux, Output) or not (modes := evaluator.problem.modes):
        return Objective(evaluator)
    return SumOfSquares(evaluator, "forward" if "forward" in modes else "reverse")


def with_verdict(task: Task, x0: list[Array], result: Result) -> Result:
    """The result of a minimisation that cannot run again."""
    evaluator, limits = _evaluator_of(task), task.limits
    if limits.stops is not None:
        return result
    if limits.gtol is not None:
        return held_to_tolerance(result, evaluator, task.options)
    if not can_judge(evaluator):
        return result
    start = ravel(x0).astype(task.problem.layout.dtype)
    return judged(result, _merit_of(task), None, start, jnp.array(True), limits, task.options)[0]


def _try(job: Job, state: Loop, _: Point) -> tuple[Loop, Point]:
    return loop.try_point(job.task, state)


def _move(job: Job, state: Loop, trial: Point) -> tuple[Loop, Point]:
    return loop.move(job.task, state, trial), trial


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Minimisation(Job):
    task: Task
    x0: list[Array]

    measures = is_split = True

    @staticmethod
    def steps() -> list[Step]:
        return [_try, _move]

    def begin(self) -> Loop:
        return loop.begin(self.task, self.x0)

    def measure(self, state: Loop) -> Loop:
        return loop.measure(self.task, state, self.x0)

    def iterate(self, state: Loop) -> Loop:
        return loop.iterate(self.task, state)

    def finish(self, state: Loop) -> Result:
        return loop.finish(self.task, state)

    def row(self, state: Loop) -> History:
        run = state.run
        x = self.problem.layout.unpack(run.point.x) if self.options.history_iterates else None
        return History(run.point.value, run.records.grad_norm, run.step, run.evaluations, x)

    def iterations(self, state: Loop) -> Array:
        return state.run.iterations

    def trial(self, state: Loop) -> Point:
        return state.run.point

    def costliest(self, state: Loop) -> Any:
        point = (problem := self.problem).evaluate(state.run.point.x)
        return scaling.measure(problem.domain, point, problem.hessian_at(point), 0.0)

    def certified(self, solver: Solver) -> Result:
        task, evaluator, limits = self.task, _evaluator_of(self.task), self.task.limits

        def run(limits: Limits, start: list[Array]) -> tuple[Result, Bowl | None]:
            result = solver(Minimisation(dataclasses.replace(task, limits=limits), start))
            return result.replace(aux=result.aux[0]), result.aux[1]

        has_own_test = limits.gtol is not None or limits.stops is not None
        if has_own_test or evaluator.is_huge or not can_judge(evaluator):
            return with_verdict(task, self.x0, run(limits, self.x0)[0])
        return certified(
            lambda limits, start: run(limits, evaluator.leaves(start)),
            lambda _: _merit_of(task),
            ravel(self.x0).astype(task.problem.layout.dtype),
            limits,
            task.options,
        )
