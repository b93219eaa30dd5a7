"""The normal equations of a small fit, and whether they are accurate enough to use.

They take one pass over the Jacobian, where orthogonalisation takes several. But they square its
condition number, so an ill-conditioned fit has to discard their answer.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import row_of

# With more, a fit is seldom conditioned well enough for the attempt to pay.
MOST_VARIABLES = 16
# The inverse has to keep this share of the digits. A fit's gradient, and so its answer, keeps all.
_DIGITS_KEPT = 0.5


def _diagonal(matrix: Array) -> Array:
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=0)


def norms(matrix: Array) -> Array:
    """Those of the Jacobian's columns, from `J' J`. They are NaN where a square is out of range."""
    squares = _diagonal(matrix)
    info = jnp.finfo(matrix.dtype)
    in_range = (squares > info.tiny / info.eps) & (squares < jnp.inf)
    return jnp.where(in_range, jnp.sqrt(squares), jnp.nan)


@jax.jit
def invert(matrix: Array) -> tuple[Array, Array, Array]:
    """Conjugate directions, the reciprocal of the curvature along each, and whether they are sound.

    No diagonal entry may exceed 1.
    """
    places = jnp.arange(len(matrix))

    def eliminate(k: Array, joined: Array) -> Array:
        row = row_of(joined, k)
        shares = jnp.where(places > k, row[: len(matrix)] * (1 / row_of(row, k)), 0)
        return joined - shares[:, None] * row[None, :]

    first = jnp.concatenate([matrix, jnp.eye(len(matrix), dtype=matrix.dtype)], axis=1)
    joined = control.fori_loop(0, len(matrix) - 1, eliminate, first)
    directions, inverses = joined[:, len(matrix) :], 1 / _diagonal(joined[:, : len(matrix)])
    # The trace of the inverse is about the condition number.
    trace = jnp.sum(jnp.abs(inverses)[:, None] * directions**2)
    return directions, inverses, trace < float(jnp.finfo(matrix.dtype).eps) ** (_DIGITS_KEPT - 1)
