"""The record of a run. It lives outside the run's state, so no driver copies or selects it."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.checks import check_memory, count_bytes
from jaxstep._core.result import History

from .job import Job, State


def blank(job: Job, runs: tuple[int, ...] = ()) -> History | None:
    """The history before any row is written, with leading axes of the sizes in `runs`."""
    if not (options := job.options).history_rows:
        return None
    one = jax.eval_shape(lambda job: job.row(job.begin()), job)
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


def write(history: History, new: History, before: Array, after: Array, *runs: Array) -> History:
    """Writes the row of each run whose count of iterations has risen from `before` to `after`."""
    where = (*runs, jnp.where(after > before, after, history.value.shape[-1]))
    return jax.tree.map(
        lambda column, entry: column.at[where].set(entry, mode="drop"), history, new
    )


def after_step(job: Job, history: History | None, old: State, new: State) -> History | None:
    return history and write(history, job.row(new), job.iterations(old), job.iterations(new))
