"""A walk along the floor of a valley: one variable moves, and Newton's method finds the rest."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import cast_like, finite, select, weighted_rows

from .claim import MARGIN, SMALL_SHARE, Claim
from .descent import Descent
from .model import model_of

# The factors on a step that succeeds or fails. A walk ends at this share of its first step.
_GROWTH, _CUT, _SHORTEST = 2, 0.25, 2.0**-10
# Newton's method converges within so many steps, or the prediction was poor.
_MOST_CORRECTIONS = 6
# A change is clear at this many times the rounding, and may grow as many times in one step.
_CLEAR = MARGIN**2
# A change is borne out if the slope at its end accounts for this share of it.
_BORNE_OUT = 0.25
# Up a power `p`, the rise over its slope grows at the rate `1 / p`. Where a level valley folds
# back that is 1/2, and along an asymptote it is 0 or less.
_TAIL_RATE = 0.3
# Logarithms become linear below this share of the start, so that a variable can change its sign.
_LINEAR = 2.0**-16


class Floor(NamedTuple):
    """`reach` is its rise over its slope in the variable that moves, or NaN if it is level."""

    x: Array
    value: Array
    reach: Array


class Walk(NamedTuple):
    """Along one side.

    Attributes:
        floor: The last point that was found on it, and `before` the one before that.
        is_power: Which variables were last foretold better as a power of the one that moves than
            as a multiple.
        has_changed: Whether the floor is clearly higher or lower there than where the walk began.
        is_tail: Whether it then rises as an asymptote does.
        is_tilted: Whether it has fallen by more than rounded data explain, however slightly.
    """

    floor: Floor
    before: Array
    is_power: Array
    trial: Array
    step: Array
    corrections: Array
    has_changed: Array
    is_tail: Array
    is_tilted: Array
    expansions: Array

    @classmethod
    def at_rest(cls, at: Descent) -> "Walk":
        x, value, none = at.model.x, at.model.value, jnp.int32(0)
        floor, no = Floor(x, value, jnp.nan * value), none > 0
        return cls(floor, x, jnp.zeros_like(x, bool), x, 0 * value, none, no, no, no, none)


def units_of(claim: Claim) -> Array:
    return _LINEAR * jnp.where(claim.x0 == 0, claim.sizes, jnp.abs(claim.x0))


def logarithms(claim: Claim, x: Array) -> Array:
    return jnp.sign(x) * jnp.log1p(jnp.abs(x) / units_of(claim))


def _exponentials(claim: Claim, numbers: Array) -> Array:
    return jnp.sign(numbers) * jnp.expm1(jnp.abs(numbers)) * units_of(claim)


class Path(NamedTuple):
    """Of the variables that are held, the one that `moves` sets out along the `tangent`."""

    is_held: Array
    moves: Array
    tangent: Array
    end: Array

    def own(self, numbers: Array) -> Array:
        return jnp.sum(jnp.where(self.moves, numbers, 0))


def _foretold(claim: Claim, path: Path, walk: Walk, x: Array) -> tuple[Array, Array]:
    """The other variables when the one that moves is as in `x`: as its multiples, and as powers."""

    def along(before: Array, last: Array, x: Array) -> Array:
        return last + finite(path.own(x - last) / path.own(last - before)) * (last - before)

    points = walk.before, walk.floor.x, x
    return along(*points), _exponentials(claim, along(*(logarithms(claim, p) for p in points)))


def _with_next_trial(claim: Claim, path: Path, walk: Walk) -> Walk:
    last = logarithms(claim, walk.floor.x)
    way = logarithms(claim, path.end) - last
    x = _exponentials(claim, last + walk.step * jnp.sign(way))
    x = jnp.where(walk.step < jnp.abs(way), x, path.end)
    multiples, powers = _foretold(claim, path, walk, x)
    rest = jnp.where(path.is_held, walk.floor.x, jnp.where(walk.is_power, powers, multiples))
    trial = claim.nearest(jnp.where(path.moves, x, rest))
    return walk._replace(trial=trial, corrections=jnp.int32(0))


def _advance(claim: Claim, at: Descent, path: Path, walk: Walk) -> Walk:
    """One of Newton's steps from the trial, and if that is the last, the next trial."""
    x, last = walk.trial, walk.floor
    sizes = jnp.abs(x) + units_of(claim)
    lower, upper = (jnp.where(path.is_held, x, each) for each in (claim.lower, claim.upper))
    here = claim._replace(lower=lower, upper=upper, sizes=sizes)
    model = model_of(here, x, expansion := claim.merit.expand(x, sizes))
    value, newton = model.value - model.decrease, model.step()
    corrected, change = here.moved(x, newton)[0], value - at.model.value
    least = _CLEAR * at.level + claim.unseen_noise
    clear = least + at.tolerance
    has_converged = model.decrease <= clear / MARGIN + SMALL_SHARE**2 * jnp.abs(change)
    # Unless this is a strict minimum of the rest, the floor may be lower.
    has_converged &= (change <= clear) | ~jnp.any(model.is_flat | (model.curvatures < 0))

    move = jnp.where(path.moves, x - last.x, 0) / sizes
    slope = path.own(move * (expansion.grad + weighted_rows(finite(expansion.hessian), newton)))
    # Rounding in the value has no slope.
    is_real = slope / (value - last.value) > _BORNE_OUT
    is_real &= MARGIN * model.decrease < jnp.abs(change)
    length = jnp.abs(path.own(x - last.x))
    reach = jnp.where(is_real & (change > least), length * (change / slope), jnp.nan)
    is_gradual = change < _CLEAR * jnp.maximum(clear, last.value - at.model.value)
    is_found = has_converged & ((jnp.abs(change) <= clear) | (is_real & is_gradual))
    rate = (reach - last.reach) / length
    blur = MARGIN * claim.eps * jnp.sqrt(model.cost((x - at.model.x) / sizes))
    tilt = least + MARGIN * at.model.decrease + blur * jnp.sqrt(jnp.abs(value))

    multiples, powers = _foretold(claim, path, walk, x)
    found = walk._replace(
        floor=Floor(corrected, value, reach),
        before=last.x,
        is_power=jnp.abs(powers - corrected) < jnp.abs(multiples - corrected),
        step=jnp.where(2 * walk.corrections <= _MOST_CORRECTIONS, _GROWTH, 1) * walk.step,
        has_changed=(change < -clear) | ((change > clear) & ~jnp.isnan(rate)),
        is_tail=(change > clear) & (rate < _TAIL_RATE),
        is_tilted=walk.is_tilted | (is_real & (change < -tilt)),
    )
    after = select(is_found, found, walk._replace(step=_CUT * walk.step))
    is_over = is_found | ~(model.decrease > at.level) | (walk.corrections >= _MOST_CORRECTIONS)
    again = walk._replace(trial=corrected, corrections=walk.corrections + 1)
    following = select(is_over, _with_next_trial(claim, path, after), again)
    return cast_like(following._replace(expansions=walk.expansions + 1), walk)


def walk_along(claim: Claim, at: Descent, path: Path, step: Array, most: Array) -> Walk:
    """To its end, unless the floor changes or is lost sooner. The first `step` is a logarithm."""

    def goes_on(walk: Walk) -> Array:
        has_room = (path.own(walk.floor.x) != path.own(path.end)) & (walk.step > _SHORTEST * step)
        return ~walk.has_changed & has_room & (walk.expansions < most)

    x = at.model.x
    before = x - path.tangent * finite(
        step * path.own(jnp.abs(x) + units_of(claim)) / path.own(path.tangent)
    )
    start = _with_next_trial(claim, path, Walk.at_rest(at)._replace(before=before, step=step))
    return control.while_loop(goes_on, lambda walk: _advance(claim, at, path, walk), start)
