"""The curvature at a point, and the scale that it gives to each variable.

Variables are taken in groups that share a scale: one by one if they are few, and otherwise leaf by
leaf. Each group costs one product with the Hessian.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.layout import Layout
from jaxstep._core.vector import DENSE_LIMIT, Matvec, Vector, flatten, unflatten
from jaxstep._iteration import thresholds
from jaxstep._linalg.products import fill_rows, whole_matrix
from jaxstep._problem.domain import Domain
from jaxstep._problem.problem import Point


class Curvature(NamedTuple):
    """A quadratic model in which a move of 1 in any group changes `f` by about 1, or less.

    Attributes:
        unit: The change in `f` that counts as 1.
        lengths: The move in each group that counts as 1.
        grad: The gradient in those units.
        hessian: The Hessian in those units, along one direction for each group.
    """

    unit: Array
    lengths: Array
    grad: Array
    hessian: Array


def is_dense(x: Vector) -> bool:
    return x.size <= DENSE_LIMIT


def spread(layout: Layout, numbers: Array, like: Vector) -> Vector:
    """The vector that has its group's number in each element."""
    return unflatten(numbers, like) if is_dense(like) else layout.spread_leaves(numbers)


def coordinates(layout: Layout, vector: Vector) -> Array:
    """A number for each group: the element itself, or the leaf's Euclidean norm."""
    if is_dense(vector):
        return flatten(vector)
    # The squares must neither overflow nor vanish.
    largest = layout.reduce_leaves(vector.map(jnp.abs), jnp.max)
    shares = vector * layout.spread_leaves(1 / jnp.where(largest > 0, largest, 1))
    return largest * jnp.sqrt(layout.reduce_leaves(shares * shares, jnp.sum))


def _hessian_by_leaves(layout: Layout, matvec: Matvec, grad: Vector, norms: Array) -> Array:
    """The Hessian along each leaf's own gradient, or along its ones if it has none."""
    sizes = jnp.asarray([max(math.prod(shape), 1) for shape in layout.shapes], grad.dtype)
    weights, evenly = jnp.where(norms > 0, 1 / norms, 0), jnp.where(norms > 0, 0, sizes**-0.5)

    def axes(chosen: Array) -> Vector:
        return grad * layout.spread_leaves(weights * chosen) + layout.spread_leaves(evenly * chosen)

    identity = jnp.eye(len(norms), dtype=grad.dtype)

    def row(leaf: Array) -> Array:
        return layout.reduce_leaves(
            axes(jnp.ones_like(norms)) * matvec(axes(identity[leaf])), jnp.sum
        )

    return fill_rows(row, identity)


@functools.partial(jax.jit, inline=True)
def _in_own_units(x: Array, size: Array, grad: Array, hessian: Array) -> Curvature:
    """Finds each group's length: the least move that changes `f` by `unit`.

    The size of a variable is no guide, since it may start near 0, and nor is the curvature alone,
    which vanishes at an inflection. So the slope counts too, and so does the slope that a variable
    will have once the others have moved: a rate has none while its amplitude is 0.
    """
    hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
    slopes = jnp.abs(grad)
    roots = jnp.sqrt(jnp.abs(jnp.sum(jnp.where(jnp.eye(len(x), dtype=bool), hessian, 0), axis=0)))
    unit = jnp.maximum(size, jnp.max(slopes * jnp.abs(x)))
    by_newton = jnp.max(jnp.where(roots > 0, slopes / roots, 0)) ** 2
    unit = jnp.where(
        unit > 0, unit, jnp.where((by_newton > 0) & (by_newton < jnp.inf), by_newton, 1)
    )

    alone = jnp.maximum(roots * jax.lax.rsqrt(unit), slopes / unit)
    moves = jnp.where(alone > 0, slopes / unit / alone / alone, 0)
    rates = jnp.maximum(alone, jnp.max(jnp.abs(hessian) * moves[:, None], axis=0) / unit)
    # Of a variable that nothing depends on yet, only its size is known.
    known = rates * thresholds.out_of_range(x.dtype) > 1
    lengths = jnp.where(known, 1 / rates, jnp.where(x == 0, 1, jnp.abs(x)))
    per_unit = lengths / unit
    return Curvature(unit, lengths, grad * per_unit, hessian * lengths[:, None] * per_unit[None, :])


def measure(domain: Domain, point: Point, matvec: Matvec, fall: Array | float) -> Curvature:
    """Measures the curvature. `fall` is how far `f` has lately come down."""
    layout, grad = domain.layout, domain.feasible.reduced(point.x, point.grad)
    slopes = coordinates(layout, grad)
    if is_dense(grad):
        hessian = whole_matrix(matvec, point.x)
    else:
        hessian = _hessian_by_leaves(layout, matvec, grad, slopes)
    size = jnp.maximum(jnp.abs(point.value), fall)
    return _in_own_units(coordinates(layout, point.x), size, slopes, hessian)


@functools.partial(jax.jit, inline=True)
def first_scales(curvature: Curvature) -> Array:
    """A diagonal inverse Hessian whose step stops at the minimum of the model along it."""
    unit, lengths, grad, hessian = curvature
    bend = jnp.sum(hessian * grad[:, None] * grad[None, :])
    drop = jnp.sum(grad * grad)
    scales = jnp.where((bend > drop) & (drop > 0), drop / bend, 1) * lengths * (lengths / unit)
    info = jnp.finfo(scales.dtype)
    return jnp.fmin(jnp.fmax(scales, info.tiny), info.max)
