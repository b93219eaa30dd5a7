"""The minimum of a quadratic model within bounds, by a primal active-set method."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control

from .operators import Quadratic, Solution

Model = TypeVar("Model", bound=Quadratic)


class Face(NamedTuple):
    """Where the method ended.

    Attributes:
        solution: The step, and the factors for the variables that are not held.
        held: Which variables lie on a bound.
        releasable: Which may still leave one. Each does so once at most, so nothing cycles.
        unhindered: Whether the step is the model's own minimiser.
    """

    solution: Solution
    held: Array
    releasable: Array
    unhindered: Array
    unfinished: Array
    visited: Array


def within_bounds(
    model: Model,
    low: Array,
    high: Array,
    solve: Callable[[Model], tuple[Solution, Array]],
    held: Array,
    most_faces: int | None = None,
) -> Face:
    """Holds each variable that meets a bound there, and solves again for the others.

    Args:
        model: What to minimise.
        low: The least step, which is 0 or less.
        high: The greatest.
        solve: Minimises a model without bounds, and says whether nothing hindered that.
        held: The variables to start with on their bounds.
        most_faces: Stops early with a step that improves on 0, and then releases no variable.
    """
    releases = most_faces is None

    def visit(at: Face) -> Face:
        step = at.solution.step
        solution, unhindered = solve(model.holding(at.held, step))
        target = jnp.where(at.held | (low == high), step, solution.step)
        projected = jnp.clip(target, low, high)
        crosses = (target < low) | (target > high)
        # Projection can land many variables at once, but only a shorter step is sure to gain.
        shares = jnp.where(crosses, (projected - step) / (target - step), 1)
        first = crosses & (shares == jnp.min(shares))
        shortened = jnp.where(first, projected, step + jnp.min(shares) * (target - step))
        projects = model.change(projected) <= model.change(shortened)
        step = jnp.where(projects, projected, shortened)

        leaves = jnp.zeros_like(crosses)
        if releases:
            grad = model.gradient(step)
            inward = at.held & at.releasable & jnp.where(grad < 0, step < high, step > low)
            pull = jnp.where(inward & ~jnp.any(crosses), jnp.abs(grad), 0)
            # One at a time, and at the face's minimum, since only then is it sure to move inward.
            leaves = (pull > 0) & (pull == jnp.max(pull))
        return Face(
            solution=solution._replace(step=step),
            held=(at.held | jnp.where(projects, crosses, first)) & ~leaves,
            releasable=at.releasable & ~leaves,
            unhindered=at.unhindered & unhindered & ~jnp.any(crosses),
            unfinished=jnp.any(crosses | leaves),
            visited=at.visited + 1,
        )

    # A variable lands, leaves and lands again at most.
    limit, yes = most_faces or 3 * len(low) + 1, jnp.array(True)
    start = Face(Solution.blank(low), held, jnp.ones_like(held), yes, yes, jnp.int32(0))
    return control.while_loop(lambda at: at.unfinished & (at.visited < limit), visit, start)
