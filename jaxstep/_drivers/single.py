"""XLA's driver for one solve."""

from typing import Any, NamedTuple

from jax import Array

from jaxstep._core import control
from jaxstep._core.result import History, Result
from jaxstep._iteration.review import review
from jaxstep._iteration.run import Run, new_run, report
from jaxstep._iteration.steps import iterate
from jaxstep._iteration.stopping import goes_on, settle
from jaxstep._iteration.task import Task

from . import history, progress


class _Logged(NamedTuple):
    run: Run
    history: History | None
    bar: Any


def _figures(run: Run) -> dict[str, Array]:
    return {"value": run.point.value, "grad_norm": run.records.grad_norm}


def _log(task: Task, before: _Logged, run: Run) -> _Logged:
    rows = before.history and history.write(before.history, history.row(task, run), before.run, run)
    bar = before.bar and progress.show(before.bar, run.iterations, False, **_figures(run))
    return _Logged(run, rows, bar)


def solve_one(task: Task, x0: list[Array]) -> Result:
    """Runs to the end. Each stretch spends some budget or counts as futile, so the loop ends."""

    in_lockstep = task.options.lanes == "lockstep"

    def stretch(at: _Logged) -> _Logged:
        at = control.while_loop(
            lambda at: goes_on(task, at.run),
            lambda at: _log(task, at, iterate(task, at.run, batched=in_lockstep)),
            _log(task, at, review(task, at.run)),
        )
        return at._replace(run=settle(task, at.run))

    run = new_run(task, x0)
    bar = progress.open_bar(None) if task.options.progress else None
    first = _Logged(run, history.empty(task, run), bar)
    run, rows, bar = control.while_loop(
        lambda at: at.run.running | at.run.failed_above_best, stretch, first
    )
    if bar is not None:
        progress.show(bar, run.iterations, True, **_figures(run))
    return report(task, run).replace(history=rows)
