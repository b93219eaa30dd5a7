"""What the quasi-Newton directions share."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep.rules import Iterate, Vector

_WORTH_A_BRANCH = 4096


def is_usable(iterate: Iterate, curvature: Array, scale: Array) -> Array:
    """Whether an update by the last step keeps the matrix finite and positive definite."""
    finite = jnp.isfinite(scale) & jnp.isfinite(1 / curvature)
    return ~iterate.fresh & (curvature > 0) & (scale > 0) & finite


def first_scale(iterate: Iterate, grad: Vector, length: Callable[[Vector], Array]) -> Array:
    """The multiple of `grad` whose `length` is 1. If unguarded, it changes a variable by 0.01."""
    size = length(grad) if iterate.guarded else 100 * grad.max_abs()
    return 1 / jnp.maximum(size, jnp.finfo(grad.dtype).tiny)


def first_diagonal(iterate: Iterate, relative: Array, length: Callable[[Vector], Array]) -> Vector:
    """The diagonal matrix to start from. It is meaningless unless the iterate is fresh.

    A search that fails with a learnt matrix points to variables of very different sizes. So the
    first restart is `relative`, scaling each by its own size, and only the next uses the identity.
    """

    def weights() -> Vector:
        return iterate.x.map(lambda x: jnp.where(relative & (x * x > 0), x * x, 1))

    def scale() -> Array:
        return first_scale(iterate, weights() * iterate.grad, length)

    if iterate.x.size < _WORTH_A_BRANCH:
        return weights() * scale()
    return weights() * jax.lax.cond(iterate.fresh, scale, lambda: 0 * iterate.previous_step)
