"""Follows the floor of a bent valley, which no straight probe can.

For each direction in which the model fails, one variable is a parameter, and Newton's method
minimises over the rest. The floor of a redundancy is level on both sides, and that of a minimum
rises on both. Along an asymptote it rises on one side alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import cast_like, finite, row_of, select, weighted_rows

from .claim import MARGIN, SMALL_SHARE, Claim
from .descent import Descent
from .model import model_of

# The factors on a step that succeeds or fails. A walk ends at this share of its first step.
_GROWTH, _CUT, _SHORTEST = 2, 0.25, 2.0**-10
# Newton's method converges within so many steps, or the prediction was poor.
_MOST_CORRECTIONS = 6
# The parameters that have come furthest are followed, each by this factor beyond where it has been.
_MOST_PARAMETERS, _RANGE = 3, 256
# A walk of so many Hessians can bring back a variable that has grown by fifty orders of magnitude.
# With many variables each is costly, so there are fewer.
_MOST_EXPANSIONS, _MOST_PRODUCTS, _FEWEST_EXPANSIONS = 512, 4096, 64
# Where the floor of a minimum as flat as `x^9` has risen this many times its rounding on one side,
# it has also risen on the other, within this multiple of the distance.
_CLEAR, _LOPSIDED = MARGIN**2, 4


class Floor(NamedTuple):
    x: Array
    value: Array


class Valley(NamedTuple):
    """`direction` is 0 unless it is an asymptote. `lowest` is where the floor falls, if it does."""

    direction: Array
    lowest: Floor
    evaluations: Array


class _Walk(NamedTuple):
    """Along one side.

    Attributes:
        floor: The last point that was found on it, and `before` the one before that.
        is_power: Which variables were last foretold better as a power of the parameter than as a
            multiple.
        has_changed: Whether the floor is clearly higher or lower there than where the walk began.
    """

    floor: Floor
    before: Array
    is_power: Array
    trial: Array
    step: Array
    corrections: Array
    has_changed: Array
    expansions: Array


def _units(claim: Claim) -> Array:
    return jnp.where(claim.x0 == 0, claim.sizes, jnp.abs(claim.x0)) / _RANGE**2


def _logarithms(claim: Claim, x: Array) -> Array:
    """They are linear near 0, so that a variable can change its sign."""
    return jnp.sign(x) * jnp.log1p(jnp.abs(x) / _units(claim))


def _powers(claim: Claim, logarithms: Array) -> Array:
    return jnp.sign(logarithms) * jnp.expm1(jnp.abs(logarithms)) * _units(claim)


def _parameters(claim: Claim, at: Descent, travelled: Array) -> Array:
    """For each direction in doubt, the variable that has come the furthest along it."""
    index = jnp.arange(at.holds.size, dtype=jnp.int32)
    weights = (
        (travelled + claim.eps)
        * claim.sizes
        / (jnp.abs(at.model.x) + jnp.abs(claim.x0) + _units(claim))
    )

    def choose(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, chosen = carry
        row = row_of(rows, k)
        scores = jnp.where(chosen, 0, jnp.abs(row) * weights)
        is_pivot = (index == jnp.argmax(scores)) & (scores > 0)
        shares = jnp.sum(jnp.where(is_pivot[None, :], rows / row[None, :], 0), axis=1)
        return rows - shares[:, None] * row[None, :], chosen | is_pivot

    rows = jnp.where(at.holds[:, None], 0, at.model.directions)
    return control.fori_loop(0, index.size, choose, (rows, index < 0))[1]


def _walk(
    claim: Claim, at: Descent, is_held: Array, moves: Array, end: Array, step: Array, most: Array
) -> _Walk:
    """Takes the parameter that `moves` to its `end`, unless the floor changes sooner."""
    clear = _CLEAR * at.level + at.tolerance + claim.unseen_noise

    def own(numbers: Array) -> Array:
        return jnp.sum(jnp.where(moves, numbers, 0))

    def foretold(before: Array, last: Array, x: Array) -> tuple[Array, Array]:
        """The other variables where the parameter is that of `x`, as multiples and as powers."""

        def along(before: Array, last: Array, x: Array) -> Array:
            return last + finite(own(x - last) / own(last - before)) * (last - before)

        logarithms = (_logarithms(claim, each) for each in (before, last, x))
        return along(before, last, x), _powers(claim, along(*logarithms))

    def next_trial(walk: _Walk) -> Array:
        last = _logarithms(claim, walk.floor.x)
        way = _logarithms(claim, end) - last
        x = jnp.where(
            walk.step < jnp.abs(way), _powers(claim, last + walk.step * jnp.sign(way)), end
        )
        multiples, powers = foretold(walk.before, walk.floor.x, x)
        rest = jnp.where(walk.is_power, powers, multiples)
        return claim.nearest(jnp.where(moves, x, jnp.where(is_held, walk.floor.x, rest)))

    def advance(walk: _Walk) -> _Walk:
        x, floor = walk.trial, walk.floor
        sizes = jnp.abs(x) + _units(claim)
        lower, upper = (jnp.where(is_held, x, each) for each in (claim.lower, claim.upper))
        here = claim._replace(lower=lower, upper=upper, sizes=sizes)
        expansion = claim.merit.expand(x, sizes)
        model = model_of(here, x, expansion)
        value, newton = model.value - model.decrease, model.step()
        change, last_change = value - at.model.value, value - floor.value
        has_converged = model.decrease <= clear / MARGIN + SMALL_SHARE**2 * jnp.abs(change)
        has_converged &= ~jnp.any(model.is_flat | (model.curvatures < 0))

        move = jnp.where(moves, x - floor.x, 0) / sizes
        image = weighted_rows(finite(expansion.hessian), move)
        slope, wall = (
            own(expansion.grad * move) + jnp.sum(image * newton),
            jnp.abs(own(image * move)),
        )
        # Rounding in the value has no slope, and where a valley folds back its wall is climbed.
        is_real = _LOPSIDED * slope / last_change > 1
        is_gentle = (change < SMALL_SHARE * wall) & (slope / wall * slope < SMALL_SHARE * change)
        has_changed = is_real & ((change < -clear) | ((change > clear) & is_gentle))
        is_found = has_converged & (has_changed | (jnp.abs(change) <= clear))
        is_over = is_found | ~(model.decrease > at.level) | (walk.corrections >= _MOST_CORRECTIONS)

        corrected = here.moved(x, newton)[0]
        multiples, powers = foretold(walk.before, floor.x, x)
        is_power = jnp.abs(powers - corrected) < jnp.abs(multiples - corrected)
        found = walk._replace(
            floor=Floor(corrected, value),
            before=floor.x,
            is_power=is_power,
            step=jnp.where(2 * walk.corrections <= _MOST_CORRECTIONS, _GROWTH, 1) * walk.step,
            has_changed=has_changed,
        )
        failed = walk._replace(step=_CUT * walk.step)
        after = select(is_found, found, failed)
        after = after._replace(trial=next_trial(after), corrections=jnp.int32(0))
        following = select(
            is_over, after, walk._replace(trial=corrected, corrections=walk.corrections + 1)
        )
        return cast_like(following._replace(expansions=walk.expansions + 1), walk)

    def goes_on(walk: _Walk) -> Array:
        has_room = (own(walk.floor.x) != own(end)) & (walk.step > _SHORTEST * step)
        return ~walk.has_changed & has_room & (walk.expansions < most)

    x, none = at.model.x, jnp.int32(0)
    start = _Walk(Floor(x, at.model.value), x, x != x, x, step, none, none > 0, none)
    return control.while_loop(goes_on, advance, start._replace(trial=next_trial(start)))


def follow(claim: Claim, at: Descent, is_due: Array, budget: Array) -> Valley:
    x, index = at.model.x, jnp.arange(at.holds.size, dtype=jnp.int32)
    here, start = _logarithms(claim, x), _logarithms(claim, claim.x0)
    travelled = jnp.abs(here - start)
    is_held = _parameters(claim, at, travelled)
    # Past the start, and the other way. Neither crosses 0 unless the run did.
    has_grown = (jnp.abs(x) > jnp.abs(claim.x0)) & (x * jnp.sign(claim.x0) >= 0)
    behind = jnp.where(has_grown, claim.x0 / _RANGE, claim.x0 * _RANGE)
    ahead = jnp.where(has_grown | (x * jnp.sign(claim.x0) < 0), x * _RANGE, x / _RANGE)
    most = min(_MOST_EXPANSIONS, max(_MOST_PRODUCTS // x.size, _FEWEST_EXPANSIONS))

    def along(number: Array, carry: tuple[Valley, Array, _Walk]) -> tuple[Valley, Array, _Walk]:
        (old, is_left, other), is_second = carry, number % 2 == 1
        moves = (index == jnp.argmax(jnp.where(is_left, travelled, -1))) & is_left
        free = jnp.where(is_second, ahead, behind)
        # That is far enough to tell an asymptote, and further there may be only rounding.
        free = jnp.where(
            is_second & other.has_changed, x + (_LOPSIDED + 1) * (x - other.floor.x), free
        )
        end = jnp.clip(free, claim.lower, claim.upper)
        is_open = (
            is_due
            & jnp.any(moves)
            & ~jnp.any(old.direction != 0)
            & (old.lowest.value >= at.model.value)
        )
        step = jnp.max(jnp.where(moves, jnp.clip(travelled, claim.eps**0.5, 1), 0)) / MARGIN
        walk = _walk(
            claim,
            at,
            is_held,
            moves,
            end,
            step,
            jnp.where(is_open, jnp.minimum(most, budget - old.evaluations), 0),
        )

        def is_asymptote(one: _Walk, other: _Walk) -> Array:
            level, rising = (jnp.abs(each.floor.x - x) for each in (one, other))
            return (
                other.has_changed
                & (other.floor.value > at.model.value)
                & ~one.has_changed
                & (level > _LOPSIDED * rising)
            )

        is_plateau = is_second & moves & (is_asymptote(walk, other) | is_asymptote(other, walk))
        falls = walk.has_changed & (walk.floor.value < old.lowest.value)
        new = Valley(
            jnp.where(is_plateau, 1, old.direction),
            select(falls, walk.floor, old.lowest),
            old.evaluations + walk.expansions,
        )
        return cast_like((new, is_left & ~(moves & is_second), walk), carry)

    none, floor = jnp.int32(0), Floor(x, at.model.value)
    blank = _Walk(floor, x, is_held, x, at.level, none, none > 0, none)
    first = Valley(0 * x, floor, none), is_held, blank
    return control.fori_loop(0, 2 * _MOST_PARAMETERS, along, first)[0]
