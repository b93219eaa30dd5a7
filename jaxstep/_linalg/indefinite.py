"""Solves with a symmetric matrix of any inertia. It calls no LAPACK, so it runs in lanes.

Bunch and Kaufman pass a small diagonal with a block pivot. Here a multiple of the row and column of
the largest neighbour is added instead, which bounds the growth likewise and permutes nothing.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import row_of

# A diagonal that is this share of its largest neighbour is a pivot as it stands.
_PIVOT_SHARE = 0.25


def solve(matrix: Array, targets: Array) -> tuple[Array, Array]:
    """A solution for each row of `targets`, and the number of negative eigenvalues."""
    size = len(matrix)
    index = jnp.arange(size, dtype=jnp.int32)
    columns = jnp.arange(size + len(targets), dtype=jnp.int32)

    def eliminate(k: Array, carry: Any) -> Any:
        rows, partners, multiples, pivots = carry
        row = row_of(rows, k)
        neighbours = jnp.where(index > k, jnp.abs(row[:size]), 0)
        partner, largest = jnp.argmax(neighbours).astype(jnp.int32), jnp.max(neighbours)
        other, diagonal = row_of(rows, partner), row_of(row, k)
        multiple = largest / jnp.max(jnp.where(index >= k, jnp.abs(other[:size]), 0))
        multiple = jnp.where(jnp.abs(diagonal) < _PIVOT_SHARE * largest, multiple, 0)
        # The cross term takes the sign of the rest, so nothing cancels.
        rest = diagonal + multiple**2 * row_of(other, partner)
        pivot = rest + jnp.copysign(2 * multiple * largest, rest)
        multiple = jnp.where((rest < 0) == (row_of(row, partner) < 0), multiple, -multiple)
        row = jnp.where(columns > k, row + multiple * other, 0)
        shares = row[:size] * (1 / pivot)
        rows = jnp.where((index == k)[:, None], row[None, :], rows - shares[:, None] * row[None, :])
        here = index == k
        return (
            rows,
            jnp.where(here, partner, partners),
            jnp.where(here, multiple, multiples),
            jnp.where(here, pivot, pivots),
        )

    zeros = jnp.zeros_like(targets[0])
    first = jnp.concatenate([matrix, targets.T], axis=1), index, zeros, zeros
    rows, partners, multiples, pivots = control.fori_loop(0, size, eliminate, first)

    def substitute(count: Array, found: Array) -> Array:
        k = size - 1 - count
        row = row_of(rows, k)
        entries = (row[size:] - jnp.sum(found * row[None, :size], axis=1)) / row_of(pivots, k)
        along = jnp.where(index == row_of(partners, k), row_of(multiples, k), 0)
        return found + entries[:, None] * jnp.where(index == k, 1, along)[None, :]

    found = control.fori_loop(0, size, substitute, jnp.zeros_like(targets))
    return found, jnp.sum(pivots < 0, dtype=jnp.int32)
