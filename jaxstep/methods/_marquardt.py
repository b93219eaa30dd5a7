"""The Levenberg-Marquardt method."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxstep import directions, searches
from jaxstep._method import Method
from jaxstep.rules import Bracket, Condition, Line, Strategy, Trial

# A step has to gain this share of what its slope promises.
_DECREASE = 1e-4
# A search cuts a step to within these shares. The step that it takes becomes the radius, which a
# sharper cut would leave to grow back over many iterations.
_SHARPEST_CUT, _GENTLEST_CUT = 0.1, 0.5


class _Gains(Condition):
    needs_slope = True

    def too_long(self, line: Line, trial: Trial) -> Array:
        bound = line.value + _DECREASE * trial.step * line.slope
        # Where values differ only by noise, the slope at the far end decides.
        return trial.value > jnp.where(trial.slope < -line.slope, bound + line.noise, bound)


class _Cuts(Strategy):
    can_grow = False

    def next_step(self, line: Line, bracket: Bracket, before: Bracket) -> Array:
        step = searches.interpolation().next_step(line, bracket, before)
        return jnp.clip(step, _SHARPEST_CUT * bracket.high.step, _GENTLEST_CUT * bracket.high.step)


@functools.cache
def levenberg_marquardt() -> Method:
    """`directions.levenberg_marquardt`, with a search that takes any step that gains.

    It needs residuals, so it is the default of `least_squares`, and no preset.
    """
    search = searches.line_search(_Gains(), strategy=_Cuts(), max_trials=40)
    return Method(direction=directions.levenberg_marquardt(), search=search)
