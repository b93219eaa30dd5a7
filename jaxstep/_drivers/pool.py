"""The driver for a batch on an accelerator: a pool of lanes, refilled from the waiting starts.

Under plain `vmap` every lane would wait for the slowest search in each iteration, and for the
slowest run at the end. Here each pass makes one trial in every lane, wherever its run has got to,
and a lane that ends takes the next start. Reviews wait for the next refill.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.checks import count_bytes
from jaxstep._core.result import Result
from jaxstep._core.status import Status
from jaxstep._core.vector import select
from jaxstep._iteration.review import review
from jaxstep._iteration.run import Run, new_run, report
from jaxstep._iteration.search import Progress, open_search, search_of, try_step
from jaxstep._iteration.steps import move, path_of
from jaxstep._iteration.stopping import goes_on, settle
from jaxstep._iteration.task import Task

from . import history, progress

# A refill and its reviews cost as much as several passes, and a short run takes about twenty.
_PASSES_PER_REFILL = 8
# Enough lanes to keep an accelerator busy, in a small share of its memory.
_MOST_LANES, _MOST_BYTES = 2**14, 2**28

# The task and the start with a given number. An array that all starts share is handed on as it is.
Fetch = Callable[[Array], tuple[Task, list[Array]]]


class _Lane(NamedTuple):
    number: Array  # Of the start in it. An empty lane's is out of range, so its writes are dropped.
    run: Run
    search: Progress

    @property
    def busy(self) -> Array:
        return self.run.running | self.run.failed_above_best


class _Pool(NamedTuple):
    lanes: _Lane
    taken: Array
    results: Result
    history: Any
    bar: Any


def _open(task: Task, number: Array, run: Run) -> _Lane:
    return _Lane(number, run, open_search(search_of(task.method), run.line))


def _load(fetch: Fetch, number: Array, count: int) -> _Lane:
    task, x0 = fetch(number)
    run = new_run(task, x0)
    # An empty lane rests in a status that needs no review.
    status = jnp.where(number < count, run.status, Status.CONVERGED.value)
    return _open(task, number, run._replace(status=status))


def accelerator_width(fetch: Fetch) -> int:
    lane = count_bytes(jax.eval_shape(lambda: _load(fetch, jnp.int32(0), 1)))
    return max(1, min(_MOST_BYTES // lane, _MOST_LANES))


def _review(task: Task, lane: _Lane) -> _Lane:
    run = lane.run
    due = (run.running & run.needs_review) | run.failed_above_best
    # A lane that is not due would otherwise hold up the others with a verdict of its own.
    status = jnp.where(due, run.status, Status.CONVERGED.value)
    reviewed = settle(task, review(task, run._replace(status=status)))
    return select(due, _open(task, lane.number, reviewed), lane)


def _pass(task: Task, lane: _Lane) -> _Lane:
    search, point = try_step(task.problem, path_of(task, lane.run), lane.search)
    moved = _open(task, lane.number, settle(task, move(task, lane.run, search, point)))
    following = select(search.pending, lane._replace(search=search), moved)
    return select(goes_on(task, lane.run), following, lane)


def solve_pool(fetch: Fetch, count: int, width: int) -> Result:
    """Solves `count` problems on `width` lanes."""
    task, _ = fetch(jnp.int32(0))

    def each(function: Callable[[Task, _Lane], Any], lanes: _Lane) -> Any:
        return jax.vmap(lambda lane: function(fetch(lane.number)[0], lane))(lanes)

    def logged(step: Callable[[Task, _Lane], _Lane], before: _Lane, rows: Any) -> tuple[_Lane, Any]:
        lanes = each(step, before)
        if rows is not None:
            new = each(lambda task, lane: history.row(task, lane.run), lanes)
            rows = history.write(rows, new, before.run, lanes.run, lanes.number)
        return lanes, rows

    def refill(lane: _Lane, number: Array) -> _Lane:
        return select(lane.busy, lane, _load(fetch, number, count))

    def one_round(pool: _Pool) -> _Pool:
        free = jnp.cumsum(~pool.lanes.busy, dtype=jnp.int32)
        lanes = jax.vmap(refill)(pool.lanes, jnp.minimum(pool.taken + free - 1, count))
        taken = jnp.minimum(pool.taken + free[-1], count)
        lanes, rows = control.fori_loop(
            0,
            _PASSES_PER_REFILL,
            lambda _, carry: logged(_pass, *carry),
            logged(_review, lanes, pool.history),
        )
        where = jnp.where(lanes.busy, count, lanes.number)
        results = jax.tree.map(
            lambda column, entries: column.at[where].set(entries, mode="drop"),
            pool.results,
            each(lambda task, lane: report(task, lane.run), lanes),
        )
        finished = taken - jnp.sum(lanes.busy, dtype=jnp.int32)
        bar = pool.bar and progress.show(pool.bar, finished, finished == count)
        return _Pool(lanes, taken, results, rows, bar)

    lanes = jax.vmap(lambda number: _load(fetch, number, count))(jnp.full(width, count, jnp.int32))
    run = jax.eval_shape(lambda: _load(fetch, jnp.int32(0), count).run)
    result = jax.eval_shape(report, task, run)
    pool = control.while_loop(
        lambda pool: (pool.taken < count) | jnp.any(pool.lanes.busy),
        one_round,
        _Pool(
            lanes,
            jnp.int32(0),
            jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), result),
            history.empty(task, run, (count,)),
            progress.open_bar(count) if task.options.progress else None,
        ),
    )
    return pool.results.replace(history=pool.history)
