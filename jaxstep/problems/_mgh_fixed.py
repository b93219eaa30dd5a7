"""The Moré-Garbow-Hillstrom problems of fixed size that need no table of data.

Where the paper leaves the number of residuals free, it is the one CUTEst uses.
"""

import math

import jax
import jax.numpy as jnp

from ._mgh_variable import extended_powell, extended_rosenbrock
from ._problem import fixed
from ._terms import indices, objective, squares


@objective
def freudenstein_roth(x: jax.Array) -> jax.Array:
    a, b = x
    return squares(a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b)


@objective
def powell_badly_scaled(x: jax.Array) -> jax.Array:
    a, b = x
    return squares(1e4 * a * b - 1, jnp.exp(-a) + jnp.exp(-b) - 1.0001)


@objective
def brown_badly_scaled(x: jax.Array) -> jax.Array:
    a, b = x
    return squares(a - 1e6, b - 2e-6, a * b - 2)


@objective
def beale(x: jax.Array) -> jax.Array:
    a, b = x
    return squares(1.5 - a * (1 - b), 2.25 - a * (1 - b**2), 2.625 - a * (1 - b**3))


@objective
def jennrich_sampson(x: jax.Array) -> jax.Array:
    a, b = x
    i = indices(x, 10)
    return squares(2 + 2 * i - jnp.exp(i * a) - jnp.exp(i * b))


@objective
def helical_valley(x: jax.Array) -> jax.Array:
    a, b, c = x
    turns = jnp.arctan2(b, a) / (2 * math.pi)
    # The angle runs from -1/4 to 3/4 of a turn; arctan2's own cut passes through the start.
    turns = jnp.where(turns < -0.25, turns + 1, turns)
    return squares(10 * (c - 10 * turns), 10 * (jnp.sqrt(a**2 + b**2) - 1), c)


@objective
def gulf(x: jax.Array) -> jax.Array:
    a, b, c = x
    t = indices(x, 99) / 100
    y = 25 + (-50 * jnp.log(t)) ** (2 / 3)
    return squares(jnp.exp(-(jnp.abs(y - b) ** c) / a) - t)


@objective
def box_3d(x: jax.Array) -> jax.Array:
    a, b, c = x
    t = indices(x, 10) / 10
    return squares(jnp.exp(-t * a) - jnp.exp(-t * b) - c * (jnp.exp(-t) - jnp.exp(-10 * t)))


@objective
def wood(x: jax.Array) -> jax.Array:
    """Wood's function, summed over blocks of four so that it is CUTE's WOODS too."""
    a, b, c, d = x.reshape(-1, 4).T
    valleys = 100 * squares(b - a**2) + 90 * squares(d - c**2) + squares(1 - a, 1 - c)
    return valleys + 10 * squares(b + d - 2) + squares(b - d) / 10


@objective
def brown_dennis(x: jax.Array) -> jax.Array:
    a, b, c, d = x
    t = indices(x, 20) / 5
    return squares((a + t * b - jnp.exp(t)) ** 2 + (c + d * jnp.sin(t) - jnp.cos(t)) ** 2)


@objective
def biggs_exp6(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4, x5, x6 = x
    t = indices(x, 13) / 10
    y = jnp.exp(-t) - 5 * jnp.exp(-10 * t) + 3 * jnp.exp(-4 * t)
    return squares(x3 * jnp.exp(-t * x1) - x4 * jnp.exp(-t * x2) + x6 * jnp.exp(-t * x5) - y)


BY_NUMBER = {
    1: fixed("rosenbrock", extended_rosenbrock, (-1.2, 1)),
    2: fixed("freudenstein_roth", freudenstein_roth, (0.5, -2), local_minima=(48.9842,)),
    3: fixed("powell_badly_scaled", powell_badly_scaled, (0, 1)),
    4: fixed("brown_badly_scaled", brown_badly_scaled, (1, 1)),
    5: fixed("beale", beale, (1, 1)),
    6: fixed("jennrich_sampson", jennrich_sampson, (0.3, 0.4), 124.362),
    7: fixed("helical_valley", helical_valley, (-1, 0, 0)),
    11: fixed("gulf", gulf, (5, 2.5, 0.15)),
    12: fixed("box_3d", box_3d, (0, 10, 20)),
    13: fixed("powell_singular", extended_powell, (3, -1, 0, 1)),
    14: fixed("wood", wood, (-3, -1, -3, -1)),
    16: fixed("brown_dennis", brown_dennis, (25, 5, -5, -1), 85822.2),
    18: fixed("biggs_exp6", biggs_exp6, (1, 2, 1, 1, 1, 1), local_minima=(5.65565e-3,)),
}
