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
# Products with multiples of a vector round differently. A curvature counts if they agree on it.
_FACTORS, _REPEATABLE = (1, 2 ** (1 / 3), 2 ** (2 / 3)), 0.02


def _information(
    problem: Problem, x: Vector, free: Array, basis: Array | None = None
) -> tuple[Array, Array]:
    """The gradient, and the Hessian with the identity in place of what is held.

    With a `basis`, it is the product of that matrix with each row.
    """
    point = problem.evaluate(x)
    basis = jnp.eye(x.size, dtype=x.dtype) if basis is None else basis
    images = whole_matrix(problem.hessian_at(point), x, jnp.where(free[None, :], basis, 0))
    return jnp.where(free, flatten(point.grad), 0), jnp.where(free[None, :], images, basis)


def _measured_again(problem: Problem, x: Vector, free: Array, found: Spectrum) -> Spectrum:
    """The same, from products along the eigenvectors.

    Along the axes a long sum's rounding is a share of the largest curvature, and swamps the least.
    """
    moves = found.directions * found.scales[None, :]

    def measure(factor: Array) -> Array:
        return contract(_information(problem, x, free, factor * moves)[1], moves.T, 1) / factor

    matrices = jax.lax.map(measure, jnp.asarray(_FACTORS, x.dtype))
    # The values ascend, and the weaker direction's product rounds less.
    values, vectors = jnp.linalg.eigh(jnp.triu(matrices[0]) + jnp.triu(matrices[0], 1).T)
    samples = jnp.diagonal(matrices, axis1=1, axis2=2)
    repeats = jnp.ptp(samples, axis=0) <= _REPEATABLE * jnp.abs(samples[0])
    flat = jnp.where(repeats, found.flat, jnp.maximum(found.flat, values))
    return Spectrum(found.scales, values, contract(vectors.T, found.directions, 1), flat)


def _errors(problem: Problem, x: Vector, free: Array, grad: Array, found: Spectrum) -> Array:
    """How far each curvature may be from that at the exact minimum.

    Beside a curved valley of minima the curvature along it is not 0, but Newton's step removes it.
    """
    sizes, values, directions, flat = found
    slopes = contract(directions, grad * sizes, 1)
    shares = jnp.where(values > _CLEAR * flat, slopes / values, 0)
    newton = unflatten(contract(shares, directions, 1) * sizes, x)
    moves = directions * sizes[None, :]
    there = jnp.sum(_information(problem, x - newton, free, moves)[1] * moves, axis=1)
    near = jnp.sum(shares * slopes) < _NEAR**2
    return jnp.fmax(jnp.where(near, jnp.abs(there - values), 0), flat)


def from_hessian(problem: Problem, x: Vector, free: Array) -> Spread:
    """The inverse Hessian, over the blocks laid end to end, or NaN if it is indefinite."""
    grad, hessian = _information(problem, x, free)
    fixed = jax.lax.stop_gradient((problem, x, free, grad))
    found = spectrum(jax.lax.stop_gradient(hessian), problem.product_eps)
    found = _measured_again(*fixed[:3], found)
    sizes, values, directions, _ = found
    flat = _MARGIN * _errors(*fixed, found)
    resolved, valid = values > flat, jnp.all(values >= -jnp.maximum(flat, _CLEAR * found.flat))
    # The error in the flat directions tilts them, which must not taint what is determined.
    blur = jnp.max(jnp.where(resolved, 0, flat))
    tilting = jnp.where(resolved, jnp.minimum(blur, values / _CLEAR), jnp.abs(values))
    undetermined = is_undetermined(directions, values, tilting)

    scales = jnp.where(free, jnp.where(sizes > 0, sizes, 1), 0)
    scaled = (hessian + hessian.T) / 2 * scales[:, None] * scales[None, :]
    variances = jnp.where(resolved, 1 / values, 0)
    covariance, errors = from_directions(directions, variances, scales, undetermined, scaled)
    return Spread(
        jnp.where(valid | ~(free[:, None] & free[None, :]), covariance, jnp.nan),
        jnp.where(valid | ~free, errors, jnp.nan),
    )
