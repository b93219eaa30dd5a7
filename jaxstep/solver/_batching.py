"""Sends `vmap` of a solve, nested to any depth, to the pool."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._result import Result

from . import _history, _progress
from ._iteration import start
from ._loop import solve_one
from ._pool import Fetch, default_width, solve_pool
from ._task import Task


def solve_batchable(task: Task, x0: list[Array]) -> Result:
    """`solve_one`, with a batching rule of its own."""
    leaves, structure = jax.tree.flatten((task, x0))
    return _batchable(structure, (), [()] * len(leaves))(*leaves)


def _batchable(structure: Any, sizes: tuple[int, ...], has_axis: list[tuple[bool, ...]]) -> Any:
    """The solve over batch axes of the given sizes, of which each leaf has only some.

    So data that an axis shares is never copied along it.
    """

    @jax.custom_batching.custom_vmap
    def solve(*leaves: Any) -> Result:
        if not sizes:
            return solve_one(*structure.unflatten(leaves))

        def fetch(number: Array) -> tuple[Task, list[Array]]:
            position = jnp.unravel_index(number, sizes) if len(sizes) > 1 else (number,)
            return structure.unflatten(map(_take, leaves, has_axis, [position] * len(leaves)))

        results = _solve_all(fetch, math.prod(sizes))
        return jax.tree.map(lambda leaf: leaf.reshape(*sizes, *leaf.shape[1:]), results)

    @solve.def_vmap
    def add_axis(size: int, batched: list[bool], *leaves: Any) -> tuple[Result, Any]:
        axes = [(new, *old) for new, old in zip(batched, has_axis, strict=True)]
        results = _batchable(structure, (size, *sizes), axes)(*leaves)
        return results, jax.tree.map(lambda _: True, results)

    return solve


def _take(leaf: Any, has_axis: tuple[bool, ...], position: tuple[Array, ...]) -> Any:
    index = tuple(i for i, has in zip(position, has_axis, strict=True) if has)
    if not index:
        return leaf
    if not leaf.size:
        return jnp.zeros(leaf.shape[len(index) :], leaf.dtype)
    return leaf.at[index].get(mode="clip", wrap_negative_indices=False)


def _solve_all(fetch: Fetch, count: int) -> Result:
    task, x0 = fetch(jnp.int32(0))
    lanes = task.options.lanes or default_width(fetch)
    if isinstance(lanes, int) and min(lanes, count) > 1:
        return solve_pool(fetch, count, min(lanes, count))

    # Refuses a history that is too large only for the whole batch.
    jax.eval_shape(
        lambda: _history.empty(task, start(task, task.objective.layout.pack(x0)), (count,))
    )

    def alone(number: Array) -> Result:
        task, x0 = fetch(number)
        quiet = dataclasses.replace(task.options, progress=False)
        return solve_one(dataclasses.replace(task, options=quiet), x0)

    def in_turn(bar: Any, number: Array) -> tuple[Any, Result]:
        result = alone(number)
        return bar and _progress.show(bar, number + 1, number + 1 == count), result

    numbers = jnp.arange(count, dtype=jnp.int32)
    if lanes == "lockstep":
        return jax.vmap(alone)(numbers)
    bar = _progress.open_bar(count) if task.options.progress and count else None
    return jax.lax.scan(in_turn, bar, numbers)[1]
