"""For each kind of problem, a function whose local minima within the bounds are its solutions."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import precision
from jaxstep._core.vector import Vector, contract, finite, gram, ravel, reciprocal, scattered
from jaxstep._linalg.products import whole_matrix
from jaxstep._problem.evaluator import Evaluator
from jaxstep._problem.residuals import Output, columns_of

# The penalty's curvature over the Lagrangian's. It makes a constrained minimum a free one, and
# leaves float64 twelve digits for the curvatures along the constraints.
_PENALTY = 1e4
# Without a model, derivatives are sampled over so many moves. One alone may by chance leave a
# number as it is.
MOVES = 2


class Expansion(NamedTuple):
    """The merit at a point, and its derivatives in `x / sizes`.

    If the Hessian is Gauss and Newton's, it is the `gram` of the `columns`.
    """

    value: Array
    grad: Array
    hessian: Array
    columns: Array | None = None

    @classmethod
    def gauss_newton(cls, value: Array, residuals: Array, columns: Array) -> "Expansion":
        return cls(value, contract(columns, residuals, 1), gram(columns), columns)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """`f` itself, for a minimum or a fit."""

    evaluator: Evaluator

    # Whether a solution is a point at which the merit is 0.
    is_root = False

    @property
    def binding(self) -> Array:
        """Which constraints have a multiplier."""
        return jnp.zeros(0, bool)

    @property
    def can_expand(self) -> bool:
        """Not for many variables that a projection ties."""
        return self.evaluator.is_small or not self.evaluator.is_projected

    @property
    def cancelled(self) -> Array | float:
        """The size of the terms that are known to cancel in the merit."""
        return 0.0

    @property
    def has_model(self) -> bool:
        return self.evaluator.is_small and self.can_expand

    @property
    def has_true_model(self) -> bool:
        """Whether nothing but rounding parts the merit from its expansion."""
        return self.has_model and not (self.evaluator.is_opaque or self.evaluator.is_projected)

    def widened(self, x64: bool) -> Self:
        return dataclasses.replace(precision.widen(self), evaluator=self.evaluator.widened(x64))

    def is_missed(self, margins: Array) -> Array:
        """Whether a constraint is missed by more than any noise explains."""
        return jnp.array(False)

    def slack_penalty(self, margins: Array) -> Array | float:
        """The part of the merit that is for missing constraints with no multiplier."""
        return 0.0

    def sensitivity(self, rows: Array) -> Array | float:
        """What the constraints' rounding is worth to `f`, from them at a point and round it."""
        return 0.0

    def calibrated(self, x: Array, sizes: Array) -> Self:
        """With any weights that it needs and still lacks, measured at `x`."""
        return self

    def numbers(self, x: Array) -> tuple[Array, Array]:
        """The value, and the residuals or the constraints."""
        value, output = self.evaluator.outputs(x)
        residuals = output.residuals if isinstance(output, Output) else None
        return value, ravel((x[:1], residuals))[1:].astype(x.dtype)

    def residuals(self, x: Array) -> Array:
        return self.numbers(x)[1]

    def of(self, value: Array, residuals: Array) -> tuple[Array, Array]:
        """The merit, and for each constraint a margin that is negative where it is missed."""
        return value, residuals[:0]

    def defects(self, values: Array, rows: Array) -> tuple[Array, Array]:
        """At several points: the numbers that decide, and how far each is from being acceptable."""
        rises = values - values[0] - self.evaluator.eps**0.5 * jnp.abs(values)
        return values[:, None], rises[:, None]

    def __call__(self, x: Array) -> tuple[Array, Array]:
        return self.of(*self.numbers(x))

    def gradient(self, x: Array) -> Array:
        return self.evaluator.on_vectors(self.evaluator.problem.gradient, x)

    def _terms_by_differences(self, x: Array, sizes: Array) -> tuple[Array, Array]:
        """About `|J| sizes` for the value, and `|F| + |J| sizes` for each other number."""
        share = self.evaluator.eps**0.5
        moves = (share * sizes * scattered(Vector((x,)), k).blocks[0] for k in range(MOVES))
        points = jnp.stack([x, *(self.evaluator.nearest(x + move) for move in moves)])
        values, rows = jax.lax.map(self.numbers, points)
        own, others = (
            jnp.sum(finite(jnp.abs(each[1:] - each[:1])), axis=0) / share for each in (values, rows)
        )
        return own, others + jnp.abs(rows[0])

    def expand(self, x: Array, sizes: Array) -> Expansion:
        evaluator, problem = self.evaluator, self.evaluator.problem

        def slopes(at: Vector) -> tuple[Vector, Array]:
            point = problem.differentiate(at)
            return point.grad, point.value

        at = problem.layout.pack(evaluator.leaves(x))
        if problem.has_hessian:
            grad, hessian, value = jax.linearize(slopes, at, has_aux=True)
        else:
            point = problem.differentiate(at)
            grad, hessian, value = point.grad, problem.hessian_at(point), point.value
        rows = whole_matrix(
            jax.tree_util.Partial(_flat_product, evaluator, hessian),
            Vector((x,)),
            jnp.diag(sizes),
        )
        return Expansion(
            value, evaluator.on_vectors(lambda _: grad, x) * sizes, rows * sizes[None, :]
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SumOfSquares(Objective):
    """The value of a fit. JAX takes its Jacobian in this `mode`."""

    mode: str = dataclasses.field(metadata={"static": True})

    def linearise(self, x: Array, sizes: Array) -> tuple[Array, Array, Array]:
        """The value, the residuals, and a row of their derivatives for each of `x / sizes`."""

        def weighted(x: Array) -> tuple[Array, Array]:
            value, output = self.evaluator.outputs(x)
            weights = 1 if output.weights is None else jax.lax.stop_gradient(output.weights)
            return (ravel(output.residuals) * weights).astype(x.dtype), value

        residuals, columns, value = columns_of(weighted, x, self.mode)
        return value, residuals, finite(columns * sizes[:, None])

    def expand(self, x: Array, sizes: Array) -> Expansion:
        """In float32 only the Jacobian has the digits to tell a weak direction from a flat one."""
        if x.dtype == jnp.float64 and not self.evaluator.is_opaque:
            return super().expand(x, sizes)
        return Expansion.gauss_newton(*self.linearise(x, sizes))


def _flat_product(evaluator: Evaluator, matvec: Any, vector: Vector) -> Vector:
    return vector.map(lambda flat: evaluator.on_vectors(matvec, flat))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SquaredResiduals(SumOfSquares):
    """`|w F|^2 / 2` for a root. The weights bring each equation's terms to 1."""

    weights: Array | None = None

    is_root = True

    @property
    def can_expand(self) -> bool:
        problem = self.evaluator.problem
        can_survey = self.evaluator.is_small or "reverse" in problem.modes
        return super().can_expand and problem.has_hessian and can_survey

    def gradient(self, x: Array) -> Array:
        return jax.grad(lambda x: self(x)[0])(x)

    def defects(self, values: Array, rows: Array) -> tuple[Array, Array]:
        return rows, jnp.abs(rows)

    def calibrated(self, x: Array, sizes: Array) -> Self:
        if self.weights is not None:
            return self
        if self.has_true_model:
            _, residuals, columns = self.linearise(x, sizes)
            terms = jnp.abs(residuals) + jnp.sum(jnp.abs(columns), axis=0)
        else:
            terms = self._terms_by_differences(x, sizes)[1]
        return dataclasses.replace(self, weights=reciprocal(terms, 1))

    def of(self, value: Array, residuals: Array) -> tuple[Array, Array]:
        assert self.weights is not None
        weighted = residuals.astype(self.weights.dtype) * self.weights
        return jnp.sum(weighted**2) / 2, residuals[:0]

    def expand(self, x: Array, sizes: Array) -> Expansion:
        assert self.weights is not None
        _, residuals, columns = self.linearise(x, sizes)
        residuals, columns = residuals * self.weights, columns * self.weights[None, :]
        return Expansion.gauss_newton(jnp.sum(residuals**2) / 2, residuals, columns)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AugmentedLagrangian(Objective):
    """`f + sum(rho m^2 / 2 - y m)`, where `m` is `c`, or for an inequality `min(c, y / rho)`.

    A constraint is met if it is missed by less than `eps` of its terms.
    """

    multipliers: Array
    is_inequality: Array
    eps: float = dataclasses.field(metadata={"static": True})
    penalties: Array | None = None  # The square root of each `rho`.
    terms: Array | None = None

    @property
    def binding(self) -> Array:
        return self.multipliers != 0

    @property
    def can_expand(self) -> bool:
        return super().can_expand and self.evaluator.problem.has_hessian

    @property
    def cancelled(self) -> Array:
        assert self.terms is not None
        return jnp.sum(jnp.abs(self.multipliers) * self.terms)

    def defects(self, values: Array, rows: Array) -> tuple[Array, Array]:
        return rows, jnp.where(self.is_inequality[None, :], -rows, jnp.abs(rows))

    def is_missed(self, margins: Array) -> Array:
        assert self.terms is not None
        return jnp.any(margins < -(self.eps**0.5) * self.terms)

    def slack_penalty(self, margins: Array) -> Array:
        assert self.terms is not None and self.penalties is not None
        missed = jnp.minimum(margins - self.eps * self.terms, 0) * self.penalties
        return jnp.sum(jnp.where(self.binding, 0, missed**2)) / 2

    def sensitivity(self, rows: Array) -> Array:
        changes = jnp.abs(self.multipliers[None, :] * (rows - rows[:1]))
        missed = jnp.maximum(self.defects(rows, rows)[1][0], 0) * jnp.abs(self.multipliers)
        return jnp.sum(jnp.max(finite(changes), axis=0) + missed)

    def _terms(self, x: Array, sizes: Array) -> tuple[Array, Array]:
        """Those of the Lagrangian's curvature, and of each constraint."""

        def slopes(x: Array) -> tuple[Array, Array]:
            (value, constraints), backward = jax.vjp(self.numbers, x)
            weights = jnp.ones_like(value), -self.multipliers.astype(x.dtype)
            return jnp.concatenate([backward(weights)[0], constraints]), constraints

        _, columns, constraints = columns_of(slopes, x, "forward")
        columns = jnp.abs(finite(columns * sizes[:, None]))
        terms = jnp.abs(constraints) + jnp.sum(columns[:, x.size :], axis=0)
        return jnp.sum(columns[:, : x.size] * sizes[None, :]), terms

    def calibrated(self, x: Array, sizes: Array) -> Self:
        if self.terms is not None:
            return self
        measure = self._terms if self.has_model else self._terms_by_differences
        change, terms = measure(x, sizes)
        change += jnp.sum(jnp.abs(self.multipliers) * terms)
        # The square root of each is in range wherever the constraint itself is.
        roots = jnp.sqrt(_PENALTY * change) * reciprocal(terms)
        return dataclasses.replace(self, penalties=roots, terms=terms)

    def gradient(self, x: Array) -> Array:
        """That of the Lagrangian. The penalty's would hide a variable that has lost its effect."""
        (value, _), backward = jax.vjp(self.numbers, x)
        return backward((jnp.ones_like(value), -self.multipliers.astype(x.dtype)))[0]

    def of(self, value: Array, constraints: Array) -> tuple[Array, Array]:
        roots = self.penalties
        assert roots is not None and self.terms is not None
        value, constraints = value.astype(roots.dtype), constraints.astype(roots.dtype)
        scaled, y = constraints * roots, self.multipliers * reciprocal(roots)
        misses = jnp.where(self.is_inequality & (scaled > y), y, scaled)
        merit = value + jnp.sum(misses * (misses / 2 - y))
        margins = jnp.where(self.is_inequality, constraints, -jnp.abs(constraints))
        return merit, margins + self.eps * self.terms

    def expand(self, x: Array, sizes: Array) -> Expansion:
        (value, grad), hessian = jax.linearize(jax.value_and_grad(lambda x: self(x)[0]), x)
        rows = whole_matrix(
            jax.tree_util.Partial(lambda f, v: v.map(lambda flat: f(flat)[1]), hessian),
            Vector((x,)),
            jnp.diag(sizes),
        )
        return Expansion(value, grad * sizes, rows * sizes[None, :])
