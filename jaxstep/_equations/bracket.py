"""One equation in one unknown, between two points at which its signs differ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


def _ordinal(x: Array) -> Array:
    """The place of a number among all of its dtype, counted from 0."""
    bits = jax.lax.bitcast_convert_type(jnp.abs(x), f"int{8 * x.dtype.itemsize}")
    return jnp.where(x < 0, -bits, bits)


class Bracket(NamedTuple):
    """Each field is an array of one number.

    Attributes:
        below: Where the residual is negative, or NaN until there is such a point.
        above: Likewise, where it is positive.
        steps: The lengths of the last step, and of the one before.
        by_count: Whether the next bisection is to halve the count of the numbers between the ends.
    """

    below: Array
    above: Array
    steps: tuple[Array, Array]
    by_count: Array

    @classmethod
    def blank(cls, x: Array) -> "Bracket":
        unknown, endless = jnp.full_like(x, jnp.nan), jnp.full_like(x, jnp.inf)
        return cls(unknown, unknown, (endless, endless), x != x)

    def narrowed(self, x: Array, residual: Array) -> "Bracket":
        """An end is replaced only from within, once there are two."""
        is_outside = ((x < self.below) & (x < self.above)) | ((x > self.below) & (x > self.above))
        return self._replace(
            below=jnp.where((residual < 0) & ~is_outside, x, self.below),
            above=jnp.where((residual > 0) & ~is_outside, x, self.above),
        )

    @property
    def is_open(self) -> Array:
        """Whether there are two ends, and a number between them."""
        gap = jnp.abs(_ordinal(self.below) // 2 - _ordinal(self.above) // 2)
        middle = self.below / 2 + self.above / 2
        return jnp.all(
            (gap > 0) & (middle != self.below) & (middle != self.above) & (middle == middle)
        )

    def next_point(self, x: Array, newton: Array, negligible: Array) -> tuple[Array, "Bracket"]:
        """Newton's point if it is inside and its steps halve in every two, and else a middle one.

        Every other bisection halves the count of numbers, so that any range takes at most twice as
        many as a number has bits. No relative accuracy is ever reached at 0, so 0 itself is tried
        in place of a `negligible` point.
        """
        low, high = jnp.minimum(self.below, self.above), jnp.maximum(self.below, self.above)
        is_sound = (low < newton) & (newton < high) & (2 * jnp.abs(newton - x) < self.steps[1])
        place = _ordinal(low) // 2 + _ordinal(high) // 2
        counted = jnp.sign(place).astype(x.dtype) * jax.lax.bitcast_convert_type(
            abs(place), x.dtype
        )
        by_count = self.by_count & (low < counted) & (counted < high)
        point = jnp.where(is_sound, newton, jnp.where(by_count, counted, low / 2 + high / 2))
        point = jnp.where((jnp.abs(point) < negligible) & (low < 0) & (high > 0), 0, point)
        steps = jnp.abs(point - x), self.steps[0]
        return point, self._replace(steps=steps, by_count=self.by_count ^ ~is_sound)
