"""What the merit's values alone show, on both sides of a point, where its model does not hold.

It rises on both sides of a minimum, however flat, and on neither along a redundant direction. It
falls beyond a saddle or an inflection. On a plateau it is level on one side alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import cast_like, finite, row_of, select

from .descent import Descent
from .model import MARGIN, SMALL_SHARE, Claim, Model

# Each probe is this many times as long as the last. They run from a last digit to far past a size.
_GROWTH = 4.0
_FIRST_LENGTHS, _LONGEST = [_GROWTH**power for power in range(-12, -2)], _GROWTH**4
# A side is open if it is level over this many times the distance at which the other is not.
_LOPSIDED = 16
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
        way_back: That which takes the idle variables back to the start, if it is such a one.
        valley: One along which the model fails and both sides rise, as where a valley bends.
        tilt: The greatest slope along such a one that is flat.
    """

    best: Array
    best_value: Array
    is_feasible: Array
    is_idle: Array
    plateau: Array
    way_back: Array
    valley: Array
    tilt: Array
    evaluations: Array

    @classmethod
    def none(cls, model: Model, is_feasible: Array) -> "Findings":
        zeros, count = jnp.zeros_like(model.x), jnp.int32(0)
        return cls(
            model.x, model.value, is_feasible, zeros > 0, zeros, zeros, zeros, zeros[0], count
        )


class _Line(NamedTuple):
    """A direction to probe.

    Attributes:
        flat: If its curvature is lost in rounding, the most that this can be, and otherwise 0.
        slope: The size of its slope in that case.
        is_conjugate: Whether it is one of the model's, and `is_axis` whether a variable's own.
        goes_far: Whether it is the axis of a variable that may have started on a plateau. Only one
            that is redundant has no effect even far away.
        is_way_off: Whether it is to move only the variables that are idle.
    """

    direction: Array
    flat: Array
    slope: Array
    is_conjugate: Array
    is_axis: Array
    goes_far: Array
    is_way_off: Array


class _Side(NamedTuple):
    """The probes along one side of a line.

    Attributes:
        change: In the merit, at the last probe.
        level_to: The greatest length at which the merit had not risen.
        changes_at: The least at which it was not level, or infinity.
        is_settled: Whether it had stopped falling by `level_to`.
        is_blocked: Whether a bound, a constraint or the edge of the domain was in the way.
        shrinks: Whether the next probe is to shrink the variables towards 0.
    """

    length: Array
    change: Array
    level_to: Array
    changes_at: Array
    is_settled: Array
    is_blocked: Array
    has_risen: Array
    shrinks: Array
    is_over: Array

    @classmethod
    def before(cls, length: Array, is_over: Array) -> "_Side":
        zero, no = jnp.zeros_like(length), jnp.array(False)
        return cls(length, zero, zero, zero + jnp.inf, no, no, no, no, is_over)

    def is_open(self, other: "_Side") -> Array:
        """Whether it stays level far beyond where the other side does not."""
        is_lopsided = self.level_to >= jnp.maximum(1, _LOPSIDED * other.changes_at)
        # A side that rises at once is the edge of a region of minima, as a hinge's is.
        return self.is_settled & ~self.is_blocked & is_lopsided & (other.level_to > 0)


def _changes_only_afar(side: _Side, other: _Side) -> Array:
    nearest = jnp.minimum(side.changes_at, other.changes_at)
    return (nearest >= _LOPSIDED) & (nearest < jnp.inf) & ~(side.is_blocked & other.is_blocked)


def _lines(claim: Claim, at: Descent) -> _Line:
    """The directions in doubt, their variables, and some ways on to a plateau and off it."""
    model, x, count = at.model, at.model.x, at.model.x.size
    doubtful = jnp.where(at.holds[:, None], 0, model.directions)
    # If the derivatives are wrong, so are the conjugate directions.
    axes = jnp.diag(jnp.any(doubtful != 0, axis=0).astype(x.dtype))
    # A plateau may be far wider than the region where the merit changes, which probes would leap.
    ways_off = jnp.stack([claim.x0 - x, -x]) / claim.sizes[None, :]
    ways_on = jnp.stack([model.step(), -ways_off[0]])
    ways_on = finite(ways_on / jnp.max(jnp.abs(ways_on), axis=1, keepdims=True))
    ways_on = jnp.concatenate([ways_on, -ways_off[1:]])
    directions = jnp.concatenate([doubtful, axes, ways_on, ways_off])
    flats, slopes = (
        jnp.pad(jnp.where(model.is_flat, each, 0), (0, len(directions) - count))
        for each in (model.flat_curvatures, jnp.abs(model.slopes))
    )
    rows = jnp.arange(len(directions), dtype=jnp.int32)
    is_axis = rows // count == 1
    # A start of 0 gives a variable no size to be far beside.
    goes_far = is_axis & jnp.any((directions != 0) & (claim.x0 != 0)[None, :], axis=1)
    is_way_off = rows >= len(directions) - len(ways_off)
    return _Line(directions, flats, slopes, rows < count, is_axis, goes_far, is_way_off)


def _level(claim: Claim, at: Descent, line: _Line, length: Array) -> Array:
    """The change that means nothing, so far along a line."""
    model, is_joint = at.model, jnp.sum(jnp.abs(line.direction) > SMALL_SHARE) > 1
    # Where variables cancel, their rounding grows with the move, and rounded data tilt a flat one.
    eps = jnp.where(line.flat > 0, claim.eps, jnp.where(is_joint, claim.merit.evaluator.eps, 0))
    blur = MARGIN * eps * jnp.sqrt(model.cost(line.direction))
    tilt, curvature = blur * jnp.sqrt(jnp.abs(model.value)), jnp.maximum(line.flat, blur**2)
    return at.level + length * (tilt + length * curvature)


def _follow(claim: Claim, at: Descent, line: _Line, found: Findings) -> tuple[_Side, Findings]:
    """Goes out until the merit rises.

    A function of ratios is level along a ray, and changes only at its origin. So a change there
    counts only if the merit also changes when those variables shrink together.
    """
    model, moves = at.model, jnp.abs(line.direction) > SMALL_SHARE
    factor = jnp.min(jnp.where(moves & (claim.x0 != 0), jnp.abs(claim.x0 / model.x), 1))
    shrunk = jnp.where(moves, jnp.minimum(factor, _SHRUNK) * model.x, model.x)

    # The variables of a ratio each have an effect, unless no curvature is known.
    has_effect = jnp.any(moves & (model.stiffness > 0)) | claim.merit.evaluator.is_opaque

    def outward(side: _Side, x: Array, is_cut: Array, change: Array, margins: Array) -> _Side:
        length, level = side.length, _level(claim, at, line, side.length)
        rises = ~(change <= jnp.minimum(side.change, 0) + level)
        is_missed = claim.misses(margins)
        # Far along a plateau, terms that cancel may overflow.
        was_level = side.changes_at == jnp.inf
        far = jnp.where(line.flat > 0, 1 / _GROWTH, _GROWTH)
        shares = x / model.x
        has_turned = jnp.all(~moves | ((shares > -_LOPSIDED) & (shares < 1 / _GROWTH)))
        overflows = ~jnp.isfinite(change) & was_level & (side.level_to >= far) & ~has_turned
        is_outside = jnp.isnan(change) | jnp.any(is_missed & ~claim.merit.binding)
        changes = (jnp.abs(change) > level) & ~is_outside & was_level
        shrinks = (changes | (jnp.isnan(change) & was_level)) & has_turned
        changes_at = jnp.where(changes, length, side.changes_at)
        goes_far = line.goes_far & (length == _LONGEST) & (changes_at == jnp.inf) & (change == 0)
        ends = rises | (length == _FAR)
        return _Side(
            length=jnp.where(goes_far, _FAR, _GROWTH * length),
            change=change,
            level_to=jnp.where(overflows, _LONGEST, jnp.where(ends, side.level_to, length)),
            changes_at=changes_at,
            is_settled=jnp.where(ends, side.is_settled, change >= side.change - level),
            is_blocked=is_cut | (is_outside & ~overflows) | jnp.any(is_missed),
            has_risen=rises,
            shrinks=shrinks,
            is_over=~shrinks & (rises | ((length >= _LONGEST) & ~goes_far)),
        )

    def probe(carry: tuple[_Side, Findings]) -> tuple[_Side, Findings]:
        side, old = carry
        x, is_cut = claim.moved(model.x, side.length * line.direction)
        x = jnp.where(side.shrinks, jnp.clip(shrunk, claim.lower, claim.upper), x)
        value, margins = claim.merit(x)
        change, is_feasible = value - model.value, ~jnp.any(claim.misses(margins))
        is_ray = ~(jnp.abs(change) > at.tolerance + at.level) & has_effect
        after_shrinking = side._replace(
            changes_at=jnp.where(is_ray, jnp.inf, side.length / _GROWTH),
            has_risen=side.has_risen & ~is_ray,
            shrinks=jnp.array(False),
            is_over=jnp.array(True),
        )
        following = select(side.shrinks, after_shrinking, outward(side, x, is_cut, change, margins))
        is_best = jnp.where(is_feasible == old.is_feasible, value < old.best_value, is_feasible)
        is_best &= (change < -_level(claim, at, line, side.length)) & (value > -jnp.inf)
        new = select(is_best, old._replace(best=x, best_value=value, is_feasible=is_feasible), old)
        return cast_like((following, new._replace(evaluations=old.evaluations + 1)), carry)

    # No shorter move could show, even if its variables' changes did not cancel.
    ladder, cost = jnp.asarray(_FIRST_LENGTHS, model.x.dtype), model.cost(line.direction)
    first = jnp.max(jnp.where(ladder**2 * cost <= at.level, ladder, ladder[0]))
    start = _Side.before(first, jnp.all(line.direction == 0)), found
    return control.while_loop(lambda carry: ~carry[0].is_over, probe, start)


def probe(claim: Claim, at: Descent) -> Findings:
    has_fallen = claim.value - at.model.value > at.tolerance
    lines, x = _lines(claim, at), at.model.x
    is_inside, way_back = (claim.lower < x) & (x < claim.upper), len(lines.direction) - 2

    def along(number: Array, carry: tuple[_Side, Findings]) -> tuple[_Side, Findings]:
        (other, found), is_second = carry, number % 2 == 1
        line = _Line(*(row_of(column, number // 2) for column in lines))
        direction = jnp.where(line.is_way_off & ~found.is_idle, 0, line.direction)
        direction = jnp.where(is_second, -direction, direction)
        side, found = _follow(claim, at, line._replace(direction=direction), found)
        is_plateau = is_second & (side.is_open(other) | other.is_open(side))
        is_plateau |= is_second & line.goes_far & _changes_only_afar(side, other)
        is_valley = is_second & line.is_conjugate & side.has_risen & other.has_risen
        is_valley &= line.slope >= found.tilt
        is_idle = line.is_axis & (direction != 0) & (side.changes_at > 1) & is_inside
        return side, found._replace(
            is_idle=found.is_idle | is_idle,
            plateau=jnp.where(is_plateau, direction, found.plateau),
            way_back=jnp.where(is_plateau & (number // 2 == way_back), direction, found.way_back),
            valley=jnp.where(is_valley, direction, found.valley),
            tilt=jnp.where(is_valley, line.slope, found.tilt),
        )

    first = _Side.before(at.level, jnp.array(True)), Findings.none(at.model, has_fallen)
    return control.fori_loop(0, 2 * len(lines.direction), along, first)[1]
