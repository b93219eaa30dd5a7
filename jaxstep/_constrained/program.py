"""A nonlinear program, with the Lagrangian `L = f - y . c`, as a function of one flat array."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._core.abilities import has_usable_jacobian, is_plain, modes_of
from jaxstep._core.constrained import ConstrainedResult, PerConstraint
from jaxstep._core.result import History
from jaxstep._core.vector import Vector, contract, ravel, scattered, unravel
from jaxstep._equations.jacobians import MOST_DENSE, Dense, Sparse
from jaxstep._equations.system import System, largest
from jaxstep._linalg import indefinite, sparse
from jaxstep._problem.residuals import Output, columns_of


class Units(NamedTuple):
    """The size of each variable, and the factor on `f` and on each constraint."""

    x: Array
    factors: Array


class Expansion(NamedTuple):
    """The program to second order at a point, in its `Units`.

    Attributes:
        numbers: `f`, and then the constraints.
        grad: That of `f`.
        slope: That of the Lagrangian.
        matrix: The Lagrangian's Hessian `W`, above the constraints' Jacobian `J`.
    """

    numbers: Array
    output: Output
    grad: Array
    slope: Array
    matrix: Any


class Estimate(NamedTuple):
    """A point to return, in the caller's units."""

    x: Array
    value: Array
    grad: Array
    output: Output
    multipliers: Array
    active: Array
    stationarity: Array
    excess: Array  # The largest violation, beyond rounding.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program(System):
    """Its residuals are the equalities and the inequalities, and its `pattern` is the `matrix`'s.

    Attributes:
        lower: For each variable. Both bounds of a frozen one are 0.
        upper: Likewise.
        is_warm: Whether the start is known to be better than where a cold one would lead.
        is_exact: Whether the Hessian is JAX's, and not by differences.
    """

    lower: Array
    upper: Array
    is_warm: Array
    is_exact: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, system: System, x: Array) -> "Program":
        lower, upper = system.box(x)
        program = cls(
            **vars(system),
            lower=lower,
            upper=upper,
            is_warm=jnp.array(False),
            is_exact=True,
        )
        if system.pattern is None and (size := x.size + program.is_inequality.size) > MOST_DENSE:
            raise ValueError(
                f"{size:,} variables and constraints need sparse derivatives, but none are found "
                "with a `gradient` function, with complex variables or inside `shard_map`."
            )
        if is_plain(system.problem.jaxpr):
            return program
        if not (modes := modes_of(lambda x: program.numbers(x)[0], x)):
            raise TypeError("JAX cannot differentiate `f` and the constraints in any one mode.")
        is_exact = "reverse" in modes and has_usable_jacobian(
            jax.grad(lambda x: program.numbers(x)[0].sum()), x
        )
        mode = "reverse" if "reverse" in modes else "forward"
        pattern = system.pattern if is_exact else None
        return dataclasses.replace(program, mode=mode, is_exact=is_exact, pattern=pattern)

    def numbers(self, x: Array) -> tuple[Array, Output]:
        value, output = self.outputs(x)
        return ravel((value, output.residuals)).astype(x.dtype), output

    @property
    def constraints(self) -> PerConstraint:
        """Their types."""
        types = (variable.aval for variable in self.problem.jaxpr.outvars)
        return self.problem.outputs.unflatten(types)[1].residuals

    @property
    def is_inequality(self) -> Array:
        counts = [sum(leaf.size for leaf in jax.tree.leaves(part)) for part in self.constraints]
        return jnp.arange(sum(counts), dtype=jnp.int32) >= counts[0]

    def violations(self, constraints: Array) -> Array:
        return jnp.where(self.is_inequality & (constraints > 0), 0, jnp.abs(constraints))

    def slope(self, x: Array, weights: Array) -> tuple[Array, Array]:
        """The gradient of `weights . numbers`, and the numbers."""
        if self.mode == "forward":
            numbers, columns, _ = columns_of(self.numbers, x, "forward")
            return contract(columns, weights, 1), numbers
        numbers, backward, _ = jax.vjp(self.numbers, x, has_aux=True)
        return backward(weights)[0], numbers

    def patterned(self, x: Array) -> Array:
        count = 1 + self.is_inequality.size
        slope, numbers = self.slope(x, scattered(Vector((jnp.ones(count, x.dtype),)), 0).blocks[0])
        return jnp.concatenate([slope, numbers[1:]])

    def expand(self, x: Array, units: Units, weights: Array, held: Array) -> Expansion:
        """`weights` are the factor on `f`, and `-y`. What is `held` has no entry in the matrix."""
        weights, zeros = weights * units.factors, jnp.zeros_like(x)
        only_f = jnp.where(jnp.arange(weights.size) == 0, units.factors, 0)

        def conditions(move: Array) -> tuple[Array, Any]:
            numbers, backward, output = jax.vjp(self.numbers, x + units.x * move, has_aux=True)
            slope, numbers = units.x * backward(weights)[0], units.factors * numbers
            known = numbers, output, units.x * backward(only_f)[0], slope
            return jnp.concatenate([slope, numbers[1:]]), known

        is_out = jnp.pad(held, (0, weights.size - 1))
        if (pattern := self.pattern) is not None:
            _, values, known = pattern.linearise(conditions, zeros)
            values = jnp.where(is_out[pattern.rows] | held[pattern.columns], 0, values)
            return Expansion._make((*known, Sparse(values)))
        if self.is_exact:
            _, columns, known = columns_of(conditions, zeros, "forward")
        else:
            columns, known = self._by_differences(x, units, weights)
        return Expansion._make(
            (*known, Dense(jnp.where(held[:, None] | is_out[None, :], 0, columns)))
        )

    def _by_differences(self, x: Array, units: Units, weights: Array) -> tuple[Array, Any]:
        numbers, first, output = columns_of(self.numbers, x, self.mode or "reverse")
        slope = contract(first, weights, 1)
        moves = self.eps**0.5 * (jnp.abs(x) + units.x)
        ends = jnp.clip(x + jnp.where(self.upper - x < x - self.lower, -moves, moves), *self.bounds)

        def column(k: Array) -> Array:
            change = self.slope(x.at[k].set(ends[k]), weights)[0] - slope
            return jnp.where(ends[k] == x[k], 0, change * units.x * (units.x[k] / (ends[k] - x[k])))

        hessian = jax.lax.map(column, jnp.arange(x.size))
        first = first * units.x[:, None] * units.factors[None, :]
        columns = jnp.concatenate([(hessian + hessian.T) / 2, first[:, 1:]], axis=1)
        return columns, (numbers * units.factors, output, first[:, 0], units.x * slope)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    def solve(
        self, matrix: Any, scales: Array, diagonal: Array, targets: Array
    ) -> tuple[Array, Array]:
        """With `S [W J'; J 0] S + diagonal`. Also whether `W` is then convex where `J d = 0`."""
        size, targets = self.lower.size, targets * scales[None, :]
        if self.pattern is not None:
            values = self.pattern.scaled(matrix.values, scales, scales[:size])
            found, negative = sparse.saddle_point(self.pattern, values, diagonal, targets)
        else:
            top = matrix.columns * scales[:size, None] * scales[None, :]
            bottom = jnp.pad(top[:, size:].T, ((0, 0), (0, len(scales) - size)))
            whole = jnp.concatenate([top, bottom]) + jnp.diag(diagonal)
            found, negative = indefinite.solve(whole, targets)
        is_convex = (negative == len(scales) - size) & jnp.all(jnp.isfinite(found))
        return found * scales[None, :], is_convex

    def per_constraint(self, flat: Array, dtype: Any = None) -> PerConstraint:
        leaves, structure = jax.tree.flatten(self.constraints)
        like = [jax.ShapeDtypeStruct(leaf.shape, dtype or leaf.dtype) for leaf in leaves]
        return jax.tree.unflatten(structure, unravel(flat, like) if like else [])

    def row(self, state: Any) -> History:
        at = state.current
        return History(
            at.value, at.stationarity, state.outcome.step, state.outcome.evaluations, at.x
        )

    def report(self, state: Any) -> ConstrainedResult:
        outcome, best = state.outcome, state.best
        x, (value, output) = self.as_returned(best.x, (best.value, best.output))
        best = best._replace(x=x, value=value, output=output)
        constraints = ravel((best.value, best.output.residuals))[1:].astype(best.x.dtype)
        on_bound = ((best.x <= self.lower) | (best.x >= self.upper)) & (self.free(best.x) != 0)
        return ConstrainedResult(
            x=self.leaves(best.x),
            value=best.value,
            grad=[leaf.conj() for leaf in self.leaves(best.grad)],
            aux=(best.output.aux, state.units),
            status=outcome.status,
            iterations=jnp.maximum(outcome.iterations, 0),
            evaluations=outcome.evaluations,
            gradient_evaluations=outcome.evaluations,
            history=None,
            tolerance=self.limits.gtol,
            grad_norm=best.stationarity,
            active_bounds=jnp.sum(on_bound, dtype=np.int32) if self.is_bounded else None,
            violation=largest(jnp.pad(self.violations(constraints), (0, 1))),
            constraints=best.output.residuals,
            multipliers=self.per_constraint(best.multipliers),
            active=self.per_constraint(best.active, bool),
        )
