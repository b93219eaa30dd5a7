"""The Fischer-Burmeister function, and a method fit to minimise the sum of its squares."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.vector import Vector
from jaxstep._method import Method
from jaxstep.rules import Direction, Iterate


def fischer_burmeister(a: Array, b: Array, smoothing: Any = 0.0) -> Array:
    """`sqrt(a^2 + b^2 + 2 m^2) - a - b`, which is 0 just if `a, b >= 0` and `a b = m^2`."""
    size = jnp.maximum(jnp.maximum(jnp.abs(a), jnp.abs(b)), jnp.abs(smoothing))
    corner = size < jnp.finfo(size.dtype).tiny ** 0.5
    size = jax.lax.stop_gradient(jnp.where(corner, 1, size))
    u, v, m = jnp.where(corner, 1, a / size), b / size, smoothing / size
    root, positive = jnp.sqrt(u * u + v * v + 2 * m * m), u + v > 0
    # Where the sum is positive the difference cancels, but this equal quotient does not.
    product = jnp.where(a < b, a * v, b * u)
    quotient = 2 * (smoothing * m - product) / jnp.where(positive, root + u + v, 1)
    value = jnp.where(positive, quotient, size * (root - u - v))
    # At the corner there is no derivative, so take its limit along a = b.
    return jnp.where(corner, (0.5**0.5 - 1) * (a + b), value)


class _Unscaled(Direction):
    """A direction that is not told the measured scales."""

    inner: Direction

    @property
    def needs_hessian(self) -> bool:  # type: ignore[override]
        return self.inner.needs_hessian

    def init(self, x: Vector) -> Any:
        return self.inner.init(x)

    def propose(self, state: Any, iterate: Iterate) -> tuple[Vector, Any]:
        return self.inner.propose(state, iterate)


def without_scales(method: Method) -> Method:
    """The weights have evened out the merit. Scaled again, its steps find more false minima."""
    if not method.direction.needs_scales:
        return method
    return dataclasses.replace(method, direction=_Unscaled(method.direction))
