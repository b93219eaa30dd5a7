"""What the quasi-Newton directions share."""

import jax.numpy as jnp
from jax import Array

from jaxstep.rules import Iterate


def is_usable(iterate: Iterate, curvature: Array, scale: Array) -> Array:
    """Whether an update by the last step keeps the matrix finite and positive definite."""
    finite = jnp.isfinite(scale) & jnp.isfinite(1 / curvature)
    return ~iterate.fresh & (curvature > 0) & (scale > 0) & finite


def first_scale(iterate: Iterate) -> Array:
    """The multiple of the identity to start from: a unit step changes no variable by over 1.

    Without a search to shorten it, the step is a hundredth of that.
    """
    largest = jnp.maximum(iterate.grad.max_abs(), jnp.finfo(iterate.x.dtype).tiny)
    return (1.0 if iterate.guarded else 0.01) / largest
