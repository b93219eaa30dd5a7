"""Linear least squares with damping, by orthogonalisation: the Jacobian is never squared.

The problem is to minimise `|residuals + step @ columns|^2 + damping |step|^2`. Where columns are
dependent and there is no damping, the answer is the shortest such step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import contract, row_of, weighted_rows

# Up to this many variables and entries, our own sweep costs less than calls to LAPACK.
_SWEPT_VARIABLES, _SWEPT_ENTRIES = 16, 2**14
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


def _flat(dtype: jnp.dtype) -> float:
    return _DEPENDENT_ROUNDINGS * float(jnp.finfo(dtype).eps)


def _sweep(columns: Array, residuals: Array, damping: Array) -> Solution:
    """Modified Gram-Schmidt on the columns and then the residuals, which is backward stable.

    Each row's `steps` say which multiples of the columns have gone into it, so that they are also
    its part in the damping, and no triangular solve is left to do.
    """
    squares = jnp.sum(columns * columns, axis=1)
    count = len(columns)

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, steps, inverses = carry
        row, step = row_of(rows, k), row_of(steps, k)
        by_rows, by_steps = contract(rows, row, 1), contract(steps, step, 1)
        # A row that is only rounding counts as 0, and then any damping gives the same shares.
        firm = row_of(by_rows, k) > _flat(row.dtype) ** 2 * jnp.sum(squares * step * step)
        products = jnp.where(firm, by_rows + damping * by_steps, by_steps)
        pivot = row_of(products, k)
        shares = jnp.where(jnp.arange(count + 1) > k, products / pivot, 0)[:, None]
        return (
            rows - jnp.where(firm, shares, 0) * row[None, :],
            steps - shares * step[None, :],
            jnp.where((jnp.arange(count) == k) & firm, 1 / pivot, inverses),
        )

    rows = jnp.concatenate([columns, residuals[None, :]])
    first = rows, jnp.eye(count + 1, count, dtype=rows.dtype), jnp.zeros(count, rows.dtype)
    _, steps, inverses = control.fori_loop(0, count, eliminate, first)
    return Solution(steps[-1], steps[:-1], inverses)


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
