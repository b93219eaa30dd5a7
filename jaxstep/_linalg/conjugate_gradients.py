"""Preconditioned conjugate gradients, truncated as Steihaug does."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import Matvec, Vector

from .trust_region import Radius


class Iterates(NamedTuple):
    """How far they have got. Lengths are squared, and in the metric of the preconditioner.

    Attributes:
        solution: The last iterate `p`.
        residual: The target less its image.
        direction: The last direction.
        error: The residual's length.
        first_error: The target's.
        decrease: `target.p / 2`, which is the fall of the model if no step was cut short.
        curvature: That along the direction.
        stopped: Whether that is flat or negative, or the iterate is on the ball's edge.
        products: Those taken with the matrix.
    """

    solution: Vector
    residual: Vector
    direction: Vector
    error: Array
    first_error: Array
    decrease: Array
    curvature: Array
    stopped: Array
    products: Array
    ratio: Array
    solution_length: Array
    overlap: Array  # Of the solution and the direction.
    direction_length: Array

    def has_shrunk(self, factor: Array | float) -> Array:
        return ~(self.error > factor**2 * self.first_error)


def conjugate_gradients(
    matvec: Matvec,
    target: Vector,
    precondition: Matvec,
    is_done: Callable[[Iterates], Array],
    radius: Radius | None = None,
    flat: Array | float = 0.0,
) -> Iterates:
    """Minimises `p.A p / 2 - target.p`, until it `is_done` or a curvature is `flat` or less.

    The last step then goes to the edge of the ball. With no ball it takes the curvature's size, so
    the solution always has a positive product with the target.
    """

    def extend(at: Iterates) -> Iterates:
        # In this order each vector can be overwritten in place.
        direction = precondition(at.residual) + at.ratio * at.direction
        length, overlap = at.error + at.ratio**2 * at.direction_length, at.ratio * at.overlap
        image = matvec(direction)
        curvature = direction @ image
        inside = (curvature > flat * length) & (curvature < jnp.inf)
        step = at.error / jnp.fmax(jnp.abs(curvature), flat * length)
        if radius is not None:
            room = jnp.where(inside, radius.convex, radius.indefinite) ** 2 - at.solution_length
            behind = overlap / length
            edge = jnp.sqrt(behind**2 + jnp.maximum(room, 0) / length) - behind
            inside &= step < edge
            step = jnp.where(inside, step, edge)
        residual = at.residual - step * image
        error = residual @ precondition(residual)
        return Iterates(
            solution=at.solution + step * direction,
            residual=residual,
            direction=direction,
            error=error,
            first_error=at.first_error,
            decrease=at.decrease + step * at.error / 2,
            curvature=curvature,
            stopped=~inside,
            products=at.products + 1,
            ratio=error / at.error,
            solution_length=at.solution_length + step * (2 * overlap + step * length),
            overlap=overlap + step * length,
            direction_length=length,
        )

    size = target @ precondition(target)
    zeros, zero, no, none = (
        target.zeros_like(),
        jnp.zeros_like(size),
        jnp.array(False),
        jnp.int32(0),
    )
    first = Iterates(zeros, target, zeros, size, size, zero, zero, no, none, *[zero] * 4)
    return control.while_loop(lambda at: ~at.stopped & ~is_done(at), extend, first)
