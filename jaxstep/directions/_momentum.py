"""A running mean of gradients, scaled for each variable, that always descends."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core.checks import check_range
from jaxstep.rules import Direction, Iterate, Vector


class MomentumState(NamedTuple):
    mean: Vector
    size: Vector  # The root mean square, since the square itself could overflow.
    weight: Array


class ScaledMomentum(Direction):
    momentum: float
    scale_decay: float

    def init(self, x: Vector) -> MomentumState:
        return MomentumState(x.zeros_like(), x.zeros_like(), jnp.zeros(()))

    def propose(self, state: MomentumState, iterate: Iterate) -> tuple[Vector, MomentumState]:
        g = iterate.grad
        weight = 1 + jnp.where(iterate.fresh, 0, self.scale_decay * state.weight)
        old, new = jnp.sqrt(1 - 1 / weight), jnp.sqrt(1 / weight)
        size = state.size.map(lambda size, g: jnp.hypot(old * size, new * g), g)
        mean = jnp.where(iterate.fresh, 0, self.momentum) * state.mean + (1 - self.momentum) * g
        # A variable whose gradient is mere rounding must not move as far as the others.
        floor = jnp.maximum(1e-6 * size.max_abs(), jnp.finfo(g.dtype).tiny)

        def descent(mean: Array, size: Array, g: Array) -> Array:
            agrees = jnp.sign(mean) == jnp.sign(g)
            return -jnp.where(agrees, mean, (1 - self.momentum) * g) / (size + floor)

        return mean.map(descent, size, g), MomentumState(mean, size, weight)


def scaled_momentum(*, momentum: float = 0.9, scale_decay: float = 0.999) -> Direction:
    """Adam's kind of direction, made fit for a search: `d = -m / sqrt(v)`.

    `m` and `v` are running means of `g` and of its square. Wherever `m` and `g` differ in sign,
    `(1 - momentum) g` stands in for `m`, so `d` descends on the current minibatch.

    Args:
        momentum: The decay of `m`.
        scale_decay: The decay of `v`.
    """
    check_range("momentum", momentum, 0, 1, "[)")
    check_range("scale_decay", scale_decay, 0, 1, "[]")
    return ScaledMomentum(momentum, scale_decay)
