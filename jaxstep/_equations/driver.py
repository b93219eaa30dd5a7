"""Runs an iteration for a root to its end, by native code or by XLA."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._backend.native import call
from jaxstep._backend.native.machine import Machine
from jaxstep._core import control
from jaxstep._core.abilities import calls_back
from jaxstep._core.result import History
from jaxstep._core.root import Root
from jaxstep._core.vector import ravel
from jaxstep._drivers import history, progress
from jaxstep._drivers.native import obstacle_to
from jaxstep._iteration.task import Options

from .system import GOING, System, Tally, largest

# Above this many unknowns, the runs of a batch under XLA take turns, so each has its own branches.
_SIDE_BY_SIDE = 16


class _Logged(NamedTuple):
    state: Any  # It begins with a `Tally`.
    history: History | None
    figures: tuple[Array, Array]


@dataclasses.dataclass(frozen=True)
class Driver:
    """`iteration` has `begin(system, x0)` and `step(system, x0, state)`."""

    iteration: Any
    options: Options

    def _row(self, system: System, tally: Tally) -> History:
        residuals = ravel(tally.output.residuals).astype(tally.x.dtype)
        x = system.leaves(tally.x) if self.options.history_iterates else None
        return History(
            jnp.sum(residuals**2) / 2, largest(residuals), tally.step, tally.evaluations, x
        )

    def _start(self, inputs: tuple[System, Array]) -> _Logged:
        state = self.iteration.begin(*inputs)
        row = self._row(inputs[0], state.tally)
        return _Logged(state, history.blank(self.options, row), row[:2])

    def _step(self, inputs: tuple[System, Array], at: _Logged) -> _Logged:
        state = self.iteration.step(*inputs, at.state)
        row = self._row(inputs[0], state.tally)
        rows = at.history and history.write(at.history, row, at.state.tally, state.tally)
        return _Logged(state, rows, row[:2] if self.options.progress else at.figures)

    def _finish(self, inputs: tuple[System, Array], at: _Logged) -> Root:
        tally = at.state.tally
        row, layout = self._row(inputs[0], tally), inputs[0].problem.layout
        x = inputs[0].leaves(tally.x)
        return Root(
            x=x,
            value=row.value,
            grad=None,
            aux=tally.output.aux,
            status=tally.status,
            iterations=tally.iterations,
            evaluations=tally.evaluations,
            gradient_evaluations=tally.jacobians,
            history=at.history,
            tolerance=inputs[0].limits.gtol,
            active_bounds=inputs[0].problem.feasible.count_active(layout.pack(x)),
            residuals=tally.output.residuals,
        )

    def _by_xla(self, inputs: tuple[System, Array]) -> Root:
        def show(bar: Any, at: _Logged, last: bool) -> Any:
            figures = dict(zip(("value", "grad_norm"), at.figures, strict=True))
            return bar and progress.show(bar, at.state.tally.iterations, last, **figures)

        def run(inputs: tuple[System, Array]) -> Root:
            at, bar = control.while_loop(
                lambda carry: carry[0].state.tally.phase == GOING,
                lambda carry: (at := self._step(inputs, carry[0]), show(carry[1], at, False)),
                (self._start(inputs), progress.open_bar(None) if self.options.progress else None),
            )
            show(bar, at, True)
            return self._finish(inputs, at)

        system, x0 = inputs
        in_turn = (
            x0.size > _SIDE_BY_SIDE or self.options.progress or calls_back(system.problem.jaxpr)
        )
        return (jax.custom_batching.sequential_vmap(run) if in_turn else run)(inputs)

    def __call__(self, system: System, x0: Array) -> Root:
        def figures(at: _Logged) -> Any:
            return at.state.tally.iterations, *at.figures

        work = call.Work(
            "solve",
            Machine(self._start, [[self._step]], self._finish, figures),
            self._by_xla,
            insists=self.options.compiler == "native",
            watcher=progress.watcher if self.options.progress else lambda count: None,
        )
        obstacle = "SciPy factorises its sparse Jacobian" if system.pattern else None
        return call.run(work, (system, x0), obstacle_to(system.problem, self.options) or obstacle)
