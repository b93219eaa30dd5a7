"""A problem whose value is half a sum of squares, and whose rules are told the residuals."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.traced import Traced
from jaxstep._core.vector import Vector, contract, flatten, is_dense, unflatten

from .problem import Problem
from .residuals import Output, columns_of, flat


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
        return flat(output.residuals).astype(x.dtype), (value, output)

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
            residuals, weights = flat(self(x)[1].residuals), point.aux.weights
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
        residuals = jnp.zeros(flat(point.aux.residuals).shape, x.dtype)
        return LinearisedPoint(*point, residuals, jnp.zeros((x.size, residuals.size), x.dtype))

    def for_rules(self, point: Any) -> dict[str, Any]:
        return {"residuals": point.residuals, "jacobian": point.columns.T}


def with_jacobian(problem: Problem, mode: str) -> Problem:
    """From a problem whose `aux` is an `Output`. A whole Jacobian is taken in this `mode`."""
    if not is_dense(problem.like_x):
        return _MatrixFree(**vars(problem))

    def linearise(constants: list[Any], x: Vector) -> LinearisedPoint:
        return _linearise(dataclasses.replace(problem, constants=constants), x, mode)

    lineariser = Traced.of(jax.jit(linearise), problem.constants, problem.like_x)
    return _Dense(**vars(dataclasses.replace(problem, defers=False)), lineariser=lineariser)
