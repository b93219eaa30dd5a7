"""Runs an iteration on one flat array to its end, by native code or by XLA.

Those for roots and for general constraints are of this kind. The system that they solve has a
`problem` and the `pattern` of its function `patterned`, and gives a state's `row` of the history
and its `report`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxstep._core import control, precision
from jaxstep._core.abilities import calls_back
from jaxstep._core.result import History, unless_missing
from jaxstep._core.vector import ravel
from jaxstep._iteration.task import Options
from jaxstep._native import call
from jaxstep._native.machine import Machine

from . import history, progress
from .native import obstacle_to

GOING, ENDED = range(2)
# Above this many unknowns, the runs of a batch under XLA take turns, so each has its own branches.
_SIDE_BY_SIDE = 16

Inputs = tuple[Any, Array]  # The system, and the start.


class _Logged(NamedTuple):
    state: Any  # It begins with an `outcome`, which begins with a `phase` and has `iterations`.
    history: History | None
    figures: tuple[Array, Array]


@dataclasses.dataclass(frozen=True)
class Driver:
    """`iteration` has `begin(system, x0)` and `step(system, x0, state)`."""

    iteration: Any
    options: Options

    def _row(self, system: Any, state: Any) -> History:
        row = system.row(state)
        return row._replace(x=system.leaves(row.x) if self.options.history_iterates else None)

    def _start(self, inputs: Inputs) -> _Logged:
        state = self.iteration.begin(*inputs)
        row = self._row(inputs[0], state)
        return _Logged(state, history.blank(self.options, row), row[:2])

    def _step(self, inputs: Inputs, at: _Logged) -> _Logged:
        state = self.iteration.step(*inputs, at.state)
        row = self._row(inputs[0], state)
        rows = at.history and history.write(at.history, row, at.state.outcome, state.outcome)
        return _Logged(state, rows, row[:2] if self.options.progress else at.figures)

    def _finish(self, inputs: Inputs, at: _Logged) -> Any:
        result = (system := inputs[0]).report(at.state).replace(history=at.history)
        if system.pattern is None:
            return result
        x = ravel(result.x).astype(inputs[1].dtype)
        return unless_missing(result, system.pattern.missing_entry(system.patterned, x))

    def _by_xla(self, inputs: Inputs) -> Any:
        def show(bar: Any, at: _Logged, last: bool) -> Any:
            figures = dict(zip(("value", "grad_norm"), at.figures, strict=True))
            return bar and progress.show(bar, at.state.outcome.iterations, last, **figures)

        def run(inputs: Inputs) -> Any:
            at, bar = control.while_loop(
                lambda carry: carry[0].state.outcome.phase == GOING,
                lambda carry: (at := self._step(inputs, carry[0]), show(carry[1], at, False)),
                (self._start(inputs), progress.open_bar(None) if self.options.progress else None),
            )
            show(bar, at, True)
            return self._finish(inputs, at)

        system, x0 = inputs
        is_long = x0.size > _SIDE_BY_SIDE or system.pattern is not None
        in_turn = is_long or self.options.progress or calls_back(system.problem.jaxpr)
        return (jax.custom_batching.sequential_vmap(run) if in_turn else run)(inputs)

    def __call__(self, system: Any, x0: Array) -> Any:
        def figures(at: _Logged) -> Any:
            return at.state.outcome.iterations, *at.figures

        work = call.Work(
            "solve",
            Machine(self._start, [[self._step]], self._finish, figures),
            self._by_xla,
            insists=self.options.compiler == "native",
            watcher=progress.watcher if self.options.progress else lambda count: None,
        )
        obstacle = "SciPy factorises its sparse Jacobian" if system.pattern else None
        return call.run(work, (system, x0), obstacle_to(system.problem, self.options) or obstacle)

    def in_best_precision(self, system: Any, x0: Array) -> Any:
        """The same, but a float32 system runs in float64 where it can."""

        def run(system: Any, x0: Array, x64: bool | None) -> Any:
            if x64 is None:
                return self(system, x0)
            return precision.narrow(self(system.widened(x64), precision.widen(x0)))

        return precision.in_best_precision(run, system.can_widen, system, x0)
