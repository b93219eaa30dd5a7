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

# The lengths of a direction that are tried are the powers of this, between these exponents.
_GROWTH, _LEAST_POWER, _GREATEST_FIRST_POWER, _GREATEST_POWER = 4.0, -12, -3, 4
# A side is open if it is level over this many times the distance at which the other is not.
_LOPSIDED = 16
# A move of so many sizes lets a narrow peak reach data that lie far from it.
_FAR = 1e6


class Findings(NamedTuple):
    """What the probes have shown. Each direction is 0 unless one was found.

    Attributes:
        best: The lowest point that was met, or the lowest that `is_feasible` if there is one.
        plateau: A direction along which the merit is level on one side alone.
        valley: One along which the model fails and both sides rise, as where a valley bends.
        tilt: The greatest slope along such a one that is flat.
    """

    best: Array
    best_value: Array
    is_feasible: Array
    plateau: Array
    valley: Array
    tilt: Array

    @classmethod
    def none(cls, model: Model) -> "Findings":
        zeros = jnp.zeros_like(model.x)
        return cls(model.x, model.value, zeros[0] > 0, zeros, zeros, zeros[0])


class _Side(NamedTuple):
    """The probes along one side of a direction.

    Attributes:
        change: In the merit, at the last probe.
        level_to: The greatest length at which the merit had not risen.
        changes_at: The least at which it was not level, or infinity.
        is_settled: Whether it was the same at the last two probes.
        is_blocked: Whether a bound, a constraint or the edge of the domain ended the probes.
    """

    length: Array
    change: Array
    level_to: Array
    changes_at: Array
    is_settled: Array
    is_blocked: Array
    is_over: Array
    found: Findings


def _follow(
    claim: Claim, at: Descent, direction: Array, flat: Array, first: Array, found: Findings
) -> _Side:
    """Goes out until the merit rises. `flat` is the curvature that rounding may give it."""
    model = at.model
    # Rounded data tilt a direction along which columns cancel.
    tilt = MARGIN * claim.eps * jnp.sqrt(jnp.abs(model.value)) * jnp.sqrt(model.cost(direction))
    tilt, moves = jnp.where(flat > 0, tilt, 0), jnp.abs(direction) > SMALL_SHARE
    is_ray = model.cost(direction) > at.level

    def probe(side: _Side) -> _Side:
        length = side.length
        x, is_cut = claim.moved(model.x, length * direction)
        value, margins = claim.merit(x)
        change, level = value - model.value, at.level + length * (tilt + length * flat)
        rises = ~(change <= jnp.minimum(side.change, 0) + level)
        old, is_feasible = side.found, claim.is_feasible(margins)
        is_best = jnp.where(is_feasible == old.is_feasible, value < old.best_value, is_feasible)
        is_best &= (change < -level) & (value > -jnp.inf)
        # A function of ratios is level along a ray, as far back as its origin.
        has_turned = (jnp.sum(moves) > 1) & jnp.all(~moves | (x / model.x < SMALL_SHARE)) & is_ray
        is_outside = jnp.isnan(value) | ~is_feasible | has_turned
        is_level = (jnp.abs(change) <= level) | is_outside
        new = old._replace(best=x, best_value=value, is_feasible=is_feasible)
        following = _Side(
            length=_GROWTH * length,
            change=change,
            level_to=jnp.where(rises, side.level_to, length),
            changes_at=jnp.minimum(side.changes_at, jnp.where(is_level, jnp.inf, length)),
            is_settled=jnp.where(rises, side.is_settled, change >= side.change - level),
            is_blocked=is_cut | is_outside,
            is_over=rises | (length >= _GROWTH**_GREATEST_POWER),
            found=select(is_best, new, old),
        )
        return cast_like(following, side)

    zero, no = jnp.zeros_like(first), jnp.array(False)
    start = _Side(first, zero, zero, zero + jnp.inf, no, no, jnp.all(direction == 0), found)
    return control.while_loop(lambda side: ~side.is_over, probe, start)


def _is_open(side: _Side, other: _Side) -> Array:
    is_level = side.is_settled & ~side.is_blocked & (side.level_to >= 1)
    return is_level & (side.level_to >= _LOPSIDED * other.changes_at)


def _has_risen(side: _Side) -> Array:
    return (side.length > _GROWTH * side.level_to) & (side.change != 0)


def probe(claim: Claim, at: Descent) -> Findings:
    """Along the directions in doubt, each variable, and some ways on to a plateau and off it."""
    model = at.model
    # A plateau may be far wider than the region where the merit changes, which probes would leap.
    is_idle = (model.stiffness**2 <= at.level) & (claim.lower < model.x) & (model.x < claim.upper)
    ways_off = jnp.where(is_idle, jnp.stack([claim.x0 - model.x, -model.x]) / claim.sizes, 0)
    ways_on = jnp.stack([model.step(), (model.x - claim.x0) / claim.sizes, model.x / claim.sizes])
    ways_on = finite(ways_on / jnp.max(jnp.abs(ways_on), axis=1, keepdims=True))
    doubtful = jnp.where(at.holds[:, None], 0, model.directions)
    # If the derivatives are wrong, so are the conjugate directions.
    axes = jnp.diag(jnp.any(doubtful != 0, axis=0).astype(model.x.dtype))
    directions = jnp.concatenate([doubtful, axes, ways_on, ways_off])
    # A run may start on a plateau. Only a variable that is redundant has no effect even far away.
    is_dead = is_idle & ~at.holds & (claim.x0 != 0) & (_FAR * model.stiffness**2 <= at.level)
    goes_far = jnp.pad(is_dead, (model.x.size, len(directions) - 2 * model.x.size))
    flats, slopes = (
        jnp.pad(jnp.where(model.is_flat, each, 0), (0, len(directions) - len(each)))
        for each in (model.flat_curvatures, jnp.abs(model.slopes))
    )

    def along(number: Array, carry: tuple[Findings, _Side]) -> tuple[Findings, _Side]:
        (found, other), k, is_second = carry, number // 2, number % 2 == 1
        direction = jnp.where(is_second, -1, 1) * row_of(directions, k)
        # No shorter move could show, even if its variables' changes did not cancel.
        power = jnp.floor(jnp.log(at.level / model.cost(direction)) / jnp.log(_GROWTH**2))
        first = _GROWTH ** jnp.clip(jnp.nan_to_num(power), _LEAST_POWER, _GREATEST_FIRST_POWER)
        first = jnp.where(is_far := row_of(goes_far, k), _FAR, first)
        side = _follow(claim, at, direction, row_of(flats, k), first, found)
        is_plateau = is_second & (_is_open(side, other) | _is_open(other, side))
        is_plateau |= is_far & (side.changes_at < jnp.inf) & ~side.is_blocked
        is_valley = is_second & (k < model.x.size) & _has_risen(side) & _has_risen(other)
        is_valley &= row_of(slopes, k) >= found.tilt
        found = side.found._replace(
            plateau=jnp.where(is_plateau, direction, found.plateau),
            valley=jnp.where(is_valley, direction, found.valley),
            tilt=jnp.where(is_valley, row_of(slopes, k), found.tilt),
        )
        return found, side

    found, zero, no = Findings.none(model), model.value, at.is_going
    blank = _Side(zero, zero, zero, zero, no, no, no, found)
    return control.fori_loop(0, 2 * len(directions), along, (found, blank))[0]
