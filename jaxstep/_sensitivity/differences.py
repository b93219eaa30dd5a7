"""Derivatives by central differences, for functions that JAX cannot differentiate.

No one step suits all units, so a ladder of steps is climbed, and each output takes the one whose
neighbours agree with it best: there rounding has died away, and curvature does not yet tell.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import Vector

# Relative steps, as powers of the rounding error. The best for a well-scaled function is 1/3.
_LOWEST, _HIGHEST, _RUNG = 3 / 4, 1 / 4, 1 / 14
# Enough to climb from an entry that is 0 but for rounding.
_MOST_RUNGS = 40
# An estimate that its neighbours match to this share is believed.
_AGREEMENT = 1e-3
# Once a believed estimate disagrees by this share, the steps are too long for it.
_DISAGREEMENT = 0.1


class _Climb(NamedTuple):
    step: Array
    rungs: Array
    older: Vector  # The estimates from the last two rungs.
    newer: Vector
    best: Vector
    error: Vector
    closed: Vector


def _is_believed(best: Array, error: Array) -> Array:
    return error < _AGREEMENT * jnp.abs(best)


def _any(flags: Vector) -> Array:
    return functools.reduce(jnp.logical_or, map(jnp.any, flags.blocks))


def _steps(at: Vector, direction: Vector) -> tuple[Array, Array, Array]:
    """The steps that double the first entry, the last, and the first if none is taken below 1."""
    rates = direction.map(lambda d, x: jnp.abs(d / jnp.where(x == 0, 1, x)), at)
    spans = rates.map(lambda rate: jnp.where(rate > 0, 1 / rate, 0))
    for_searches = direction.map(lambda d, x: d / jnp.maximum(jnp.max(jnp.abs(x)), 1), at)
    return 1 / rates.max_abs(), spans.max_abs(), 1 / for_searches.max_abs()


def _record(climb: _Climb, estimate: Vector) -> _Climb:
    def disagreement(older: Array, middle: Array, newer: Array) -> Array:
        gap = jnp.maximum(jnp.abs(older - middle), jnp.abs(newer - middle))
        # A step that changes nothing may be too short.
        return jnp.where(jnp.isnan(gap) | (middle == 0), jnp.inf, gap)

    def is_better(gap: Array, error: Array, closed: Array, middle: Array) -> Array:
        return ~closed & ((gap < error) | (jnp.isinf(error) & (middle == 0)))

    def is_passed(best: Array, error: Array, gap: Array) -> Array:
        return _is_believed(best, error) & (gap > _DISAGREEMENT * jnp.abs(best))

    gap = climb.older.map(disagreement, climb.newer, estimate)
    better = gap.map(is_better, climb.error, climb.closed, climb.newer)
    best, error = (
        better.map(jnp.where, climb.newer, climb.best),
        better.map(jnp.where, gap, climb.error),
    )
    closed = climb.closed.map(jnp.logical_or, best.map(is_passed, error, gap))
    return climb._replace(older=climb.newer, newer=estimate, best=best, error=error, closed=closed)


def along(
    function: Callable[[Vector], Vector], at: Vector, direction: Vector, eps: float
) -> Vector:
    """The derivative along a direction, from about 16 values. It is NaN if too few are finite."""
    size = direction.max_abs()
    moves = (size > 0) & (size < jnp.inf)
    direction = direction / jnp.where(moves, size, 1)
    shortest, longest, ceiling = _steps(at, direction)
    growth = eps**-_RUNG

    def unfinished(climb: _Climb) -> Array:
        believed = _any(climb.best.map(_is_believed, climb.error))
        top = eps**_HIGHEST * jnp.where(believed, jnp.minimum(longest, ceiling), ceiling)
        is_open = _any(climb.closed.map(jnp.logical_not))
        return moves & is_open & (climb.step < growth**0.5 * top) & (climb.rungs < _MOST_RUNGS)

    def rise(climb: _Climb) -> _Climb:
        steps = jnp.stack([climb.step, -climb.step])
        ends = jax.lax.map(lambda step: function(at + step * direction), steps)
        estimate = ends.map(
            lambda both: ((both[0] - both[1]) / (2 * climb.step)).astype(both.dtype)
        )
        return _record(climb, estimate)._replace(step=growth * climb.step, rungs=climb.rungs + 1)

    unknown = jax.eval_shape(function, at).map(lambda out: jnp.full(out.shape, jnp.nan, out.dtype))
    error, closed = unknown.map(lambda a: jnp.full_like(a, jnp.inf)), unknown.map(jnp.isinf)
    first = _Climb(eps**_LOWEST * shortest, jnp.int32(0), unknown, unknown, unknown, error, closed)
    best = control.while_loop(unfinished, rise, first).best
    return best.map(lambda slope: jnp.where(size == 0, 0, size * slope).astype(slope.dtype))
