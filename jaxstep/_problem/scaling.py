"""The scale of each variable, found from the curvature so that units do not matter.

A scale is about the least move that changes `f` by `unit`, which is its own size or its last fall.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.layout import Layout
from jaxstep._core.rounding import out_of_range
from jaxstep._core.vector import (
    Matvec,
    Vector,
    finite,
    flatten,
    is_dense,
    masked,
    scattered,
    select,
    total,
    unflatten,
    weighted_rows,
)
from jaxstep._linalg.products import diagonal_of, whole_matrix

from .domain import Domain
from .point import Point

# Each sweep at least halves the logarithm of a row's imbalance, so these span any units.
_MOST_SWEEPS = 10
# So many random products give the logarithm of a row's size to about 0.4.
_PRODUCTS = 4
# A leaf has one scale unless those logarithms vary by more than the first, which shows a mix of
# units. It is then evened out to within the second. A row that is off by a hundred times always is.
_UNEVEN, _EVEN, _OUTLIER = 2.0, 0.8, math.log(100)
# Rows that are within this of each other need no further sweep.
_BALANCED = math.log(4)


class Curvature(NamedTuple):
    """What is known of the Hessian `H` at every size.

    Attributes:
        unit: The change in `f` that counts as 1.
        scales: The move in each variable that counts as 1.
        diagonal: The size of `H`'s diagonal in those units.
        cauchy: The step along the scaled gradient that ends at the model's minimum, or sooner.
        signal: `|x.H x|`, which for a fit is about the sum of the squares of the model.
    """

    unit: Array
    scales: Vector
    diagonal: Vector
    cauchy: Array
    signal: Array

    def cost(self, move: Vector) -> Array:
        """`sum(H_ii move_i^2)`: the change in `f` if no two variables' moves cancel."""
        scaled = move / self.scales * self.diagonal.map(jnp.sqrt)
        return self.unit * (scaled @ scaled)

    def inverse_diagonal(self) -> Vector:
        """A diagonal inverse Hessian for a first step."""
        info = jnp.finfo(self.unit.dtype)
        inverse = self.cauchy * self.scales * (self.scales / self.unit)
        return inverse.map(lambda block: jnp.fmin(jnp.fmax(block, info.tiny), info.max))


def _unit(point: Point, grad: Vector, fall: Array | float) -> Array:
    # After a larger fall, the slopes in that unit would underflow.
    fall = jnp.minimum(fall, jnp.finfo(grad.dtype).max ** 0.5)
    return jnp.maximum(jnp.maximum(jnp.abs(point.value), fall), (grad * point.x).max_abs())


def _unless_zero(unit: Array, by_newton: Array) -> Array:
    return jnp.where(
        unit > 0, unit, jnp.where((by_newton > 0) & (by_newton < jnp.inf), by_newton, 1)
    )


@functools.partial(jax.jit, inline=True)
def from_matrix(
    point: Point, grad: Vector, hessian: Array, fall: Array | float
) -> tuple[Curvature, Array]:
    """The curvature, and the Hessian in its units. `fall` is how far `f` has lately come down.

    The size of a variable is no guide, since it may start near 0, and nor is the curvature alone,
    which vanishes at an inflection. So the slope counts too, and so does the slope that a variable
    will have once the others have moved: a rate has none while its amplitude is 0.
    """
    hessian = finite(hessian)
    x, slopes, roots = flatten(point.x), flatten(grad), jnp.sqrt(jnp.abs(diagonal_of(hessian)))
    by_newton = jnp.max(jnp.where(roots > 0, jnp.abs(slopes) / roots, 0)) ** 2
    unit = _unless_zero(_unit(point, grad, fall), by_newton)

    relative = jnp.abs(slopes) / unit
    alone = jnp.maximum(roots * jax.lax.rsqrt(unit), relative)
    moves = jnp.where(alone > 0, relative / alone / alone, 0)
    rates = jnp.maximum(alone, jnp.max(jnp.abs(hessian) * moves[:, None], axis=0) / unit)
    # Of a variable that nothing depends on yet, only its size is known.
    known = rates * out_of_range(jnp.finfo(x.dtype).eps) > 1
    scales = jnp.where(known, 1 / rates, jnp.where(x == 0, 1, jnp.abs(x)))

    hessian, slopes = hessian * scales[:, None] * (scales / unit)[None, :], slopes * (scales / unit)
    along, drop = jnp.sum(slopes * weighted_rows(hessian, slopes)), jnp.sum(slopes * slopes)
    curvature = Curvature(
        unit=unit,
        scales=unflatten(scales, grad),
        diagonal=unflatten(jnp.abs(diagonal_of(hessian)), grad),
        cauchy=jnp.where((along > drop) & (drop > 0), drop / along, 1),
        signal=unit * jnp.abs(jnp.sum(x / scales * weighted_rows(hessian, x / scales))),
    )
    return curvature, hessian


def _imbalance(layout: Layout, sizes: Vector, spread: Array) -> tuple[Vector, Array, Array]:
    """The logarithms of the rows' sizes, pooled in each leaf that is within `spread`.

    Also whether they are all alike, and whether any was not pooled.
    """
    known = sizes.map(lambda size: size > 0)
    logs = masked(sizes.map(lambda size: jnp.log(jnp.fmin(size, jnp.finfo(size.dtype).max))), known)
    counts = layout.leaf_sums(known.map(lambda flags: flags.astype(sizes.dtype)))
    sums = layout.leaf_sums(logs)
    mean = jnp.sum(sums) / jnp.maximum(jnp.sum(counts), 1)
    pooled = layout.spread_leaves(jnp.where(counts > 0, sums / counts, mean))
    apart = masked(logs - pooled, known)
    uneven = layout.spread_leaves(layout.leaf_sums(apart * apart) - spread**2 * counts)

    def own_part(apart: Array, excess: Array) -> Array:
        # Rounded, so that variables which are alike keep one scale in spite of the noise.
        rounded = _BALANCED * jnp.round(apart / _BALANCED)
        return jnp.where((excess > 0) | (jnp.abs(apart) > _OUTLIER), rounded, 0)

    own = apart.map(own_part, uneven)
    return pooled + own, (pooled + own - mean).max_abs() < _BALANCED, own.max_abs() > 0


class _Sweep(NamedTuple):
    scales: Vector  # For a `unit` of 1.
    diagonal: Vector
    quotients: Array
    sweeps: Array
    mixed: Array
    balanced: Array
    done: Array


def from_products(
    layout: Layout, point: Point, grad: Vector, matvec: Matvec, fall: Array | float
) -> Curvature:
    """Ruiz's equilibration, with the rows' norms from random products.

    After the last sweep come two more products, along the scaled gradient and along `x`. They are
    taken in the same loop, so that the program holds `matvec` once.
    """
    unit = _unit(point, grad, fall)

    def sweep(at: _Sweep) -> _Sweep:
        def add(number: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
            chosen = select(number == 0, grad * at.scales * at.scales, point.x)
            random = at.scales * scattered(grad, at.sweeps * _PRODUCTS + number)
            vector = select(at.balanced, chosen, random)
            # A variable on its bound may have an infinite curvature.
            image = matvec(vector).map(finite)
            quotients = jnp.where(jnp.arange(2) == number, vector @ image, carry[1])
            return carry[0] + image.map(jnp.abs), quotients

        products = jnp.where(at.balanced, jnp.int32(2), jnp.int32(_PRODUCTS))
        sums, quotients = control.fori_loop(0, products, add, (grad.zeros_like(), at.quotients))
        rows = sums * at.scales / _PRODUCTS
        # Where there is no curvature, the slope gives the scale.
        slopes = grad * at.scales * jnp.where(unit > 0, jax.lax.rsqrt(unit), 0)
        spread = jnp.where(at.mixed, _EVEN, _UNEVEN).astype(unit.dtype)
        logs, balanced, mixed = _imbalance(layout, rows.map(jnp.fmax, slopes * slopes), spread)
        factors = logs.map(lambda log: jnp.exp(-log / 2))
        updated = at.scales * factors, (rows * factors * factors).map(jnp.nan_to_num)
        scales, diagonal = select(at.balanced, (at.scales, at.diagonal), updated)
        balanced |= at.sweeps + 1 >= _MOST_SWEEPS
        return _Sweep(
            scales, diagonal, quotients, at.sweeps + 1, at.mixed | mixed, balanced, at.balanced
        )

    ones, no = grad.map(jnp.ones_like), jnp.array(False)
    first = _Sweep(ones, ones, jnp.zeros(2, grad.dtype), jnp.int32(0), no, no, no)
    scales, diagonal, (along, signal), *_ = control.while_loop(lambda at: ~at.done, sweep, first)
    drop = total(map(jnp.sum, (grad * scales).map(jnp.square).blocks))
    unit = _unless_zero(unit, drop)
    # No sum of squares has a slope that promises more than twice its value.
    cauchy = jnp.fmin(jnp.where(along > 0, drop / along, jnp.inf), 2 * unit / drop)
    cauchy = jnp.where(drop > 0, cauchy, 1)
    return Curvature(unit, scales * jnp.sqrt(unit), diagonal, cauchy, jnp.abs(signal))


def measure(domain: Domain, point: Point, matvec: Matvec, fall: Array | float) -> Curvature:
    grad = domain.feasible.reduced(point.x, point.grad)
    if is_dense(grad):
        return from_matrix(point, grad, whole_matrix(matvec, grad), fall)[0]
    return from_products(domain.layout, point, grad, matvec, fall)
