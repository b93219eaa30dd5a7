"""What the quasi-Newton directions share."""

import jax.numpy as jnp
from jax import Array

from jaxstep.rules import Iterate, Vector


def is_usable(iterate: Iterate, curvature: Array, scale: Array) -> Array:
    """Whether an update by the last step keeps the matrix finite and positive definite."""
    finite = jnp.isfinite(scale) & jnp.isfinite(1 / curvature)
    return ~iterate.fresh & (curvature > 0) & (scale > 0) & finite


def first_scale(iterate: Iterate, grad: Vector) -> Array:
    """The multiple of `grad` to step by while nothing is known of the curvature."""
    change = 0.1 if iterate.guarded else 0.01
    return change / jnp.maximum(grad.max_abs(), jnp.finfo(grad.dtype).tiny)


def first_diagonal(iterate: Iterate, relative: Array) -> Vector:
    """The diagonal matrix to start from. It is meaningless unless the iterate is fresh.

    A search that fails with a learnt matrix points to variables of very different sizes. So the
    first restart is `relative`, scaling each by its own size, and only the next uses the identity.
    """
    weights = iterate.x.map(lambda x: jnp.where(relative & (x * x > 0), x * x, 1))
    return weights * first_scale(iterate, weights * iterate.grad)
