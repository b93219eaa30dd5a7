"""An iteration on one flat array as a job for the drivers, and the search for a root as one."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._certificate.merits import SquaredResiduals
from jaxstep._core import precision
from jaxstep._core.result import History, unless_missing
from jaxstep._core.root import Root
from jaxstep._core.status import Status
from jaxstep._core.vector import ravel
from jaxstep._drivers.certified import certified
from jaxstep._drivers.job import Job, Solver, State, Step
from jaxstep._drivers.judging import can_judge
from jaxstep._iteration.task import Limits

from .derivative_free import DerivativeFree
from .system import System, largest

# Above this many unknowns, the runs of a batch on a CPU take turns, so each has its own branches.
_SIDE_BY_SIDE = 16


def _step(job: Job, state: State, trial: Any) -> tuple[State, Any]:
    return job.iterate(state), trial


@dataclasses.dataclass(frozen=True)
class SystemJob(Job):
    """`iteration` has `begin(system, x0)`, and `step(system, x0, state)`, for one evaluation."""

    task: System
    x0: Array
    iteration: Any = dataclasses.field(metadata={"static": True})

    @staticmethod
    def steps() -> list[Step]:
        return [_step]

    def begin(self) -> State:
        return self.iteration.begin(self.task, self.x0)

    def iterate(self, state: State) -> State:
        return self.iteration.step(self.task, self.x0, state)

    def finish(self, state: State) -> Any:
        result, pattern = self.task.report(state), self.task.pattern
        if pattern is None:
            return result
        x = ravel(result.x).astype(self.x0.dtype)
        return unless_missing(result, pattern.missing_entry(self.task.patterned, x))

    def row(self, state: State) -> History:
        row = self.task.row(state)
        return row._replace(x=self.task.leaves(row.x) if self.options.history_iterates else None)

    def iterations(self, state: State) -> Array:
        return state.outcome.iterations

    @property
    def obstacle(self) -> str | None:
        return "SciPy factorises its sparse Jacobian" if self.task.pattern else None

    @property
    def runs_in_turn(self) -> bool:
        return self.task.pattern is not None or self.problem.runs_in_turn

    @property
    def lanes_on_cpu(self) -> int | str:
        return 1 if self.x0.size > _SIDE_BY_SIDE or self.options.progress else "lockstep"

    def in_best_precision(self, solver: Solver) -> Any:
        """One run, which for a float32 system is in float64 where it can be."""

        def run(job: SystemJob, x64: bool | None) -> Any:
            if x64 is None:
                return solver(job)
            wide = dataclasses.replace(job, task=job.task.widened(x64), x0=precision.widen(job.x0))
            result = precision.narrow(solver(wide))
            is_lost = result.success & ~jnp.isfinite(largest(ravel(result.x)))
            return result.replace(status=jnp.where(is_lost, Status.DIVERGED.value, result.status))

        return precision.in_best_precision(run, self.task.can_widen, self)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RootSearch(SystemJob):
    def certified(self, solver: Solver) -> Root:
        system = self.task

        def run(limits: Limits, start: Array) -> tuple[Root, None]:
            job = dataclasses.replace(self.with_task(limits=limits), x0=start)
            # Over a large grid, float32's rounding can hide that the Jacobian is singular. And
            # with no Jacobian, nothing shows that a small residual leaves `x` far from the root.
            is_coarse = system.pattern is not None or isinstance(self.iteration, DerivativeFree)
            return job.in_best_precision(solver) if is_coarse else solver(job), None

        if system.limits.gtol is not None or not can_judge(system):
            return solver(self)
        # The certificate takes derivatives if JAX has them, even where the method does not.
        modes = system.problem.modes
        mode = "forward" if "forward" in modes else "reverse"
        merit = SquaredResiduals(system.bare(bool(modes)), mode)
        return certified(run, lambda _: merit, self.x0, system.limits, self.options)
