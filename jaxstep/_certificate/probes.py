"""What the merit's values alone show, on both sides of a point, where its model does not hold.

It rises on both sides of a minimum, however flat, and on neither along a redundant direction. It
falls beyond a saddle or an inflection. On a plateau it is level on one side alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import cast_like, finite, select

from .claim import MARGIN, SMALL_SHARE, Claim
from .descent import Descent
from .lines import WAYS, Line, line_of

# Each probe is this many times as long as the last. They run from a last digit to far past a size.
_GROWTH = 4.0
_FIRST_LENGTHS, _REACH = [_GROWTH**power for power in range(-12, -2)], _GROWTH**4
# A side is open if it is level over this many times the distance at which the other is not.
_LOPSIDED = 16
# A flat minimum rises as no higher a power than this. The end of a plateau is steeper than any.
_HIGHEST_POWER = 9
# Where one side of a triple root has risen this many times its rounding, so has the other.
_STEEP = 4**6
# A move of so many sizes lets a narrow peak reach data that lie far from it.
_FAR = 1e6
# Variables shrink to the size of their start, or by this factor if that is less.
_SHRUNK = 2.0**-12


class Findings(NamedTuple):
    """What the probes have shown. Each direction is 0 unless one was found.

    Attributes:
        best: The lowest point that was met, or the lowest that `is_feasible` if there is one.
        is_idle: Which variables can move by their own size with no effect.
        plateau: A direction along which the merit is level on one side alone.
        on_plateau: Which variables any such direction moves.
        back: The change in the merit when those go back to the start.
        valley: One along which the model fails and both sides rise, as where a valley bends.
        tilt: The greatest slope along such a one that is flat.
    """

    best: Array
    best_value: Array
    is_feasible: Array
    is_idle: Array
    plateau: Array
    on_plateau: Array
    back: Array
    valley: Array
    tilt: Array
    evaluations: Array


class _Unit(NamedTuple):
    """For variables that have no size, the unit in which the third probe just changes the merit.

    It is found by bisecting its binary exponent, which is still uncertain by twice the `span`.
    """

    length: Array
    span: Array

    @classmethod
    def before(cls, like: Array, is_unknown: Array, eps: float) -> "_Unit":
        span = jnp.finfo("float32" if eps > jnp.finfo("float64").eps else "float64").maxexp // 2
        return cls(jnp.ones_like(like), jnp.where(is_unknown, span, 0).astype(like.dtype))

    @property
    def is_known(self) -> Array:
        return self.span < 1

    def bisected(self, is_level: Array) -> "_Unit":
        factor = jnp.where(self.is_known, 1, jnp.exp2(jnp.where(is_level, self.span, -self.span)))
        return _Unit(self.length * factor, self.span / 2)


class _Side(NamedTuple):
    """The probes along one side of a line.

    Attributes:
        change: In the merit, at the last probe.
        level_to: The greatest length at which the merit had not risen.
        changes_at: The least at which it was not level, or infinity.
        is_settled: Whether it had stopped falling by `level_to`.
        is_blocked: Whether a bound, a constraint or the edge of the domain was in the way.
        is_cut: Whether a bound was, from the first probe on.
        is_abrupt: Whether it left its level stretch faster than any modest power would.
        shrinks: Whether the next probe is to shrink the variables towards 0.
    """

    length: Array
    change: Array
    level_to: Array
    changes_at: Array
    is_settled: Array
    is_blocked: Array
    is_cut: Array
    has_risen: Array
    is_abrupt: Array
    shrinks: Array
    is_over: Array

    @classmethod
    def before(cls, length: Array, is_over: Array) -> "_Side":
        zero, no = jnp.zeros_like(length), jnp.array(False)
        return cls(length, zero, zero, zero + jnp.inf, no, no, no, no, no, no, is_over)

    def is_open(self, other: "_Side", is_smooth: bool) -> Array:
        """Whether it stays level far beyond where the other side does not."""
        is_lopsided = self.level_to >= jnp.maximum(1, _LOPSIDED * other.changes_at)
        # A side that rises at once may be the edge of a region of minima, as a hinge's is.
        is_gradual = (other.level_to > 0) | is_smooth
        never_rises = self.is_settled | (self.level_to >= _REACH)
        return never_rises & ~self.is_blocked & is_lopsided & is_gradual


def _has_lost_effect(line: Line, side: _Side, other: _Side) -> Array:
    nearest = jnp.minimum(side.changes_at, other.changes_at)
    is_afar = line.goes_far & ((nearest >= _LOPSIDED) | line.has_underflowed) & (nearest < jnp.inf)
    return (is_afar | side.is_abrupt | other.is_abrupt) & ~(side.is_blocked & other.is_blocked)


def _level(claim: Claim, at: Descent, line: Line, length: Array) -> Array:
    """The change that means nothing, so far along a line."""
    model, is_joint = at.model, jnp.sum(jnp.abs(line.direction) > SMALL_SHARE) > 1
    # Where variables cancel, their rounding grows with the move, and rounded data tilt a flat one.
    eps = jnp.where(line.flat > 0, claim.eps, jnp.where(is_joint, claim.merit.evaluator.eps, 0))
    blur = MARGIN * eps * jnp.sqrt(model.cost(line.direction))
    tilt, curvature = blur * jnp.sqrt(jnp.abs(model.value)), jnp.maximum(line.flat, blur**2)
    return at.level + length * (tilt + length * curvature)


def _is_tail(claim: Claim, at: Descent, line: Line, side: _Side, other: _Side) -> Array:
    """Whether residuals rise steeply on one side, at a length where the other is still level."""
    is_steep = side.change > _STEEP * _level(claim, at, line, side.changes_at)
    is_lopsided = (side.changes_at >= SMALL_SHARE) & (other.level_to >= side.changes_at)
    is_due = claim.merit.is_root and not claim.structure.has_hinge
    return side.has_risen & is_steep & is_lopsided & ~other.is_blocked & is_due


def _follow(
    claim: Claim, at: Descent, line: Line, found: Findings, budget: Array
) -> tuple[_Side, Findings]:
    """Goes out until the merit rises.

    A function of ratios is level along a ray, and changes only at its origin. So a change there
    counts only if the merit also changes when those variables shrink together.
    """
    model, cost, has_model = at.model, at.model.cost(line.direction), at.holds.size > 0
    # A ray changes all its variables by one factor, even those that are small beside their sizes.
    factors = finite(jnp.abs(line.direction * claim.sizes / model.x))
    moves = jnp.abs(line.direction) > SMALL_SHARE
    common = jnp.max(jnp.where(moves, factors, 0))
    moves |= jnp.abs(factors - common) < SMALL_SHARE * common
    factor = jnp.min(jnp.where(moves & (claim.x0 != 0), jnp.abs(claim.x0 / model.x), 1))
    shrunk = jnp.where(moves, jnp.minimum(factor, _SHRUNK) * model.x, model.x)
    vanishing = jnp.where(moves, claim.eps**2 * model.x, model.x)
    # A ratio has two variables or more, and each has an effect.
    may_be_ray = (jnp.sum(moves) > 1) & ((cost > at.level) | (not has_model))
    # Only in a smooth function, and far below the caller's rounding, is a rise sure to be a power.
    knows_powers = claim.structure.is_smooth and claim.merit.has_true_model
    knows_powers, steepest = knows_powers and model.x.dtype == jnp.float64, _GROWTH**_HIGHEST_POWER

    def outward(
        side: _Side, x: Array, is_cut: Array, change: Array, level: Array, margins: Array
    ) -> _Side:
        length, rises = side.length, ~(change <= jnp.minimum(side.change, 0) + level)
        is_missed = claim.misses(margins)
        # Far along a plateau, terms that cancel may overflow.
        was_level = side.changes_at == jnp.inf
        has_gone_far = (side.level_to > 1) | (side.level_to**2 * cost > steepest * at.level)
        shares = x / model.x
        has_turned = jnp.all(~moves | ((shares > -_LOPSIDED) & (shares < 1 / _GROWTH)))
        overflows = ~jnp.isfinite(change) & was_level & has_gone_far & ~has_turned
        is_outside = jnp.isnan(change) | jnp.any(is_missed & ~claim.merit.binding)
        changes = (jnp.abs(change) > level) & ~is_outside
        if claim.structure.is_smooth:
            # A probe may leap from a plateau over all that is feasible and lower.
            penalty = claim.merit.slack_penalty(margins)
            rounding = MARGIN * claim.merit.evaluator.eps * penalty
            changes |= (penalty > 0) & (jnp.abs(change - penalty) > level + rounding) & line.is_axis
        changes &= was_level
        shrinks = rises & (changes | (jnp.isnan(change) & was_level)) & has_turned
        # A width that is far too large may have an effect only near 0, which the probes have leapt.
        shrinks |= (length == _FAR) & (change == 0) & jnp.all(shares < 2)
        changes_at = jnp.where(changes, length, side.changes_at)
        goes_far = line.goes_far & (length == _REACH) & (changes_at == jnp.inf) & (change == 0)
        ends = rises | (length == _FAR)
        leaves_level = rises & changes & (side.level_to > 0) & knows_powers
        leaves_level &= jnp.abs(side.change) <= MARGIN * at.level
        return _Side(
            length=jnp.where(goes_far, _FAR, _GROWTH * length),
            change=change,
            level_to=jnp.where(overflows, _REACH, jnp.where(ends, side.level_to, length)),
            changes_at=changes_at,
            is_settled=jnp.where(ends, side.is_settled, change >= side.change - level),
            is_blocked=is_cut | (is_outside & ~overflows) | jnp.any(is_missed),
            is_cut=is_cut & (side.is_cut | (side.level_to == 0)),
            has_risen=rises,
            is_abrupt=leaves_level & (change > steepest * level) & (length < _FAR) & ~is_cut,
            shrinks=shrinks,
            is_over=~shrinks & ~leaves_level & (rises | ((length >= _REACH) & ~goes_far)),
        )

    def beyond(side: _Side, is_cut: Array, change: Array) -> _Side:
        """One more probe after a rise, to see how fast that grows."""
        is_abrupt = (change > steepest * side.change) & (side.length < _FAR) & ~is_cut
        return side._replace(is_abrupt=side.is_abrupt | is_abrupt, is_over=jnp.array(True))

    def probe(carry: tuple[_Unit, _Side, Findings]) -> tuple[_Unit, _Side, Findings]:
        unit, side, old = carry
        length = side.length * unit.length * jnp.where(unit.is_known, 1, _GROWTH**2)
        x, is_cut = claim.moved(model.x, length * line.direction)
        has_leapt = side.length > _FAR
        x = jnp.where(side.shrinks, claim.nearest(jnp.where(has_leapt, vanishing, shrunk)), x)
        value, margins = claim.merit(x)
        change, is_feasible = value - model.value, ~jnp.any(claim.misses(margins))
        level = _level(claim, at, line, length)
        is_ray = ~(jnp.abs(change) > at.tolerance + at.level) & (may_be_ray | has_leapt)
        after_shrinking = side._replace(
            changes_at=jnp.where(is_ray, jnp.inf, side.length / _GROWTH),
            has_risen=side.has_risen & ~is_ray,
            is_abrupt=side.is_abrupt & ~is_ray,
            shrinks=jnp.array(False),
            is_over=jnp.array(True),
        )
        following = select(
            side.has_risen,
            beyond(side, is_cut, change),
            outward(side, x, is_cut, change, level, margins),
        )
        following = select(unit.is_known, select(side.shrinks, after_shrinking, following), side)
        is_best = jnp.where(is_feasible == old.is_feasible, value < old.best_value, is_feasible)
        # Beyond a rise lies another basin.
        is_best &= ~side.has_risen & unit.is_known
        # Beside a variable that has stayed at 0, a fall that may be noise is worth another run.
        least = jnp.where(line.has_no_size & (not claim.merit.has_true_model), 0, level)
        is_best &= (change < -least) & (value > -jnp.inf)
        new = select(is_best, old._replace(best=x, best_value=value, is_feasible=is_feasible), old)
        new = new._replace(evaluations=old.evaluations + 1)
        return cast_like((unit.bisected(jnp.abs(change) <= level), following, new), carry)

    # No shorter move could show, even if its variables' changes did not cancel.
    ladder = jnp.asarray(_FIRST_LENGTHS, model.x.dtype)
    is_unseen = (ladder**2 * cost <= at.level) & (
        (cost > at.level) | (not claim.structure.is_smooth)
    )
    if not has_model:
        is_unseen = ladder**2 <= claim.eps
    first = jnp.max(jnp.where(is_unseen & ~line.has_no_size, ladder, ladder[0]))
    budget = jnp.where(line.is_back, jnp.minimum(budget, found.evaluations + 1), budget)
    side = _Side.before(jnp.where(line.is_back, 1, first), jnp.all(line.direction == 0))
    start = _Unit.before(first, line.has_no_size, claim.eps), side, found
    return control.while_loop(lambda c: ~c[1].is_over & (c[2].evaluations < budget), probe, start)[
        1:
    ]


def probe(claim: Claim, at: Descent, budget: Array) -> Findings:
    """With the descent, it makes at most `budget` evaluations."""
    x, is_smooth = at.model.x, claim.structure.is_smooth
    axes = at.in_doubt if at.holds.size else claim.lower < claim.upper
    # Many variables cannot be probed one by one.
    axes = axes if claim.merit.evaluator.is_small else jnp.zeros(1, bool)
    is_inside, first_way = (claim.lower < x) & (x < claim.upper), at.holds.size + 2 * axes.size

    def along(number: Array, carry: tuple[_Side, Findings]) -> tuple[_Side, Findings]:
        (other, found), is_second = carry, number % 2 == 1
        line = line_of(claim, at, axes, number // 2, found.is_idle, found.on_plateau)
        direction = jnp.where(is_second, -line.direction, line.direction)
        side, found = _follow(claim, at, line._replace(direction=direction), found, budget)
        is_plateau = side.is_open(other, is_smooth) | other.is_open(side, is_smooth)
        is_plateau |= _is_tail(claim, at, line, side, other) | _is_tail(
            claim, at, line, other, side
        )
        is_plateau |= _has_lost_effect(line, side, other)
        is_plateau &= is_second & ~line.is_scattered
        is_valley = is_second & line.is_conjugate & side.has_risen & other.has_risen
        is_valley &= (line.slope >= found.tilt) & ~(side.is_cut | other.is_cut)
        is_idle = line.is_axis & (direction != 0) & (side.changes_at > 1) & is_inside
        return side, found._replace(
            is_idle=found.is_idle | is_idle,
            plateau=jnp.where(is_plateau, direction, found.plateau),
            on_plateau=found.on_plateau | (is_plateau & (jnp.abs(direction) > SMALL_SHARE)),
            back=side.change,
            valley=jnp.where(is_valley, direction, found.valley),
            tilt=jnp.where(is_valley, line.slope, found.tilt),
        )

    # Without a model the penalty may be too light, so only a feasible point counts.
    is_feasible = (claim.value - at.model.value > at.tolerance) | (at.holds.size == 0)
    zeros = jnp.zeros_like(x)
    nothing = zeros > 0, zeros, zeros > 0, zeros[0], zeros, zeros[0]
    found = Findings(x, at.model.value, is_feasible, *nothing, at.evaluations)
    first = _Side.before(at.level, jnp.array(True)), found
    return control.fori_loop(0, 2 * (first_way + len(WAYS)) - 1, along, first)[1]
