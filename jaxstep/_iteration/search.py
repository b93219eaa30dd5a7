"""The search along one path. It holds every search to the same guarantees, in every driver.

A search that fails ends with a forced trial: at its lowest point if that is clearly lower, and
otherwise at a step of 0. So the last point evaluated is always the one to go on from.
"""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.rounding import out_of_range
from jaxstep._core.vector import Vector, cast_like, select
from jaxstep._method import Method
from jaxstep._problem import noise
from jaxstep._problem.domain import Domain
from jaxstep._problem.point import Point
from jaxstep.rules import Decision, Line, Search, Trial

# The first two phases want another trial. A forced trial is taken whatever the search thinks.
SEARCHING, FORCED, ACCEPTED, FAILED = range(4)

# Outside `jit`, optax updates run the loop in Python, and call these parts compiled.
_compiled = functools.partial(jax.jit, inline=True)


class Function(Protocol):
    """As much of `Problem` as a search needs."""

    def evaluate(self, x: Vector) -> Point: ...
    def defer(self, x: Vector) -> tuple[Array, Any]: ...
    def blank(self, x: Vector) -> Point: ...


class SearchPath(NamedTuple):
    """All that stays the same during a search."""

    domain: Domain
    search: Search
    x: Vector
    direction: Vector
    line: Line
    start_value: Array
    budget: Array  # The most trials.


class Progress(NamedTuple):
    """How far a search has got."""

    phase: Array
    step: Array  # The next trial, or the last.
    trials: Array
    state: Any
    noise: Array  # `Line.noise`, or more if the trials have shown more.
    lowest_step: Array
    lowest_value: Array

    @property
    def pending(self) -> Array:
        return self.phase <= FORCED


class _AnyFinite(Search):
    """Stands in for `search=None`."""

    def update(self, state: Any, line: Line, trial: Trial) -> tuple[Decision, Any]:
        return Decision(True, trial.step / 2), state


def search_of(method: Method) -> Search:
    return _AnyFinite() if method.search is None else method.search


def descends(line: Line) -> Array:
    return (line.slope < 0) & (line.step > 0) & jnp.isfinite(line.slope + line.step)


@_compiled
def open_search(search: Search, line: Line) -> Progress:
    """Starts a search, which has already failed if the line does not descend."""
    phase = jnp.where(descends(line), jnp.int32(SEARCHING), jnp.int32(FORCED))
    step, zero = jnp.where(descends(line), line.step, 0), jnp.zeros_like(line.step)
    return Progress(phase, step, jnp.int32(0), search.start(line), line.noise, zero, line.value)


def make_trial(step: Array, value: Array, slope: Array | None) -> Trial:
    """Turns anything that is not finite into a value of infinity: a step too long."""
    if slope is None:
        slope, finite = jnp.full_like(value, jnp.nan), jnp.isfinite(value)
    else:
        finite = jnp.isfinite(value) & jnp.isfinite(slope)
    return Trial(step, jnp.where(finite, value, jnp.inf), jnp.where(finite, slope, jnp.nan))


def _give_up(path: SearchPath, progress: Progress) -> Progress:
    """Asks for the forced trial that ends a failed search."""
    lower = progress.lowest_value < path.line.value - progress.noise
    step = jnp.where(lower & (progress.trials < path.budget), progress.lowest_step, 0)
    return progress._replace(phase=jnp.int32(FORCED), step=step)


def _retry(path: SearchPath, progress: Progress, step: Array, fail: Any) -> Progress:
    spent = progress.trials >= jnp.minimum(path.search.max_trials, path.budget)
    fail = fail | spent | ~((step > 0) & (step < jnp.inf))
    onward = progress._replace(phase=jnp.int32(SEARCHING), step=step)
    return select(fail, _give_up(path, progress), onward)


def _reconsider(path: SearchPath, progress: Progress, trial: Trial) -> Progress:
    """All that only a trial which was not accepted at once has to pay for."""
    line, search, step = path.line, path.search, trial.step
    most = noise.ceiling(path.domain.eps, line.value, path.start_value)
    shown = noise.measure(trial.value - line.value, step * line.slope, step * trial.slope, most)
    # Earlier trials may have been rejected for noise alone, so their bracket is forgotten.
    state = select(shown > progress.noise, search.start(line), progress.state)
    line = line._replace(noise=jnp.maximum(progress.noise, shown))
    decision, state = search.update(state, line, trial)

    finite, forced = trial.value < jnp.inf, progress.phase == FORCED
    bottomless = trial.value < -out_of_range(jnp.finfo(step.dtype).eps)
    told = Progress(
        phase=jnp.where(step > 0, ACCEPTED, FAILED),
        step=step,
        trials=progress.trials + (step > 0).astype(jnp.int32),
        state=state,
        noise=line.noise,
        lowest_step=jnp.where(trial.value < progress.lowest_value, step, progress.lowest_step),
        lowest_value=jnp.minimum(trial.value, progress.lowest_value),
    )
    told = cast_like(told, progress)
    following = jnp.where(finite | (decision.step < step), decision.step, step / 2)
    retried = _retry(path, told, following.astype(step.dtype), decision.fail)
    return select((decision.accept & finite) | forced | bottomless, told, retried)


@_compiled
def judge(path: SearchPath, progress: Progress, trial: Trial) -> Progress:
    """Tells the search one trial."""
    decision, _ = path.search.update(
        progress.state, path.line._replace(noise=progress.noise), trial
    )
    return control.cond(
        decision.accept & (trial.value < jnp.inf) & (progress.phase == SEARCHING),
        lambda: progress._replace(phase=jnp.int32(ACCEPTED), trials=progress.trials + 1),
        lambda: _reconsider(path, progress, trial),
    )


def _slope(path: SearchPath, step: Array, point: Point) -> Array:
    return path.domain.feasible.slope_on_path(path.x, path.direction, step, point.x, point.grad)


@_compiled
def _confirm(path: SearchPath, progress: Progress, point: Point) -> Progress:
    """Holds a step that was accepted by its value alone against the gradient there."""
    slope = _slope(path, progress.step, point)
    rise = point.value - path.line.reference
    # Such a search can creep up a wrong gradient, in steps that it takes for rounding.
    creeps = (rise > 0) & (rise <= progress.noise) & (slope <= path.line.slope)
    refused = (progress.phase == ACCEPTED) & (creeps | ~jnp.isfinite(slope))
    forgotten = progress._replace(lowest_value=path.line.value)
    return select(refused, _retry(path, forgotten, progress.step / 2, creeps), progress)


@_compiled
def _position(path: SearchPath, step: Array) -> Vector:
    return path.domain.position(path.x, path.direction, step)


@_compiled
def _trial_at(path: SearchPath, step: Array, point: Point) -> Trial:
    return make_trial(step, point.value, _slope(path, step, point))


def try_step(f: Function, path: SearchPath, progress: Progress) -> tuple[Progress, Point]:
    """Makes the pending trial. If the search needs no slope, only its last has a gradient."""
    x = _position(path, progress.step)
    if path.search.needs_slope:
        point = f.evaluate(x)
        return judge(path, progress, _trial_at(path, progress.step, point)), point
    value, complete = f.defer(x)
    progress = judge(path, progress, make_trial(progress.step, value, None))
    point = complete(~progress.pending)
    return _confirm(path, progress, point), point


def run_search(f: Function, path: SearchPath, wanted: Array) -> tuple[Progress, Point]:
    """The whole search if it is `wanted`, and the point at which it ends."""
    return control.while_loop(
        lambda carry: carry[0].pending & wanted,
        lambda carry: try_step(f, path, carry[0]),
        (open_search(path.search, path.line), f.blank(path.x)),
    )
