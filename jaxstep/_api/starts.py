"""A global search: one batch of runs, from the guess and from others spread round it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._core.checks import check_count, check_memory
from jaxstep._core.constrained import ConstrainedResult
from jaxstep._core.layout import Layout
from jaxstep._core.result import Result, Starts, pick_run
from jaxstep._core.root import Root
from jaxstep._core.vector import ravel, unravel
from jaxstep._tracing.flat_call import FlatCall
from jaxstep._tracing.start import without_frozen

# The starts take these in turn: the decades either side of the guess, and the chance of each sign's
# changing. Most stay within the factor of ten by which a guess is often wrong.
_KINDS = [(1, 0), (1.2, 0), (0.7, 0), (2, 0), (1, 0), (1.2, 0), (1, 0.3), (3, 0.15)]
# Between positive bounds whose ratio is over this, starts are spread by their logarithms.
_WIDE = 100
# Two ends are the same if each variable agrees to this share of its size or of its start's, or if
# their values agree to so many roundings.
_SAME_POINT, _SAME_VALUE = 1e-3, 100


def _spread(call: FlatCall, count: int, key: Any) -> Array:
    x0, layout = ravel(call.x0), Layout.of(call.x0)
    lower, upper = (jnp.full_like(x0, end) for end in (-jnp.inf, jnp.inf))
    if call.bounds is not None:
        box, like = call.bounds(layout), layout.pack(call.x0).zeros_like()
        lower, upper = (ravel(layout.unpack(like + end)) for end in (box.lower, box.upper))
    # A Latin hypercube. A key shifts it round the unit torus.
    rng, shape = np.random.default_rng(0), (2, count, x0.size)
    order = rng.permuted(np.broadcast_to(np.arange(count)[:, None], shape), axis=1)
    draws = jnp.asarray((order + rng.random(shape)) / count, x0.dtype)
    if key is not None:
        draws = (draws + jax.random.uniform(key, (2, 1, x0.size), x0.dtype)) % 1
    decades, chances = np.resize(np.array(_KINDS, x0.dtype), (count, 2)).T[:, :, None]

    guess, factors = jnp.clip(x0, lower, upper), 10 ** (decades * (2 * draws[0] - 1))
    sizes = jnp.where(guess == 0, 1, guess) * factors
    x = jnp.where(draws[1] < jnp.where(guess == 0, 0.5, chances), -sizes, sizes)
    # What passes a bound is reflected in it.
    x = jnp.where(x < lower, 2 * lower - x, jnp.where(x > upper, 2 * upper - x, x))
    is_wide = (lower > 0) & (upper > _WIDE * lower)
    between = jnp.where(
        is_wide, lower * (upper / lower) ** draws[0], lower + draws[0] * (upper - lower)
    )
    # Bounds may be far wider than any likely answer, so every other start stays round the guess.
    is_near = (np.arange(count) % 2 == 0)[:, None] & (lower < x) & (x < upper)
    x = jnp.where(jnp.isfinite(upper - lower) & ~is_near, between, x)
    return jax.lax.stop_gradient(x.at[0].set(x0))


def _distinct(results: Result, x0: Array) -> tuple[Array, Starts]:
    """The run to return, and the distinct successes."""
    success, values, count = results.success, results.value, len(results.value)
    points, eps = jax.vmap(ravel)(results.x), jnp.finfo(values.dtype).eps
    sizes = jnp.abs(points) + _SAME_POINT * jnp.abs(x0)
    same = jnp.all(jnp.abs(points[:, None] - points) <= _SAME_POINT * sizes, axis=2)
    ranks = jnp.arange(count, dtype=values.dtype)
    if not isinstance(results, Root):
        same |= jnp.abs(values[:, None] - values) <= _SAME_VALUE * eps * jnp.abs(values)
        ranks = values
    failing = results.violation if isinstance(results, ConstrainedResult) else values
    ranks = jnp.where(
        success, ranks, jnp.where(success.any() | ~jnp.isfinite(failing), jnp.inf, failing)
    )
    order = jnp.argsort(ranks, stable=True)
    leaders = jnp.argmax((same & success[:, None] & success)[order][:, order], axis=1)
    counts = jnp.zeros(count, jnp.int32).at[leaders].add(success[order].astype(jnp.int32))
    rows = jnp.argsort(counts == 0, stable=True)
    counts, runs = counts[rows], order[rows]

    def listed(array: Array) -> Array:
        return jnp.where((counts > 0).reshape(-1, *[1] * (array.ndim - 1)), array[runs], jnp.nan)

    return order[0], Starts([*map(listed, results.x)], listed(values), counts)


@dataclasses.dataclass(frozen=True)
class _Search:
    """The body of a compiled program, which runs another from each start."""

    body: Callable[..., Result]
    count: int

    def __call__(self, call: FlatCall, key: Any, *extra: Any) -> Result:
        x0 = ravel(call.x0)
        check_memory(
            f"To compare {self.count:,} starts", self.count**2 * x0.size, "Use `solve_batch`."
        )

        def run(x: Array) -> Result:
            return self.body(
                call._replace(x0=without_frozen(call.masks or [], unravel(x, call.x0))), *extra
            )

        results = jax.vmap(run)(_spread(call, self.count, key))
        chosen, starts = _distinct(jax.lax.stop_gradient(results), x0)
        return pick_run(results, (chosen,)).replace(starts=starts)


def with_starts(count: int | None, key: Any, body: Any, *extra: Any) -> tuple[Any, ...]:
    """The arguments of `Call.run`."""
    if count is None:
        if key is not None:
            raise ValueError("`key` has no effect without `starts`.")
        return body, *extra
    check_count("starts", count)
    return _Search(body, int(count)), key, *extra
