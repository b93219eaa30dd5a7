"""Quadratic models `g.p + p.A p / 2` whose operator `A` is held whole.

`trust_region` and `box_qp` minimise any of them. One known only by its products is a `Matvec`, and
goes to `conjugate_gradients`.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import contract, row_of, weighted_rows
from jaxstep._native.factorisations import svd_in_any_basis

from .factors import FLAT_ROUNDINGS, Factors, factorise

# Up to this many variables and entries, our own sweep costs less than calls to LAPACK.
_SWEPT_VARIABLES, _SWEPT_ENTRIES = 16, 2**14
# What is left of a column that depends on the others is within this many roundings of it.
_DEPENDENT_ROUNDINGS = 4


class Solution(NamedTuple):
    """The step `-(A + shift I)^-1 g`, and the factors of that matrix."""

    step: Array
    factors: Factors

    @classmethod
    def blank(cls, like: Array) -> "Solution":
        return cls(jnp.zeros_like(like), Factors.blank(like))


class Quadratic(Protocol):
    def change(self, step: Array) -> Array:
        """The model's value after a step."""

    def gradient(self, step: Array) -> Array:
        """Its gradient there."""

    def holding(self, held: Array, step: Array) -> Self:
        """The model of the other variables, when those that are `held` have taken the step."""

    def solver(self) -> Callable[[Array], Solution]:
        """The solution as a function of the shift."""


class Symmetric(NamedTuple):
    """Any symmetric matrix whose diagonal is of size 1 or less."""

    matrix: Array
    grad: Array

    def change(self, step: Array) -> Array:
        return jnp.sum(step * (self.grad + self.gradient(step))) / 2

    def gradient(self, step: Array) -> Array:
        return self.grad + weighted_rows(self.matrix, step)

    def holding(self, held: Array, step: Array) -> "Symmetric":
        identity = jnp.eye(len(held), dtype=self.grad.dtype)
        matrix = jnp.where(held[:, None] | held[None, :], identity, self.matrix)
        grad = jnp.where(held, 0, self.gradient(jnp.where(held, step, 0)))
        return Symmetric(matrix, grad)

    def solve(self, eps: float) -> Solution:
        """For entries that are accurate to `eps`."""
        factors = factorise(self.matrix, FLAT_ROUNDINGS * eps)
        return Solution(-factors.solve(self.grad), factors)

    def solver(self) -> Callable[[Array], Solution]:
        def solve(shift: Array) -> Solution:
            size, identity = 1 + shift, jnp.eye(len(self.grad), dtype=self.grad.dtype)
            shifted = self._replace(matrix=(self.matrix + shift * identity) / size)
            step, factors = shifted.solve(float(jnp.finfo(shift.dtype).eps))
            directions, inverses, curvatures, errors = factors
            factors = Factors(directions, inverses / size, curvatures * size, errors * size)
            return Solution(step / size, factors)

        return solve


class Gram(NamedTuple):
    """`|residuals + p @ columns|^2 / 2`, solved by orthogonalisation: `J' J` is never formed.

    Where columns are dependent and there is no shift, the step is the shortest minimiser.
    """

    columns: Array
    residuals: Array

    def change(self, step: Array) -> Array:
        image = weighted_rows(self.columns, step)
        return jnp.sum(image * (self.residuals + image / 2))

    def gradient(self, step: Array) -> Array:
        return contract(self.columns, self.residuals + weighted_rows(self.columns, step), 1)

    def holding(self, held: Array, step: Array) -> "Gram":
        residuals = self.residuals + weighted_rows(self.columns, jnp.where(held, step, 0))
        return Gram(jnp.where(held[:, None], 0, self.columns), residuals)

    def solver(self) -> Callable[[Array], Solution]:
        (columns, residuals), count = self, len(self.columns)
        if count > _SWEPT_VARIABLES or columns.size > _SWEPT_ENTRIES:
            triangle = jnp.linalg.qr(jnp.concatenate([columns, residuals[None, :]]).T, mode="r")
            columns, residuals = triangle[:count, :-1].T, triangle[:count, -1]
        if count <= _SWEPT_VARIABLES:
            return lambda shift: _gram_schmidt(columns, residuals, shift)

        # A wide matrix is padded, so that there is a direction for each variable.
        padding = (0, count - len(residuals))
        columns, residuals = jnp.pad(columns, ((0, 0), padding)), jnp.pad(residuals, padding)
        # LAPACK may not return from a matrix that is not finite.
        left, values, directions = svd_in_any_basis(jnp.nan_to_num(columns.T))
        along, independent = contract(residuals, left, 1), values > _least(values) * values[0]

        def solve(shift: Array) -> Solution:
            inverses = jnp.where(independent, 1 / (values * values + shift), 0)
            step = -contract(along * values * inverses, directions, 1)
            return Solution(step, Factors.definite(directions, inverses))

        return solve


def _least(like: Array) -> float:
    return _DEPENDENT_ROUNDINGS * float(jnp.finfo(like.dtype).eps)


def _gram_schmidt(columns: Array, residuals: Array, shift: Array) -> Solution:
    """Modified Gram-Schmidt on the columns and then the residuals, which is backward stable.

    Each row's `steps` say which multiples of the columns have gone into it, so that they are also
    its part in the shift, and no triangular solve is left to do.
    """
    squares = jnp.sum(columns * columns, axis=1)
    count = len(columns)

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, steps, inverses = carry
        row, step = row_of(rows, k), row_of(steps, k)
        by_rows, by_steps = contract(rows, row, 1), contract(steps, step, 1)
        # A row that is only rounding counts as 0, and then any shift gives the same shares.
        independent = row_of(by_rows, k) > _least(row) ** 2 * jnp.sum(squares * step * step)
        products = jnp.where(independent, by_rows + shift * by_steps, by_steps)
        pivot = row_of(products, k)
        shares = jnp.where(jnp.arange(count + 1) > k, products / pivot, 0)[:, None]
        return (
            rows - jnp.where(independent, shares, 0) * row[None, :],
            steps - shares * step[None, :],
            jnp.where((jnp.arange(count) == k) & independent, 1 / pivot, inverses),
        )

    rows = jnp.concatenate([columns, residuals[None, :]])
    first = rows, jnp.eye(count + 1, count, dtype=rows.dtype), jnp.zeros(count, rows.dtype)
    _, steps, inverses = control.fori_loop(0, count, eliminate, first)
    return Solution(steps[-1], Factors.definite(steps[:-1], inverses))
