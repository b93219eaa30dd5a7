"""One search in progress. It holds every search to the same guarantees, in every driver."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._method import Method
from jaxstep._vector import cast_like
from jaxstep.rules import Decision, Line, Search, Trial

# The first two phases want another trial. A forced trial is taken whatever the search thinks.
SEARCHING, FORCED, ACCEPTED, FAILED = range(4)


class _AnyFinite(Search):
    """Stands in for `search=None`."""

    def update(self, state: Any, line: Line, trial: Trial) -> tuple[Decision, Any]:
        return Decision(True, trial.step / 2), state


def search_of(method: Method) -> Search:
    return _AnyFinite() if method.search is None else method.search


class Attempt(NamedTuple):
    phase: Array
    step: Array  # The next trial, or the accepted one.
    trials: Array
    state: Any

    @property
    def pending(self) -> Array:
        return self.phase <= FORCED


def open_attempt(search: Search, line: Line) -> Attempt:
    """Starts a search, which has already failed if the line does not descend."""
    descends = (line.slope < 0) & (line.step > 0) & jnp.isfinite(line.slope + line.step)
    phase = jnp.where(descends, jnp.int32(SEARCHING), jnp.int32(FAILED))
    return Attempt(phase, line.step, jnp.int32(0), search.start(line))


def make_trial(step: Array, value: Array, slope: Array | None) -> Trial:
    """Turns anything that is not finite into a value of infinity: a step too long."""
    if slope is None:
        slope, finite = jnp.full_like(value, jnp.nan), jnp.isfinite(value)
    else:
        finite = jnp.isfinite(value) & jnp.isfinite(slope)
    return Trial(step, jnp.where(finite, value, jnp.inf), jnp.where(finite, slope, jnp.nan))


def judge(search: Search, attempt: Attempt, line: Line, trial: Trial) -> Attempt:
    """Tells the search one trial."""
    decision, state = search.update(attempt.state, line, trial)
    finite = trial.value < jnp.inf
    accept = decision.accept & finite
    step = jnp.where(finite | (decision.step < trial.step), decision.step, trial.step / 2)
    trials = attempt.trials + 1
    fail = decision.fail | (trials >= search.max_trials) | ~((step > 0) & (step < jnp.inf))
    phase = jnp.where(accept, ACCEPTED, jnp.where(fail, FAILED, SEARCHING))
    return cast_like(Attempt(phase, jnp.where(accept, trial.step, step), trials, state), attempt)
