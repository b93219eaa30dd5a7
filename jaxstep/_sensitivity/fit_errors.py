"""The covariance of a fit's estimates."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.vector import DENSE_LIMIT, Vector, ravel, safe_norm, unravel
from jaxstep._linalg import sparse
from jaxstep._linalg.sparse import Pattern
from jaxstep._problem.least_squares import sparse_jacobian, unit_columns
from jaxstep._problem.losses import ROBUST
from jaxstep._problem.problem import Problem
from jaxstep._problem.residuals import Output, columns_of, scaled_squares
from jaxstep._sensitivity.covariance import from_jacobian

# With many variables, the most entries of a Jacobian that is made only for the covariance.
MOST_ENTRIES = 2**22


def deviation(residuals: Any, variables: Array, loss: str, scale: Array) -> Array:
    """The standard deviation of a residual, as the fit itself shows it.

    For a robust loss it is Huber's, which statsmodels calls H1.
    """
    numbers = ravel(residuals)
    spare = (numbers.size - variables).astype(numbers.dtype)
    factor = 1 / jnp.sqrt(jnp.maximum(spare, 1))
    if loss != "squared":
        _, squares = scaled_squares(residuals, scale)
        numbers, curvatures = numbers * ROBUST[loss].slope(squares), ROBUST[loss].curvature(squares)
        mean = jnp.mean(curvatures)
        factor *= (1 + (1 - spare / numbers.size) * jnp.var(curvatures) / mean**2) / mean
    return jnp.where((spare > 0) & (factor > 0), factor * safe_norm(Vector((numbers,))), jnp.inf)


def _sparse_errors(
    problem: Problem, x: list[Array], free: list[Array], size: Array | None, pattern: Pattern
) -> list[Array]:
    residuals, values, output = sparse_jacobian(problem, pattern, x)
    is_weighted = size is None and output.weights is not None
    weights = output.weights.astype(values.dtype) if is_weighted else jnp.ones_like(residuals)  # type: ignore[union-attr]
    is_free = ravel(free) != 0
    values, scales = unit_columns(pattern, values, weights, is_free.astype(values.dtype))
    variances = sparse.variances(pattern, values)
    errors = jnp.where(
        variances < jnp.inf, scales * jnp.sqrt(variances) * (1 if size is None else size), jnp.inf
    )
    return unravel(
        jnp.where(is_free, jnp.where(jnp.isfinite(residuals).all(), errors, jnp.nan), 0), x
    )


def estimate(
    problem: Problem,
    x: list[Array],
    free: list[Array],
    output: Output,
    mode: str,
    size: Array | None,
    pattern: Pattern | None,
) -> tuple[Array | None, list[Array] | None]:
    """The covariance and the standard errors, or of a large fit the latter if it is sparse.

    Args:
        problem: The fit's.
        x: The variables' leaves.
        free: Leaves like them, in which 0 marks a number that is held.
        output: The problem's at `x`.
        mode: That in which to take the Jacobian.
        size: The standard deviation of a residual, or `None` if it is known to be 1.
        pattern: The Jacobian's, if it is sparse.
    """
    at = ravel(x)
    if (
        at.size > DENSE_LIMIT
        and at.size * max(at.size, ravel(output.residuals).size) > MOST_ENTRIES
    ):
        if pattern is None:
            return None, None
        return None, _sparse_errors(*jax.lax.stop_gradient((problem, x, free, size)), pattern)

    def residuals_at(numbers: Array) -> tuple[Array, None]:
        residuals = problem(problem.layout.pack(unravel(numbers, x)))[1].residuals
        return ravel(residuals).astype(problem.layout.dtype), None

    columns = columns_of(residuals_at, at, mode)[1].astype(problem.layout.dtype)
    if size is None and output.weights is not None:
        columns *= output.weights[None, :]
    spread = from_jacobian(columns.T, 1.0 if size is None else size, ravel(free) != 0)
    return spread.covariance, unravel(spread.standard_errors, x)
