"""The common pass: search along the ray, move, keep the records, aim again.

A run alternates between stretches of these passes and a `review`, which does all that is seldom
needed: the start, restarts, measuring the noise and the verdict.

    while the run has not ended:
        review
        while nothing calls for a review, and no tolerance or budget is met:
            iterate
        settle
"""

import functools

import jax.numpy as jnp

from jaxstep._core.vector import Matvec
from jaxstep._iteration import stopping
from jaxstep._iteration.direction import compute_direction, describe
from jaxstep._iteration.run import Run
from jaxstep._iteration.search import ACCEPTED, Progress, SearchPath, run_search, search_of
from jaxstep._iteration.task import Task
from jaxstep._method import needs_hessian
from jaxstep._problem.problem import Point


def path_of(task: Task, run: Run) -> SearchPath:
    return SearchPath(
        domain=task.domain,
        search=search_of(task.method),
        x=run.point.x,
        direction=run.direction,
        line=run.line,
        start_value=run.landmarks.start_value,
        budget=task.limits.max_evaluations - run.evaluations,
    )


def _products_at(task: Task, point: Point) -> Matvec:
    """Rules that declare their need of the Hessian get products that share their work."""
    if needs_hessian(task.method):
        return task.problem.linearize(point.x)[1]
    return functools.partial(task.problem.hessian_times, point.x)


def move(task: Task, run: Run, search: Progress, point: Point) -> Run:
    """Goes to the point at which a search ended, and aims from there."""
    records = stopping.keep_records(task, run, point, search.trials)
    changed = (point.value != run.point.value) | (records.grad_norm != run.records.grad_norm)
    accepted = search.phase == ACCEPTED
    moved = accepted & changed
    gradients = search.trials if search_of(task.method).needs_slope else accepted.astype(jnp.int32)

    # After a failed search this is wasted, and the review starts the rules afresh.
    iterate = describe(
        task.domain,
        task.method,
        point,
        s=point.x - run.point.x,
        y=point.grad - run.point.grad,
        previous_value=run.point.value,
        previous_step=search.step,
        fresh=False,
        hessian_times=_products_at(task, point),
    )
    direction, line, memory = compute_direction(
        task.domain, task.method, run.memory, iterate, run.landmarks.noise
    )
    after = run._replace(
        point=point,
        direction=direction,
        line=line,
        memory=memory,
        records=records,
        step=search.step,
        iterations=run.iterations + moved.astype(jnp.int32),
        evaluations=run.evaluations + search.trials,
        gradient_evaluations=run.gradient_evaluations + gradients,
    )
    return after._replace(
        needs_review=~moved
        | stopping.has_stalled(task, after)
        | stopping.crawls(task, after)
        | stopping.has_arrived(task, after, iterate)
        | stopping.misjudged_scales(task, run.line, search.step)
    )


def iterate(task: Task, run: Run, *, batched: bool = True) -> Run:
    """One common pass. If it may be `batched`, it also runs for those that have stopped."""
    wanted = stopping.goes_on(task, run) if batched else True
    search, point = run_search(task.problem, path_of(task, run), wanted, run.point)
    return move(task, run, search, point)
