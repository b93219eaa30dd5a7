"""XLA's driver for one run."""

from typing import Any, NamedTuple

from jax import Array

from jaxstep._core import control
from jaxstep._core.result import History

from . import history, progress
from .job import Job, State, phase_of


class _Logged(NamedTuple):
    state: State
    history: History | None
    bar: Any


def solve_one(job: Job) -> Any:
    """Runs to the end. Each pass spends some budget or counts as futile, so the loop ends."""

    def show(bar: Any, state: State, last: bool) -> Any:
        if bar is None:
            return None
        value, grad_norm, *_ = job.row(state)
        return progress.show(bar, job.iterations(state), last, value=value, grad_norm=grad_norm)

    def logged(at: _Logged) -> _Logged:
        state = job.iterate(at.state)
        rows = history.after_step(job, at.history, at.state, state)
        return _Logged(state, rows, show(at.bar, state, False))

    def is_stepping(at: _Logged) -> Array:
        return (int(job.measures) <= phase_of(at.state)) & (phase_of(at.state) < job.end)

    def stretch(at: _Logged) -> _Logged:
        # XLA updates a loop's vectors in place, where it would copy a branch's.
        at = control.while_loop(is_stepping, logged, at)
        due = control.while_loop(lambda state: phase_of(state) == 0, job.measure, at.state)
        return at._replace(state=due)

    bar = progress.open_bar(None) if job.options.progress else None
    state, rows, bar = control.while_loop(
        lambda at: phase_of(at.state) != job.end,
        stretch if job.measures else logged,
        _Logged(job.begin(), history.blank(job), bar),
    )
    show(bar, state, True)
    return job.finish(state).replace(history=rows)
