"""The driver for native code: a run as a machine of three steps, which any lane can take up."""

import functools
from typing import NamedTuple

import jax
from jax import Array

from jaxstep._core.abilities import calls_back
from jaxstep._core.result import History, Result
from jaxstep._iteration import loop
from jaxstep._iteration.loop import Loop
from jaxstep._iteration.run import new_run
from jaxstep._iteration.task import Options, Task
from jaxstep._native import call
from jaxstep._native.machine import Machine
from jaxstep._problem.point import Point
from jaxstep._problem.problem import Problem

from . import history, progress
from .batch import Around, obstacle_in, solve_batchable

# Beyond this a run waits on memory, which XLA reads on several threads.
_MOST_VARIABLES = 2**16
Inputs = tuple[Task, list[Array]]


class _State(NamedTuple):
    loop: Loop  # It begins with the number of the next step.
    trial: Point
    history: History | None


def _start(inputs: Inputs) -> _State:
    begun = loop.begin(*inputs)
    return _State(begun, begun.run.point, history.empty(inputs[0], begun.run))


def _measure(inputs: Inputs, state: _State) -> _State:
    return state._replace(loop=loop.measure(inputs[0], state.loop, inputs[1]))


def _try(inputs: Inputs, state: _State) -> _State:
    return _State(*loop.try_point(inputs[0], state.loop), state.history)


def _move(inputs: Inputs, state: _State) -> _State:
    moved, rows = loop.move(inputs[0], state.loop, state.trial), state.history
    rows = rows and history.write(
        rows, history.row(inputs[0], moved.run), state.loop.run, moved.run
    )
    return _State(moved, state.trial, rows)


def _finish(inputs: Inputs, state: _State) -> Result:
    return loop.finish(inputs[0], state.loop).replace(history=state.history)


def _figures(state: _State) -> list[Array]:
    run = state.loop.run
    return [run.iterations, run.point.value, run.records.grad_norm]


_MACHINE = Machine(
    _start, [[_measure], [_try, _move]], _finish, _figures, lambda state: state.trial
)


def obstacle_to(problem: Problem, options: Options) -> str | None:
    """What stands in the way of native code, as far as that is known before it is traced."""
    obstacle, size = obstacle_in(options), problem.layout.size
    if obstacle is None and calls_back(problem.jaxpr):
        return "the function calls back to Python"
    if obstacle is None and options.compiler == "auto" and size > _MOST_VARIABLES:
        return f"XLA shares vectors of {size:,} variables among the cores"
    return obstacle


def solve_compiled(task: Task, x0: list[Array], around: Around) -> Result:
    """Solves by native code or by XLA. Under `vmap`, either has a driver for the whole batch."""
    obstacle = obstacle_to(task.problem, task.options) or call.obstacle_in_context((task, x0))
    if obstacle is None:
        return around(functools.partial(_solve, None, None), task, x0)
    return _solve(obstacle, around, task, x0)


def _solve(obstacle: str | None, around: Around | None, task: Task, x0: list[Array]) -> Result:
    options = task.options
    # The work outlives this trace, so it may hold no tracer.
    like = jax.eval_shape(lambda *inputs: inputs, task, x0) if options.history_rows else None

    def check_batch(count: int) -> None:
        if like is not None:
            jax.eval_shape(lambda task, x0: history.empty(task, new_run(task, x0), (count,)), *like)

    work = call.Work(
        "solve",
        _MACHINE,
        lambda inputs: solve_batchable(inputs[0], inputs[1], around),
        insists=options.compiler == "native",
        watcher=progress.watcher if options.progress else lambda count: None,
        check_batch=check_batch,
    )
    return call.run(work, (task, x0), obstacle)
