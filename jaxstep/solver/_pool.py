"""The driver for a batch: a pool of lanes, refilled from the waiting starts.

Under plain `vmap` every lane would wait for the slowest search in each iteration, and for the
slowest run at the end. Here each pass makes one trial in every lane, wherever its run has got to,
and a lane that ends takes the next start. The pool is small enough to stay in the cache, and its
arrays have the lanes on their last axis.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep import _loops
from jaxstep._checks import count_bytes
from jaxstep._result import Result
from jaxstep._status import Status
from jaxstep._vector import select

from . import _history, _progress
from ._conclusion import conclude
from ._iteration import Hunt, Run, advance, begin, start, try_step
from ._lanes import map_lanes
from ._task import Task

_PASSES_PER_REFILL = 8

# The task and the start with a given number. An array that all starts share is handed on as it is.
Fetch = Callable[[Array], tuple[Task, list[Array]]]


class _Lane(NamedTuple):
    number: Array  # Of the start in it. An empty lane's is out of range, so its writes are dropped.
    run: Run
    hunt: Hunt


class _Pool(NamedTuple):
    lanes: _Lane
    taken: Array
    results: Result
    history: Any
    bar: Any


def _load(fetch: Fetch, number: Array) -> _Lane:
    task, x0 = fetch(number)
    run = start(task, task.objective.layout.pack(x0))
    return _Lane(number, run, begin(task, run))


def default_width(fetch: Fetch) -> int:
    """As many lanes as keep a CPU's cache warm, or an accelerator busy."""
    lane = count_bytes(jax.eval_shape(lambda: _load(fetch, jnp.int32(0))))
    if jax.default_backend() == "cpu":
        width = min(2**20 // lane, 264)
        return width if width >= 8 else 1
    return max(1, min(2**28 // lane, 2**14))


def _own_vectors(fetch: Fetch, number: Array) -> dict[int, Array]:
    """The vectors among the objective's constants that differ between starts, by their index."""
    constants, others = (fetch(n)[0].objective.constants for n in (number, jnp.int32(0)))
    return {i: own for i, own in enumerate(constants) if own is not others[i] and own.ndim == 1}


def _with_vectors(task: Task, vectors: dict[int, Array]) -> Task:
    constants = [vectors.get(i, constant) for i, constant in enumerate(task.objective.constants)]
    objective = dataclasses.replace(task.objective, constants=constants)
    return dataclasses.replace(task, objective=objective)


def _pass(task: Task, lane: _Lane) -> _Lane:
    hunt, trial = try_step(task, lane.run, lane.hunt)
    hunt = select(lane.hunt.attempt.pending, hunt, lane.hunt)
    ended = lane.run.running & ~hunt.attempt.pending
    run = select(ended, advance(task, lane.run, hunt, trial), lane.run)
    return _Lane(lane.number, run, select(ended, begin(task, run), hunt))


def solve_pool(fetch: Fetch, count: int, width: int) -> Result:
    """Solves `count` problems on `width` lanes."""
    task, _ = fetch(jnp.int32(0))

    def each(function: Callable[[Task, _Lane], Any], lanes: _Lane) -> Any:
        return jax.vmap(lambda lane: function(fetch(lane.number)[0], lane), -1)(lanes)

    def refill(lane: _Lane, number: Array) -> _Lane:
        new = _load(fetch, number)
        # An empty lane rests in a status that needs no conclusion.
        status = jnp.where(number < count, new.run.status, Status.CONVERGED.value)
        return select(lane.run.running, lane, new._replace(run=new.run._replace(status=status)))

    def pass_in_lane(lane: _Lane, vectors: dict[int, Array]) -> _Lane:
        return _pass(_with_vectors(fetch(lane.number)[0], vectors), lane)

    def passes(lanes: _Lane, history: Any) -> tuple[_Lane, Any]:
        # Otherwise every kernel that reads one transposes it. Matrix products want the lanes first.
        vectors = jax.vmap(lambda number: _own_vectors(fetch, number), 0, -1)(lanes.number)

        def one_pass(_: Any, carry: tuple[_Lane, Any]) -> tuple[_Lane, Any]:
            before, history = carry
            lanes = map_lanes(pass_in_lane, before, vectors, counts=before.run.evaluations)
            if history is not None:
                rows = each(lambda task, lane: _history.row(task, lane.run), lanes)
                history = _history.write(history, rows, before.run, lanes.run, lanes.number)
            return lanes, history

        return _loops.fori_loop(0, _PASSES_PER_REFILL, one_pass, (lanes, history))

    def one_round(pool: _Pool) -> _Pool:
        free = jnp.cumsum(~pool.lanes.run.running, dtype=jnp.int32)
        lanes = jax.vmap(refill, -1, -1)(pool.lanes, jnp.minimum(pool.taken + free - 1, count))
        taken = jnp.minimum(pool.taken + free[-1], count)
        lanes, history = passes(lanes, pool.history)
        where = jnp.where(lanes.run.running, count, lanes.number)
        results = jax.tree.map(
            lambda column, entries: column.at[where].set(entries, mode="drop"),
            pool.results,
            each(lambda task, lane: conclude(task, lane.run), lanes),
        )
        bar = pool.bar
        if bar is not None:
            finished = taken - jnp.sum(lanes.run.running, dtype=jnp.int32)
            bar = _progress.show(bar, finished, finished == count)
        return _Pool(lanes, taken, results, history, bar)

    lane = jax.eval_shape(lambda: _load(fetch, jnp.int32(0)))
    result = jax.eval_shape(conclude, task, lane.run)
    lanes = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, width), leaf.dtype), lane)
    lanes = lanes._replace(
        run=lanes.run._replace(status=jnp.full(width, Status.CONVERGED, "int32"))
    )
    pool = _loops.while_loop(
        lambda pool: (pool.taken < count) | jnp.any(pool.lanes.run.running),
        one_round,
        _Pool(
            lanes,
            jnp.int32(0),
            jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), result),
            _history.empty(task, lane.run, (count,)),
            _progress.open_bar(count) if task.options.progress else None,
        ),
    )
    return pool.results.replace(history=pool.history)
