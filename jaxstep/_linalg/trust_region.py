"""A rough minimiser of a quadratic model within a ball, whatever the signs of its curvatures."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control

from .operators import Quadratic, Solution

# Two or three are usual. The last one gives a descent direction even if it is not definite.
_MOST_SOLVES = 12


class Radius(NamedTuple):
    """How long a step may be while the model is `convex`, and once it is `indefinite`."""

    convex: Array
    indefinite: Array


class _Shifted(NamedTuple):
    solution: Solution
    shift: Array  # The next to try.
    radius: Array
    unfinished: Array
    solves: Array


def within_radius(
    model: Quadratic, like: Array, radius: Radius, slack: float
) -> tuple[Solution, Array]:
    """Shifts the diagonal until it is definite and the step is within `slack` times the radius.

    Also returns whether no shift was needed.
    """
    solve = model.solver()

    def attempt(at: _Shifted) -> _Shifted:
        step, factors = solution = solve(at.shift)
        length = jnp.sqrt(jnp.sum(step * step))
        # As Moré does: Newton's method on the reciprocal of the length, which is nearly linear.
        derivative = jnp.sum(factors.slopes(step / length) ** 2 * factors.inverses)
        shorter = at.shift + (length / at.radius - 1) / derivative
        # The least eigenvalue is no higher than the curvature along any one direction.
        squares = jnp.sum(factors.directions**2, axis=1)
        deficit = jnp.max((factors.errors - factors.curvatures) / squares)
        convex, too_long = factors.is_definite, (length > slack * at.radius) & (shorter < jnp.inf)
        return _Shifted(
            solution,
            jnp.where(convex, shorter, 2 * (at.shift + deficit)),
            jnp.where(convex, at.radius, radius.indefinite),
            (too_long | ~convex) & (at.solves + 1 < _MOST_SOLVES),
            at.solves + 1,
        )

    zero = jnp.zeros_like(radius.convex)
    first = _Shifted(Solution.blank(like), zero, radius.convex, jnp.array(True), jnp.int32(0))
    last = control.while_loop(lambda at: at.unfinished, attempt, first)
    return last.solution, last.solves == 1
