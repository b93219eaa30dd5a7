"""The covariance of estimates, from the Hessian of a negative log-likelihood."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.vector import Vector, contract, flatten, unflatten
from jaxstep._linalg.products import whole_matrix
from jaxstep._problem.problem import Problem
from jaxstep._sensitivity.covariance import Spread, from_directions, is_undetermined
from jaxstep._sensitivity.inverse import Spectrum, spectrum

# A curvature must be this many times its error to count.
_MARGIN = 2
# Newton's step would be noise along a curvature that is not this many times its rounding.
_CLEAR = 16
# A point is taken to stand for the minimum if that is within this many standard errors.
_NEAR = 0.1


def _information(problem: Problem, x: Vector, free: Array) -> tuple[Array, Array]:
    """The gradient, and the Hessian with the identity in place of what is held."""
    point = problem.evaluate(x)
    matvec = problem.hessian_at(point)
    identity = jnp.eye(x.size, dtype=x.dtype)
    hessian = jnp.where(free[:, None] & free[None, :], whole_matrix(matvec, x), identity)
    return jnp.where(free, flatten(point.grad), 0), hessian


def _errors(problem: Problem, x: Vector, free: Array, grad: Array, found: Spectrum) -> Array:
    """How far each curvature may be from that at the exact minimum.

    Beside a curved valley of minima the curvature along it is not 0, but Newton's step removes it.
    """
    lengths, values, directions, flat = found
    slopes = contract(directions, grad * lengths, 1)
    shares = jnp.where(values > _CLEAR * flat, slopes / values, 0)
    newton = unflatten(contract(shares, directions, 1) * lengths, x)
    moves = directions * lengths[None, :]
    there = jnp.sum(contract(moves, _information(problem, x - newton, free)[1], 1) * moves, axis=1)
    near = jnp.sum(shares * slopes) < _NEAR**2
    return jnp.fmax(jnp.where(near, jnp.abs(there - values), 0), flat)


def from_hessian(problem: Problem, x: Vector, free: Array) -> Spread:
    """The inverse Hessian, over the blocks laid end to end. It is NaN if `f` bends down."""
    grad, hessian = _information(problem, x, free)
    fixed = jax.lax.stop_gradient((problem, x, free, grad))
    found = spectrum(jax.lax.stop_gradient(hessian), problem.product_eps)
    lengths, values, directions, _ = found
    flat = _MARGIN * _errors(*fixed, found)
    firm, valid = values > flat, jnp.all(values >= -jnp.maximum(flat, _CLEAR * found.flat))
    # The error in the flat directions tilts them, which must not taint what is determined.
    blur = jnp.max(jnp.where(firm, 0, flat))
    tilting = jnp.where(firm, jnp.minimum(blur, values / _CLEAR), jnp.abs(values))
    undetermined = is_undetermined(directions, values, tilting)

    scales = jnp.where(free, jnp.where(lengths > 0, lengths, 1), 0)
    scaled = (hessian + hessian.T) / 2 * scales[:, None] * scales[None, :]
    variances = jnp.where(firm, 1 / values, 0)
    covariance, errors = from_directions(directions, variances, scales, undetermined, scaled)
    return Spread(
        jnp.where(valid | ~(free[:, None] & free[None, :]), covariance, jnp.nan),
        jnp.where(valid | ~free, errors, jnp.nan),
    )
