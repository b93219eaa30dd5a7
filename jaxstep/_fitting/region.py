"""The region within which the linearised residuals are trusted, and the search that goes with it.

Its radius is a length in the variables scaled by the norms of their columns, the largest met so
far, as in MINPACK. So it has the units of the residuals, and the variables' own do not matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep import searches
from jaxstep._core.vector import Vector
from jaxstep.rules import Bracket, Condition, Iterate, Line, Search, Strategy, Trial

# The radius shrinks if a step gains less than the first share of its promise, and grows above the
# second. Both, and the factor, are the classical values.
_POOR_GAIN, _GOOD_GAIN, _FACTOR = 0.25, 0.75, 2
# A step has to gain this share of what its slope promises.
_DECREASE = 1e-4
# A search cuts a step to within these shares. The step that it takes becomes the radius, which a
# sharper cut would leave to grow back over many iterations.
_SHARPEST_CUT, _GENTLEST_CUT = 0.1, 0.5


class Region(NamedTuple):
    """The region of the last step, and what the model foretold along its direction."""

    scales: Vector
    radius: Array
    length: Array
    slope: Array
    bend: Array

    @classmethod
    def blank(cls, x: Vector) -> "Region":
        zero = jnp.zeros((), x.dtype)
        return cls(x.zeros_like(), zero, zero, zero, zero)


def next_radius(last: Region, iterate: Iterate, scales: Vector) -> Array:
    """Judges the last step by its gain. The first may be as long as `x`, or as the residuals."""
    length = (iterate.s * last.scales).norm()
    share = length / last.length
    promise = -share * (last.slope + share * last.bend / 2)
    gain = iterate.previous_value - iterate.value
    radius = jnp.where(iterate.previous_step < 1, length, last.radius)
    radius = jnp.where(gain > _GOOD_GAIN * promise, jnp.maximum(radius, _FACTOR * length), radius)
    radius = jnp.where(gain < _POOR_GAIN * promise, length / _FACTOR, radius)
    first = jnp.maximum((iterate.x * scales).norm(), jnp.sqrt(2 * iterate.value))
    return jnp.where(iterate.fresh, first, radius)


class _Gains(Condition):
    needs_slope = True

    def too_long(self, line: Line, trial: Trial) -> Array:
        bound = line.value + _DECREASE * trial.step * line.slope
        # Where values differ only by noise, the slope at the far end decides.
        return trial.value > jnp.where(trial.slope < -line.slope, bound + line.noise, bound)


class _Cuts(Strategy):
    can_grow = False

    def next_step(self, line: Line, bracket: Bracket, before: Bracket) -> Array:
        step, rejected = (
            searches.interpolation().next_step(line, bracket, before),
            bracket.high.step,
        )
        return jnp.clip(step, _SHARPEST_CUT * rejected, _GENTLEST_CUT * rejected)


def backtracking() -> Search:
    """Takes any step that gains, and otherwise goes back along it."""
    return searches.line_search(_Gains(), strategy=_Cuts(), max_trials=40)
