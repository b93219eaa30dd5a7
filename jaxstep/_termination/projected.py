"""The predicted decrease within a convex set, by projected gradients on the model.

A projection is Euclidean, so a spectral step hardly moves a variable whose unit is large. Every
other step is therefore taken in the variables' own scales, within the tangent plane that the
spectral step before it has found.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.status import Status
from jaxstep._core.vector import Matvec, Vector, select
from jaxstep._problem import noise
from jaxstep._problem.domain import Domain
from jaxstep._problem.point import Point
from jaxstep._problem.scaling import Curvature

from .margins import ARRIVAL, RunSummary
from .matrix_free import most_products
from .prediction import Prediction

# Gradient steps gain less from a product with the Hessian than conjugate gradients do.
_PRODUCTS_FACTOR = 10
# The range of factors by which the scaled step adapts from one try to the next.
_SHARPEST_CUT, _MOST_GROWTH = 0.1, 2


class _Descent(NamedTuple):
    """A point of the quadratic model."""

    x: Vector
    grad: Vector
    normal: Vector  # Of the set, outward, near `x`. It is 0 in the interior.
    spectral_step: Array
    scaled_step: Array
    decrease: Array
    idle: Array  # Steps in a row that promised nothing.
    products: Array


def predict(
    domain: Domain,
    point: Point,
    hessian: Matvec,
    curvature: Curvature,
    tolerance: Array,
    summary: RunSummary,
    solves: Array,
    thorough: Array,
) -> Prediction:
    least = ARRIVAL * (noise.from_position(domain, point.x, point.grad) + tolerance)
    weights = curvature.scales * (curvature.scales / curvature.unit)

    def descend(at: _Descent) -> _Descent:
        spectral, scaled_normal = at.products % 2 == 0, at.normal * weights
        multiplier = jnp.fmax(-(at.grad @ scaled_normal) / (at.normal @ scaled_normal), 0)
        tangent = at.grad + multiplier * at.normal
        scaled = at.scaled_step * (tangent * weights)
        target = at.x - select(spectral, at.spectral_step * at.grad, scaled)
        nearest = domain.feasible.nearest(target)
        direction, outward = nearest - at.x, target - nearest
        image = hessian(direction)
        drop, along = -(at.grad @ direction), direction @ image
        best = jnp.where(drop > 0, jnp.where(along > 0, drop / along, jnp.inf), 0)
        share, growth = jnp.minimum(best, 1), jnp.clip(best, _SHARPEST_CUT, _MOST_GROWTH)
        learns, size = spectral & (along > 0), outward.max_abs()
        return _Descent(
            x=at.x + share * direction,
            grad=at.grad + share * image,
            normal=select(spectral, outward / jnp.where(size > 0, size, 1), at.normal),
            spectral_step=jnp.where(learns, (direction @ direction) / along, at.spectral_step),
            scaled_step=at.scaled_step * jnp.where(spectral, 1, growth),
            decrease=at.decrease + share * (drop - share * along / 2),
            idle=jnp.where(jnp.where(spectral, drop, scaled @ tangent) > least, 0, at.idle + 1),
            products=at.products + 1,
        )

    def goes_on(at: _Descent) -> Array:
        limit = most_products(summary, thorough, _PRODUCTS_FACTOR)
        return solves & (at.idle < 2) & (at.products < limit)

    x, step, count = point.x, weights.max_abs(), jnp.int32(0)
    zero = jnp.zeros_like(step)
    first = _Descent(x, point.grad, x.zeros_like(), step, zero + 1, zero, count, count)
    last = control.while_loop(goes_on, descend, first)
    doubt = jnp.where(last.idle < 2, Status.UNVERIFIED.value, Status.RUNNING.value)
    return Prediction(last.x - x, last.decrease, x.zeros_like(), doubt=doubt)
