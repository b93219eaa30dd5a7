"""Sends `vmap` of a solve, nested to any depth, to one of XLA's drivers for the whole batch."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.abilities import calls_back
from jaxstep._iteration.task import Options
from jaxstep._native.parts import in_parts

from . import history, progress
from .in_turn import in_turn
from .job import Job
from .platforms import by_platform
from .pool import Fetch, accelerator_width, solve_pool
from .single import solve_one


def obstacle_in(options: Options) -> str | None:
    """What the options alone put in the way of native code."""
    if options.compiler == "xla":
        return "XLA was asked for"
    if options.debugging:
        return f"`jax_{options.debugging}` is on"
    if options.lanes is not None and options.compiler != "native":
        return "`lanes` chooses among XLA's ways to run a batch"
    return None


def _solve_alone(job: Job, certifies: bool = False) -> Any:
    if certifies:
        return job.certified(_solve_alone)
    # Parts that are lowered for an accelerator go back to XLA, so this only saves making them.
    if not job.is_split or obstacle_in(job.options) or jax.default_backend() != "cpu":
        return solve_one(job)
    return in_parts(solve_one, job)


def solve_batchable(job: Job, certifies: bool = False) -> Any:
    """`solve_one`, with a batching rule of its own.

    Runs in turn are certified one by one too, so that their memory does not grow with the batch.
    """
    leaves, structure = jax.tree.flatten(job)
    return _batchable(structure, (), [()] * len(leaves), certifies)(*leaves)


def _batchable(
    structure: Any, sizes: tuple[int, ...], has_axis: list[tuple[bool, ...]], certifies: bool
) -> Any:
    """The solve over batch axes of the given sizes, of which each leaf has only some.

    So data that an axis shares is never copied along it.
    """

    def solve_all(on_cpu: bool, *leaves: Any) -> Any:
        def fetch(number: Array) -> Job:
            position = jnp.unravel_index(number, sizes) if len(sizes) > 1 else (number,)
            return structure.unflatten(map(_take, leaves, has_axis, [position] * len(leaves)))

        results = _solve_all(fetch, math.prod(sizes), on_cpu, certifies)
        return jax.tree.map(lambda leaf: leaf.reshape(*sizes, *leaf.shape[1:]), results)

    @jax.custom_batching.custom_vmap
    def solve(*leaves: Any) -> Any:
        job = structure.unflatten(leaves)
        if not sizes:
            return _solve_alone(job, certifies)
        # Runs that call back take their turns on any device, so their effects are always the same.
        if job.options.lanes is not None or calls_back(job.problem.jaxpr):
            return solve_all(True, *leaves)
        return by_platform(solve_all, *leaves)

    @solve.def_vmap
    def add_axis(size: int, batched: list[bool], *leaves: Any) -> tuple[Any, Any]:
        axes = [(new, *old) for new, old in zip(batched, has_axis, strict=True)]
        results = _batchable(structure, (size, *sizes), axes, certifies)(*leaves)
        return results, jax.tree.map(lambda _: True, results)

    return solve


def _take(leaf: Any, has_axis: tuple[bool, ...], position: tuple[Array, ...]) -> Any:
    index = tuple(i for i, has in zip(position, has_axis, strict=True) if has)
    if not index:
        return leaf
    if not leaf.size:
        return jnp.zeros(leaf.shape[len(index) :], leaf.dtype)
    return leaf.at[index].get(mode="clip", wrap_negative_indices=False)


def _side_by_side(fetch: Fetch, number: Array) -> Job:
    """Under `vmap` a branch saves nothing, and gives each lane a copy of the data that it reads."""
    job = fetch(number)
    return job.with_task(problem=dataclasses.replace(job.problem, defers=False))


def _solve_all(fetch: Fetch, count: int, on_cpu: bool, certifies: bool) -> Any:
    """A CPU mostly takes runs in turn, with real branches. An accelerator needs many at once."""
    job, numbers = fetch(jnp.int32(0)), functools.partial(jnp.arange, count, dtype=jnp.int32)
    lanes = job.options.lanes or (job.lanes_on_cpu if on_cpu else None)
    if lanes != 1 and job.options.lanes != "lockstep" and job.runs_in_turn:
        lanes = 1
    lanes = lanes or accelerator_width(functools.partial(_side_by_side, fetch))
    if lanes != 1 and certifies:

        def with_lanes(number: Array) -> Any:
            return fetch(number).with_options(lanes=lanes).certified(solve_batchable)

        return jax.vmap(with_lanes)(numbers())
    if lanes != 1:
        fetch = functools.partial(_side_by_side, fetch)
    if isinstance(lanes, int) and lanes > 1 and min(lanes, count) > 1:
        return solve_pool(fetch, count, min(lanes, count))

    # Refuses a history that is too large only for the whole batch.
    jax.eval_shape(lambda: history.blank(job, (count,)))

    def quietly(number: Array) -> Any:
        return _solve_alone(fetch(number).with_options(progress=False), certifies)

    if lanes == "lockstep":
        return jax.vmap(quietly)(numbers())
    bar = progress.open_bar(count) if job.options.progress and count else None
    return in_turn(quietly, count, bar)
