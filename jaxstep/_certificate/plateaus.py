"""Whether the merit only tends to its least value, from what the descent and the probes show."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.vector import weighted_rows

from .claim import MARGIN, SMALL_SHARE, THROWN, Claim
from .clusters import detached
from .descent import Descent
from .merits import Expansion, Objective, SumOfSquares
from .model import model_of
from .probes import Findings
from .valleys import open_valley, rows_of

# A valley still falls if its slope is over this share of the tolerance. That of a quartic is less.
_TILTED = 1e-6
# Terms that are no larger than the fall round to less than this power of `eps`, as a share of it.
_ORDINARY_NOISE = 0.75
# Newton's step along `exp(-x)` is over this share of the way, or its curvature has underflowed.
_EDGE = 1e-3
# Shares of the way that the run came: back to the start, just behind its end, and well beyond.
AROUND_THE_END = (-1, -1e-3, 0.25)


def _has_lost_rank(claim: Claim, at: Descent) -> Array | bool:
    """Whether a fit has more redundant directions at `x` than elsewhere, and no bound holds."""
    merit, x = claim.merit, at.model.x
    # A multiple root loses rank too, and is no plateau.
    if type(merit) is not SumOfSquares or not merit.has_model or merit.evaluator.is_projected:
        return False

    # The start may be on the same plateau, but a true redundancy holds everywhere.
    points = jnp.stack([x, claim.x0, claim.nearest(claim.x0 / THROWN)])

    def redundancies(point: Array) -> Array:
        value, residuals, columns = merit.linearise(point, claim.sizes)
        model = model_of(claim, point, Expansion.gauss_newton(value, 0 * residuals, columns))
        return jnp.sum(model.is_flat, dtype=jnp.int32)

    counts = jax.lax.map(redundancies, points)
    is_inside = ((claim.lower < x) & (x < claim.upper)) | (claim.lower == claim.upper)
    return jnp.all(is_inside) & (counts[0] > jnp.min(counts[1:]))


def _has_vanished(claim: Claim) -> Array:
    """Whether some equation is 0 on both sides of the point, though it was not at the start."""
    points = jnp.stack([claim.x + share * (claim.x - claim.x0) for share in AROUND_THE_END])
    inside = jnp.clip(points, claim.lower[None, :], claim.upper[None, :])
    first, *near = jnp.abs(jax.lax.map(claim.merit.residuals, inside))
    has_vanished = (jnp.maximum(*near) <= claim.eps**2 * first) & (first > 0)
    return jnp.any(has_vanished) & jnp.all(inside[1:] == points[1:])


def _is_hinge(claim: Claim, at: Descent, direction: Array) -> Array:
    """Whether a level direction starts at or beyond the edge of a hinge.

    Beyond it there is no curvature at all, which underflow seldom leaves so near. Before it,
    Newton's step is all but 0, and along a tail it never is.
    """
    moves, model = jnp.abs(direction) > SMALL_SHARE, at.model
    step = jnp.abs(model.step() * claim.sizes) if at.holds.size else jnp.inf
    is_at_edge = (step < _EDGE * jnp.abs(model.x - claim.x0)) & (jnp.sum(moves) == 1)
    is_level = jnp.all(~moves | (((model.stiffness == 0) | is_at_edge) & ~claim.is_thrown))
    return is_level & (claim.structure.has_hinge and not claim.merit.evaluator.is_opaque)


def is_exact(claim: Claim, at: Descent) -> Array:
    """Whether the value is 0 but for rounding, so that nothing is left to gain anywhere."""
    digits = jnp.maximum(claim.digits, at.model.cost(claim.eps * claim.x / claim.sizes))
    is_rounding = jnp.abs(claim.value) <= MARGIN * digits
    return claim.may_be_exact & is_rounding & (jnp.abs(claim.value) < claim.eps * claim.start_value)


def _is_tilted(claim: Claim, at: Descent, found: Findings) -> Array:
    """Whether a bent valley still falls. In a coarse Hessian, any weak direction would seem to."""
    is_fine = claim.x.dtype == jnp.float64 and claim.merit.evaluator.problem.has_hessian
    is_tilted = found.tilt > MARGIN * at.level + _TILTED * at.tolerance
    # So would one that a projection holds back.
    is_tilted &= not claim.merit.evaluator.is_projected
    return is_tilted & (is_fine or isinstance(claim.merit, SumOfSquares))


def _is_unresolved(claim: Claim, at: Descent, found: Findings) -> Array:
    """Whether the run was thrown along a bent valley, to where rounding hides its way on.

    Either the model promises a fall that no step finds, or the rounding has outgrown the value's.
    """
    is_thrown = jnp.any(claim.is_thrown & (jnp.abs(found.valley) > SMALL_SHARE))
    is_blocked = (at.model.decrease > MARGIN * at.tolerance) & (claim.x.dtype != jnp.float64)
    fall = jnp.abs(claim.start_value - claim.value)
    ordinary = MARGIN * claim.eps * jnp.abs(claim.value) + claim.eps**_ORDINARY_NOISE * fall
    is_noisy = (at.tolerance > MARGIN * ordinary) & claim.merit.has_true_model
    return is_thrown & (is_blocked | is_noisy) & (not claim.merit.evaluator.is_projected)


def _way_to_far_root(at: Descent) -> Array:
    """A direction in which the model fails, and the residuals vanish only far ahead, or else 0."""
    slopes, value = jnp.abs(at.model.slopes), at.model.value
    is_far = (SMALL_SHARE * slopes < value) & (SMALL_SHARE * value < slopes)
    is_far &= ~at.holds & (slopes > MARGIN * at.level)
    return weighted_rows(at.model.directions, is_far.astype(value.dtype))


def direction_of_plateau(claim: Claim, at: Descent, found: Findings) -> Array:
    """One that leads along a plateau or an asymptote, or else 0."""
    chosen, merit = jnp.zeros_like(claim.x), claim.merit
    if not claim.structure.can_saturate:
        return chosen
    drift = (at.model.x - claim.x) / claim.sizes
    is_level = jnp.any(found.plateau != 0) & ~_is_hinge(claim, at, found.plateau)
    evidence = [
        (at.follows_asymptote, drift),
        (at.is_unfinished & (jnp.max(jnp.abs(drift)) > SMALL_SHARE), drift),
        (is_level, found.plateau),
        (_is_tilted(claim, at, found) | _has_lost_rank(claim, at), found.valley),
        (_is_unresolved(claim, at, found), found.valley),
    ]
    if type(merit) is Objective and merit.has_model and not merit.evaluator.is_projected:
        apart = detached(claim, at, found.is_idle)
        evidence.append((jnp.any(apart != 0), apart))
    if merit.evaluator.is_projected and not merit.has_model:
        valley = open_valley(claim, rows_of(claim), jnp.int32(claim.x.size))
        evidence.append((jnp.any(valley != 0), valley))
    if merit.is_root and merit.has_model:
        evidence.append((jnp.any((far := _way_to_far_root(at)) != 0), far))
    if merit.is_root:
        evidence.insert(0, (_has_vanished(claim), (claim.x - claim.x0) / claim.sizes))
    else:
        # An exact fit may leave variables with no effect, unless it needs them to stay away.
        evidence = [(holds & ~is_exact(claim, at), direction) for holds, direction in evidence]
        evidence.append((is_level & ~(found.back <= claim.eps * claim.start_value), found.plateau))
    for holds, direction in reversed(evidence):
        chosen = jnp.where(holds, direction, chosen)
    return chosen


def culprit_along(claim: Claim, direction: Array) -> Array:
    """Of the variables that it moves most, that which has changed by the greatest factor."""
    factors = jnp.nan_to_num(jnp.abs(jnp.log(jnp.abs(claim.x / claim.x0))))
    return jnp.argmax(jnp.where(2 * jnp.abs(direction) >= jnp.max(jnp.abs(direction)), factors, -1))
