"""Whether a gradient that meets its tolerance does so by more than a lucky rounding."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control, precision
from jaxstep._core.vector import Vector, masked, scattered
from jaxstep._problem.evaluator import Evaluator

# A run stops at the first gradient within the tolerance, so the true one may be just outside.
_NEAR_MISS = 2
# The noise is sampled on both sides in so many directions, each some last digits long.
_PAIRS = 3
# If the gradient at the first sample is the same to this share of the tolerance, there is no more.
_CLEAR = 0.03


def meets_tolerance(
    evaluator: Evaluator,
    x: list[Array],
    grad: list[Array],
    tolerance: Array,
    norm: Callable[[Vector], Array],
    x64: bool | None,
) -> Array:
    """In float64 unless `x64` is `None`, and otherwise beyond the noise of the gradient nearby."""
    if x64 is not None:
        problem = evaluator.widened(x64).problem
        point = problem.layout.pack(precision.widen(x))
        exact = problem.feasible.projected_gradient(point, problem.gradient(point))
        return ~(norm(exact) > _NEAR_MISS * precision.widen(tolerance))

    problem = evaluator.problem
    point, here = problem.layout.pack(x), problem.layout.pack([leaf.conj() for leaf in grad])

    def sample(carry: tuple[Array, Vector, Array]) -> tuple[Array, Vector, Array]:
        number, last, noise = carry
        move = point + _PAIRS * evaluator.eps * point * scattered(point, number // 2) - point
        ends = point + move, point - move
        fits = [(problem.feasible.nearest(end) - end).map(jnp.logical_not) for end in ends]
        move = masked(masked(move, fits[0]), fits[1]) * jnp.where(number % 2 == 0, 1.0, -1.0)
        change = problem.gradient(point + move) - here
        change = masked(change, problem.feasible.free(point, here))
        # What the move itself does to the gradient cancels between the two sides.
        noise = jnp.fmax(noise, jnp.where(number % 2 == 1, norm(change + last) / 2, 0))
        is_clear = (number == 0) & (norm(change) <= _CLEAR * tolerance)
        return jnp.where(is_clear, 2 * _PAIRS, number + 1), change, noise

    first = jnp.int32(0), point.zeros_like(), jnp.zeros((), point.dtype)
    noise = control.while_loop(lambda carry: carry[0] < 2 * _PAIRS, sample, first)[2]
    # No rounding is so lucky as to give exactly 0.
    return ~(noise > tolerance) | (here.max_abs() == 0)
