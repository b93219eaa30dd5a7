"""The factorisation of a symmetric matrix that may be singular or indefinite.

It calls no LAPACK, so it runs in the lanes of native code.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import row_of, weighted_rows

from .products import diagonal_of, matmul

# A curvature within this many roundings of the largest cannot be told from none.
FLAT_ROUNDINGS = 2
# The normal equations square a Jacobian's condition number. Past this many variables they are
# seldom accurate enough for the attempt to pay.
MOST_NORMAL_VARIABLES = 16


class Factors(NamedTuple):
    """Directions that are conjugate under a matrix, made positive definite if it was not.

    Attributes:
        directions: One in each row.
        inverses: The reciprocal of the positive curvature along each, or 0 for one left out.
        curvatures: The curvature along each under the matrix as it was given.
        errors: The size below which such a curvature is rounding.
    """

    directions: Array
    inverses: Array
    curvatures: Array
    errors: Array

    @classmethod
    def definite(cls, directions: Array, inverses: Array) -> "Factors":
        return cls(directions, inverses, jnp.ones_like(inverses), jnp.zeros_like(inverses))

    @classmethod
    def blank(cls, like: Array) -> "Factors":
        return cls.definite(jnp.zeros(2 * like.shape, like.dtype), jnp.zeros_like(like))

    def slopes(self, grad: Array) -> Array:
        return jnp.sum(self.directions * grad[None, :], axis=1)

    def solve(self, target: Array) -> Array:
        return weighted_rows(self.directions, self.slopes(target) * self.inverses)

    def inverse(self) -> Array:
        return matmul(self.directions.T, self.directions * self.inverses[:, None])

    @property
    def is_definite(self) -> Array:
        """Whether the matrix was positive definite, so that nothing was changed."""
        return jnp.all(self.curvatures > self.errors)


@jax.jit
def factorise(matrix: Array, errors: Array | float) -> Factors:
    """Gill and Murray's modified Cholesky factorisation, for a diagonal of size 1 or less.

    The curvature along `d` is taken to be uncertain by `sum(errors * d**2)`.
    """
    index = jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(k: Array, carry: Any) -> Any:
        rest, directions, pivots = carry
        row, direction = jnp.where(index > k, row_of(rest, k), 0), row_of(directions, k)
        # The bound by the row keeps the factors from growing, and never binds if it is definite.
        bounds = jnp.where(index == k, jnp.abs(row_of(rest, k)), row**2)
        pivot = jnp.maximum(jnp.max(bounds), jnp.sum(errors * direction**2))
        shares = (row * (1 / pivot))[:, None]
        return (
            rest - shares * row[None, :],
            directions - shares * direction[None, :],
            jnp.where(index == k, pivot, pivots),
        )

    first = matrix, jnp.eye(len(matrix), dtype=matrix.dtype), jnp.ones(len(matrix), matrix.dtype)
    rest, directions, pivots = control.fori_loop(0, len(matrix), eliminate, first)
    added, squares = pivots - diagonal_of(rest), directions**2
    curvatures = pivots - jnp.sum(squares * added[None, :], axis=1)
    weights = jnp.broadcast_to(errors, pivots.shape)
    return Factors(directions, 1 / pivots, curvatures, jnp.sum(squares * weights[None, :], axis=1))


def orthogonalise(columns: Array, error: float) -> Factors:
    """The same for `J' J`, from a row for each column of `J`, by modified Gram-Schmidt.

    It does not square the rounding, so `error` may be as small as `eps^2`.
    """
    index = jnp.arange(len(columns), dtype=jnp.int32)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, directions = carry
        column, direction = row_of(rest, k), row_of(directions, k)
        pivot = jnp.sum(column**2)
        counts = (index > k) & (pivot > error * jnp.sum(direction**2))
        shares = jnp.where(counts, jnp.sum(rest * column[None, :], axis=1) / pivot, 0)[:, None]
        return rest - shares * column[None, :], directions - shares * direction[None, :]

    first = columns, jnp.eye(len(columns), dtype=columns.dtype)
    rest, directions = control.fori_loop(0, len(columns), eliminate, first)
    curvatures, errors = jnp.sum(rest**2, axis=1), error * jnp.sum(directions**2, axis=1)
    return Factors(directions, 1 / jnp.maximum(curvatures, errors), curvatures, errors)


def column_norms(gram: Array) -> Array:
    """Those of a Jacobian, from `J' J`. They are NaN where a square is out of range."""
    squares, info = diagonal_of(gram), jnp.finfo(gram.dtype)
    in_range = (squares > info.tiny / info.eps) & (squares < jnp.inf)
    return jnp.where(in_range, jnp.sqrt(squares), jnp.nan)


def factorise_normal(gram: Array) -> tuple[Factors, Array]:
    """The factors of a scaled `J' J`, and whether its inverse keeps half of the digits."""
    eps = float(jnp.finfo(gram.dtype).eps)
    directions, inverses, _, _ = factorise(gram, eps)
    # The trace of the inverse is about the condition number.
    trace = jnp.sum(inverses[:, None] * directions**2)
    return Factors.definite(directions, inverses), trace < eps**-0.5
