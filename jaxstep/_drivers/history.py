"""The record of a run. It lives outside the run's state, so no driver copies or selects it."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.abilities import uncached
from jaxstep._core.checks import check_memory, count_bytes
from jaxstep._core.result import History
from jaxstep._iteration.run import Run
from jaxstep._iteration.task import Options, Task


def row(task: Task, run: Run) -> History:
    x = task.problem.layout.unpack(run.point.x) if task.options.history_iterates else None
    return History(run.point.value, run.records.grad_norm, run.step, run.evaluations, x)


def empty(task: Task, run: Run, runs: tuple[int, ...] = ()) -> History | None:
    """The history before any row is written, with leading axes of the sizes in `runs`."""
    return (
        blank(task.options, jax.eval_shape(uncached(row), task, run), runs)
        if task.options.history_rows
        else None
    )


def blank(options: Options, one: History, runs: tuple[int, ...] = ()) -> History | None:
    if not options.history_rows:
        return None
    axes = (*runs, options.history_rows)
    check_memory(
        f"A `history` of {math.prod(axes):,} rows",
        math.prod(axes) * count_bytes(one),
        "It has `max_iterations + 1` for each run, so lower that, or log from a `Stepper`.",
    )

    # `jax.debug_nans` would take the padding for a fault.
    unused = jnp.inf if options.debugging == "debug_nans" else jnp.nan

    def column(leaf: Any) -> Array:
        fill = unused if jnp.issubdtype(leaf.dtype, jnp.inexact) else 0
        return jnp.full((*axes, *leaf.shape), fill, leaf.dtype)

    return jax.tree.map(column, one)


def write(history: History, new: History, before: Any, after: Any, *runs: Array) -> History:
    """Writes the row of each run that has moved."""
    rows = history.value.shape[-1]
    where = (*runs, jnp.where(after.iterations > before.iterations, after.iterations, rows))
    return jax.tree.map(
        lambda column, entry: column.at[where].set(entry, mode="drop"), history, new
    )
