"""The driver for one solve."""

from typing import Any

from jax import Array

from jaxstep import _loops
from jaxstep._result import Result

from . import _history, _progress
from ._conclusion import conclude
from ._iteration import Run, iterate, start
from ._stopping import gradient_norm
from ._task import Task


def solve_one(task: Task, x0: list[Array]) -> Result:
    """Iterates until the run ends. Every pass moves or restarts, so the budget caps the loop."""

    def body(carry: tuple[Run, Any, Any]) -> tuple[Run, Any, Any]:
        before, history, bar = carry
        run = iterate(task, before)
        if history is not None:
            history = _history.write(history, _history.row(task, run), before, run)
        if bar is not None:
            figures = {"value": run.point.value, "grad_norm": run.monitor.grad_norm}
            bar = _progress.show(bar, run.iterations, False, **figures)
        return run, history, bar

    run = start(task, task.objective.layout.pack(x0))
    bar = _progress.open_bar(None) if task.options.progress else None
    run, history, bar = _loops.while_loop(
        lambda carry: carry[0].running, body, (run, _history.empty(task, run), bar)
    )
    result = conclude(task, run)
    if bar is not None:
        norm = gradient_norm(task.objective.layout.pack(result.grad), task.options.norm)
        _progress.show(bar, result.iterations, True, value=result.value, grad_norm=norm)
    return result.replace(history=history)
