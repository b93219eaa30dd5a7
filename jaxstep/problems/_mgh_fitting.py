"""The Moré-Garbow-Hillstrom problems that fit a model to a table of data."""

import jax
import jax.numpy as jnp

from ._problem import fixed
from ._terms import indices, objective, squares

# fmt: off
_BARD = (0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.10, 4.39)
_GAUSSIAN = (
    0.0009, 0.0044, 0.0175, 0.0540, 0.1295, 0.2420, 0.3521, 0.3989,
    0.3521, 0.2420, 0.1295, 0.0540, 0.0175, 0.0044, 0.0009,
)
_MEYER = (
    34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744,
    8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872,
)
_KOWALIK_U = (4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625)
_KOWALIK_Y = (
    0.1957, 0.1947, 0.1735, 0.1600, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246,
)
_OSBORNE_1 = (
    0.844, 0.908, 0.932, 0.936, 0.925, 0.908, 0.881, 0.850, 0.818, 0.784, 0.751,
    0.718, 0.685, 0.658, 0.628, 0.603, 0.580, 0.558, 0.538, 0.522, 0.506, 0.490,
    0.478, 0.467, 0.457, 0.448, 0.438, 0.431, 0.424, 0.420, 0.414, 0.411, 0.406,
)
_OSBORNE_2 = (
    1.366, 1.191, 1.112, 1.013, 0.991, 0.885, 0.831, 0.847, 0.786, 0.725, 0.746, 0.679, 0.608,
    0.655, 0.616, 0.606, 0.602, 0.626, 0.651, 0.724, 0.649, 0.649, 0.694, 0.644, 0.624, 0.661,
    0.612, 0.558, 0.533, 0.495, 0.500, 0.423, 0.395, 0.375, 0.372, 0.391, 0.396, 0.405, 0.428,
    0.429, 0.523, 0.562, 0.607, 0.653, 0.672, 0.708, 0.633, 0.668, 0.645, 0.632, 0.591, 0.559,
    0.597, 0.625, 0.739, 0.710, 0.729, 0.720, 0.636, 0.581, 0.428, 0.292, 0.162, 0.098, 0.054,
)
# fmt: on


def _misfit(model: jax.Array, data: tuple[float, ...]) -> jax.Array:
    return squares(model - jnp.asarray(data, model.dtype))


@objective
def bard(x: jax.Array) -> jax.Array:
    a, b, c = x
    u = indices(x, 15)
    v = 16 - u
    return _misfit(a + u / (v * b + jnp.minimum(u, v) * c), _BARD)


@objective
def gaussian(x: jax.Array) -> jax.Array:
    a, b, c = x
    t = (8 - indices(x, 15)) / 2
    return _misfit(a * jnp.exp(-b * (t - c) ** 2 / 2), _GAUSSIAN)


@objective
def meyer(x: jax.Array) -> jax.Array:
    a, b, c = x
    t = 45 + 5 * indices(x, 16)
    return _misfit(a * jnp.exp(b / (t + c)), _MEYER)


@objective
def kowalik_osborne(x: jax.Array) -> jax.Array:
    a, b, c, d = x
    u = jnp.asarray(_KOWALIK_U, x.dtype)
    return _misfit(a * u * (u + b) / (u * (u + c) + d), _KOWALIK_Y)


@objective
def osborne_1(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4, x5 = x
    t = 10 * (indices(x, 33) - 1)
    return _misfit(x1 + x2 * jnp.exp(-t * x4) + x3 * jnp.exp(-t * x5), _OSBORNE_1)


@objective
def osborne_2(x: jax.Array) -> jax.Array:
    t = (indices(x, 65) - 1) / 10
    height, sharpness, centre = x[1:4, None], x[5:8, None], x[8:, None]
    peaks = height * jnp.exp(-sharpness * (t[None, :] - centre) ** 2)
    return _misfit(x[0] * jnp.exp(-t * x[4]) + peaks.sum(axis=0), _OSBORNE_2)


# The local minima of Bard and Kowalik-Osborne are limits as some variables go to infinity.
BY_NUMBER = {
    8: fixed("bard", bard, (1, 1, 1), 8.21487e-3, (17.4286,)),
    9: fixed("gaussian", gaussian, (0.4, 1, 0), 1.12793e-8),
    10: fixed("meyer", meyer, (0.02, 4000, 250), 87.9458),
    15: fixed(
        "kowalik_osborne", kowalik_osborne, (0.25, 0.39, 0.415, 0.39), 3.07505e-4, (1.02734e-3,)
    ),
    17: fixed("osborne_1", osborne_1, (0.5, 1.5, -1, 0.01, 0.02), 5.46489e-5),
    19: fixed(
        "osborne_2", osborne_2, (1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5), 4.01377e-2
    ),
}
