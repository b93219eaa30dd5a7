"""Searches for a minimum along the line.

A scan walks outwards over a geometric grid. Wherever `f` stops falling between two of its points,
the secant method on the slopes finds the minimum there, and then the scan goes on. Slopes locate
each minimum and values only rank them, so rounding in `f` costs no accuracy.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core.checks import check_count, check_range
from jaxstep._core.vector import select
from jaxstep.rules import Bracket, Decision, Line, Search, Trial, static

SCAN, SECANT, BISECT, RETURN = range(4)


class ExactState(NamedTuple):
    phase: Array  # What the pending trial is for.
    scanned: Trial  # The furthest point of the grid so far.
    bracket: Bracket
    previous: Trial
    best: Trial  # The lowest minimum so far.


def _refine(state: ExactState, line: Line, trial: Trial) -> tuple[Bracket, Array, Array, Array]:
    """Narrows the bracket. Returns it, the next step, that step's phase and whether to stop."""
    eps = float(jnp.finfo(trial.step.dtype).eps)
    scanning, previous = state.phase == SCAN, state.previous
    before = select(scanning, Bracket(state.scanned, trial), state.bracket)
    level = trial.value <= before.low.value + line.noise
    falling = level & (trial.slope < 0)
    low, high = select(falling, Bracket(trial, before.high), Bracket(before.low, trial))

    move = (previous.step - trial.step) * (trial.slope / (trial.slope - previous.slope))
    secant, middle = trial.step + move, (low.step + high.step) / 2
    gaining = scanning | (jnp.abs(trial.slope) < jnp.abs(previous.slope) / 2)
    trusted = gaining & (low.step < secant) & (secant < high.step)

    # A small slope that will shrink no further has met the rounding in the gradient.
    residual = jnp.abs(trial.slope / line.slope)
    small = residual <= jnp.where(trial.step * -line.slope <= line.noise, 0.01, eps**0.5)
    spent = ~gaining | (jnp.abs(move) <= 2 * eps * trial.step)
    flat = level & ((residual <= 4 * eps) | (small & spent))
    # A midpoint that looks just like an end was rounded to the same point.
    repeats = [(trial.value == end.value) & (trial.slope == end.slope) for end in before]
    closed = (state.phase == BISECT) & (repeats[0] | repeats[1])
    closed |= ~scanning & ~((low.step < middle) & (middle < high.step))
    step, phase = jnp.where(trusted, secant, middle), jnp.where(trusted, SECANT, BISECT)
    return Bracket(low, high), step, phase, flat | closed


class Exact(Search):
    span: float
    growth: float
    nearest: bool = static(default=False)
    limited: bool = static(default=False)
    max_trials: int = 500

    def start(self, line: Line) -> ExactState:
        origin = Trial(jnp.zeros_like(line.step), line.value, line.slope)
        none = origin._replace(value=jnp.full_like(line.value, jnp.inf))
        return ExactState(jnp.int32(RETURN), origin, Bracket(origin, origin), origin, none)

    def update(self, state: ExactState, line: Line, trial: Trial) -> tuple[Decision, ExactState]:
        # The first trial only sets the scale: the scan begins well short of it.
        opening = state.scanned.step == 0
        returned = (state.phase == RETURN) & ~opening
        decision, advanced = self._advance(state, line, trial)
        begin = Decision(jnp.array(False), line.step / self.span)
        scan = state._replace(phase=jnp.int32(SCAN))
        waiting = opening & (state.phase == RETURN)
        decision = decision._replace(accept=decision.accept | returned)
        return select(waiting, (begin, scan), (decision, advanced))

    def _advance(self, state: ExactState, line: Line, trial: Trial) -> tuple[Decision, ExactState]:
        scanning = state.phase == SCAN
        scanned = select(scanning, trial, state.scanned)
        bracket, inner_step, inner_phase, settled = _refine(state, line, trial)
        descending = scanning & (bracket.low.step == trial.step)
        inside = ~scanning | ((state.scanned.slope < 0) & ~descending)
        at_limit = self.limited & (scanned.step >= line.step)

        found = (settled & (inside | descending)) | (descending & at_limit)
        minimum = select(trial.value <= bracket.low.value + line.noise, trial, bracket.low)
        # A value within the noise will do if the slopes vouch for it.
        vouched = (bracket.high.slope >= 0) | descending | (minimum.slope > line.slope / 2)
        ceiling = jnp.minimum(line.value + jnp.where(vouched, line.noise, 0), state.best.value)
        best = select(found & (minimum.value < ceiling), minimum, state.best)

        refining = inside & ~settled
        far = scanned.step >= self.span * line.step
        over = at_limit | jnp.isinf(scanned.value) | (far & (found | (scanned.slope >= 0)))
        over = ~refining & (over | (self.nearest & found))
        onward = scanned.step * jnp.where(far, jnp.maximum(self.growth, 2), self.growth)
        onward = jnp.minimum(onward, line.step) if self.limited else onward
        step = jnp.where(refining, inner_step, jnp.where(over, best.step, onward))
        phase = jnp.where(refining, inner_phase, jnp.where(over, RETURN, SCAN))
        previous = select(refining, trial, scanned)
        decision = Decision(over & (best.step == trial.step), step)
        return decision, ExactState(phase.astype(jnp.int32), scanned, bracket, previous, best)


def _checked(search: Exact) -> Exact:
    check_range("span", search.span, 1)
    check_range("growth", search.growth, 1)
    check_count("max_trials", search.max_trials)
    return search


def exact(*, span: float = 64.0, growth: float = 1.25, max_trials: int = 500) -> Search:
    """The lowest minimum along the line that a scan finds, located to the dtype's precision.

    With a first trial `t`, the scan runs from `t / span` to `t * span`, and on by doubling for as
    long as `f` falls. It ends early where `f` is not finite. A dip between two neighbouring steps
    can be missed.

    Args:
        span: How far the scan reaches on each side of the first trial.
        growth: The ratio of neighbouring steps in the scan.
        max_trials: The search fails after this many.

    References:
        Shi and Shen (2005), rule (a).
    """
    return _checked(Exact(span, growth, max_trials=max_trials))


def first_minimum(*, span: float = 64.0, growth: float = 1.25, max_trials: int = 500) -> Search:
    """`exact`, but the scan stops at the first minimum that it meets.

    References:
        Shi and Shen (2005), rule (b).
    """
    return _checked(Exact(span, growth, nearest=True, max_trials=max_trials))


def limited_exact(*, span: float = 64.0, growth: float = 1.25, max_trials: int = 500) -> Search:
    """`exact`, but no further than the first trial, which is itself a candidate.

    References:
        Shi and Shen (2005), rule (d).
    """
    return _checked(Exact(span, growth, limited=True, max_trials=max_trials))
