"""The one model of the noise in `f`.

A value is uncertain by its own last digits, by what the last digits of `x` do to it, and by
whatever cancels inside `f`. The first two are known beforehand. The third is measured, wherever a
change in `f` is not what the slopes at both ends say.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxstep._core.rounding import NOISE_EXPONENT, SURE_ROUNDINGS
from jaxstep._core.vector import Vector, flatten, total
from jaxstep._problem.domain import Domain

# A change this many times what the slopes at both ends could explain is noise.
_UNEXPLAINED = 10
# Noise is at most `eps ** _CEILING` of the value or its fall. More is a hump or a jump.
_CEILING = 1 / 3
# Within this many roundings of `x`, nothing smooth departs from what the slopes say.
_LAST_DIGITS = 16
# A few samples of the noise understate its range by about this factor.
_MARGIN = 3


def from_value(domain: Domain, value: Array) -> Array:
    """One rounding of the value."""
    return domain.eps * jnp.abs(value) + jnp.finfo(value.dtype).tiny


def from_position(domain: Domain, x: Vector, grad: Vector) -> Array:
    """The change in `f` if each variable moves downhill by its last digit."""
    return domain.layout.eps * total(map(jnp.sum, (grad * x).map(jnp.abs).blocks))


def for_searches(domain: Domain, value: Array, measured: Array | float) -> Array:
    """A bound for searches, which lose little by trusting slopes over values too soon."""
    rounding = from_value(domain, value) + measured / SURE_ROUNDINGS
    return domain.eps**-NOISE_EXPONENT * rounding


def ceiling(eps: float, value: Array, start_value: Array) -> Array:
    """The most that can be noise. The terms that cancel in `f` are about as large as its fall."""
    return eps**_CEILING * jnp.maximum(jnp.abs(value), start_value - value)


def is_in_last_digits(domain: Domain, x: Vector, move: Vector) -> Array:
    reach = _LAST_DIGITS * domain.layout.eps
    return jnp.all(jnp.abs(flatten(move)) <= reach * jnp.abs(flatten(x)))


def measure(
    change: Array, by_first: Array, by_last: Array, most: Array, tiny: Any = False
) -> Array:
    """The noise that a change in `f` shows, given the changes that its two ends' slopes predict.

    Over a move that is `tiny`, any departure from them counts.
    """
    explained = jnp.maximum(jnp.abs(by_first), jnp.abs(by_last))
    jump = jnp.where(jnp.abs(change) > _UNEXPLAINED * explained, jnp.abs(change), 0)
    # A value that stays put between two slopes of one sign has swallowed the change.
    swallowed = (change == 0) & (jnp.sign(by_first) == jnp.sign(by_last))
    shown = jnp.where(swallowed, explained, jump)
    shown = jnp.where(tiny, jnp.abs(change - (by_first + by_last) / 2), shown)
    return jnp.where(shown <= most, _MARGIN * shown, 0)
