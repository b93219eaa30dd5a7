"""Products with matrices, and what they tell of a symmetric one that is not held."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import (
    Matvec,
    Vector,
    flatten,
    row_of,
    scattered,
    unflatten,
    weighted_rows,
)

# The most numbers in an intermediate array, when columns are computed together.
_COLUMN_MEMORY = 2**22
# An array of this many numbers stays in a CPU's cache from one column to the next.
_CACHED_SIZE = 2**16


def diagonal_of(matrix: Array) -> Array:
    """`jnp.diagonal` in a form that fuses."""
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=0)


def _map_rows(function: Callable[[Array], Array], rows: Array) -> Array:
    """`jax.lax.map`, for a function that keeps the shape."""

    def fill(i: Array, done: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(done, function(row_of(rows, i)), i, 0)

    return control.fori_loop(0, len(rows), fill, jnp.zeros_like(rows))


def matmul(left: Array, right: Array) -> Array:
    """Of square matrices, a row at a time, as native code can."""
    return _map_rows(lambda row: weighted_rows(right, row), left)


def whole_matrix(matvec: Matvec, like: Vector, basis: Array | None = None) -> Array:
    """The matrix over the blocks laid end to end, or its product with each row of `basis`."""
    # A product that shows no arrays may call back to the host, so it is not batched.
    arrays = (leaf for leaf in jax.tree.leaves(matvec) if hasattr(leaf, "shape"))
    largest = max(map(jnp.size, arrays), default=math.inf)
    # Columns gain from sharing a pass over large data.
    fitting = 1 if largest < _CACHED_SIZE else _COLUMN_MEMORY / largest
    together = int(min(max(fitting, 1), like.size))

    def column(axis: Array) -> Array:
        return flatten(matvec(unflatten(axis, like)))

    # The sum gives them the type that `like` has inside `shard_map`.
    axes = jnp.eye(like.size, dtype=like.dtype) if basis is None else basis
    axes += jnp.zeros_like(flatten(like))[None, :]
    if together == 1:
        return _map_rows(column, axes)
    if together == like.size:
        return jax.vmap(column)(axes)
    padded = jnp.pad(axes, ((0, -like.size % together), (0, 0))).reshape(-1, together, like.size)
    return _map_rows(jax.vmap(column), padded).reshape(-1, like.size)[: like.size]


def row_sizes(matvec: Matvec, scales: Vector, draw: Any, samples: int) -> Vector:
    """About the norm of each row of `D H D`, for the diagonal `D` of `scales`.

    Each whole number `draw` takes another set of random vectors.
    """

    def add(number: Array, sizes: Vector) -> Vector:
        return sizes + matvec(scales * scattered(scales, draw * samples + number)).map(jnp.abs)

    return scales * control.fori_loop(0, samples, add, scales.zeros_like()) / samples
