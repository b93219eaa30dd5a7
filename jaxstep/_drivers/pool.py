"""The driver for a batch on an accelerator: a pool of lanes, refilled from the waiting starts.

Under plain `vmap` every lane would wait for the slowest search in each iteration, and for the
slowest run at the end. Here each pass makes one trial in every lane, wherever its run has got to,
and a lane that ends takes the next start. The curvature is measured once for each refill.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.abilities import equations, uncached
from jaxstep._core.checks import count_bytes
from jaxstep._core.result import Result
from jaxstep._core.vector import select
from jaxstep._iteration.loop import (
    END,
    MEASURE,
    MOVE,
    TRY,
    Loop,
    begin,
    finish,
    measure,
    move,
    try_point,
)
from jaxstep._iteration.task import Task
from jaxstep._problem import scaling

from . import history, progress

# A refill and its measurement cost as much as several passes, and a short run takes about twenty.
_PASSES_PER_REFILL = 8
# Enough lanes to keep an accelerator busy, in a share of its memory. The bytes are counted as if no
# array were fused or freed, which is several times what is held at once.
_MOST_LANES, _MOST_BYTES = 2**14, 2**32

# The task and the start with a given number. An array that all starts share is handed on as it is.
Fetch = Callable[[Array], tuple[Task, list[Array]]]


class _Lane(NamedTuple):
    number: Array  # Of the start in it. An empty lane's is out of range, so its writes are dropped.
    loop: Loop

    @property
    def busy(self) -> Array:
        return self.loop.phase != END


class _Pool(NamedTuple):
    lanes: _Lane
    taken: Array
    results: Result
    history: Any
    bar: Any


def _load(fetch: Fetch, number: Array, count: int) -> _Lane:
    loop = begin(*fetch(number))
    return _Lane(number, loop._replace(phase=jnp.where(number < count, loop.phase, END)))


def accelerator_width(fetch: Fetch) -> int:
    """A lane is charged for its state, and for every array of `f`'s that it cannot share."""

    def derivatives(number: Array) -> Any:
        lane, problem = _load(fetch, number, 1), fetch(number)[0].problem
        point = problem.evaluate(lane.loop.run.point.x)
        return lane, scaling.measure(problem.domain, point, problem.hessian_at(point), 0.0)

    def bytes_for(width: int) -> int:
        jaxpr = jax.make_jaxpr(jax.vmap(derivatives))(jnp.zeros(width, jnp.int32))
        return count_bytes([out.aval for each in equations(jaxpr) for out in each.outvars])

    return max(1, min(_MOST_BYTES // (bytes_for(2) - bytes_for(1)), _MOST_LANES))


def _measure(fetch: Fetch, lane: _Lane) -> _Lane:
    task, x0 = fetch(lane.number)
    return select(
        lane.loop.phase == MEASURE, lane._replace(loop=measure(task, lane.loop, x0)), lane
    )


def _pass(task: Task, lane: _Lane) -> _Lane:
    tried, point = try_point(task, lane.loop)
    loop = select(lane.loop.phase == TRY, tried, lane.loop)
    return lane._replace(loop=select(loop.phase == MOVE, move(task, loop, point), loop))


def solve_pool(fetch: Fetch, count: int, width: int) -> Result:
    """Solves `count` problems on `width` lanes."""
    task, _ = fetch(jnp.int32(0))

    def each(function: Callable[[Task, _Lane], Any], lanes: _Lane) -> Any:
        return jax.vmap(lambda lane: function(fetch(lane.number)[0], lane))(lanes)

    def one_pass(number: Array, carry: tuple[_Lane, Any]) -> tuple[_Lane, Any]:
        # A new start needs its scales once it has been evaluated.
        before, rows = carry
        lanes = control.cond(
            number == 1,
            lambda: jax.vmap(lambda lane: _measure(fetch, lane))(before),
            lambda: before,
        )
        lanes = each(_pass, lanes)
        if rows is not None:
            new = each(lambda task, lane: history.row(task, lane.loop.run), lanes)
            rows = history.write(rows, new, before.loop.run, lanes.loop.run, lanes.number)
        return lanes, rows

    def refill(lane: _Lane, number: Array) -> _Lane:
        return select(lane.busy, lane, _load(fetch, number, count))

    def one_round(pool: _Pool) -> _Pool:
        free = jnp.cumsum(~pool.lanes.busy, dtype=jnp.int32)
        lanes = jax.vmap(refill)(pool.lanes, jnp.minimum(pool.taken + free - 1, count))
        taken = jnp.minimum(pool.taken + free[-1], count)
        lanes, rows = control.fori_loop(0, _PASSES_PER_REFILL, one_pass, (lanes, pool.history))
        where = jnp.where(lanes.busy, count, lanes.number)
        results = jax.tree.map(
            lambda column, entries: column.at[where].set(entries, mode="drop"),
            pool.results,
            each(lambda task, lane: finish(task, lane.loop), lanes),
        )
        finished = taken - jnp.sum(lanes.busy, dtype=jnp.int32)
        bar = pool.bar and progress.show(pool.bar, finished, finished == count)
        return _Pool(lanes, taken, results, rows, bar)

    lanes = jax.vmap(lambda number: _load(fetch, number, count))(jnp.full(width, count, jnp.int32))
    loop = jax.eval_shape(lambda: _load(fetch, jnp.int32(0), count).loop)
    result = jax.eval_shape(uncached(finish), task, loop)
    pool = control.while_loop(
        lambda pool: (pool.taken < count) | jnp.any(pool.lanes.busy),
        one_round,
        _Pool(
            lanes,
            jnp.int32(0),
            jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), result),
            history.empty(task, loop.run, (count,)),
            progress.open_bar(count) if task.options.progress else None,
        ),
    )
    return pool.results.replace(history=pool.history)
