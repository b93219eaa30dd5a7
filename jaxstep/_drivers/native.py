"""The driver for native code: a run as a machine of three steps, which any lane can take up."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._backend.native import call
from jaxstep._backend.native.machine import Machine
from jaxstep._core.abilities import calls_back
from jaxstep._core.result import History, Result
from jaxstep._iteration.review import review
from jaxstep._iteration.run import Run, new_run, report
from jaxstep._iteration.search import Progress, open_search, search_of, try_step
from jaxstep._iteration.steps import move, path_of
from jaxstep._iteration.stopping import goes_on, settle
from jaxstep._iteration.task import Options, Task
from jaxstep._problem.problem import Point

from . import history, progress
from .batch import solve_batchable

REVIEW, TRY, MOVE, END = range(4)
# Beyond this a run waits on memory, which XLA reads on several threads.
_MOST_VARIABLES = 2**16
Inputs = tuple[Task, list[Array]]


class _State(NamedTuple):
    phase: Array
    run: Run
    search: Progress
    trial: Point
    history: History | None


def _start(inputs: Inputs) -> _State:
    task, x0 = inputs
    run = new_run(task, x0)
    search = open_search(search_of(task.method), run.line)
    return _State(jnp.int32(REVIEW), run, search, run.point, history.empty(task, run))


def _go_on(task: Task, before: _State, run: Run) -> _State:
    rows = before.history and history.write(before.history, history.row(task, run), before.run, run)
    searches, run = goes_on(task, run), settle(task, run)
    phase = jnp.where(searches, TRY, jnp.where(run.running | run.failed_above_best, REVIEW, END))
    search = open_search(search_of(task.method), run.line)
    return _State(phase.astype(jnp.int32), run, search, before.trial, rows)


def _review(inputs: Inputs, state: _State) -> _State:
    return _go_on(inputs[0], state, review(inputs[0], state.run))


def _try(inputs: Inputs, state: _State) -> _State:
    task = inputs[0]
    search, trial = try_step(task.problem, path_of(task, state.run), state.search)
    phase = jnp.where(search.pending, jnp.int32(TRY), jnp.int32(MOVE))
    return state._replace(phase=phase, search=search, trial=trial)


def _move(inputs: Inputs, state: _State) -> _State:
    return _go_on(inputs[0], state, move(inputs[0], state.run, state.search, state.trial))


def _finish(inputs: Inputs, state: _State) -> Result:
    return report(inputs[0], state.run).replace(history=state.history)


def _figures(state: _State) -> list[Array]:
    return [state.run.iterations, state.run.point.value, state.run.records.grad_norm]


_MACHINE = Machine(_start, [[_review], [_try, _move]], _finish, _figures, lambda state: state.trial)


def obstacle_in(options: Options) -> str | None:
    """What the options alone put in the way of native code."""
    if options.compiler == "xla":
        return "XLA was asked for"
    if options.debugging:
        return f"`jax_{options.debugging}` is on"
    if options.compiler == "native":
        return None
    if options.lanes is not None:
        return "`lanes` chooses among XLA's ways to run a batch"
    if jax.default_backend() != "cpu":
        return f"it runs on {jax.default_backend()}"
    return None


def solve_compiled(task: Task, x0: list[Array]) -> Result:
    """Solves by native code or by XLA. Under `vmap`, either has a driver for the whole batch."""
    obstacle, options = obstacle_in(task.options), task.options
    if obstacle is None and calls_back(task.problem.jaxpr):
        obstacle = "the function calls back to Python"
    size = sum(leaf.size for leaf in x0)
    if obstacle is None and options.compiler == "auto" and size > _MOST_VARIABLES:
        obstacle = f"XLA shares vectors of {size:,} variables among the cores"
    # The work outlives this trace, so it may hold no tracer.
    like = jax.eval_shape(lambda *inputs: inputs, task, x0) if options.history_rows else None

    def check_batch(count: int) -> None:
        if like is not None:
            jax.eval_shape(lambda task, x0: history.empty(task, new_run(task, x0), (count,)), *like)

    work = call.Work(
        "solve",
        _MACHINE,
        lambda inputs: solve_batchable(*inputs),
        insists=options.compiler == "native",
        watcher=progress.watcher if options.progress else lambda count: None,
        check_batch=check_batch,
    )
    return call.run(work, (task, x0), obstacle)
