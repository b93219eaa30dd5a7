"""Fifteen CUTE problems, each of which costs O(n)."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from ._mgh_fixed import wood
from ._mgh_variable import discrete_boundary_value, extended_powell, extended_rosenbrock, parabola
from ._problem import Definition, Sizes, repeat
from ._terms import indices, objective, shifted, squares


def _engvall(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.sum((a**2 + b**2) ** 2 - 4 * a + 3)


@objective
def arwhead(x: jax.Array) -> jax.Array:
    return _engvall(x[:-1], x[-1])


@objective
def dqdrtic(x: jax.Array) -> jax.Array:
    return squares(x[:-2]) + 100 * squares(x[1:-1], x[2:])


@objective
def engval1(x: jax.Array) -> jax.Array:
    return _engvall(x[:-1], x[1:])


@objective
def vareigvl(x: jax.Array) -> jax.Array:
    """Auchmuty's eigenvalue problem with half-bandwidth 6; the last variable is the eigenvalue."""
    v, eigenvalue = x[:-1], x[-1]
    i = np.arange(1.0, v.size + 1)
    residual = -eigenvalue * v
    for k in range(-6, 7):
        # In NumPy because float32 cannot hold i * j exactly, and the sine would be noise.
        diagonal = np.sin(i * (i + k)) * math.exp(-((k / v.size) ** 2))
        residual += jnp.asarray(diagonal, x.dtype) * shifted(v, k)
    return squares(residual) / 2 + squares(v) ** 1.5 / 1.5


@objective
def liarwhd(x: jax.Array) -> jax.Array:
    return 4 * squares(x**2 - x[0]) + squares(x - 1)


@objective
def nondia(x: jax.Array) -> jax.Array:
    """Shanno's function as CUTE has it, in which the last variable does not appear."""
    return (x[0] - 1) ** 2 + 100 * squares(x[0] - x[:-1] ** 2)


@objective
def tquartic(x: jax.Array) -> jax.Array:
    return squares(x[0] - 1, x[0] ** 2 - x[1:] ** 2)


@objective
def quartc(x: jax.Array) -> jax.Array:
    return jnp.sum((x - indices(x)) ** 4)


@objective
def schmvett(x: jax.Array) -> jax.Array:
    a, b, c = x[:-2], x[1:-1], x[2:]
    bell = jnp.exp(-(((a + c) / b - 2) ** 2))
    return -jnp.sum(1 / (1 + (a - b) ** 2) + jnp.sin((math.pi * b + c) / 2) + bell)


@objective
def sparsqur(x: jax.Array) -> jax.Array:
    i = np.arange(1, x.size + 1)
    groups = sum(x[(k * i - 1) % x.size] ** 2 for k in (1, 2, 3, 5, 7, 11))
    return jnp.sum(indices(x) * groups**2) / 8


@objective
def tointgss(x: jax.Array) -> jax.Array:
    a, b, c = x[:-2], x[1:-1], x[2:]
    return jnp.sum((10 / c.size + c**2) * (2 - jnp.exp(-((a - b) ** 2) / (0.1 + c**2))))


def _from(low: int, step: int = 1) -> Sizes:
    return Sizes(1000, low=low, step=step)


# With x_i^2 = x_1 for i > 1, NONDIA is (1 - t)^2 (1 + 100 t^2) in t = x_1. That has a second
# minimum at the smaller root of 100 t (1 - 2 t) = 1.
_NONDIA_LOCAL = 0.989896874095

CUTE = (
    Definition("arwhead", arwhead, _from(2), repeat(1)),
    Definition("dqdrtic", dqdrtic, _from(3), repeat(3)),
    Definition("engval1", engval1, _from(2), repeat(2), {2: 0.0}.get),
    Definition("vareigvl", vareigvl, _from(2), lambda n: np.append(np.ones(n - 1), 0.0)),
    Definition("woods", wood, _from(4, step=4), repeat(-3, -1)),
    Definition("liarwhd", liarwhd, _from(1), repeat(4)),
    Definition("morebv", discrete_boundary_value, _from(1), parabola),
    Definition("nondia", nondia, _from(2), repeat(-1), local_minima=lambda n: (_NONDIA_LOCAL,)),
    Definition("tquartic", tquartic, _from(2), repeat(0.1)),
    Definition("powellsg", extended_powell, _from(4, step=4), repeat(3, -1, 0, 1)),
    Definition("quartc", quartc, _from(1), repeat(2)),
    Definition("schmvett", schmvett, _from(3), repeat(0.5), lambda n: -3.0 * (n - 2)),
    Definition("sparsqur", sparsqur, _from(1), repeat(0.5)),
    Definition("srosenbr", extended_rosenbrock, _from(2, step=2), repeat(-1.2, 1)),
    # Each of the n - 2 terms is at least 10 / (n - 2), with equality at x = 0.
    Definition("tointgss", tointgss, _from(3), repeat(3), lambda n: 10.0),
)
