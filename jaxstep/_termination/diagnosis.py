"""Causes that show only once a run has ended, and that overrule its status."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import Vector, ravel, safe_norm, scattered
from jaxstep._problem.domain import Domain
from jaxstep._problem.point import Point

# No start is a guess at a minimum that lies this many times as far from 0. A run that its budget
# cut short may have been on its way to one, so it has to be as many times as far again.
_FAR = 1e6
# At a minimum, doubling the variables has no effect to first order. On the way down a power it
# changes `f` by at least about this share.
_STILL_FALLING = 0.1
# Points round a projection that are tried, at distances that fall by a factor, on both sides.
_NEIGHBOURS, _SHRINK = 16, 0.5
# A projection may be an iteration, so a point has to be nearer by this share, and by so many
# roundings, to prove it wrong.
_NEARER, _ROUNDINGS = 1e-4, 64


def runs_away(point: Point, start_size: Array, size: Array, cut_short: Array | bool) -> Array:
    """Whether `f` is negative and still falls, far from the start. `point.grad` is projected."""
    far = (start_size > 0) & (size > jnp.where(cut_short, _FAR**2, _FAR) * start_size)
    return far & (point.value < 0) & (point.grad @ point.x < _STILL_FALLING * point.value)


def squares_underflow(residuals: Any, start_value: Array, eps: float) -> Array:
    """Whether a fit's value has never had all its digits, though its residuals are not 0."""
    is_tiny = eps * start_value < jnp.finfo(start_value.dtype).tiny
    return is_tiny & jnp.any(ravel(residuals) != 0)


def is_no_projection(domain: Domain, x: Vector, move: Vector) -> Array:
    """Whether the projection of `x + move` is shown not to be the nearest point of its set."""
    target, project = x + move, domain.feasible.nearest
    nearest = project(target)
    distance = safe_norm(target - nearest)

    def try_neighbour(number: Array, least: Array) -> Array:
        way = scattered(x, number // 2)
        length = distance * _SHRINK ** (number // 2) * (1 - 2 * (number % 2)) / way.norm()
        return jnp.fmin(least, safe_norm(target - project(nearest + length.astype(x.dtype) * way)))

    least = control.fori_loop(0, _NEIGHBOURS, try_neighbour, distance)
    size = safe_norm(nearest) + distance
    moves_again = safe_norm(project(nearest) - nearest) > domain.layout.eps ** (1 / 3) * size
    return moves_again | (
        distance - least > _NEARER * distance + _ROUNDINGS * domain.layout.eps * size
    )
