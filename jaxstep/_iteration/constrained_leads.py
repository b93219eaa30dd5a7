"""What bounds and convex sets change about the leads."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import Vector, masked, select
from jaxstep._iteration import thresholds
from jaxstep._iteration.site import Lead, Site
from jaxstep._problem import noise
from jaxstep._problem.scaling import spread

# Gradient steps gain less from a product with the Hessian than conjugate gradients do.
_PRODUCTS_FACTOR = 10
# The range of factors by which the scaled step adapts from one try to the next.
_SHARPEST_CUT, _MOST_GROWTH = 0.1, 2


def hold(site: Site) -> tuple[Vector | None, Vector]:
    """The free variables, and the move that lands those which are all but on their bounds."""
    feasible, (x, _, grad, _) = site.domain.feasible, site.point
    if (free := feasible.free(x, grad)) is None:
        return None, x.zeros_like()
    unit, lengths = site.curvature.unit, spread(site.domain.layout, site.curvature.lengths, x)
    grad = masked(grad, free)
    there = feasible.advance(x, -grad * lengths * (lengths / unit))
    move = there - x
    still_free = feasible.free(there, grad)
    assert still_free is not None
    lands = still_free.map(lambda free, change: ~free & (-change <= site.tolerance), grad * move)
    return free.map(lambda free, lands: free & ~lands, lands), masked(move, lands)


class _Descent(NamedTuple):
    """A point of the quadratic model."""

    x: Vector
    grad: Vector
    normal: Vector  # Of the set, outward, near `x`. It is 0 in the interior.
    step: Array  # For the spectral step.
    reach: Array  # For the scaled step.
    decrease: Array
    idle: Array  # Steps in a row that promised nothing.
    products: Array


def projected_lead(site: Site) -> Lead:
    """Newton's step within a convex set, by projected gradients on the model.

    A projection is Euclidean, so a spectral step hardly moves a variable whose unit is large.
    Every other step is therefore taken in the variables' own scales, within the tangent plane
    that the spectral step before it has found.
    """
    domain, (x, _, grad, _) = site.domain, site.point
    least = thresholds.ARRIVAL * noise.from_position(domain, x, grad)
    scales = site.curvature.lengths * (site.curvature.lengths / site.curvature.unit)
    weights = spread(domain.layout, scales, x)

    def descend(at: _Descent) -> _Descent:
        spectral, scaled_normal = at.products % 2 == 0, at.normal * weights
        multiplier = jnp.fmax(-(at.grad @ scaled_normal) / (at.normal @ scaled_normal), 0)
        tangent = at.grad + multiplier * at.normal
        target = at.x - select(spectral, at.step * at.grad, at.reach * (tangent * weights))
        nearest = domain.feasible.nearest(target)
        direction, outward = nearest - at.x, target - nearest
        image = site.matvec(direction)
        drop, curvature = -(at.grad @ direction), direction @ image
        best = jnp.where(drop > 0, jnp.where(curvature > 0, drop / curvature, jnp.inf), 0)
        share = jnp.minimum(best, 1)
        promise = jnp.where(spectral, drop, at.reach * ((tangent * weights) @ tangent))
        learns, size = spectral & (curvature > 0), outward.max_abs()
        return _Descent(
            x=at.x + share * direction,
            grad=at.grad + share * image,
            normal=select(spectral, outward / jnp.where(size > 0, size, 1), at.normal),
            step=jnp.where(learns, (direction @ direction) / curvature, at.step),
            reach=at.reach * jnp.where(spectral, 1, jnp.clip(best, _SHARPEST_CUT, _MOST_GROWTH)),
            decrease=at.decrease + share * (drop - share * curvature / 2),
            idle=jnp.where(promise > least, 0, at.idle + 1),
            products=at.products + 1,
        )

    def goes_on(at: _Descent) -> Array:
        return (at.idle < 2) & (at.products < _PRODUCTS_FACTOR * site.products)

    step, count = jnp.max(scales), jnp.int32(0)
    zero = jnp.zeros_like(step)
    first = _Descent(x, grad, x.zeros_like(), step, zero + 1, zero, count, count)
    last = control.while_loop(goes_on, descend, first)
    return Lead(last.x - x, last.decrease, True)
