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
from jaxstep._core.abilities import equations
from jaxstep._core.checks import count_bytes
from jaxstep._core.vector import select

from . import history, progress
from .job import Job, State, phase_of, with_phase

# A refill and its measurement cost as much as several passes, and a short run takes about twenty.
_PASSES_PER_REFILL = 8
# Enough lanes to keep an accelerator busy, in a share of its memory. The bytes are counted as if no
# array were fused or freed, which is several times what is held at once.
_MOST_LANES, _MOST_BYTES = 2**14, 2**32

# The job with a given number. An array that all starts share is handed on as it is.
Fetch = Callable[[Array], Job]


class _Lane(NamedTuple):
    number: Array  # Of the start in it. An empty lane's is out of range, so its writes are dropped.
    state: State


class _Pool(NamedTuple):
    lanes: _Lane
    taken: Array
    results: Any
    history: Any
    bar: Any


def _load(fetch: Fetch, number: Array, count: int) -> _Lane:
    state = (job := fetch(number)).begin()
    return _Lane(number, with_phase(state, jnp.where(number < count, phase_of(state), job.end)))


def accelerator_width(fetch: Fetch) -> int:
    """A lane is charged for its state, and for every array of `f`'s that it cannot share."""

    def work(number: Array) -> Any:
        lane = _load(fetch, number, 1)
        return lane, fetch(number).costliest(lane.state)

    def bytes_for(width: int) -> int:
        jaxpr = jax.make_jaxpr(jax.vmap(work))(jnp.zeros(width, jnp.int32))
        return count_bytes([out.aval for each in equations(jaxpr) for out in each.outvars])

    return max(1, min(_MOST_BYTES // (bytes_for(2) - bytes_for(1)), _MOST_LANES))


def _measure(job: Job, state: State) -> State:
    return select(phase_of(state) == 0, job.measure(state), state)


def _pass(job: Job, state: State) -> State:
    trial = job.trial(state)
    for phase, step in enumerate(job.steps(), job.measures):
        following, trial = step(job, state, trial)
        state = select(phase_of(state) == phase, following, state)
    return state


def solve_pool(fetch: Fetch, count: int, width: int) -> Any:
    """Solves `count` problems on `width` lanes."""
    job = fetch(jnp.int32(0))
    kind = type(job)

    def each(function: Callable[[Any, State], Any], lanes: _Lane) -> Any:
        return jax.vmap(lambda lane: function(fetch(lane.number), lane.state))(lanes)

    def is_busy(lanes: _Lane) -> Array:
        return phase_of(lanes.state) != job.end

    def one_pass(number: Array, carry: tuple[_Lane, Any]) -> tuple[_Lane, Any]:
        lanes, rows = before, _ = carry
        if job.measures:
            # A new start needs its scales once it has been evaluated.
            state = control.cond(number == 1, lambda: each(_measure, before), lambda: before.state)
            lanes = lanes._replace(state=state)
        lanes = lanes._replace(state=each(_pass, lanes))
        if rows is not None:
            counts = job.iterations(before.state), job.iterations(lanes.state)
            rows = history.write(rows, each(kind.row, lanes), *counts, lanes.number)
        return lanes, rows

    def refill(lane: _Lane, number: Array) -> _Lane:
        return select(is_busy(lane), lane, _load(fetch, number, count))

    def one_round(pool: _Pool) -> _Pool:
        free = jnp.cumsum(~is_busy(pool.lanes), dtype=jnp.int32)
        lanes = jax.vmap(refill)(pool.lanes, jnp.minimum(pool.taken + free - 1, count))
        taken = jnp.minimum(pool.taken + free[-1], count)
        lanes, rows = control.fori_loop(0, _PASSES_PER_REFILL, one_pass, (lanes, pool.history))
        where = jnp.where(is_busy(lanes), count, lanes.number)
        results = jax.tree.map(
            lambda column, entries: column.at[where].set(entries, mode="drop"),
            pool.results,
            each(kind.finish, lanes),
        )
        finished = taken - jnp.sum(is_busy(lanes), dtype=jnp.int32)
        bar = pool.bar and progress.show(pool.bar, finished, finished == count)
        return _Pool(lanes, taken, results, rows, bar)

    lanes = jax.vmap(lambda number: _load(fetch, number, count))(jnp.full(width, count, jnp.int32))
    result = jax.eval_shape(lambda: job.finish(job.begin()))
    pool = control.while_loop(
        lambda pool: (pool.taken < count) | jnp.any(is_busy(pool.lanes)),
        one_round,
        _Pool(
            lanes,
            jnp.int32(0),
            jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), result),
            history.blank(job, (count,)),
            progress.open_bar(count) if job.options.progress else None,
        ),
    )
    return pool.results.replace(history=pool.history)
