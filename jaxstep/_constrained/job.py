"""A constrained minimisation as a job for the drivers."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._certificate.merits import AugmentedLagrangian
from jaxstep._core.constrained import ConstrainedResult
from jaxstep._core.traced import Traced
from jaxstep._core.vector import ravel
from jaxstep._drivers.certified import certified
from jaxstep._drivers.job import Solver
from jaxstep._drivers.judging import can_judge, held_to_tolerance
from jaxstep._equations.jobs import SystemJob
from jaxstep._iteration.task import Limits, Options
from jaxstep._problem.evaluator import Evaluator
from jaxstep._problem.problem import Problem

from .program import Program


def _held_to_tolerance(
    result: ConstrainedResult, merit: AugmentedLagrangian, options: Options
) -> ConstrainedResult:
    """It is the Lagrangian's gradient that has to meet it, at the numbers that are returned."""

    def lagrangian(leaves: list[Array]) -> tuple[Array, None]:
        value, constraints = merit.numbers(ravel(leaves).astype(merit.multipliers.dtype))
        return value - jnp.sum(merit.multipliers * constraints), None

    old, traced = merit.evaluator.problem, Traced.of(lagrangian, result.x)
    problem = Problem(
        traced.constants, traced.jaxpr, traced.outputs, old.layout, feasible=old.feasible
    )
    grad = jax.grad(lambda x: traced(x)[0])(result.x)
    held = held_to_tolerance(
        result.replace(grad=grad), Evaluator(problem, merit.evaluator.masks), options
    )
    return result.replace(status=held.status)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ConstrainedMinimisation(SystemJob):
    """The `aux` of its result is the caller's, and the `Units`."""

    task: Program

    def certified(self, solver: Solver) -> ConstrainedResult:
        program, x0, evaluator = self.task, self.x0, self.task.bare(self.task.is_exact)

        def run(limits: Limits, start: Array) -> tuple[ConstrainedResult, None]:
            again = self.with_task(limits=limits, is_warm=jnp.any(start != x0))
            # The barrier squares a problem's condition, which float32 seldom has the digits for.
            return dataclasses.replace(again, x0=start).in_best_precision(solver), None

        def merit_for(result: ConstrainedResult) -> AugmentedLagrangian:
            multipliers = ravel((x0[:1], result.multipliers))[1:].astype(x0.dtype)
            return AugmentedLagrangian(evaluator, multipliers, program.is_inequality, program.eps)

        if not can_judge(evaluator):
            return run(program.limits, x0)[0]
        result = certified(run, merit_for, x0, program.limits, self.options)
        if program.limits.gtol is None or evaluator.is_opaque:
            return result
        return _held_to_tolerance(result, merit_for(result), self.options)
