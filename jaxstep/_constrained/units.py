"""The units in which a program is solved, read from its start. They follow the caller's own."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import finite, reciprocal

from .program import Expansion, Program, Units

# A variable of size 0 takes one from the constraints that it enters, so many times over.
_ROUNDS = 3
# A start that is nearly 0 is no size. One is at least this share of a move that would be felt.
_LEAST_FELT = 1e-3


def known_sizes(program: Program, x: Array) -> Array:
    """Those that need no evaluation, or 0."""
    return jnp.where(x == 0, finite(program.upper - program.lower), jnp.abs(x))


def first_units(program: Program, x: Array) -> Units:
    sizes = known_sizes(program, x)
    return Units(jnp.where(sizes > 0, sizes, 1), jnp.ones(1 + program.is_inequality.size, x.dtype))


def measure(program: Program, x: Array, units: Units, at: Expansion) -> Units:
    """From the expansion in the `first_units`, with no multipliers."""
    count, matrix = x.size, jax.tree.map(finite, at.matrix)
    numbers, grad = jnp.abs(finite(at.numbers)), jnp.abs(finite(at.grad))

    def terms(sizes: Array) -> tuple[Array, Array]:
        """The change in `f` over such moves, and the size of each constraint's terms."""
        rows = matrix.row_sizes(program, sizes)
        return jnp.max(sizes * (grad + rows[:count])), numbers[1:] + rows[count:]

    def by_constraints(sizes: Array) -> Array:
        weights = jnp.pad(reciprocal(terms(sizes)[1], 0), (count, 0))
        return reciprocal(matrix.column_sizes(program, weights), 0)

    def spread(_: Array, sizes: Array) -> Array:
        return jnp.where(sizes > 0, sizes, by_constraints(sizes))

    own = jnp.abs(x) / units.x
    sizes = control.fori_loop(0, _ROUNDS, spread, own)
    least_slope = finite(jnp.min(jnp.where(grad > 0, grad, jnp.inf)))
    change = _first_positive(terms(sizes)[0], numbers[0], least_slope)
    curvatures = matrix.row_sizes(program, jnp.where(sizes > 0, 0, jnp.ones_like(x)))[:count]
    by_f = change * reciprocal(grad + jnp.sqrt(change) * jnp.sqrt(curvatures), 0)
    # The least move that changes anything by its own size.
    felt = reciprocal(reciprocal(by_f, 0) + reciprocal(by_constraints(sizes), 0), 0)
    sizes = jnp.maximum(_first_positive(sizes, by_f, jnp.ones_like(x)), _LEAST_FELT * felt)
    width = (program.upper - program.lower) / units.x
    sizes = jnp.where(width > 0, jnp.minimum(sizes, jnp.maximum(width, own)), sizes)

    change, rows = terms(sizes)
    changes = jnp.concatenate([_first_positive(change, numbers[0])[None], rows])
    return Units(units.x * sizes, reciprocal(changes, 1))


def _first_positive(*arrays: Array) -> Array:
    return functools.reduce(lambda first, other: jnp.where(first > 0, first, other), arrays)
