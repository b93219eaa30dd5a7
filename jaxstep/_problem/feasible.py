"""The feasible set: everything, a box, or a convex set.

The iteration asks it every question whose answer depends on the constraints, so that no rule or
driver has a branch for them, and a solve without any compiles none of their code.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.vector import Vector, masked, select, total

# A step that ends within this many roundings of a bound has reached it.
_LANDING_ROUNDINGS = 4
# A projected step gives way to a shortened one that promises this many times as much.
_SHORTENED_ADVANTAGE = 10


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class FeasibleSet:
    """No constraints."""

    # Whether only its projection is known, so that there are no faces to solve on.
    is_projected = False

    def is_empty(self) -> Any:
        return False

    def nearest(self, x: Vector) -> Vector:
        """The closest feasible point."""
        return x

    def free(self, x: Vector, grad: Vector) -> Vector | None:
        """Which variables no bound holds back, or `None` if there are no bounds."""
        return None

    def room(self, x: Vector) -> tuple[Vector, Vector] | None:
        """The least and the greatest move in each variable, or `None` if there are no bounds."""
        return None

    def reduced(self, x: Vector, grad: Vector) -> Vector:
        """The gradient in the free variables."""
        return masked(grad, self.free(x, grad))

    def projected_gradient(self, x: Vector, grad: Vector) -> Vector:
        """`x - nearest(x - grad)`, which is 0 just at a stationary point."""
        return grad

    def confine(
        self, x: Vector, grad: Vector, direction: Vector, step: Array
    ) -> tuple[Vector, Array]:
        """A direction and a step whose whole segment is feasible."""
        return direction, step

    def advance(self, x: Vector, move: Vector) -> Vector:
        """The feasible point to which a move leads."""
        return self.nearest(x + move)

    def slope(self, x: Vector, grad: Vector, direction: Vector) -> Array:
        """The derivative at `x`, along a straight line that has led to it."""
        return grad @ direction

    def slope_on_path(
        self, start: Vector, direction: Vector, step: Array, x: Vector, grad: Vector
    ) -> Array:
        """The slope for a search to judge at `x`, to which `advance` led by `step * direction`."""
        return self.slope(x, grad, direction)

    def count_active(self, x: Vector) -> Array | None:
        """The number of variables that lie on a bound."""
        return None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Box(FeasibleSet):
    """Bounds on each variable. Their blocks broadcast against those of a point."""

    lower: Vector
    upper: Vector

    def _each(self, function: Callable[..., Array], *vectors: Vector) -> Vector:
        return self.lower.map(function, self.upper, *vectors)

    def is_empty(self) -> Array:
        room = self._each(lambda low, high: (low <= high) & (low < jnp.inf) & (high > -jnp.inf))
        return ~functools.reduce(jnp.logical_and, map(jnp.all, room.blocks))

    def nearest(self, x: Vector) -> Vector:
        return self._each(lambda low, high, x: jnp.clip(x, low, high), x)

    def _can_follow(self, x: Vector, direction: Vector) -> Vector:
        def can(low: Array, high: Array, x: Array, d: Array) -> Array:
            return ~(((x <= low) & (d < 0)) | ((x >= high) & (d > 0)) | (low == high))

        return self._each(can, x, direction)

    def free(self, x: Vector, grad: Vector) -> Vector:
        return self._can_follow(x, -grad)

    def room(self, x: Vector) -> tuple[Vector, Vector]:
        return -(x - self.lower), -(x - self.upper)

    def projected_gradient(self, x: Vector, grad: Vector) -> Vector:
        # Unlike the definition, this does not lose a small gradient beside a large `x`.
        return self._each(lambda low, high, x, g: jnp.clip(g, x - high, x - low), x, grad)

    def confine(
        self, x: Vector, grad: Vector, direction: Vector, step: Array
    ) -> tuple[Vector, Array]:
        """Projects the step, which can reach many bounds at once.

        Where variables are coupled that may not descend. The step is then cut at the first bound.
        """
        direction = masked(masked(direction, self.free(x, grad)), self._can_follow(x, direction))

        def clip(low: Array, high: Array, x: Array, d: Array) -> Array:
            return jnp.clip(d, (low - x) / step, (high - x) / step)

        projected = self._each(clip, x, direction)
        shares = projected.map(lambda p, d: jnp.min(jnp.where(p == d, 1, p / d)), direction)
        share = functools.reduce(jnp.minimum, shares.blocks)
        descends = _SHORTENED_ADVANTAGE * (grad @ projected) <= share * (grad @ direction)
        return select(descends, projected, share * direction), step

    def advance(self, x: Vector, move: Vector) -> Vector:
        reach = 1 + _LANDING_ROUNDINGS * float(jnp.finfo(x.dtype).eps)

        def land(low: Array, high: Array, x: Array, move: Array) -> Array:
            inside = jnp.where(reach * move >= high - x, high, jnp.clip(x + move, low, high))
            return jnp.where(reach * move <= low - x, low, inside)

        return self._each(land, x, move)

    def slope(self, x: Vector, grad: Vector, direction: Vector) -> Array:
        # An infinite gradient is harmless where a bound holds it back.
        harmless = self.free(x, grad).map(lambda free, g: ~free & jnp.isinf(g), grad)
        return masked(grad, harmless.map(jnp.logical_not)) @ direction

    def slope_on_path(
        self, start: Vector, direction: Vector, step: Array, x: Vector, grad: Vector
    ) -> Array:
        """The path bends where variables land, so no one derivative serves.

        The step is too long if `f` rises along the chord from the start, and too short if it
        still falls onward. In between lies a minimum of the path, at a bend.
        """
        moving = self._can_follow(x, direction)
        chord = (x - start) * jnp.where(step > 0, 1 / step, 0)
        behind = self.slope(x, grad, moving.map(jnp.where, direction, chord))
        onward = self.slope(x, grad, masked(direction, moving))
        return jnp.where(behind < 0, jnp.minimum(onward, 0), behind)

    def count_active(self, x: Vector) -> Array:
        active = self._each(lambda low, high, x: (x <= low) | (x >= high), x)
        return total(jnp.sum(block, dtype=jnp.int32) for block in active.blocks)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class ConvexSet(FeasibleSet):
    """A closed convex set, known only by the Euclidean projection onto it."""

    projection: Callable[[Vector], Vector]

    is_projected = True

    def nearest(self, x: Vector) -> Vector:
        return self.projection(x)

    def projected_gradient(self, x: Vector, grad: Vector) -> Vector:
        return x - self.nearest(x - grad)

    def confine(
        self, x: Vector, grad: Vector, direction: Vector, step: Array
    ) -> tuple[Vector, Array]:
        return self.nearest(x + step * direction) - x, jnp.ones_like(step)

    def slope_on_path(
        self, start: Vector, direction: Vector, step: Array, x: Vector, grad: Vector
    ) -> Array:
        # Past a step of 1 the path may bend along the boundary.
        return grad @ select(step > 1, (x - start) / step, direction)
