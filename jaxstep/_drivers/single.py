"""XLA's driver for one solve."""

from typing import Any, NamedTuple

from jax import Array

from jaxstep._core import control
from jaxstep._core.result import History, Result
from jaxstep._iteration.loop import END, MEASURE, MOVE, TRY, Loop, begin, finish, iterate, measure
from jaxstep._iteration.run import Run
from jaxstep._iteration.task import Task

from . import history, progress


class _Logged(NamedTuple):
    loop: Loop
    history: History | None
    bar: Any


def _figures(run: Run) -> dict[str, Array]:
    return {"value": run.point.value, "grad_norm": run.records.grad_norm}


def solve_one(task: Task, x0: list[Array]) -> Result:
    """Runs to the end. Each check spends some budget or counts as futile, so the loop ends."""

    def logged(at: _Logged) -> _Logged:
        loop = iterate(task, at.loop)
        run = loop.run
        rows = at.history and history.write(at.history, history.row(task, run), at.loop.run, run)
        bar = at.bar and progress.show(at.bar, run.iterations, False, **_figures(run))
        return _Logged(loop, rows, bar)

    def stretch(at: _Logged) -> _Logged:
        # XLA updates a loop's vectors in place, where it would copy a branch's.
        at = control.while_loop(
            lambda at: (at.loop.phase == TRY) | (at.loop.phase == MOVE), logged, at
        )
        due = control.while_loop(
            lambda at: at.phase == MEASURE, lambda at: measure(task, at, x0), at.loop
        )
        return at._replace(loop=due)

    loop = begin(task, x0)
    bar = progress.open_bar(None) if task.options.progress else None
    first = _Logged(loop, history.empty(task, loop.run), bar)
    loop, rows, bar = control.while_loop(lambda at: at.loop.phase != END, stretch, first)
    if bar is not None:
        progress.show(bar, loop.run.iterations, True, **_figures(loop.run))
    return finish(task, loop).replace(history=rows)
