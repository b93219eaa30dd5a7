"""Whether the merit only tends to its least value, from what the descent and the probes show."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.abilities import can_saturate, has_hinge
from jaxstep._core.vector import Vector, finite, gram, scattered

from .descent import Descent
from .merits import Objective, SumOfSquares
from .model import MARGIN, SMALL_SHARE, Claim, model_of
from .probes import Findings

# A valley still falls if its slope is over this share of the tolerance. That of a quartic is less.
_TILTED = 1e-6
# A variable that is this many times its start has been thrown.
_THROWN = 16
# Fewer variables than this cannot form two groups, and are spared a second Hessian.
_TWO_GROUPS = 4
# A move of this share of the start gives a bent valley a clear curvature.
# The start itself may be so steep, as where two atoms overlap, as to hide its rank.
_BESIDE, _BESIDE_START = 1e-3, 0.2
# Shares of the way that the run came: back to the start, just behind its end, and well beyond.
_AROUND_THE_END = (-1, -1e-3, 0.25)


def _is_thrown(claim: Claim) -> Array:
    return (jnp.abs(claim.x) > _THROWN * jnp.abs(claim.x0)) & (claim.x0 != 0)


def _has_lost_rank(claim: Claim, at: Descent) -> Array | bool:
    """Whether more directions are redundant at `x` than at the start, and no bound holds.

    A fit's Jacobian shows that. So does any Hessian a little way off, where only those of straight
    lines are left, such as the translations of each part of a cluster that has fallen apart.
    """
    merit, evaluator, x, tolerance = claim.merit, claim.merit.evaluator, at.model.x, at.tolerance
    is_fit = isinstance(merit, SumOfSquares)
    may_split = type(merit) is Objective and x.size >= _TWO_GROUPS
    # A multiple root loses rank, and so does a hinge. Neither is a plateau.
    if (
        merit.is_root
        or evaluator.is_opaque
        or not (is_fit or (may_split and not has_hinge(evaluator.problem.jaxpr)))
    ):
        return False

    def matrix_at(point: Array, share: Array) -> Array:
        if isinstance(merit, SumOfSquares):
            return gram(merit.linearise(point, claim.sizes)[1])
        beside = point + share * claim.x0 * scattered(Vector((x,)), 0).blocks[0]
        hessian = merit.expand(jnp.clip(beside, claim.lower, claim.upper), claim.sizes)[2]
        hessian = jnp.where(jnp.abs(hessian) > tolerance, hessian, 0)
        # Only a matrix that is not indefinite shows its rank in its factors.
        return gram(finite(hessian / jnp.max(jnp.abs(hessian), axis=0, keepdims=True)))

    def subtract(number: Array, count: Array) -> Array:
        point, zeros = jnp.where(number == 0, claim.x0, x), jnp.zeros_like(x)
        share = jnp.where(number == 0, _BESIDE_START, _BESIDE).astype(x.dtype)
        model = model_of(claim, point, zeros[0], zeros, matrix_at(point, share))
        return jnp.sum(model.is_flat, dtype=jnp.int32) - count

    is_inside = ((claim.lower < x) & (x < claim.upper)) | (claim.lower == claim.upper)
    # Beside a quartic minimum the Hessian is small too, but no bound group has gone far.
    is_loose = jnp.any(at.holds) & jnp.any(_is_thrown(claim))
    return (
        (is_fit or is_loose)
        & jnp.all(is_inside)
        & (control.fori_loop(0, 2, subtract, jnp.int32(0)) > 0)
    )


def _has_vanished(claim: Claim) -> Array:
    """Whether some equation is 0 on both sides of the point, though it was not at the start."""
    points = jnp.stack([claim.x + share * (claim.x - claim.x0) for share in _AROUND_THE_END])
    inside = jnp.clip(points, claim.lower[None, :], claim.upper[None, :])
    first, *near = jnp.abs(jax.lax.map(claim.merit.residuals, inside))
    return jnp.any(jnp.maximum(*near) < claim.eps**2 * first) & jnp.all(inside[1:] == points[1:])


def _is_hinge(claim: Claim, at: Descent, direction: Array) -> Array:
    """Whether a level direction has no curvature at all, which underflow seldom leaves so near."""
    moves, evaluator = jnp.abs(direction) > SMALL_SHARE, claim.merit.evaluator
    is_exact = jnp.all(~moves | ((at.model.stiffness == 0) & ~_is_thrown(claim)))
    return is_exact & (has_hinge(evaluator.problem.jaxpr) and not evaluator.is_opaque)


def direction_of_plateau(claim: Claim, at: Descent, found: Findings) -> Array:
    """One that leads along a plateau or an asymptote, or else 0."""
    if not can_saturate(claim.merit.evaluator.problem.jaxpr):
        return jnp.zeros_like(claim.x)
    drift = (at.model.x - claim.x) / claim.sizes
    is_tilted = found.tilt > MARGIN * at.level + _TILTED * at.tolerance
    evidence = [
        (at.follows_asymptote, drift),
        (at.is_going & (jnp.max(jnp.abs(drift)) > SMALL_SHARE), drift),
        (jnp.any(found.plateau != 0) & ~_is_hinge(claim, at, found.plateau), found.plateau),
        (is_tilted | _has_lost_rank(claim, at), found.valley),
    ]
    if claim.merit.is_root:
        evidence.insert(0, (_has_vanished(claim), (claim.x - claim.x0) / claim.sizes))
    else:
        # An exact fit may leave a variable with no effect, unless it needs that one to stay away.
        digits = jnp.maximum(claim.digits, at.model.cost(jnp.full_like(drift, claim.eps)))
        is_exact = jnp.abs(claim.value) < jnp.minimum(
            MARGIN * digits, claim.eps * claim.start_value
        )
        evidence = [(holds & ~is_exact, direction) for holds, direction in evidence]
        evidence.append((~_is_hinge(claim, at, found.way_back), found.way_back))
    chosen = jnp.zeros_like(claim.x)
    for holds, direction in reversed(evidence):
        chosen = jnp.where(holds, direction, chosen)
    return chosen


def culprit_along(claim: Claim, direction: Array) -> Array:
    """Of the variables that it moves most, that which has changed by the greatest factor."""
    factors = jnp.nan_to_num(jnp.abs(jnp.log(jnp.abs(claim.x / claim.x0))))
    return jnp.argmax(jnp.where(2 * jnp.abs(direction) >= jnp.max(jnp.abs(direction)), factors, -1))
