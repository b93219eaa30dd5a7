"""A problem whose value is half a sum of squares, and whose rules are told the residuals."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.traced import Traced
from jaxstep._core.vector import (
    Vector,
    contract,
    finite,
    flatten,
    is_dense,
    masked,
    ravel,
    unflatten,
    unravel,
)
from jaxstep._linalg import sparse
from jaxstep._linalg.sparse import Pattern

from .problem import Problem
from .residuals import Output, columns_of


class LinearisedPoint(NamedTuple):
    """A `Point`, from which a step `s` leads to about `residuals + s @ columns`.

    Both carry the weights of a robust loss.
    """

    x: Vector
    value: Array
    grad: Vector
    aux: Output
    residuals: Array
    columns: Array


def _linearise(problem: Problem, x: Vector, mode: str) -> LinearisedPoint:
    def residuals_at(numbers: Array) -> tuple[Array, tuple[Array, Output]]:
        value, output = problem(unflatten(numbers, x))
        return ravel(output.residuals).astype(x.dtype), (value, output)

    residuals, columns, (value, output) = columns_of(residuals_at, flatten(x), mode)
    if output.weights is not None:
        residuals, columns = residuals * output.weights, columns * output.weights[None, :]
    grad = unflatten(contract(columns, residuals, 1), x)
    return LinearisedPoint(x, value, grad, output, residuals, columns)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class _MatrixFree(Problem):
    """Its Jacobian is a product with a vector, which needs both modes of differentiation."""

    def for_rules(self, point: Any) -> dict[str, Any]:
        def weighted(x: Vector) -> Array:
            residuals, weights = ravel(self(x)[1].residuals), point.aux.weights
            return (residuals if weights is None else residuals * weights).astype(x.dtype)

        return dict(zip(("residuals", "jacobian"), jax.linearize(weighted, point.x), strict=True))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class _Dense(Problem):
    """Every evaluation takes the Jacobian, and from it the gradient. The Hessian is exact."""

    lineariser: Traced

    def evaluate(self, x: Vector) -> Any:
        return self.lineariser(self.constants, x)

    def blank(self, x: Vector) -> Any:
        point = super().blank(x)
        residuals = jnp.zeros(ravel(point.aux.residuals).shape, x.dtype)
        return LinearisedPoint(*point, residuals, jnp.zeros((x.size, residuals.size), x.dtype))

    def for_rules(self, point: Any) -> dict[str, Any]:
        return {"residuals": point.residuals, "jacobian": point.columns.T}


def _flat_residuals(problem: Problem, like: list[Array], numbers: Array) -> tuple[Array, Output]:
    output = problem(problem.layout.pack(unravel(numbers, like)))[1]
    return ravel(output.residuals).astype(numbers.dtype), output


def missing_entry(problem: Problem, pattern: Pattern, x: list[Array]) -> Array:
    problem, x = jax.lax.stop_gradient((problem, x))
    at = ravel(x).astype(problem.layout.dtype)
    return pattern.missing_entry(lambda numbers: _flat_residuals(problem, x, numbers)[0], at)


def sparse_jacobian(
    problem: Problem, pattern: Pattern, x: list[Array]
) -> tuple[Array, Array, Output]:
    """The residuals and their Jacobian's entries, over the leaves in order, without any weights."""
    residuals, values, output = pattern.linearise(
        functools.partial(_flat_residuals, problem, x), ravel(x).astype(problem.layout.dtype)
    )
    return residuals, finite(values), output


def unit_columns(
    pattern: Pattern, values: Array, weights: Array, free: Array
) -> tuple[Array, Array]:
    """The entries with these rows' weights and each free column of length 1, and the factors."""
    values = pattern.scaled(values, weights, free)
    ones = jnp.ones_like(weights)
    # The squares must neither overflow nor vanish.
    sizes = pattern.transposed(jnp.abs(values), ones)
    scales = jnp.where(sizes > 0, 1 / sizes, 0)
    squares = pattern.transposed(pattern.scaled(values, ones, scales) ** 2, ones)
    scales *= jnp.where(squares > 0, jax.lax.rsqrt(squares), 0)
    return pattern.scaled(values, ones, scales), scales


def _gauss_newton(problem: Problem, pattern: Pattern, x: Vector, vector: Vector) -> Vector:
    """The inverse of `J' J` on the free variables, times a vector."""
    layout = problem.layout
    residuals, values, output = sparse_jacobian(problem, pattern, leaves := layout.unpack(x))
    weights = jnp.ones_like(residuals) if output.weights is None else output.weights.astype(x.dtype)
    grad = layout.pack(unravel(pattern.transposed(values, weights**2 * residuals), leaves))
    free = masked(x.map(jnp.ones_like), problem.feasible.free(x, grad))
    values, scales = unit_columns(
        pattern, values, weights, ravel(layout.unpack(free)).astype(x.dtype)
    )
    target = scales * ravel(layout.unpack(vector)).astype(x.dtype)
    found = sparse.normal_solve(pattern, values, target)
    return layout.pack(unravel(scales * found, leaves))


def with_jacobian(problem: Problem, mode: str, pattern: Pattern | None) -> Problem:
    """From a problem whose `aux` is an `Output`. A whole Jacobian is taken in this `mode`."""
    if pattern is not None:
        inverse = functools.partial(_gauss_newton, *jax.lax.stop_gradient((problem, pattern)))
        preconditioner = Traced.of(inverse, problem.like_x, problem.like_x)
        problem = dataclasses.replace(problem, preconditioner=preconditioner)
    if not is_dense(problem.like_x):
        return _MatrixFree(**vars(problem))

    def linearise(constants: list[Any], x: Vector) -> LinearisedPoint:
        return _linearise(dataclasses.replace(problem, constants=constants), x, mode)

    lineariser = Traced.of(jax.jit(linearise), problem.constants, problem.like_x)
    return _Dense(**vars(dataclasses.replace(problem, defers=False)), lineariser=lineariser)
