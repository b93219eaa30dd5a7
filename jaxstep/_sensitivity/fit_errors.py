"""The covariance of a fit's estimates."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.vector import Vector, flatten, is_dense, safe_norm, unflatten
from jaxstep._problem.losses import ROBUST
from jaxstep._problem.problem import Problem
from jaxstep._problem.residuals import Output, columns_of, flat, real_parts, scaled_squares
from jaxstep._sensitivity.covariance import from_jacobian

# With many variables, the most entries of a Jacobian that is made only for the covariance.
MOST_ENTRIES = 2**22


def deviation(residuals: Any, variables: Array, loss: str, scale: Array) -> Array:
    """The standard deviation of a residual, as the fit itself shows it.

    For a robust loss it is Huber's, which statsmodels calls H1.
    """
    numbers = flat(residuals)
    spare = (numbers.size - variables).astype(numbers.dtype)
    factor = 1 / jnp.sqrt(jnp.maximum(spare, 1))
    if loss != "squared":
        _, squares = scaled_squares(residuals, scale)
        numbers, curvatures = numbers * ROBUST[loss].slope(squares), ROBUST[loss].curvature(squares)
        mean = jnp.mean(curvatures)
        factor *= (1 + (1 - spare / numbers.size) * jnp.var(curvatures) / mean**2) / mean
    return jnp.where((spare > 0) & (factor > 0), factor * safe_norm(Vector((numbers,))), jnp.inf)


def _numbers(leaves: list[Array]) -> Vector:
    """The leaves in their own order, which a layout does not keep."""
    return Vector(tuple(part for leaf in real_parts(leaves) for part in leaf))


def _leaves(numbers: Array, like: list[Array]) -> list[Array]:
    parts = iter(unflatten(numbers, _numbers(like)).blocks)
    joined = (
        jax.lax.complex(next(parts), next(parts)) if jnp.iscomplexobj(leaf) else next(parts)
        for leaf in like
    )
    return [new.astype(old.dtype) for new, old in zip(joined, like, strict=True)]


def estimate(
    problem: Problem,
    x: list[Array],
    free: list[Array],
    output: Output,
    mode: str,
    size: Array | None,
) -> tuple[Array | None, list[Array] | None]:
    """The covariance and the standard errors, unless the Jacobian is too large.

    Args:
        problem: The fit's.
        x: The variables' leaves.
        free: Leaves like them, in which 0 marks a number that is held.
        output: The problem's at `x`.
        mode: That in which to take the Jacobian.
        size: The standard deviation of a residual, or `None` if it is known to be 1.
    """
    at = _numbers(x)
    if not is_dense(at) and at.size * max(at.size, flat(output.residuals).size) > MOST_ENTRIES:
        return None, None

    def residuals_at(numbers: Array) -> tuple[Array, None]:
        residuals = problem(problem.layout.pack(_leaves(numbers, x)))[1].residuals
        return flat(residuals).astype(problem.layout.dtype), None

    columns = columns_of(residuals_at, flatten(at), mode)[1].astype(problem.layout.dtype)
    if size is None and output.weights is not None:
        columns *= output.weights[None, :]
    spread = from_jacobian(columns.T, 1.0 if size is None else size, flatten(_numbers(free)) != 0)
    return spread.covariance, _leaves(spread.standard_errors, x)
