"""The driver for native code: a run as a machine of steps, which any lane can take up."""

import functools
from typing import Any, NamedTuple

import jax

from jaxstep._core.abilities import calls_back
from jaxstep._core.result import History
from jaxstep._iteration.task import Options
from jaxstep._native import call
from jaxstep._native.machine import Machine
from jaxstep._problem.problem import Problem

from . import history, progress
from .batch import obstacle_in, solve_batchable
from .job import Job, State, Step

# Beyond this a run waits on memory, which XLA reads on several threads.
_MOST_VARIABLES = 2**16


class _Logged(NamedTuple):
    state: State
    trial: Any
    history: History | None
    figures: tuple[Any, ...]


def _figures(job: Job, state: State) -> tuple[Any, ...]:
    return (job.iterations(state), *job.row(state)[:2]) if job.options.progress else ()


def _start(job: Job) -> _Logged:
    state = job.begin()
    return _Logged(state, job.trial(state), history.blank(job), _figures(job, state))


def _measure(job: Job, at: _Logged) -> _Logged:
    return at._replace(state=job.measure(at.state))


def _step(step: Step, job: Job, at: _Logged) -> _Logged:
    state, trial = step(job, at.state, at.trial)
    if step is not job.steps()[-1]:
        return at._replace(state=state, trial=trial)
    rows = history.after_step(job, at.history, at.state, state)
    return _Logged(state, trial, rows, _figures(job, state))


def _finish(job: Job, at: _Logged) -> Any:
    return job.finish(at.state).replace(history=at.history)


def _machine(kind: type[Job]) -> Machine:
    steps = [functools.partial(_step, step) for step in kind.steps()]
    stages: list[Any] = [[_measure], steps] if kind.measures else [steps]
    return Machine(_start, stages, _finish, lambda at: at.figures, lambda at: at.trial)


def obstacle_to(problem: Problem, options: Options) -> str | None:
    """What stands in the way of native code, as far as that is known before it is traced."""
    obstacle, size = obstacle_in(options), problem.layout.size
    if obstacle is None and calls_back(problem.jaxpr):
        return "the function calls back to Python"
    if obstacle is None and options.compiler == "auto" and size > _MOST_VARIABLES:
        return f"XLA shares vectors of {size:,} variables among the cores"
    return obstacle


def solve(job: Job) -> Any:
    """A certified result, by native code or XLA. Under `vmap`, either has a driver for a batch."""
    obstacle = (
        obstacle_to(job.problem, job.options) or job.obstacle or call.obstacle_in_context(job)
    )
    if obstacle is None:
        return job.certified(functools.partial(_run, None, False))
    return _run(obstacle, True, job)


def _run(obstacle: str | None, certifies: bool, job: Job) -> Any:
    options = job.options
    # The work outlives this trace, so it may hold no tracer.
    like = jax.eval_shape(lambda job: job, job) if options.history_rows else None

    def check_batch(count: int) -> None:
        if like is not None:
            jax.eval_shape(lambda job: history.blank(job, (count,)), like)

    work = call.Work(
        "solve",
        _machine(type(job)),
        functools.partial(solve_batchable, certifies=certifies),
        insists=options.compiler == "native",
        watcher=progress.watcher if options.progress else lambda count: None,
        check_batch=check_batch,
    )
    return call.run(work, job, obstacle)
