"""Solves with a symmetric matrix that may be singular or indefinite.

Neither solver calls LAPACK, so both run in the lanes of native code.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import Matvec, Vector, row_of, weighted_rows

# A curvature within this many roundings of the largest cannot be told from none.
FLAT_ROUNDINGS = 2


class Factors(NamedTuple):
    """Directions that are conjugate under a matrix, made positive definite if it was not.

    Attributes:
        directions: One in each row.
        pivots: The positive curvature along each.
        curvatures: The curvature along each under the matrix as it was given.
        flat: The size below which such a curvature is rounding.
        inverse: Of the matrix as it was made.
    """

    directions: Array
    pivots: Array
    curvatures: Array
    flat: Array
    inverse: Array

    def solve(self, target: Array) -> Array:
        along = jnp.sum(self.directions * target[None, :], axis=1)
        return weighted_rows(self.directions, along / self.pivots)

    @property
    def definite(self) -> Array:
        """Whether the matrix was positive definite, so that nothing was changed."""
        return jnp.all(self.curvatures > self.flat)


def factorise(matrix: Array, eps: float) -> Factors:
    """Gill and Murray's modified Cholesky factorisation, for a diagonal of size 1 or less."""
    index = jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(k: Array, carry: Any) -> Any:
        rest, directions, pivots, inverse = carry
        row, direction = jnp.where(index > k, row_of(rest, k), 0), row_of(directions, k)
        least = FLAT_ROUNDINGS * eps * jnp.sum(direction**2)
        # The bound by the row keeps the factors from growing, and never binds if it is definite.
        bounds = jnp.where(index == k, jnp.abs(row_of(rest, k)), row**2)
        pivot = jnp.maximum(jnp.max(bounds), least)
        shares = (row / pivot)[:, None]
        return (
            rest - shares * row[None, :],
            directions - shares * direction[None, :],
            jnp.where(index == k, pivot, pivots),
            inverse + direction[:, None] * direction[None, :] / pivot,
        )

    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    first = matrix, identity, jnp.ones(len(matrix), matrix.dtype), jnp.zeros_like(matrix)
    rest, directions, pivots, inverse = control.fori_loop(0, len(matrix), eliminate, first)
    added, squares = pivots - jnp.sum(rest * identity, axis=0), directions**2
    curvatures = pivots - jnp.sum(squares * added[None, :], axis=1)
    flat = FLAT_ROUNDINGS * eps * jnp.sum(squares, axis=1)
    return Factors(directions, pivots, curvatures, flat, inverse)


class Iterates(NamedTuple):
    """Where conjugate gradients ended.

    Attributes:
        solution: The last iterate.
        residual: The target less its image.
        direction: The last direction.
        error: The residual's squared norm, in the metric of the preconditioner.
        curvature: The curvature along it.
        bends: Whether that is flat or negative.
        steps: The products with the matrix.
    """

    solution: Vector
    residual: Vector
    direction: Vector
    error: Array
    curvature: Array
    bends: Array
    steps: Array


def conjugate_gradients(
    matvec: Matvec, target: Vector, precondition: Matvec, accuracy: Any, limit: Any, eps: float
) -> Iterates:
    """Shrinks the residual by the factor `accuracy`, in at most `limit` products.

    It ends at a direction without positive curvature, after a step that takes the curvature's
    size. So the solution always has a positive product with the target.
    """
    size = target @ precondition(target)

    def unfinished(carry: tuple[Iterates, Array, Array]) -> Array:
        at = carry[0]
        return ~at.bends & (at.error > accuracy**2 * size) & (at.steps < limit)

    def improve(carry: tuple[Iterates, Array, Array]) -> tuple[Iterates, Array, Array]:
        at, ratio, length = carry
        # In this order each vector can be overwritten in place.
        direction = precondition(at.residual) + ratio * at.direction
        length = at.error + ratio**2 * length  # Squared, in the preconditioner's metric.
        image = matvec(direction)
        curvature, flat = direction @ image, FLAT_ROUNDINGS * eps * length
        step = at.error / jnp.fmax(jnp.abs(curvature), flat)
        solution, residual = at.solution + step * direction, at.residual - step * image
        error, bends = residual @ precondition(residual), ~(curvature > flat)
        following = Iterates(solution, residual, direction, error, curvature, bends, at.steps + 1)
        return following, error / at.error, length

    zeros, zero = target.zeros_like(), jnp.zeros_like(size)
    first = Iterates(zeros, target, zeros, size, size, jnp.array(False), jnp.int32(0))
    return control.while_loop(unfinished, improve, (first, zero, zero))[0]
