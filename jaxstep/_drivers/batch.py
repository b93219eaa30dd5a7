"""Sends `vmap` of a solve, nested to any depth, to one of XLA's drivers for the whole batch."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._backend.native.parts import in_parts
from jaxstep._core.result import Result
from jaxstep._drivers.in_turn import in_turn
from jaxstep._drivers.pool import Fetch, accelerator_width, solve_pool
from jaxstep._drivers.single import solve_one
from jaxstep._iteration.run import new_run
from jaxstep._iteration.task import Options, Task

from . import history, progress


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


def _solve_alone(task: Task, x0: list[Array]) -> Result:
    return solve_one(task, x0) if obstacle_in(task.options) else in_parts(solve_one, task, x0)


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
            return _solve_alone(*structure.unflatten(leaves))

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


def _choose_lanes(task: Task, fetch: Fetch) -> int | str:
    """A CPU takes runs in turn, with real branches. An accelerator needs many at once."""
    lanes = task.options.lanes
    if lanes is None and jax.default_backend() == "cpu":
        return 1
    if lanes != "lockstep" and task.problem.runs_in_turn:
        return 1
    return lanes or accelerator_width(fetch)


def _solve_all(fetch: Fetch, count: int) -> Result:
    task, x0 = fetch(jnp.int32(0))
    lanes = _choose_lanes(task, fetch)
    if isinstance(lanes, int) and lanes > 1 and min(lanes, count) > 1:
        return solve_pool(fetch, count, min(lanes, count))

    if task.options.history_rows:
        # Refuses a history that is too large only for the whole batch.
        jax.eval_shape(lambda: history.empty(task, new_run(task, x0), (count,)))

    def quietly(number: Array) -> Result:
        task, x0 = fetch(number)
        quiet = dataclasses.replace(task.options, progress=False)
        return _solve_alone(dataclasses.replace(task, options=quiet), x0)

    if lanes == "lockstep":
        return jax.vmap(quietly)(jnp.arange(count, dtype=jnp.int32))
    bar = progress.open_bar(count) if task.options.progress and count else None
    return in_turn(quietly, count, bar)
