"""A minimum on a kink, where no one gradient is small but a mean of those on each side is.

If `f(y) >= f(x) - e_i + g_i.(y - x)` for two gradients, that holds for any mean of them too. So the
decrease to be had is at most `g.H^-1 g / 2 + e` for the best mean: a bundle method's aggregate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.vector import Vector, flatten, weighted_rows

# Each takes in one more side. A sum with many kinks at its minimum needs another method.
MOST_SIDES = 8


class Cut(NamedTuple):
    """A gradient from nearby, and how far its tangent plane passes below `f(x)`."""

    grad: Vector
    error: Array


def normal(first: Cut, second: Cut, size: Array) -> Vector:
    """The jump in the gradient, scaled so that its outer product is a curvature for `f`'s `size`.

    The step ends on the kink, so such a curvature does not change it. But `f` may have no other
    across the kink, and the mean's rounding would then be magnified without limit.
    """
    return (second.grad - first.grad) * jnp.where(size > 0, jax.lax.rsqrt(size), 0)


def aggregate(first: Cut, second: Cut, inverse: Array) -> Cut:
    change, worse = second.grad - first.grad, second.error - first.error
    image = weighted_rows(inverse, flatten(change))
    best = -(jnp.sum(image * flatten(first.grad)) + worse) / jnp.sum(image * flatten(change))
    share = jnp.fmin(jnp.fmax(best, 0), 1)
    return Cut(first.grad + share * change, first.error + share * worse)
