"""Follows a bent valley, which no straight probe can.

The floor of a redundancy is level on both sides, and that of a minimum rises on both. Along an
asymptote it rises on one side alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import cast_like, row_of, select, weighted_rows

from .claim import MARGIN, Claim
from .descent import Descent
from .floors import Floor, Path, Walk, logarithms, units_of, walk_along

# The parameters that have come furthest are followed, each by this factor beyond where it has been.
_MOST_PARAMETERS, _RANGE = 3, 256
# A walk of so many Hessians can bring back a variable that has grown by fifty orders of magnitude.
# With many variables each is costly, so there are fewer.
_MOST_EXPANSIONS, _MOST_PRODUCTS, _FEWEST_EXPANSIONS = 512, 4096, 64
# Where the floor of a minimum as flat as `x^9` has clearly risen on one side, it has also risen on
# the other, within this multiple of the distance.
_LOPSIDED = 4


class Bend(NamedTuple):
    """`direction` is 0 unless it is an asymptote. `lowest` is where the floor falls, if it does.

    It `falls_behind` if that is on the way back to the start.
    """

    direction: Array
    lowest: Floor
    falls_behind: Array
    evaluations: Array


def _parameters(claim: Claim, at: Descent, travelled: Array) -> tuple[Array, Array]:
    """For each direction in doubt, the variable that has come the furthest along it.

    Each has a row of the first result, its tangent with the others held, and a mark in the second.
    """
    index = jnp.arange(at.holds.size, dtype=jnp.int32)
    sizes = jnp.abs(at.model.x) + jnp.abs(claim.x0) + units_of(claim)
    weights = (travelled + claim.eps) * claim.sizes / sizes

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, marks = carry
        row, is_own = row_of(rows, k), (index == k)[:, None]
        scores = jnp.where(jnp.any(marks, axis=0), 0, jnp.abs(row) * weights)
        is_pivot = ((index == jax.lax.argmax(scores, 0, "int32")) & (scores > 0))[None, :]
        shares = jnp.sum(jnp.where(is_pivot & ~is_own, rows / row[None, :], 0), axis=1)
        return rows - shares[:, None] * row[None, :], marks | (is_own & is_pivot)

    rows = jnp.where(at.holds[:, None], 0, at.model.directions)
    return control.fori_loop(0, index.size, eliminate, (rows, jnp.zeros_like(rows, bool)))


def _ends(x: Array, x0: Array) -> tuple[Array, Array]:
    """Past the start, and the other way. Neither crosses 0 unless the run did."""
    has_crossed, has_grown = x * jnp.sign(x0) < 0, jnp.abs(x) > jnp.abs(x0)
    behind = jnp.where(has_grown & ~has_crossed, x0 / _RANGE, x0 * _RANGE)
    return behind, jnp.where(has_grown | has_crossed, x * _RANGE, x / _RANGE)


def follow(claim: Claim, at: Descent, is_due: Array, budget: Array) -> Bend:
    x, index = at.model.x, jnp.arange(at.holds.size, dtype=jnp.int32)
    travelled = jnp.abs(logarithms(claim, x) - logarithms(claim, claim.x0))
    (tangents, marks), (behind, ahead) = _parameters(claim, at, travelled), _ends(x, claim.x0)
    is_held = jnp.any(marks, axis=0)
    most = min(_MOST_EXPANSIONS, max(_MOST_PRODUCTS // x.size, _FEWEST_EXPANSIONS))

    def is_open(side: Walk, other: Walk) -> Array:
        level, rising = (jnp.abs(each.floor.x - x) for each in (side, other))
        is_level = ~side.has_changed & jnp.isnan(side.floor.reach)
        return other.is_tail & is_level & (level > _LOPSIDED * rising)

    def along(number: Array, carry: tuple[Bend, Array, Walk]) -> tuple[Bend, Array, Walk]:
        (old, is_left, other), is_second = carry, number % 2 == 1
        # That is far enough to tell an asymptote, and further there may be only rounding.
        end = jnp.where(other.has_changed, x + (_LOPSIDED + 1) * (x - other.floor.x), ahead)
        end = jnp.clip(jnp.where(is_second, end, behind), claim.lower, claim.upper)
        moves = (index == jax.lax.argmax(jnp.where(is_left, travelled, -1), 0, "int32")) & is_left
        tangent = weighted_rows(tangents, jnp.any(marks & moves[None, :], axis=1).astype(x.dtype))
        path = Path(is_held, moves, tangent * claim.sizes, end)
        step = jnp.clip(path.own(travelled), claim.eps**0.5, 1) / MARGIN
        goes = is_due & jnp.all(old.direction == 0) & (old.lowest.value >= at.model.value)
        left = jnp.where(goes, jnp.minimum(most, budget - old.evaluations), 0)
        walk = walk_along(claim, at, path, step, left)

        falls = walk.has_changed & (walk.floor.value < old.lowest.value)
        is_plateau = is_open(walk, other) | is_open(other, walk) | walk.is_tilted | other.is_tilted
        new = Bend(
            jnp.where(is_plateau & is_second & moves & goes, 1, old.direction),
            select(falls, walk.floor, old.lowest),
            old.falls_behind | (falls & ~is_second),
            old.evaluations + walk.expansions,
        )
        return cast_like((new, is_left & ~(moves & is_second), walk), carry)

    rest = Walk.at_rest(at)
    first = Bend(0 * x, rest.floor, rest.has_changed, rest.expansions), is_held, rest
    return control.fori_loop(0, 2 * _MOST_PARAMETERS, along, first)[0]
