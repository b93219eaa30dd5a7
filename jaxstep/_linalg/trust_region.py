"""Rough minimisers of a quadratic model within a ball, whatever the signs of its curvatures."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import Matvec, Vector
from jaxstep._linalg.factors import factorise

# A step may be this many times the radius, since a search tests it anyway.
_SLACK = 1.5
# Two or three are usual. The last one gives a descent direction even if it is not definite.
_MOST_FACTORISATIONS = 12


class Ball(NamedTuple):
    """How long a step may be: `bold` while the model is convex, and `wary` once it is not."""

    bold: Array
    wary: Array


class _Shifted(NamedTuple):
    step: Array
    shift: Array  # The next to try.
    radius: Array
    done: Array
    steps: Array


def by_shifts(matrix: Array, target: Array, ball: Ball) -> tuple[Array, Array]:
    """Adds to the diagonal until the matrix is definite and the solution short enough.

    The diagonal must be of size 1 or less. Returns the solution and its length.
    """
    eps = float(jnp.finfo(matrix.dtype).eps)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)

    def attempt(at: _Shifted) -> _Shifted:
        factors = factorise((matrix + at.shift * identity) / (1 + at.shift), eps)
        step = factors.solve(target) / (1 + at.shift)
        length = jnp.sqrt(jnp.sum(step * step))
        # The reciprocal of the length is nearly linear in the shift, which suits Newton's method.
        unit = step / length
        softness = jnp.sum(unit * factors.solve(unit)) / (1 + at.shift)
        shorter = at.shift + (length / at.radius - 1) / softness
        # The least eigenvalue is no higher than the curvature along any one direction.
        squares = jnp.sum(factors.directions**2, axis=1)
        deficit = jnp.max((factors.flat - factors.curvatures) / squares) * (1 + at.shift)
        convex = factors.definite
        return _Shifted(
            step,
            jnp.where(convex, shorter, 2 * (at.shift + deficit)),
            jnp.where(convex, at.radius, ball.wary),
            convex & ~(length > _SLACK * at.radius),
            at.steps + 1,
        )

    first = _Shifted(target, jnp.zeros_like(ball.bold), ball.bold, jnp.array(False), jnp.int32(0))
    last = control.while_loop(
        lambda at: ~at.done & (at.steps < _MOST_FACTORISATIONS), attempt, first
    )
    return last.step, jnp.sqrt(jnp.sum(last.step**2))


class _Path(NamedTuple):
    """The scalars are products in the preconditioner's metric, which recurrences give."""

    step: Vector
    residual: Vector
    direction: Vector
    error: Array
    step_squared: Array
    overlap: Array
    direction_squared: Array
    inside: Array
    steps: Array


def by_conjugate_gradients(
    matvec: Matvec, target: Vector, precondition: Matvec, ball: Ball, accuracy: Array, limit: int
) -> tuple[Vector, Array]:
    """Steihaug's method: stops at the ball's edge, and goes there if the model bends down.

    Returns the solution, and its length in the metric of the preconditioner.
    """
    downhill = precondition(target)
    size = target @ downhill

    def unfinished(at: _Path) -> Array:
        return at.inside & (at.error > accuracy**2 * size) & (at.steps < limit)

    def extend(at: _Path) -> _Path:
        image = matvec(at.direction)
        curvature = at.direction @ image
        convex = (curvature > 0) & (curvature < jnp.inf)
        room = jnp.maximum(jnp.where(convex, ball.bold, ball.wary) ** 2 - at.step_squared, 0)
        behind = at.overlap / at.direction_squared
        edge = jnp.sqrt(behind**2 + room / at.direction_squared) - behind
        inside = convex & (at.error < edge * curvature)
        share = jnp.where(inside, at.error / curvature, edge)
        residual = at.residual - share * image
        following = precondition(residual)
        error = residual @ following
        ratio, overlap = error / at.error, at.overlap + share * at.direction_squared
        return _Path(
            at.step + share * at.direction,
            residual,
            following + ratio * at.direction,
            error,
            at.step_squared + share * (at.overlap + overlap),
            ratio * overlap,
            error + ratio**2 * at.direction_squared,
            inside,
            at.steps + 1,
        )

    zeros, zero = target.zeros_like(), jnp.zeros_like(size)
    first = _Path(zeros, target, downhill, size, zero, zero, size, jnp.array(True), jnp.int32(0))
    last = control.while_loop(unfinished, extend, first)
    return last.step, jnp.sqrt(last.step_squared)
