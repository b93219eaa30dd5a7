"""The losses, as SciPy defines them: a residual `r` costs `scale**2 * rho((r / scale)**2) / 2`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Loss(NamedTuple):
    """Functions of the scaled square `z`.

    Attributes:
        rho: The loss.
        slope: Its derivative, which is the weight that a residual has in the fit.
        curvature: The cost's second derivative in the residual, `slope + 2 z slope'`.
    """

    rho: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    curvature: Callable[[Array], Array]


def _beyond_one(z: Array) -> Array:
    # `maximum` would halve the derivative at a tie.
    return jnp.where(z <= 1, 1, z)


ROBUST = {
    "huber": Loss(
        lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(_beyond_one(z)) - 1),
        lambda z: jax.lax.rsqrt(_beyond_one(z)),
        lambda z: (z <= 1).astype(z.dtype),
    ),
    "soft_l1": Loss(
        # `2 (sqrt(1 + z) - 1)`, without its cancellation.
        lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
        lambda z: jax.lax.rsqrt(1 + z),
        lambda z: (1 + z) ** -1.5,
    ),
    "cauchy": Loss(jnp.log1p, lambda z: 1 / (1 + z), lambda z: (1 - z) / (1 + z) ** 2),
    "arctan": Loss(
        jnp.arctan, lambda z: 1 / (1 + z * z), lambda z: (4 / (1 + z * z) - 3) / (1 + z * z)
    ),
}
NAMES = ("squared", *ROBUST)
