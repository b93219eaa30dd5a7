"""What `f` shows along a candidate direction, until it is clearly lower or the trials run out.

Newton's step is tried as a search would, and any other direction on a fixed schedule.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core.vector import Vector, cast_like, is_dense
from jaxstep._problem import noise
from jaxstep._problem.domain import Domain
from jaxstep._problem.point import Point

from .candidates import (
    CLEAR_FALL,
    CURVATURE,
    CURVATURE_STEPS,
    NEWTON,
    PLATEAU_STEPS,
    TO_ZERO,
)
from .margins import Margins

# A trial has to achieve this share of the fall that its slope promises, or it may be on a plateau.
_SUFFICIENT_FALL = 0.01
# A slope that keeps this share of itself over a trial has not levelled off. Over Newton's whole
# step that is no parabola's, so the trials go further.
_STILL_STEEP = 0.2
# The factor from one trial to the next, outwards, and the range of factors inwards.
_GROWTH, _GENTLEST_CUT, _SHARPEST_CUT = 4, 0.25, 0.01
# Enough to shrink a step to float64's last digit.
_MOST_TRIALS = 30
# They go on until they promise this share of the rounding, so that the last few show only noise.
_FAINTEST = 1e-2
# The gradient is wrong if `f` rises against a steep slope at this many lengths of step, and
# is lower at none.
CONTRADICTIONS = 3


class Expectation(NamedTuple):
    """What is known of a direction before its trials."""

    margins: Margins
    decrease: Array  # That Newton's step promises.
    short: Array  # Multiples of the direction up to this cannot cross a hump.
    is_thrown: Array  # Whether its variables have been thrown far from the start.

    def is_settled(self, measured: Array) -> Array:
        """Whether the decrease still to be had is negligible, or lost in rounding."""
        return self.decrease <= self.margins.tolerance + measured


class Findings(NamedTuple):
    """What the trials along one direction have shown."""

    step: Array  # The next trial, or the last once they are `over`.
    trials: Array
    over: Array
    noise: Array
    lower: Array  # The last is clearly lower.
    better: Array  # It is lower by its slopes, and its value does not deny that.
    rose: Array  # Some trial was clearly higher.
    blocked: Array  # Some trial within Newton's step was not finite.
    contradictions: Array

    @classmethod
    def before(cls, step: Array, over: Array) -> "Findings":
        no, none = jnp.array(False), jnp.int32(0)
        return cls(step, none, over, jnp.zeros_like(step), no, no, no, no, none)


def scheduled(candidate: Array, count: Array | int, dtype: jnp.dtype) -> Array:
    def step_in(steps: tuple[float, ...]) -> Array:
        return jnp.asarray(steps, dtype).at[count].get(mode="clip")

    return jnp.where(candidate == CURVATURE, step_in(CURVATURE_STEPS), step_in(PLATEAU_STEPS))


def judge_trial(
    domain: Domain,
    base: Point,
    grad: Vector,
    trial: Point,
    candidate: Array,
    expected: Expectation,
    so_far: Findings,
) -> Findings:
    """Takes in one trial. `grad` is the model's gradient at `base`."""
    newton, margins = candidate == NEWTON, expected.margins
    step, count = so_far.step, so_far.trials + 1
    change, move = trial.value - base.value, trial.x - base.x
    by_first, by_last = grad @ move, domain.feasible.slope(trial.x, trial.grad, move)
    finite = jnp.isfinite(change) & jnp.isfinite(by_last)

    by_value = noise.ceiling(domain.eps, base.value, base.value)
    most = jnp.where(step <= expected.short, margins.ceiling, by_value)
    # Among many variables some are near 0, and have no last digits to speak of.
    tiny = is_dense(move) and noise.is_in_last_digits(domain, base.x, move)
    shown = noise.measure(change, by_first, by_last, most, tiny)
    measured = jnp.maximum(so_far.noise, jnp.where(newton & finite, shown, 0))
    clear = CLEAR_FALL * margins.tolerance + margins.scatter
    blur = jnp.where(newton, margins.rounding + measured, clear)

    falls, rose = finite & (change < -blur), finite & (change > blur)
    lower = falls & (~newton | (change <= _SUFFICIENT_FALL * by_first))
    lower |= expected.is_thrown & (candidate == TO_ZERO) & (step == 1) & finite & ~rose
    level, steep = finite & ~rose & ~falls, by_last < _STILL_STEEP * by_first
    # A slope that has died away may belong to a plateau, beyond a rise that the trial leapt.
    contradicts = newton & rose & (change > clear) & (by_first < 0) & steep
    contradictions = so_far.contradictions + contradicts.astype(jnp.int32)
    blocked = so_far.blocked | (newton & ~finite & (step <= 1))

    outward = level & (step >= 1) & steep
    inward = (blocked | ~expected.is_settled(measured)) & ~(jnp.abs(by_first) <= _FAINTEST * blur)
    cut = jnp.fmin(jnp.fmax(by_first / (2 * (by_first - change)), _SHARPEST_CUT), _GENTLEST_CUT)
    inner = jnp.minimum(step, 1) * jnp.where(finite, cut, _GENTLEST_CUT**2)
    following = jnp.where(outward, _GROWTH * step, inner)
    following = jnp.where(newton, following, scheduled(candidate, count, step.dtype))
    more = jnp.where(newton, outward | inward, count < len(CURVATURE_STEPS))
    over = lower | ~more | (count >= _MOST_TRIALS)
    # Only a last step is taken on the slopes' word, and none from a value of exactly 0.
    better = newton & level & (by_first + by_last <= 0) & expected.is_settled(measured)
    better &= (change <= 0) | (base.value != 0)
    found = Findings(
        step=jnp.where(over, step, following),
        trials=count,
        over=over,
        noise=measured,
        lower=lower,
        better=better,
        rose=so_far.rose | rose,
        blocked=blocked,
        contradictions=contradictions,
    )
    return cast_like(found, so_far)
