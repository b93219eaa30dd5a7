"""Linear least squares with damping, by orthogonalisation: the Jacobian is never squared.

The problem is to minimise `|residuals + step @ columns|^2 + damping |step|^2`. Where columns are
dependent and there is no damping, the answer is the shortest such step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._base.vector import contract, weighted_rows

# Up to this many variables and entries, our own sweep costs less than calls to LAPACK.
_SWEPT_VARIABLES, _SWEPT_ENTRIES = 8, 2**14
# What is left of a column that depends on the others is within this many roundings of it.
_DEPENDENT_ROUNDINGS = 4


class Solution(NamedTuple):
    """A step, and the factors of the damped Gauss-Newton matrix.

    Attributes:
        step: The minimiser.
        directions: In each row, one that is conjugate to the others.
        inverses: The reciprocal of the curvature along each, or 0 if there is none.
    """

    step: Array
    directions: Array
    inverses: Array

    @classmethod
    def blank(cls, columns: Array) -> "Solution":
        zeros = jnp.zeros(len(columns), columns.dtype)
        return cls(zeros, jnp.zeros(2 * zeros.shape, zeros.dtype), zeros)

    def inverse_times(self, vector: Array) -> Array:
        along = jnp.sum(self.directions * vector[None, :], axis=1)
        return weighted_rows(self.directions, along * self.inverses)


def row_sums(matrix: Array) -> Array:
    # On a CPU a product with a vector uses the vector registers, and a sum does not.
    return contract(matrix, jnp.ones_like(matrix[0]), 1)


def _flat(dtype: jnp.dtype) -> float:
    return _DEPENDENT_ROUNDINGS * float(jnp.finfo(dtype).eps)


def _sweep(columns: Array, residuals: Array, damping: Array) -> Solution:
    """Modified Gram-Schmidt on the columns and then the residuals, which is backward stable.

    Each row's `steps` say which multiples of the columns have gone into it, so that they are also
    its part in the damping, and no triangular solve is left to do.
    """
    squares = row_sums(columns * columns)
    rows = jnp.concatenate([columns, residuals[None, :]])
    steps = jnp.eye(len(rows), len(columns), dtype=rows.dtype)
    directions, inverses = [], []
    while len(rows) > 1:
        row, step = rows[0], steps[0]
        by_rows, by_steps = contract(rows, row, 1), jnp.sum(steps * step[None, :], axis=1)
        # A row that is only rounding counts as 0, and then any damping gives the same shares.
        firm = by_rows[0] > _flat(row.dtype) ** 2 * jnp.sum(squares * step * step)
        products = jnp.where(firm, by_rows + damping * by_steps, by_steps)
        shares = (products[1:] / products[0])[:, None]
        rows = rows[1:] - jnp.where(firm, shares, 0) * row[None, :]
        steps = steps[1:] - shares * step[None, :]
        directions.append(step)
        inverses.append(jnp.where(firm, 1 / products[0], 0))
    return Solution(steps[0], jnp.stack(directions), jnp.stack(inverses))


def damped_solver(columns: Array, residuals: Array) -> Callable[[Array], Solution]:
    """The solution as a function of the damping."""
    count = len(columns)
    if count > _SWEPT_VARIABLES or columns.size > _SWEPT_ENTRIES:
        triangle = jnp.linalg.qr(jnp.concatenate([columns, residuals[None, :]]).T, mode="r")
        columns, residuals = triangle[:count, :-1].T, triangle[:count, -1]
    if count <= _SWEPT_VARIABLES:
        return lambda damping: _sweep(columns, residuals, damping)

    # A wide matrix is padded, so that there is a direction for each variable.
    padding = (0, count - len(residuals))
    columns, residuals = jnp.pad(columns, ((0, 0), padding)), jnp.pad(residuals, padding)
    # LAPACK may not return from a matrix that is not finite.
    left, values, directions = jnp.linalg.svd(jnp.nan_to_num(columns.T), full_matrices=False)
    along, firm = contract(residuals, left, 1), values > _flat(values.dtype) * values[0]

    def solve(damping: Array) -> Solution:
        inverses = jnp.where(firm, 1 / (values * values + damping), 0)
        return Solution(-contract(along * values * inverses, directions, 1), directions, inverses)

    return solve
