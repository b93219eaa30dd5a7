"""Sends `vmap` of a solve, nested to any depth, to one of XLA's drivers for the whole batch."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.abilities import calls_back
from jaxstep._core.result import Result
from jaxstep._drivers.in_turn import in_turn
from jaxstep._drivers.platforms import by_platform
from jaxstep._drivers.pool import Fetch, accelerator_width, solve_pool
from jaxstep._drivers.single import solve_one
from jaxstep._iteration.run import new_run
from jaxstep._iteration.task import Options, Task
from jaxstep._native.parts import in_parts

from . import history, progress

Solver = Callable[[Task, list[Array]], Result]
Around = Callable[[Solver, Task, list[Array]], Result]


def obstacle_in(options: Options) -> str | None:
    """What the options alone put in the way of native code."""
    if options.compiler == "xla":
        return "XLA was asked for"
    if options.debugging:
        return f"`jax_{options.debugging}` is on"
    if options.lanes is not None and options.compiler != "native":
        return "`lanes` chooses among XLA's ways to run a batch"
    return None


def _solve_alone(task: Task, x0: list[Array], around: Around | None = None) -> Result:
    if around is not None:
        return around(_solve_alone, task, x0)
    # Parts that are lowered for an accelerator go back to XLA, so this only saves making them.
    if obstacle_in(task.options) or jax.default_backend() != "cpu":
        return solve_one(task, x0)
    return in_parts(solve_one, task, x0)


def solve_batchable(task: Task, x0: list[Array], around: Around | None = None) -> Result:
    """`solve_one`, with a batching rule of its own.

    `around(solver, task, x0)` is work to do round a solve. Runs in turn do it one by one too, so
    that their memory does not grow with the batch.
    """
    leaves, structure = jax.tree.flatten((task, x0))
    return _batchable(structure, (), [()] * len(leaves), around)(*leaves)


def _batchable(
    structure: Any, sizes: tuple[int, ...], has_axis: list[tuple[bool, ...]], around: Around | None
) -> Any:
    """The solve over batch axes of the given sizes, of which each leaf has only some.

    So data that an axis shares is never copied along it.
    """

    def solve_all(on_cpu: bool, *leaves: Any) -> Result:
        def fetch(number: Array) -> tuple[Task, list[Array]]:
            position = jnp.unravel_index(number, sizes) if len(sizes) > 1 else (number,)
            return structure.unflatten(map(_take, leaves, has_axis, [position] * len(leaves)))

        results = _solve_all(fetch, math.prod(sizes), on_cpu, around)
        return jax.tree.map(lambda leaf: leaf.reshape(*sizes, *leaf.shape[1:]), results)

    @jax.custom_batching.custom_vmap
    def solve(*leaves: Any) -> Result:
        task, x0 = structure.unflatten(leaves)
        if not sizes:
            return _solve_alone(task, x0, around)
        # Runs that call back take their turns on any device, so their effects are always the same.
        if task.options.lanes is not None or calls_back(task.problem.jaxpr):
            return solve_all(True, *leaves)
        return by_platform(solve_all, *leaves)

    @solve.def_vmap
    def add_axis(size: int, batched: list[bool], *leaves: Any) -> tuple[Result, Any]:
        axes = [(new, *old) for new, old in zip(batched, has_axis, strict=True)]
        results = _batchable(structure, (size, *sizes), axes, around)(*leaves)
        return results, jax.tree.map(lambda _: True, results)

    return solve


def _take(leaf: Any, has_axis: tuple[bool, ...], position: tuple[Array, ...]) -> Any:
    index = tuple(i for i, has in zip(position, has_axis, strict=True) if has)
    if not index:
        return leaf
    if not leaf.size:
        return jnp.zeros(leaf.shape[len(index) :], leaf.dtype)
    return leaf.at[index].get(mode="clip", wrap_negative_indices=False)


def _side_by_side(fetch: Fetch, number: Array) -> tuple[Task, list[Array]]:
    """Under `vmap` a branch saves nothing, and gives each lane a copy of the data that it reads."""
    task, x0 = fetch(number)
    return dataclasses.replace(task, problem=dataclasses.replace(task.problem, defers=False)), x0


def _solve_all(fetch: Fetch, count: int, on_cpu: bool, around: Around | None) -> Result:
    """A CPU takes runs in turn, with real branches. An accelerator needs many at once."""
    task, x0 = fetch(jnp.int32(0))
    lanes = task.options.lanes or (1 if on_cpu else None)
    if lanes not in (1, "lockstep") and task.problem.runs_in_turn:
        lanes = 1
    lanes = lanes or accelerator_width(functools.partial(_side_by_side, fetch))
    if lanes != 1 and around is not None:

        def with_lanes(number: Array) -> Result:
            task, x0 = fetch(number)
            options = dataclasses.replace(task.options, lanes=lanes)
            return around(solve_batchable, dataclasses.replace(task, options=options), x0)

        return jax.vmap(with_lanes)(jnp.arange(count, dtype=jnp.int32))
    if lanes != 1:
        fetch = functools.partial(_side_by_side, fetch)
    if isinstance(lanes, int) and lanes > 1 and min(lanes, count) > 1:
        return solve_pool(fetch, count, min(lanes, count))

    if task.options.history_rows:
        # Refuses a history that is too large only for the whole batch.
        jax.eval_shape(lambda: history.empty(task, new_run(task, x0), (count,)))

    def quietly(number: Array) -> Result:
        task, x0 = fetch(number)
        quiet = dataclasses.replace(task.options, progress=False)
        return _solve_alone(dataclasses.replace(task, options=quiet), x0, around)

    if lanes == "lockstep":
        return jax.vmap(quietly)(jnp.arange(count, dtype=jnp.int32))
    bar = progress.open_bar(count) if task.options.progress and count else None
    return in_turn(quietly, count, bar)
