"""BFGS with a dense inverse Hessian."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._checks import check_memory
from jaxstep._vector import FUSED_SIZE, contract, safe_norm
from jaxstep.rules import Direction, Iterate, Vector, static

from ._secant import first_diagonal, is_usable


class BFGSState(NamedTuple):
    inverse_hessian: Array
    image: Array  # H g.
    scaled: Array


def _flatten(vector: Vector) -> Array:
    return jnp.concatenate([block.ravel() for block in vector.blocks])


def _unflatten(flat: Array, like: Vector) -> Vector:
    ends = list(itertools.accumulate(block.size for block in like.blocks))
    pieces = Vector(tuple(jnp.split(flat, ends[:-1])))
    return pieces.map(lambda piece, block: piece.reshape(block.shape), like)


def _times(matrix: Array, vector: Array) -> Array:
    if vector.size <= FUSED_SIZE:
        return jnp.sum(matrix * vector[:, None], axis=0)
    return contract(matrix, vector, 1)


class BFGS(Direction):
    self_scaling: bool = static()

    def init(self, x: Vector) -> BFGSState:
        check_memory(
            f"Dense BFGS on {x.size:,} variables",
            2 * x.size**2 * x.dtype.itemsize,
            'Use "lbfgs" or "auto", whose memory is linear in the variables.',
        )
        return BFGSState(jnp.zeros((x.size, x.size), x.dtype), jnp.zeros(x.size), jnp.array(False))

    def propose(self, state: BFGSState, iterate: Iterate) -> tuple[Vector, BFGSState]:
        s, y, g = map(_flatten, (iterate.s, iterate.y, iterate.grad))
        h = state.inverse_hessian
        hg = _times(h, g)
        # The change in H g is H y, so an iteration needs one product with H.
        hy = _times(h, y) if iterate.same_batch else hg - state.image
        curvature, predicted = iterate.s @ iterate.y, jnp.sum(y * hy)
        ratio = curvature / predicted
        usable = is_usable(iterate, curvature, ratio)
        # The update soon corrects a matrix that is too large, but not one that is too small. But if
        # `s.y` cancels, H is nearly singular, and enlarging it would lose its least eigenvalue.
        clear = jnp.sum(jnp.abs(s * y)) < 10 * curvature
        later = jnp.where(clear, jnp.maximum(ratio, 1), 1) if self.self_scaling else 1
        scale = jnp.where(usable, jnp.where(state.scaled, later, ratio), 1)
        # The update is H + s u' + u s', which keeps H symmetric.
        u = ((0.5 + 0.5 * scale / ratio) * s - scale * hy) / curvature
        u = jnp.where(usable, u, 0)
        h = scale * h + (s[:, None] * u[None, :] + u[:, None] * s[None, :])
        hg = scale * hg + s * jnp.sum(u * g) + u * jnp.sum(s * g)
        first = _flatten(first_diagonal(iterate, state.scaled, safe_norm))
        identity = jnp.eye(g.size, dtype=bool)
        h = jnp.where(iterate.fresh, jnp.where(identity, first[:, None], 0), h)
        hg = jnp.where(iterate.fresh, first * g, hg)
        scaled = usable | (state.scaled & ~iterate.fresh)
        return _unflatten(-hg, iterate.grad), BFGSState(h, hg, scaled)


def bfgs(*, self_scaling: bool = True) -> Direction:
    """BFGS: `d = -H g`, with a dense `H` that is updated so that `H y = s`.

    `H` starts as a multiple of the identity, and is scaled by `s.y / y.Hy` before its first
    update. A step with `s.y <= 0` leaves it unchanged.

    Args:
        self_scaling: Scale it before later updates too, whenever that makes it larger and `s.y`
            is over a tenth of the sum of its terms' sizes.
    """
    return BFGS(bool(self_scaling))
