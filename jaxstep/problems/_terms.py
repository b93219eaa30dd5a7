"""Pieces shared by the objectives, all of which keep the dtype of x."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ._problem import Objective


def objective(formula: Callable[[jax.Array], jax.Array]) -> Objective:
    """Lets a formula for floating JAX vectors take NumPy and integer vectors too."""

    @functools.wraps(formula)
    def f(x: ArrayLike) -> jax.Array:
        x = jnp.asarray(x)
        if x.ndim != 1:
            raise ValueError(f"x must be a vector, got shape {x.shape}. Use jax.vmap for a batch.")
        return formula(x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(float))

    return f


def squares(*residuals: jax.Array) -> jax.Array:
    """Returns the sum of the squares of every entry of every argument."""
    return functools.reduce(jnp.add, (jnp.sum(r**2) for r in residuals))


def indices(x: jax.Array, m: int | None = None) -> jax.Array:
    """Returns 1, ..., m in the dtype of x; m defaults to the length of x."""
    return jnp.arange(1, (x.size if m is None else m) + 1, dtype=x.dtype)


def shifted(x: jax.Array, k: int) -> jax.Array:
    """Returns the vector whose entry i is x[i + k], with zeros beyond the ends."""
    return jnp.pad(x, abs(k))[abs(k) + k :][: x.size]
