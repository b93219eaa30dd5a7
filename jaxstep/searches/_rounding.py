"""The change in `f` along the line, where rounding may have swallowed it."""

import jax.numpy as jnp
from jax import Array

from jaxstep._core.rounding import NOISE_EXPONENT, SURE_ROUNDINGS, VALUE_ROUNDINGS
from jaxstep.rules import Line, Trial


def rise(line: Line, trial: Trial, above: Array) -> Array:
    """`f(a) - above`, from the slopes where the values are too close to compare.

    Near a minimum `f` changes with the square of the gradient, so its values go blind when the
    gradient still has half its digits. There a parabola through the two slopes stands in. A trial
    with no slope is taken for that parabola's minimum.
    """
    eps = float(jnp.finfo(line.value.dtype).eps)
    # `line.noise` is generous, and this is the few roundings within it that are sure to be there.
    blur = SURE_ROUNDINGS * eps**NOISE_EXPONENT * line.noise
    has_slope = jnp.isfinite(trial.slope)
    # With no slope to check it, only a difference in the last digits is put down to rounding.
    gap = jnp.where(has_slope, blur, VALUE_ROUNDINGS * eps * jnp.abs(line.value))
    blind = (trial.step * -line.slope <= blur) & (jnp.abs(trial.value - line.value) <= gap)
    modelled = trial.step * (line.slope + jnp.where(has_slope, trial.slope, 0)) / 2
    return jnp.where(blind, modelled + (line.value - above), trial.value - above)
