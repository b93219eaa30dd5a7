"""Raydan's two strictly convex functions and the chained Rosenbrock function."""

import jax
import jax.numpy as jnp
import numpy as np

from ._problem import Definition, Sizes, repeat
from ._terms import indices, objective


@objective
def strictly_convex_1(x: jax.Array) -> jax.Array:
    return jnp.sum(jnp.exp(x) - x)


@objective
def strictly_convex_2(x: jax.Array) -> jax.Array:
    return jnp.sum(indices(x) / 10 * (jnp.exp(x) - x))


@objective
def chained_rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


RAYDAN = (
    Definition(
        "strictly_convex_1",
        strictly_convex_1,
        Sizes(1000),
        lambda n: np.arange(1.0, n + 1) / n,
        float,
    ),
    Definition(
        "strictly_convex_2", strictly_convex_2, Sizes(1000), repeat(1), lambda n: n * (n + 1) / 20
    ),
)
CHAINED_ROSENBROCK = Definition(
    "chained_rosenbrock", chained_rosenbrock, Sizes(10, low=2), repeat(-1.2, 1)
)
