"""The logarithm of the gamma function and its derivatives, in a form that runs in vectors.

Each steps its argument up by a recurrence until Stirling's series is accurate to rounding, and
reflects a negative one. The formulas are those of Abramowitz and Stegun, 6.1, 6.3 and 6.4.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

# The Bernoulli numbers B2, B4, ..., B16.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)


def _plan(x: Array) -> tuple[int, tuple[float, ...]]:
    """From what argument, and with which terms, the series leaves only rounding."""
    return (8, _BERNOULLI) if x.dtype == jnp.float64 else (3, _BERNOULLI[:5])


def _series(coefficients: list, square: Array) -> Array:
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * square + coefficient
    return total


def _from_whole(x: Array) -> Array:
    """Pi times the distance to the nearest whole number, which keeps a sine's digits."""
    return jnp.pi * (x - jnp.round(x))


def _is_pole(x: Array) -> Array:
    return (x <= 0) & (x == jnp.floor(x))


def lgamma(x: Array) -> Array:
    (least, bernoulli), negative = _plan(x), x < 0
    z = jnp.where(negative, 1 - x, x)
    steps = math.prod((z + k for k in range(1, least)), start=z)
    steps, z = jnp.where(z < least, steps, 1), jnp.where(z < least, z + least, z)
    terms, inverse = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(bernoulli, 1)], 1 / z
    stirling = (z - 0.5) * (jnp.log(z) - 1) + (math.log(2 * math.pi) - 1) / 2
    stirling += inverse * _series(terms, inverse * inverse)
    sine = jnp.abs(jnp.sin(_from_whole(x))) / jnp.pi
    value = stirling - jnp.log(steps / jnp.where(negative, sine, 1))
    value = jnp.where((x == 1) | (x == 2), 0, jnp.where(negative, -value, value))
    return jnp.where(jnp.isinf(x), jnp.inf, value)


def digamma(x: Array) -> Array:
    (least, bernoulli), negative = _plan(x), x < 0
    z = jnp.where(negative, 1 - x, x)
    # The terms 1 / (z + k) are taken from both ends in pairs, which halves the divisions.
    ends = [(z + k, z + (least - 1 - k)) for k in range(least // 2)]
    steps = sum((a + b) / (a * b) for a, b in ends) + (1 / (z + least // 2) if least % 2 else 0)
    steps, z = jnp.where(z < least, steps, 0), jnp.where(z < least, z + least, z)
    terms, inverse = [b / (2 * k) for k, b in enumerate(bernoulli, 1)], 1 / z
    value = jnp.log(z) - inverse * (0.5 + inverse * _series(terms, inverse * inverse)) - steps
    value = jnp.where(negative, value - jnp.pi / jnp.tan(_from_whole(x)), value)
    return jnp.where(_is_pole(x), jnp.where(x == 0, -1 / x, jnp.nan), value)


def polygamma(x: Array, order: int) -> Array:
    """The derivative of `digamma` of this order, which is at least 1."""
    # At a pole of odd degree, the two sides go to infinities of opposite signs.
    return jnp.where(_is_pole(x), jnp.inf if order % 2 else jnp.nan, _off_poles(x, order))


def _off_poles(x: Array, order: int) -> Array:
    if order > 1:
        return jax.jvp(functools.partial(_off_poles, order=order - 1), (x,), (jnp.ones_like(x),))[1]
    (least, bernoulli), negative = _plan(x), x < 0
    z = jnp.where(negative, 1 - x, x)
    steps, inverse = sum((z + k) ** -2 for k in range(least + 1)), 1 / (z + (least + 1))
    value = steps + inverse * (1 + inverse * (0.5 + inverse * _series([*bernoulli], inverse**2)))
    return jnp.where(negative, (jnp.pi / jnp.sin(_from_whole(x))) ** 2 - value, value)
