"""Solves with a Hessian that may be singular, in variables scaled to take out their units."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import Matvec, Vector, contract, flatten, is_dense, select, unflatten
from jaxstep._linalg.products import row_sizes, whole_matrix

# A curvature within this many roundings of the largest is taken for none.
_FLAT_ROUNDINGS = 4
# Each sweep at least halves the logarithm of a row's imbalance.
_SWEEPS, _PROBES = 8, 4


class Split(NamedTuple):
    """A target as the image of `solution`, and a `rest` along which there is no upward curvature.

    `flat` is the size below which a curvature is rounding.
    """

    solution: Vector
    rest: Vector
    flat: Array


class Inverse(NamedTuple):
    """The pseudo-inverse of `D H D`.

    Attributes:
        scales: The diagonal `D`. It is 0 for a variable on which no slope depends.
        split: Takes a scaled target, and a factor by which to widen what counts as flat. If the
            solve fails, the solution is NaN.
    """

    scales: Vector
    split: Callable[[Vector, float], Split]


class Spectrum(NamedTuple):
    """The eigenvalues of `D H D`, ascending, with a direction in each row. NaN if `H` has any."""

    scales: Array
    values: Array
    directions: Array
    flat: Array


def spectrum(hessian: Array, eps: float, common_scale: Array | None = None) -> Spectrum:
    """Scales the diagonal to 1, or all variables by one `common_scale`, and diagonalises."""
    finite = jnp.all(jnp.isfinite(hessian))
    hessian = jnp.where(finite, hessian, 0)
    sizes = jnp.abs(jnp.diagonal(hessian))
    scales = jnp.where(sizes > 0, sizes**-0.5, 0)
    # A row with nothing on its diagonal marks a saddle, which must not be scaled away.
    coupling = jnp.max(jnp.abs(hessian) * jnp.where(sizes > 0, scales, 1)[None, :], axis=1)
    scales = jnp.where((sizes == 0) & (coupling > 0), 1 / coupling, scales)
    scales = scales if common_scale is None else jnp.zeros_like(scales) + common_scale
    scaled = hessian * scales[:, None] * scales[None, :]
    values, vectors = jnp.linalg.eigh(scaled)
    # The two triangles are computed apart, so their difference is a sample of the error.
    asymmetry = jnp.max(jnp.linalg.norm(scaled - scaled.T, axis=0))
    flat = jnp.maximum(_FLAT_ROUNDINGS * eps * jnp.maximum(values[-1], 1), asymmetry)
    return Spectrum(scales, jnp.where(finite, values, jnp.nan), vectors.T, flat)


def _dense(matvec: Matvec, like: Vector, eps: float, common_scale: Array | None) -> Inverse:
    scales, values, directions, flat = spectrum(whole_matrix(matvec, like), eps, common_scale)

    def split(target: Vector, widening: float) -> Split:
        shares, is_flat = contract(directions, flatten(target), 1), values <= widening * flat
        solution = contract(jnp.where(is_flat, 0, shares / values), directions, 1)
        rest = contract(jnp.where(is_flat, shares, 0), directions, 1)
        return Split(unflatten(solution, like), unflatten(rest, like), flat)

    return Inverse(unflatten(scales, like), split)


def _equilibrate(matvec: Matvec, like: Vector) -> Vector:
    def sweep(index: Array, scales: Vector) -> Vector:
        sizes = row_sizes(matvec, scales, index, _PROBES)
        return scales.map(lambda old, size: jnp.where(size == 0, 0, old / jnp.sqrt(size)), sizes)

    return control.fori_loop(0, _SWEEPS, sweep, like.map(jnp.ones_like))


class _Solving(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    image: Vector  # Of the direction.
    energy: Array  # The last residual's product with its image.
    stiffest: Array
    resolved: Array
    steps: Array


def _conjugate_residuals(matvec: Matvec, target: Vector, eps: float, widening: float) -> Split:
    """Unlike conjugate gradients, this stays bounded if the target is outside the range."""
    scale = target.max_abs()
    target = target / jnp.where(scale > 0, scale, 1)
    share = _FLAT_ROUNDINGS * eps
    enough = share**2 * (target @ target)
    limit = min(100 + 20 * target.size, 100_000)

    def unsolved(at: _Solving) -> Array:
        return at.resolved & (at.residual @ at.residual > enough)

    def improve(at: _Solving) -> _Solving:
        product = matvec(at.residual)
        energy = at.residual @ product
        curvature = energy / (at.residual @ at.residual)
        resolved = ~(curvature <= widening * share * at.stiffest)
        ratio = energy / at.energy
        direction, image = at.residual + ratio * at.direction, product + ratio * at.image
        step = jnp.where(resolved, energy / (image @ image), 0)
        solution, residual = at.solution + step * direction, at.residual - step * image
        stiffest = jnp.maximum(at.stiffest, curvature)
        return _Solving(
            solution, residual, direction, image, energy, stiffest, resolved, at.steps + 1
        )

    zeros, one = target.zeros_like(), jnp.ones_like(scale)
    first = _Solving(zeros, target, zeros, zeros, one, one, jnp.array(True), jnp.int32(0))
    last = control.while_loop(lambda at: unsolved(at) & (at.steps < limit), improve, first)
    rest = select(last.resolved, zeros, last.residual)
    # All that the solution has gained in flat directions is a multiple of the rest.
    solution = last.solution - rest * jnp.where(
        last.resolved, 0, (rest @ last.solution) / (rest @ rest)
    )
    solution *= jnp.where(unsolved(last), jnp.nan, scale)
    return Split(solution, rest * scale, share * last.stiffest)


def invert(matvec: Matvec, like: Vector, eps: float, common_scale: Array | None = None) -> Inverse:
    """Prepares to solve with a symmetric matrix whose products have the relative error `eps`.

    Each variable gets its own scale, unless one `common_scale` is given for all.
    """
    if is_dense(like):
        return _dense(matvec, like, eps, common_scale)
    scales = (
        _equilibrate(matvec, like) if common_scale is None else like.zeros_like() + common_scale
    )

    def split(target: Vector, widening: float) -> Split:
        return _conjugate_residuals(lambda v: scales * matvec(scales * v), target, eps, widening)

    return Inverse(scales, split)
