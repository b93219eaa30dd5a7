"""Newton's direction, kept within a radius that the search's steps adjust."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core.checks import check_count, check_memory
from jaxstep._core.vector import finite, flatten, masked, select, total, unflatten
from jaxstep._linalg.conjugate_gradients import Iterates, conjugate_gradients
from jaxstep._linalg.operators import Symmetric
from jaxstep._linalg.products import row_sizes, whole_matrix
from jaxstep._linalg.trust_region import Radius, within_radius
from jaxstep.rules import Direction, Iterate, Vector, static

from ._secant import first_diagonal

# The radius is this many times the longest step since the search last had to cut one.
_GROWTH = 3
# A step may be this many times the radius, since a search tests it anyway.
_SLACK = 1.5
# A scale grows by at most this factor in an iteration, or an inflection would invite a leap.
_FADING = 4
# A few products give each row's size to within `_NOISE`, and less than that is left alone.
_PROBES, _NOISE = 4, 4
# Conjugate gradients cut the residual to a share between these, the less as the gradient falls.
_TIGHTEST, _LOOSEST = 1e-3, 0.1
# Rounding delays them beyond one product for each variable.
_PRODUCTS_PER_VARIABLE, _MOST_PRODUCTS = 4, 5000


class NewtonState(NamedTuple):
    scales: Vector  # About the inverse Hessian's diagonal. Lengths are measured by them.
    radius: Array
    length: Array  # Of the last direction.
    first_slope: Array  # The gradient's length at the last restart.
    age: Array


def _radius(state: NewtonState, iterate: Iterate, slope: Array) -> Radius:
    """At first only a convex model is trusted beyond the scaled gradient's length, `slope`."""
    taken = iterate.previous_step * state.length
    radius = jnp.where(iterate.previous_step < 1, taken, jnp.fmax(state.radius, _GROWTH * taken))
    anew = iterate.fresh | ~(radius > 0)
    far = slope * jnp.finfo(slope.dtype).eps ** -0.5
    return Radius(jnp.where(anew, far, radius), jnp.where(anew, slope, radius))


def _in_range(scales: Array) -> Array:
    info = jnp.finfo(scales.dtype)
    return jnp.clip(scales, info.tiny, 1 / info.tiny)


def _dense(state: NewtonState, iterate: Iterate) -> tuple[Vector, NewtonState]:
    hessian = whole_matrix(iterate.hessian_times, iterate.x)
    identity = jnp.eye(len(hessian), dtype=bool)
    hessian = finite(hessian)
    diagonal, old = jnp.abs(jnp.sum(jnp.where(identity, hessian, 0), axis=0)), flatten(state.scales)
    scales = _in_range(jnp.where(diagonal > 0, jnp.minimum(1 / diagonal, _FADING * old), old))
    roots = jnp.sqrt(scales)
    matrix = (hessian + hessian.T) / 2 * roots[:, None] * roots[None, :]
    # A variable that is frozen, or that `f` ignores, must not make the matrix look singular.
    moves = jnp.any(matrix != 0, axis=0) | (flatten(iterate.grad) != 0)
    if iterate.free is not None:
        moves &= flatten(iterate.free)
    matrix = jnp.where(moves[:, None] & moves[None, :], matrix, identity)

    target = -flatten(iterate.grad) * roots
    radius = _radius(state, iterate, jnp.sqrt(jnp.sum(target * target)))
    step = within_radius(Symmetric(matrix, -target), target, radius, _SLACK)[0].step
    length = jnp.sqrt(jnp.sum(step * step))
    state = state._replace(
        scales=unflatten(scales, iterate.x), radius=radius.indefinite, length=length
    )
    return unflatten(step * roots, iterate.x), state


def _rebalanced(scales: Vector, sizes: Vector) -> Vector:
    """Evens out the rows of the scaled Hessian, whose sizes these are."""
    known = sizes.map(lambda size: (size > 0) & (size < jnp.inf))
    logs = masked(sizes.map(jnp.log), known)
    count = total(jnp.sum(block, dtype=scales.dtype) for block in known.blocks)
    excess = masked(logs - total(map(jnp.sum, logs.blocks)) / jnp.maximum(count, 1), known)
    noise = jnp.log(_NOISE)
    return scales.map(lambda s, e: _in_range(s * jnp.exp(jnp.clip(e, -noise, noise) - e)), excess)


def _matrix_free(state: NewtonState, iterate: Iterate) -> tuple[Vector, NewtonState]:
    def matvec(vector: Vector) -> Vector:
        return masked(iterate.hessian_times(masked(vector, iterate.free)), iterate.free)

    scales = state.scales
    if iterate.precondition is None:
        sizes = row_sizes(matvec, scales.map(jnp.sqrt), state.age, _PROBES)
        scales = _rebalanced(scales, sizes)

    def precondition(vector: Vector) -> Vector:
        if iterate.precondition is None:
            return vector * scales
        return masked(iterate.precondition(vector), iterate.free)

    slope = jnp.sqrt(iterate.grad @ precondition(iterate.grad))
    first_slope = jnp.where(iterate.fresh, slope, state.first_slope)
    accuracy = jnp.fmax(jnp.fmin(jnp.sqrt(slope / first_slope), _LOOSEST), _TIGHTEST)
    limit = min(_PRODUCTS_PER_VARIABLE * scales.size, _MOST_PRODUCTS)
    radius = _radius(state, iterate, slope)

    def is_done(at: Iterates) -> Array:
        return at.has_shrunk(accuracy) | (at.products >= limit)

    found = conjugate_gradients(matvec, -iterate.grad, precondition, is_done, radius)
    length = jnp.sqrt(found.solution_length)
    return found.solution, NewtonState(
        scales, radius.indefinite, length, first_slope, state.age + 1
    )


class Newton(Direction):
    dense_limit: int = static()

    needs_hessian = True
    needs_scales = True
    uses_preconditioner = True

    def init(self, x: Vector) -> NewtonState:
        if x.size <= self.dense_limit:
            check_memory(
                f"Dense Newton on {x.size:,} variables",
                4 * x.size**2 * x.dtype.itemsize,
                "Lower `dense_limit`.",
            )
        zero = jnp.zeros(())
        return NewtonState(x.map(jnp.ones_like), zero, zero, zero, jnp.int32(0))

    def propose(self, state: NewtonState, iterate: Iterate) -> tuple[Vector, NewtonState]:
        state = state._replace(scales=select(iterate.fresh, first_diagonal(iterate), state.scales))
        is_dense = iterate.x.size <= self.dense_limit and iterate.precondition is None
        direction, state = (_dense if is_dense else _matrix_free)(state, iterate)
        # Where `f` has no minimum the roots overflow, and a saved state must stay finite.
        radius, length = jnp.nan_to_num(state.radius), jnp.nan_to_num(state.length)
        return direction, state._replace(radius=radius, length=length)


def newton(*, dense_limit: int = 200) -> Direction:
    """Newton's direction: `d = -H^-1 g`, or the model's best within a radius, so always downhill.

    The radius follows the steps that the search accepts, and is measured in each variable's own
    scale. With few variables `H` is factorised, after a shift if it is indefinite or `d` too long.
    With many, or with `precondition`, truncated conjugate gradients use its products alone.

    Args:
        dense_limit: The most variables for which `H` is formed.
    """
    check_count("dense_limit", dense_limit, least=0)
    return Newton(dense_limit)
