"""Arithmetic on a stack of vectors, held as one `Vector` whose blocks have a leading axis."""

import operator

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.vector import FUSED_SIZE, Vector, contract, total

# From this many elements a row no longer stays in a CPU's cache.
_BEYOND_THE_CACHE = 2**16


def project(rows: Vector, vector: Vector) -> Array:
    def each(rows: Array, block: Array) -> Array:
        if block.size > FUSED_SIZE:
            return contract(rows, block, block.ndim)
        return jnp.sum(rows * block[None], axis=range(1, rows.ndim))

    return total(rows.map(each, vector).blocks)


def combine(weights: Array, rows: Vector) -> Vector:
    def each(rows: Array) -> Array:
        size = rows.size // len(rows)
        if size <= FUSED_SIZE:
            return jnp.sum(jnp.expand_dims(weights, range(1, rows.ndim)) * rows, axis=0)
        if size >= _BEYOND_THE_CACHE and len(rows) <= FUSED_SIZE:
            # Unlike a matrix product, this shares its pass over memory with the next operation.
            return total(map(operator.mul, weights, rows))
        return contract(weights, rows, 1)

    return rows.map(each)


def store(rows: Vector, slot: Array, vector: Vector) -> Vector:
    def each(rows: Array, row: Array) -> Array:
        if row.size > FUSED_SIZE:
            return jax.lax.dynamic_update_index_in_dim(rows, row, slot, 0)
        # In a batch the update above is a scatter, which for short rows is far slower.
        chosen = jax.lax.broadcasted_iota(slot.dtype, rows.shape, 0) == slot
        return jnp.where(chosen, row[None], rows)

    return rows.map(each, vector)


def gram(rows: Vector, others: Vector, weights: Vector | None = None) -> Array:
    """The inner product of each row with each of the others, with a weight for each variable."""

    def each(rows: Array, others: Array) -> Array:
        return contract(rows, jnp.moveaxis(others, 0, -1), rows.ndim - 1)

    if weights is not None:
        others = others.map(lambda others, weight: others * weight[None], weights)
    return total(rows.map(each, others).blocks)
