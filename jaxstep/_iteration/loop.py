"""A run as three steps, each of which says which comes next.

    TRY      evaluate `f` at one point, and judge it
    MOVE     take the last point tried, if it was accepted, and compute the next direction
    MEASURE  measure the curvature, for the scales and for the second-order check

An iteration is a TRY for each trial of its search, and then a MOVE. The start and the check's
trial points go through the same two steps, so the program holds `f` and the rules once.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.result import Result
from jaxstep._core.status import Status
from jaxstep._core.vector import flatten, select
from jaxstep._method import init_memory, needs_hessian, needs_scales
from jaxstep._problem.point import Point
from jaxstep._termination import second_order
from jaxstep._termination.candidates import NEWTON, NONE
from jaxstep._termination.margins import RunSummary
from jaxstep._termination.second_order import Check

from . import scalars, stopping
from .direction import compute_direction, describe
from .run import Run, new_run, origin_of, report
from .scalars import EVALUATE, SCALE, SEARCH, Scalars
from .search import FORCED, Progress, SearchPath, open_search, search_of, try_step
from .task import Task

MEASURE, TRY, MOVE, END = range(4)


class Loop(NamedTuple):
    """A run, and what is not stored with it since it lasts only from one step to the next."""

    phase: Array
    purpose: Array  # Of the trials: one of `scalars`', or a candidate of the check's.
    run: Run
    search: Progress
    check: Check
    moved: Array  # Whether the check has moved the point.
    scales: dict[str, Any]  # The fields of `Iterate` that the last measurement gives.


def resume(task: Task, run: Run) -> Loop:
    x, no = run.point.x, jnp.array(False)
    check = Check.blank(task.domain, x, task.termination.by_curvature)
    scales: dict[str, Any] = {}
    if needs_scales(task.method):
        scales["scales"] = x.map(jnp.ones_like)
        if second_order.has_matrix(task.domain, x):
            scales["inverse_hessian"] = jnp.eye(x.size, dtype=x.dtype)
    search = open_search(search_of(task.method), run.line)
    return Loop(_next_phase(run), jnp.int32(SEARCH), run, search, check, no, scales)


def begin(task: Task, x0: list[Array]) -> Loop:
    run = new_run(task, x0)
    return _with_trials(task, resume(task, run)._replace(purpose=jnp.int32(EVALUATE)))


def _next_phase(run: Run) -> Array:
    """For a run that has been settled."""
    unfinished = jnp.where(run.running | run.failed_above_best, jnp.int32(MEASURE), END)
    return jnp.where(run.running & ~run.needs_review, TRY, unfinished)


def _with_trials(task: Task, loop: Loop) -> Loop:
    """Goes on to the next trial that is not a search's, if there is one."""
    found, evaluates = loop.check.findings, loop.purpose == EVALUATE
    pending = ~found.over & (loop.run.evaluations + found.trials < task.limits.max_evaluations)
    search = loop.search._replace(phase=jnp.int32(FORCED), step=jnp.where(evaluates, 0, found.step))
    return loop._replace(phase=jnp.where(pending | evaluates, jnp.int32(TRY), MOVE), search=search)


def measure(task: Task, loop: Loop, x0: list[Array] | None) -> Loop:
    """Prepares the check's next candidate, unless the run has first to return to its best point."""
    run, marks = loop.run, loop.run.landmarks
    opens = loop.purpose == SEARCH
    returns = opens & stopping.is_above_best(task, run)
    purpose = jnp.where(returns, EVALUATE, jnp.where(opens, NEWTON, loop.purpose))
    fall = marks.reviewed_value - run.point.value
    check, direction, curvature, prediction = second_order.prepare(
        task.problem,
        run.point,
        RunSummary(
            origin_of(task, run, x0),
            marks.start_value,
            fall,
            run.iterations,
            task.limits.max_iterations,
        ),
        # Under `vmap`, a run that is not due must not hold up the others with a check of its own.
        jnp.where(loop.phase == MEASURE, jnp.minimum(purpose, NONE), NONE),
        loop.check._replace(attempts=jnp.where(opens, 0, loop.check.attempts)),
        task.termination.by_curvature,
    )
    run = run._replace(
        point=run.point._replace(x=select(returns, run.records.best_x, run.point.x)),
        direction=direction,
        # Given constant zeros, XLA would keep a blank copy of the rules' memory outside the loop.
        memory=select(run.running, init_memory(task.method, run.point.x), run.memory),
    )
    diagonal = curvature.inverse_diagonal()
    scales: dict[str, Any] = {"scales": diagonal}
    if prediction.inverse is not None:
        first = jnp.where(prediction.definite, prediction.inverse, jnp.diag(flatten(diagonal)))
        scales["inverse_hessian"] = first
    scales = {name: scales[name] for name in loop.scales}
    return _with_trials(task, loop._replace(purpose=purpose, run=run, check=check, scales=scales))


def try_point(task: Task, loop: Loop) -> tuple[Loop, Point]:
    run, purpose = loop.run, loop.purpose
    path = SearchPath(
        domain=task.domain,
        search=search_of(task.method),
        x=run.point.x,
        direction=run.direction,
        line=run.line,
        start_value=run.landmarks.start_value,
        budget=task.limits.max_evaluations - run.evaluations,
    )
    search, trial = try_step(task.problem, path, loop.search)

    def for_search() -> tuple[Array, Progress, Check]:
        return jnp.where(search.pending, jnp.int32(TRY), MOVE), search, loop.check

    def for_check() -> tuple[Array, Progress, Check]:
        check = second_order.observe(task.domain, run.point, trial, purpose, loop.check)
        after = _with_trials(task, loop._replace(check=check))
        return jnp.where(purpose == EVALUATE, MOVE, after.phase), after.search, check

    phase, search, check = control.cond(purpose == SEARCH, for_search, for_check)
    return loop._replace(phase=phase, search=search, check=check), trial


def _for_rules(task: Task, scales: dict[str, Any], point: Point) -> dict[str, Any]:
    """The fields of `Iterate` that depend on the problem and on its last measurement."""
    known = task.problem.for_rules(point) | scales
    if needs_hessian(task.method):
        known["hessian_times"] = task.problem.hessian_at(point)
    else:
        known["hessian_times"] = lambda vector: task.problem.hessian_times(point.x, vector)
    return known


def move(task: Task, loop: Loop, trial: Point) -> Loop:
    """Goes to the last point tried, if it was accepted, and computes a direction from there."""
    old, found, fresh = loop.run, loop.check.findings, loop.purpose != SEARCH
    takes = (found.lower | found.better) & (old.iterations < task.limits.max_iterations)
    takes = jnp.where(loop.purpose < NONE, takes, loop.purpose != SCALE)
    point = select(takes, trial, old.point)
    run = old._replace(
        point=point, records=stopping.keep_records(task, old, point, loop.search.trials)
    )
    counts = Scalars.of(run, loop.purpose, loop.check, loop.moved)
    counts = control.cond(
        fresh,
        lambda: scalars.after_trials(task, counts, point, loop.check, takes),
        lambda: scalars.after_search(task, counts, old, loop.search),
    )

    # The direction is wasted if the check goes on, and `measure` then starts the rules afresh.
    iterate = describe(
        task.domain,
        task.method,
        point,
        s=select(fresh, point.x.zeros_like(), point.x - old.point.x),
        y=select(fresh, point.x.zeros_like(), point.grad - old.point.grad),
        previous_value=jnp.where(fresh, point.value, old.point.value),
        previous_step=counts.step,
        fresh=fresh,
        **_for_rules(task, loop.scales, point),
    )
    noise = counts.landmarks.noise
    direction, line, memory = compute_direction(
        task.domain, task.method, old.memory, iterate, noise
    )
    run = counts.into(run._replace(direction=direction, line=line, memory=memory))
    run = run._replace(needs_review=stopping.needs_check(task, old, run, iterate, loop.purpose))
    goes_on, settled = counts.purpose != SEARCH, stopping.settle(task, run)
    if task.limits.stops is not None:
        stopped = task.limits.stops(old, run)
        stops = ~fresh & (run.iterations > old.iterations) & (stopped != Status.RUNNING.value)
        settled = settled._replace(status=jnp.where(stops, stopped, settled.status))
    return loop._replace(
        phase=jnp.where(goes_on, MEASURE, _next_phase(settled)),
        purpose=counts.purpose,
        run=run._replace(status=jnp.where(goes_on, run.status, settled.status)),
        search=open_search(search_of(task.method), line),
        check=loop.check._replace(status=counts.outcome, attempts=counts.attempts),
        moved=counts.moved,
    )


def finish(task: Task, loop: Loop) -> Result:
    """Its `aux` is a pair: the caller's, and the check's `Bowl`."""
    result = report(task, loop.run)
    return result.replace(aux=(result.aux, loop.check.bowl))


def iterate(task: Task, loop: Loop) -> Loop:
    """The trials that are pending, and the move that follows them."""

    def once(carry: Any) -> Any:
        (phase, search, check), _ = carry
        after, trial = try_point(task, loop._replace(phase=phase, search=search, check=check))
        return (after.phase, after.search, after.check), trial

    first = (loop.phase, loop.search, loop.check), loop.run.point
    (_, search, check), trial = control.while_loop(lambda at: at[0][0] == TRY, once, first)
    return move(task, loop._replace(search=search, check=check), trial)


def advance(task: Task, loop: Loop) -> Loop:
    """A measurement or an iteration, whichever is due, for a run whose `x0` is no longer known."""
    return control.cond(
        loop.phase == MEASURE, lambda: measure(task, loop, None), lambda: iterate(task, loop)
    )
