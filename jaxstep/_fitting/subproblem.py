"""The step that minimises `|residuals + step @ columns|` within a radius, and within bounds.

Each function also says whether nothing hindered the step, so that it is Gauss-Newton's own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import weighted_rows
from jaxstep._linalg.gram import Solution, damped_solver

# A step may be this share longer than the radius, which is itself only a guess.
_SLACK = 0.25
# The search for the damping converges quadratically, and seldom takes more than three solves.
_MOST_SOLVES = 10
# Every round with bounds improves the step, so any further are left to the next iteration.
_MOST_ROUNDS = 8


class _Damping(NamedTuple):
    solution: Solution
    following: Array  # The damping to try next.
    solves: Array
    unfinished: Array


@jax.jit
def within_radius(columns: Array, residuals: Array, radius: Array) -> tuple[Solution, Array]:
    """Finds the damping as Moré does: by Newton's method on the reciprocal of the length."""
    solve = damped_solver(columns, residuals)

    def improve(at: _Damping) -> _Damping:
        solution = solve(at.following)
        length = jnp.sqrt(jnp.sum(solution.step**2))
        along = jnp.sum(solution.directions * (solution.step / length)[None, :], axis=1)
        following = at.following + (length / radius - 1) / jnp.sum(along**2 * solution.inverses)
        too_long = (length > (1 + _SLACK) * radius) & (following < jnp.inf)
        return _Damping(solution, following, at.solves + 1, too_long & (at.solves < _MOST_SOLVES))

    first = _Damping(Solution.blank(columns), jnp.zeros_like(radius), jnp.int32(0), jnp.array(True))
    last = control.while_loop(lambda at: at.unfinished, improve, first)
    return last.solution, last.solves == 1


class _Round(NamedTuple):
    solution: Solution
    landed: Array  # Which variables the step has taken to a bound.
    rounds: Array
    unhindered: Array
    unfinished: Array


@jax.jit
def within_bounds(
    columns: Array, residuals: Array, radius: Array, least: Array, most: Array
) -> tuple[Solution, Array]:
    """Holds each variable that meets a bound there, and solves again for the others."""

    def misfit(step: Array) -> Array:
        change = weighted_rows(columns, step)
        return jnp.sum(change * (residuals + change / 2))

    def improve(at: _Round) -> _Round:
        step = at.solution.step
        shifted = residuals + weighted_rows(columns, jnp.where(at.landed, step, 0))
        solution, short = within_radius(jnp.where(at.landed[:, None], 0, columns), shifted, radius)
        target = jnp.where(at.landed | (least == most), step, solution.step)
        projected = jnp.clip(target, least, most)
        crosses = projected != target
        # Projection can land many variables at once, but only a shorter step is sure to gain.
        shares = jnp.where(crosses, (projected - step) / (target - step), 1)
        first = crosses & (shares == jnp.min(shares))
        shortened = jnp.where(first, projected, step + jnp.min(shares) * (target - step))
        projects = misfit(projected) <= misfit(shortened)
        return _Round(
            solution=solution._replace(step=jnp.where(projects, projected, shortened)),
            landed=at.landed | jnp.where(projects, crosses, first),
            rounds=at.rounds + 1,
            unhindered=at.unhindered & short & ~jnp.any(crosses),
            unfinished=jnp.any(crosses) & (at.rounds < _MOST_ROUNDS),
        )

    yes = jnp.array(True)
    first = _Round(Solution.blank(columns), jnp.zeros(len(columns), bool), jnp.int32(1), yes, yes)
    last = control.while_loop(lambda at: at.unfinished, improve, first)
    return last.solution, last.unhindered
