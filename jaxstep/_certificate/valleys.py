"""Finds a straight valley that is open at one end, from products with the Hessian alone."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import Vector, finite, reciprocal, scattered
from jaxstep._linalg.conjugate_gradients import Iterates, conjugate_gradients

from .claim import MARGIN, SMALL_SHARE, Claim
from .merits import MOVES, AugmentedLagrangian

# No valley is left once no variable has this share of the longest move, in the Hessian's scale.
_GONE = 1 / 8
# The residual shrinks to this power of `eps`. Any further, and the valley's own curvature counts.
_ACCURACY = 0.7
# The solve takes no more products than the run took evaluations, within these limits.
_FEWEST_PRODUCTS, _MOST_PRODUCTS = 20, 200
# Multiples of the way along the valley: far ahead, and back at the start.
_AHEAD, _BEHIND = 4.0, -1.0


class Rows(NamedTuple):
    """The gradient at `x`, and the size of each row of the Hessian at the start and there."""

    grad: Array
    first: Array
    last: Array

    @property
    def largest(self) -> Array:
        return finite(jnp.fmax(self.first, self.last))


def rows_of(claim: Claim) -> Rows:
    """From a few gradients. The rows are in the sizes."""
    # Far from 0, the way that a variable came says more of its range than its size does.
    length = jnp.maximum(SMALL_SHARE * jnp.abs(claim.x - claim.x0) / claim.sizes, claim.eps**0.5)

    def add(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (base, first, last), is_start, sample = carry, number <= MOVES, number % (MOVES + 1)
        move = jnp.where(sample == 0, 0, length * scattered(Vector((claim.x,)), sample).blocks[0])
        grad = claim.merit.gradient(claim.moved(jnp.where(is_start, claim.x0, claim.x), move)[0])
        change = jnp.where(sample == 0, 0, jnp.abs(grad - base) * claim.sizes / (length * MOVES))
        sums = first + jnp.where(is_start, change, 0), last + jnp.where(is_start, 0, change)
        return jnp.where(sample == 0, grad, base), *sums

    return Rows(*control.fori_loop(0, 2 * (MOVES + 1), add, (jnp.zeros_like(claim.x),) * 3))


def _flat_part(claim: Claim, rows: Array, products: Array) -> Array:
    """Of the way that the run came, the part along which there is now no curvature, or else 0."""
    is_inside = (claim.lower < claim.x) & (claim.x < claim.upper)
    way = jnp.where(is_inside, (claim.x - claim.x0) / claim.sizes, 0)

    def matvec(move: Vector) -> Vector:
        image = jax.jvp(claim.merit.gradient, (claim.x,), (move.blocks[0] * claim.sizes,))[1]
        return Vector((jnp.where(is_inside, finite(image * claim.sizes), 0),))

    def is_gone(at: Iterates) -> Array:
        left = jnp.max(rows * (way - at.solution.blocks[0]) ** 2)
        return left <= _GONE**2 * jnp.max(rows * way**2)

    most = jnp.clip(products, _FEWEST_PRODUCTS, _MOST_PRODUCTS)
    # At a root that curvature is the square of a rounding.
    accuracy = claim.eps ** (1 if claim.merit.is_root else _ACCURACY)
    found = conjugate_gradients(
        matvec,
        matvec(Vector((way,))),
        lambda vector: vector * Vector((reciprocal(rows),)),
        lambda at: is_gone(at) | at.has_shrunk(accuracy) | (at.products >= most),
    )
    return jnp.where(is_gone(found), 0, finite(way - found.solution.blocks[0]))


def open_valley(claim: Claim, rows: Rows, evaluations: Array) -> Array:
    """A direction in which the run came, and along which the merit is now level for good, or 0."""
    merit, structure = claim.merit, claim.structure
    can_have = structure.can_saturate and not structure.has_hinge
    if not can_have or isinstance(merit, AugmentedLagrangian) or merit.evaluator.is_opaque:
        return jnp.zeros_like(claim.x)
    way = _flat_part(claim, rows.largest, evaluations)

    def change(length: Array) -> tuple[Array, Array]:
        x = claim.moved(claim.x, length * way)[0]
        is_cut = 2 * jnp.max(jnp.abs(x - claim.x) / claim.sizes) < jnp.max(jnp.abs(length * way))
        return merit(x)[0] - claim.value, is_cut

    def is_open() -> Array:
        (ahead, behind), is_cut = jax.lax.map(change, jnp.array([_AHEAD, _BEHIND], way.dtype))
        fall = jnp.abs(claim.start_value - claim.value)
        level = MARGIN * (claim.eps * (jnp.abs(claim.value) + claim.eps * fall) + claim.digits)
        # At a root, the slope of what is left of `exp(-x)` turns the way by `log(eps)` times that.
        turned = merit.is_root * (_AHEAD * math.log(claim.eps)) ** 2 * (claim.value + claim.digits)
        is_lopsided = behind > MARGIN * jnp.maximum(MARGIN * level, ahead)
        return (ahead <= level + turned) & is_lopsided & ~is_cut[0]

    return jnp.where(control.cond(jnp.any(way != 0), is_open, lambda: jnp.array(False)), way, 0)
