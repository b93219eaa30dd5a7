"""Among many variables, finds the few that may be on a plateau.

Such a variable has lost its curvature, or has gone far along a valley with others.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import Vector, finite, scattered

from .claim import claim_of
from .merits import Objective
from .screens import is_simple_root
from .valleys import open_valley, rows_of

# A variable is suspect if its curvature has fallen by this factor, or if its move alone would have
# cost this many times the fall of the merit, or what is left of it, or if it could still gain
# this many times its rounding.
_SUSPECT = 16
# The most suspect are judged, and some that have no effect. Few valleys have more variables.
_CHOSEN, _IDLE = 5, 2


class Whole(NamedTuple):
    """What the small problem cannot know of the large one. The fields are those of a `Claim`."""

    start_value: Array
    digits: Array
    may_be_exact: Array


class Survey(NamedTuple):
    """`weights` is the calibrated merit, with no evaluator. A place past the end is no variable.

    `at_random` moves those that have stayed put with no slope, as the factors of a product at 0 do.
    `valley` is the variable that moves most along an open one, or -1.
    """

    is_clear: Array
    places: Array
    at_random: Array
    weights: Any
    whole: Whole
    valley: Array


def _greatest(scores: Array, is_idle: Array) -> Array:
    index = jnp.arange(scores.size, dtype=jnp.int32)

    def choose(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        places, left = carry
        ranks = jnp.where(k < _CHOSEN, left, jnp.where(is_idle & (left >= 0), 0, -1))
        place = jnp.where(jnp.max(ranks) >= 0, jax.lax.argmax(ranks, 0, "int32"), scores.size)
        places = jnp.where(index[: places.size] == k, place, places)
        return places, jnp.where(index == place, -1, left)

    return control.fori_loop(0, _CHOSEN + _IDLE, choose, (index[: _CHOSEN + _IDLE], scores))[0]


def survey(merit: Objective, x: Array, x0: Array, evaluations: Array) -> Survey:
    claim = claim_of(merit, x, x0, merit.evaluator.eps)
    rows, is_inside = rows_of(claim), (claim.lower < x) & (x < claim.upper)
    grad, first, last = rows
    fall, size = jnp.abs(claim.start_value - claim.value), jnp.abs(claim.value)
    fall = jnp.where(size > claim.eps * fall, jnp.minimum(fall, size), fall)
    strain = last * ((x - claim.x0) / claim.sizes) ** 2 / jnp.where(fall > 0, fall, jnp.inf)
    slopes, rounding = grad * claim.sizes, claim.eps * jnp.maximum(fall, size) + claim.digits
    gain = slopes * (slopes / last) / rounding
    scores = jnp.nan_to_num(jnp.fmax(jnp.fmax(first / last, strain), finite(gain)))
    is_idle = is_inside & (last <= claim.eps**2 * jnp.abs(claim.value))
    is_dormant = is_inside & (x == x0) & (grad == 0)
    is_clear = ~jnp.any(is_inside & ((scores > _SUSPECT) | is_idle | is_dormant))
    if merit.is_root:
        is_clear |= is_simple_root(merit, x, x0)
    places = _greatest(jnp.where(is_inside, scores, -1), is_idle)
    weights = dataclasses.replace(claim.merit, evaluator=None)  # type: ignore[arg-type]
    whole = Whole(claim.start_value, claim.digits, claim.may_be_exact)
    valley = jnp.abs(open_valley(claim, rows, evaluations)) * jnp.sqrt(rows.largest)
    culprit = jnp.where(jnp.any(valley > 0), jax.lax.argmax(valley, 0, "int32"), -1)
    at_random = jnp.where(is_dormant, claim.sizes * scattered(Vector((x,)), 0).blocks[0], 0)
    return Survey(is_clear, places, at_random, weights, whole, culprit)
