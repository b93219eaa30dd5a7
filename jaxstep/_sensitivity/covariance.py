"""The covariance of estimates, where the data may leave some of them undetermined."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import contract, gram
from jaxstep._linalg.factors import MOST_NORMAL_VARIABLES, column_norms, factorise_normal
from jaxstep._linalg.products import matmul
from jaxstep._native.factorisations import svd_in_any_basis

# Dependent columns leave singular values of about 1 rounding of the largest.
_DEPENDENT_ROUNDINGS = 8
# Longer sums round by more than the test of the normal equations allows for.
_MOST_SQUARED_ROWS = 1000


class Spread(NamedTuple):
    """A variable that is undetermined has infinities in both, and one that is held has zeros."""

    covariance: Array
    standard_errors: Array


def is_undetermined(directions: Array, values: Array, flat: Array) -> Array:
    """Which variables the flat directions move, by more than an error of size `flat` explains.

    Args:
        directions: An orthonormal one in each row.
        values: The singular value or eigenvalue of each.
        flat: The size up to which a value cannot be told from 0: one for all, or one for each.
    """
    resolved, squares = (jnp.abs(values) > flat)[:, None], directions**2
    # An error tilts a flat direction towards each resolved one in inverse proportion to its value.
    tilts = (flat / jnp.where(resolved[:, 0], values, 1))[:, None] ** 2
    return jnp.sum(jnp.where(resolved, -tilts, 1) * squares, axis=0) > 0


@jax.custom_jvp
def _following(inverse: Array, matrix: Array) -> Array:
    """`inverse`, with its derivative as that of `matrix`: a factorisation's own fails at ties."""
    return inverse


@_following.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    inverse = _following(*primals)
    return inverse, -contract(contract(inverse, tangents[1], 1), inverse, 1)


def from_directions(
    directions: Array, variances: Array, scales: Array, undetermined: Array, information: Array
) -> Spread:
    """Adds up the variances along conjugate directions, and restores the variables' units.

    Args:
        directions: One in each row, in the scaled variables.
        variances: The variance along each, or 0 if it is flat.
        scales: The move in each variable that counts as 1, or 0 for a variable that is held.
        undetermined: Which variables get an infinite variance, unless they are held.
        information: The scaled matrix that this inverts. It is computed only for derivatives.
    """
    scaled = _following(contract(directions.T * variances[None, :], directions, 1), information)
    free = scales != 0
    both_free = free[:, None] & free[None, :]
    covariance = scaled * scales[:, None] * scales[None, :]
    covariance = jnp.where(undetermined[:, None] | undetermined[None, :], jnp.inf, covariance)
    # An error may be within the dtype's range where its square is not.
    errors = scales * jnp.sqrt(jnp.where(free & ~undetermined, jnp.diagonal(scaled), 1))
    return Spread(
        jnp.where(both_free, covariance, 0), jnp.where(free & undetermined, jnp.inf, errors)
    )


class _Factors(NamedTuple):
    """Of a Jacobian whose columns are divided by their `norms`."""

    directions: Array
    variances: Array
    undetermined: Array
    norms: Array
    finite: Array


def _by_singular_values(jacobian: Array) -> _Factors:
    rows, columns = jacobian.shape
    finite = jnp.all(jnp.isfinite(jacobian))
    jacobian = jnp.pad(jnp.where(finite, jacobian, 0), ((0, max(columns - rows, 0)), (0, 0)))
    sizes = jnp.abs(jacobian)
    largest = jnp.where(jnp.any(sizes > 0, axis=0), jnp.max(sizes, axis=0), 1)
    norms = largest * jnp.maximum(jnp.linalg.norm(sizes / largest[None, :], axis=0), 1)

    def rotate(_: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        triangle = jnp.linalg.qr(contract(jacobian / norms[None, :], found[1].T, 1), mode="r")
        _, values, rotation = svd_in_any_basis(triangle)
        return values, matmul(rotation, found[1])

    # Sums over long columns round by far more than their entries do. A second pass starts from
    # columns in which the dependent ones have already cancelled, row by row.
    first = norms, jnp.eye(columns, dtype=jacobian.dtype)
    values, directions = control.fori_loop(0, 2, rotate, first)
    flat = _DEPENDENT_ROUNDINGS * jnp.finfo(values.dtype).eps * values[0]
    variances = jnp.where(values > flat, values, jnp.inf) ** -2
    return _Factors(directions, variances, is_undetermined(directions, values, flat), norms, finite)


def _factorise(jacobian: Array, free: Array) -> _Factors:
    """By the normal equations where they will do: the singular values can cost more than a fit."""
    if len(free) > MOST_NORMAL_VARIABLES or len(jacobian) > _MOST_SQUARED_ROWS:
        return _by_singular_values(jacobian)
    matrix = gram(jacobian.T) + jnp.diag(~free).astype(jacobian.dtype)
    norms = column_norms(matrix)
    (directions, variances, *_), accurate = factorise_normal(
        matrix / norms[:, None] / norms[None, :]
    )
    quick = _Factors(directions, variances, jnp.zeros_like(free), norms, jnp.array(True))

    def redo(carry: tuple[_Factors, Array]) -> tuple[_Factors, Array]:
        # Unless it depends on the carry, XLA moves this out of the loop.
        return _by_singular_values(jnp.where(carry[1], 0, jacobian)), jnp.array(True)

    # Under `vmap` a `cond` always takes both branches. A loop runs only if some fit needs it.
    return control.while_loop(lambda carry: ~carry[1], redo, (quick, accurate))[0]


def from_jacobian(
    jacobian: Array, deviation: Array | float = 1.0, free: Array | None = None
) -> Spread:
    """`deviation**2 * inv(J.T @ J)`, in any units, however ill-conditioned `J.T @ J` is.

    Args:
        jacobian: A row for each residual and a column for each variable. It may be wide. If it is
            not finite, the result is NaN.
        deviation: The standard deviation of a residual. It may be 0 or infinite.
        free: Which variables are not held. By default, all.
    """
    free = jnp.ones(jacobian.shape[1], bool) if free is None else free
    jacobian = jnp.where(free[None, :], jacobian, 0)
    directions, variances, undetermined, norms, finite = _factorise(
        jax.lax.stop_gradient(jacobian), free
    )
    scaled = jnp.where(finite, jacobian, 0) / norms[None, :]
    scales = jnp.where(free, 1 / norms, 0)
    unit = from_directions(
        directions, variances, scales, undetermined, contract(scaled.T, scaled, 1)
    )

    def times(array: Array, factor: Array | float) -> Array:
        fixed = jnp.isinf(array) | (array == 0)
        product = jnp.where(fixed, array, jnp.where(fixed, 1, array) * factor)
        return jnp.where(finite, product, jnp.nan)

    return Spread(times(unit.covariance, deviation**2), times(unit.standard_errors, deviation))
