"""What can be learnt of a symmetric matrix from its products with vectors."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import Matvec, Vector, flatten, scattered, unflatten

# The most numbers in an intermediate array, when columns are computed together.
_COLUMN_MEMORY = 2**22
# An array of this many numbers stays in a CPU's cache from one column to the next.
_CACHED_SIZE = 2**16


def fill_rows(row: Callable[[Array], Array], like: Array) -> Array:
    """The array with these rows, which are computed in turn."""

    def fill(i: Array, rows: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(rows, row(i), i, 0)

    return control.fori_loop(0, len(like), fill, jnp.zeros_like(like))


def whole_matrix(matvec: Matvec, like: Vector) -> Array:
    """The matrix, over the blocks laid end to end."""
    # A product that shows no arrays may call back to the host, so it is not batched.
    arrays = (leaf for leaf in jax.tree.leaves(matvec) if hasattr(leaf, "shape"))
    largest = max(map(jnp.size, arrays), default=math.inf)
    # Columns gain from sharing a pass over large data.
    fitting = 1 if largest < _CACHED_SIZE else _COLUMN_MEMORY / largest
    together = int(min(max(fitting, 1), like.size))

    def column(axis: Array) -> Array:
        return flatten(matvec(unflatten(axis, like)))

    axes = jnp.eye(like.size, dtype=like.dtype) + jnp.zeros_like(flatten(like))[None, :]
    if together == 1:
        index = jnp.arange(like.size, dtype=jnp.int32)
        zeros = jnp.zeros_like(flatten(like))
        return fill_rows(lambda i: column(jnp.where(index == i, 1, zeros)), axes)
    if together == like.size:
        return jax.vmap(column)(axes)
    padded = jnp.pad(axes, ((0, -like.size % together), (0, 0))).reshape(-1, together, like.size)
    columns = fill_rows(lambda i: jax.vmap(column)(padded[i]), padded)
    return columns.reshape(-1, like.size)[: like.size]


def row_sizes(matvec: Matvec, lengths: Vector, draw: Any, probes: int) -> Vector:
    """About the norm of each row of `D H D`, for the diagonal `D` of `lengths`.

    Each whole number `draw` takes another set of random probes.
    """

    def add(number: Array, sizes: Vector) -> Vector:
        return sizes + matvec(lengths * scattered(lengths, draw * probes + number)).map(jnp.abs)

    return lengths * control.fori_loop(0, probes, add, lengths.zeros_like()) / probes
