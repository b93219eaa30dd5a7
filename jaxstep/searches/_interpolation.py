"""The next trial from a model of the values and slopes already seen.

A minimiser here is a fraction of the way from the bracket's low end to its high end, so the
formulas hold at any scale of the step.
"""

import jax.numpy as jnp
from jax import Array

from jaxstep._core.checks import check_range
from jaxstep._core.vector import select
from jaxstep.rules import Bracket, Line, Strategy

# A step that is too short at least doubles, and with no minimum in sight it gains a decade.
_LEAST_GROWTH, _BLIND_GROWTH = 2, 10
# A trial keeps this share of the bracket from each end, so that the bracket always shrinks.
_MARGIN = 0.1
# A first trial can be wrong by decades, so the next may come this near to a step of 0.
_MARGIN_FROM_ZERO = 0.01


def _excess(bracket: Bracket) -> Array:
    """How far the high end lies above the low end's tangent, over that tangent's drop."""
    low, high = bracket
    return 1 + (high.value - low.value) / ((high.step - low.step) * -low.slope)


def quadratic_minimiser(bracket: Bracket) -> Array:
    """Fits both values and the low end's slope."""
    return 0.5 / _excess(bracket)


def _cubic_minimiser(excess: Array, turn: Array) -> Array:
    """Of -t + b t^2 + c t^3, which at t = 1 is `excess - 1` with a slope of `turn - 1`."""
    b, c = 3 * excess - turn, turn - 2 * excess
    root = jnp.sqrt(b * b + 3 * c)
    # The two forms are equal, and each cancels where the other does not.
    return jnp.where(b >= 0, 1, root - b) / jnp.where(b >= 0, b + root, 3 * c)


class Interpolation(Strategy):
    max_growth: float

    def next_step(self, line: Line, bracket: Bracket, before: Bracket) -> Array:
        growing = jnp.isinf(bracket.high.step)
        ends = select(growing, Bracket(before.low, bracket.low), bracket)
        near, far = ends
        turn = 1 - far.slope / near.slope
        # Where the values are only noise, this makes the cubic the secant on the slopes.
        blurred = (jnp.abs(far.value - near.value) <= line.noise) & jnp.isfinite(turn)
        excess = jnp.where(blurred, turn / 2, _excess(ends))
        cubic = _cubic_minimiser(excess, turn)

        beyond = jnp.clip(
            jnp.where(cubic > 1, cubic, _BLIND_GROWTH), _LEAST_GROWTH, self.max_growth
        )

        # A cubic cannot follow a steep wall, and would creep back from it a third at a time.
        quadratic = 0.5 / excess
        inside = jnp.where(turn > 3 * excess, jnp.sqrt(cubic * quadratic), cubic)
        inside = jnp.where((inside > 0) & (inside < jnp.inf), inside, quadratic)
        from_zero = near.step == 0
        inside = jnp.where(inside > 0, inside, jnp.where(from_zero, 1 / _BLIND_GROWTH, 0.5))
        inside = jnp.clip(inside, jnp.where(from_zero, _MARGIN_FROM_ZERO, _MARGIN), 1 - _MARGIN)
        return near.step + jnp.where(growing, beyond, inside) * (far.step - near.step)


def interpolation(*, max_growth: float = 100.0) -> Strategy:
    """The minimiser of a cubic through the last values and slopes, kept off the bracket's ends.

    It uses a quadratic where slopes are not computed, and slopes alone where the values differ by
    no more than rounding.

    Args:
        max_growth: Until some step is too long, each is at most this many times the last.
            Where the cubic has no minimum ahead, the factor is 10.
    """
    check_range("max_growth", max_growth, 2, ends="[)")
    return Interpolation(max_growth)
