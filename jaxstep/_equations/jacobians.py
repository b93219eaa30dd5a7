"""The Jacobian of a system: whole, sparse, or known only by its products.

Each is a pytree with the same few methods. `solve` takes the factors that scale the equations and
the unknowns, and minimises `|weights * (J d - target)|^2 + shift * |d / scales|^2`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import linalg

from jaxstep._core import control
from jaxstep._core.vector import Vector, contract, finite, scattered, weighted_rows
from jaxstep._linalg import sparse
from jaxstep._linalg.conjugate_gradients import conjugate_gradients
from jaxstep._linalg.operators import Gram
from jaxstep._problem.residuals import Output, columns_of

from .system import System, largest

# A dense factorisation of this order takes about a second.
MOST_DENSE = 3000
# Up to this many unknowns, orthogonalisation costs little more than elimination.
_ORTHOGONALISED = 16
# Random products that estimate the size of a row or a column.
_PROBES = 4
# An inexact Newton step shrinks the residual by this factor, in GMRES's cycles of so many products.
_FORCING, _RESTART, _MOST_CYCLES = 1e-3, 40, 25


class Dense(NamedTuple):
    columns: Array

    @classmethod
    def at(cls, system: System, x: Array) -> tuple[Array, Output, "Dense"]:
        if system.mode is not None:
            residuals, columns, output = columns_of(system, x, system.mode)
            return residuals, output, cls(finite(columns))
        residuals, output = system(x)
        moves = system.eps**0.5 * jnp.where(x == 0, 1, jnp.abs(x))
        ends = system.nearest(x + moves)
        ends = jnp.where(ends == x + moves, ends, system.nearest(x - moves))

        def by_difference(k: Array) -> Array:
            return (system(x.at[k].set(ends[k]))[0] - residuals) / (ends[k] - x[k])

        return residuals, output, cls(finite(jax.lax.map(by_difference, jnp.arange(x.size))))

    def times(self, system: System, vector: Array) -> Array:
        return weighted_rows(self.columns, vector)

    def transposed(self, system: System, vector: Array) -> Array:
        return contract(self.columns, vector, 1)

    def row_sizes(self, system: System, scales: Array) -> Array:
        """`|J| scales`."""
        return weighted_rows(jnp.abs(self.columns), scales)

    def column_sizes(self, system: System, weights: Array) -> Array:
        return contract(jnp.abs(self.columns), weights, 1)

    def solve(
        self, system: System, target: Array, weights: Array, scales: Array, shift: Array
    ) -> Array:
        columns, target = self.columns * scales[:, None] * weights[None, :], target * weights
        count, singular = len(columns), sparse.least_singular_value(target.dtype)
        if count <= _ORTHOGONALISED:
            return scales * Gram(columns, -target).solver()(shift).step

        # A singular value `s` lets `s^3 / least^2` of the target through, which this keeps below 1.
        least = float(jnp.finfo(target.dtype).eps) ** (4 / 3)

        def by_orthogonalisation() -> Array:
            damping = jnp.sqrt(shift + least) * jnp.eye(count, count + 1, dtype=target.dtype)
            rows = jnp.concatenate([jnp.concatenate([columns, target[None, :]]).T, damping])
            triangle = jnp.linalg.qr(rows, mode="r")[:count]
            step = linalg.solve_triangular(triangle[:, :-1], triangle[:, -1])
            # This takes out what the least shift has let through along a singular direction.
            return step - least * linalg.cho_solve((triangle[:, :-1], False), step)

        def by_elimination() -> tuple[Array, Array]:
            factors = linalg.lu_factor(columns.T)
            step = linalg.lu_solve(factors, target)
            # A second solve, as in inverse iteration, shows the least singular value.
            again = linalg.lu_solve(factors, step / largest(step))
            return step, largest(again) * singular < 1

        if count != len(target):
            return scales * by_orthogonalisation()
        unknown = jnp.zeros_like(target), jnp.array(False)
        step, is_regular = control.cond(shift == 0, by_elimination, lambda: unknown)
        return scales * control.cond(is_regular, lambda: step, by_orthogonalisation)


class Sparse(NamedTuple):
    values: Array

    @classmethod
    def at(cls, system: System, x: Array) -> tuple[Array, Output, "Sparse"]:
        assert system.pattern is not None
        residuals, values, output = system.pattern.linearise(system, x)
        return residuals, output, cls(finite(values))

    def times(self, system: Any, vector: Array) -> Array:
        return system.pattern.times(self.values, vector)

    def transposed(self, system: Any, vector: Array) -> Array:
        return system.pattern.transposed(self.values, vector)

    def row_sizes(self, system: Any, scales: Array) -> Array:
        return system.pattern.times(jnp.abs(self.values), scales)

    def column_sizes(self, system: Any, weights: Array) -> Array:
        return system.pattern.transposed(jnp.abs(self.values), weights)

    def solve(
        self, system: Any, target: Array, weights: Array, scales: Array, shift: Array
    ) -> Array:
        values = system.pattern.scaled(self.values, weights, scales)
        return scales * sparse.least_squares(system.pattern, values, target * weights, shift)


class MatrixFree(NamedTuple):
    x: Array

    @classmethod
    def at(cls, system: System, x: Array) -> tuple[Array, Output, "MatrixFree"]:
        return *system(x), cls(x)

    def _forward(self, system: System) -> Any:
        return jax.linearize(lambda x: system(x)[0], self.x)[1]

    def _backward(self, system: System) -> Any:
        backward = jax.vjp(lambda x: system(x)[0], self.x)[1]
        return lambda vector: backward(vector)[0]

    def times(self, system: System, vector: Array) -> Array:
        return finite(self._forward(system)(vector))

    def transposed(self, system: System, vector: Array) -> Array:
        return finite(self._backward(system)(vector))

    def row_sizes(self, system: System, scales: Array) -> Array:
        return _probed(self._forward(system), scales)

    def column_sizes(self, system: System, weights: Array) -> Array:
        return _probed(self._backward(system), weights)

    def solve(
        self, system: System, target: Array, weights: Array, scales: Array, shift: Array
    ) -> Array:
        """GMRES for Newton's step, and for any other, conjugate gradients on `J' J`."""
        forward, backward = self._forward(system), self._backward(system)
        size = largest(target * weights)

        def by_gmres() -> Array:
            def step_for(vector: Array) -> Array:
                if system.problem.preconditioner is None:
                    return vector * scales
                return system.preconditioned(self.x, vector / weights)

            found = jax.scipy.sparse.linalg.gmres(
                lambda vector: weights * forward(step_for(vector)),
                target * weights / size,
                tol=_FORCING,
                restart=_RESTART,
                maxiter=_MOST_CYCLES,
            )[0]
            return step_for(found) * size

        def by_normal_equations() -> Array:
            def matvec(vector: Vector) -> Vector:
                image = vector.map(lambda v: scales * backward(weights**2 * forward(scales * v)))
                return image + shift * vector

            found = conjugate_gradients(
                matvec,
                Vector((scales * backward(weights * (weights * target / size)),)),
                lambda vector: vector,
                lambda at: at.has_shrunk(_FORCING) | (at.products >= _RESTART * _MOST_CYCLES),
            )
            return scales * found.solution.blocks[0] * size

        if target.size != scales.size:
            return finite(by_normal_equations())
        return finite(control.cond(shift == 0, by_gmres, by_normal_equations))


def _probed(matvec: Any, scales: Array) -> Array:
    """The largest of a few products with random signs is near that with the absolute values."""

    def probe(number: Array) -> Array:
        return jnp.abs(matvec(scales * scattered(Vector((scales,)), number).blocks[0]))

    return finite(jnp.max(jax.lax.map(probe, jnp.arange(_PROBES)), axis=0))


def kind_for(system: System, x: Array) -> Any:
    if system.pattern is not None:
        return Sparse
    is_small = x.size * jax.eval_shape(system, x)[0].size <= MOST_DENSE**2
    return Dense if is_small and system.problem.preconditioner is None else MatrixFree
