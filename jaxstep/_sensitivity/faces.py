"""The part of the feasible set on which a solution stays while the problem changes a little.

A solution satisfies `x = P(x - t g)`, for the projection `P` and any step `t`. Let `J` be the
derivative of `P` in its argument, and `shift` its change as the set moves. Then `dx = J w + shift`,
where `w` solves a symmetric system:

    (J H J + J (1 - J) / t) w = J (shift / t - H shift - dg)

Without constraints `J` is 1. For a box it picks the free variables, and the terms in `t` vanish.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.vector import Matvec, Vector, masked, safe_norm, scattered
from jaxstep._problem.feasible import Box, ConvexSet, FeasibleSet
from jaxstep._sensitivity import linear


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Face:
    """The whole space."""

    def landing(self, feasible: Any, x: Vector, grad: Vector) -> Vector:
        """`P(x - t g)` for this set, in so far as that depends on the set."""
        return x

    def along(self, feasible: Any, x: Vector, grad: Vector, eps: float) -> Matvec:
        """`J`."""
        return lambda vector: vector

    def pull(self, gap: Callable[[], Vector], force: Vector) -> Vector:
        """`force + gap() / t`, for a gap that `J` removes unless the face is curved."""
        return force

    def slope(self, feasible: Any, x: Vector, grad: Vector) -> Vector:
        """What `J` takes to 0 just at a solution."""
        return grad

    @property
    def common_scale(self) -> Array | None:
        """One scale for all variables, if they cannot each have their own."""
        return None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BoxFace(Face):
    free: Vector
    at_lower: Vector

    def landing(self, feasible: Box, x: Vector, grad: Vector) -> Vector:
        return self.free.map(
            jnp.where, x, self.at_lower.map(jnp.where, feasible.lower, feasible.upper)
        )

    def along(self, feasible: Box, x: Vector, grad: Vector, eps: float) -> Matvec:
        return lambda vector: masked(vector, self.free)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ProjectedFace(Face):
    step: Array

    def landing(self, feasible: ConvexSet, x: Vector, grad: Vector) -> Vector:
        return feasible.projection(x - self.step * grad)

    def along(self, feasible: ConvexSet, x: Vector, grad: Vector, eps: float) -> Matvec:
        return linear.derivative(feasible.projection, x - self.step * grad, eps)

    def pull(self, gap: Callable[[], Vector], force: Vector) -> Vector:
        return force + gap() / self.step

    def slope(self, feasible: ConvexSet, x: Vector, grad: Vector) -> Vector:
        return (x - self.landing(feasible, x, grad)) / self.step

    @property
    def common_scale(self) -> Array:
        return jnp.sqrt(self.step)


def find_face(feasible: FeasibleSet, x: Vector, grad: Vector, matvec: Matvec, gtol: Any) -> Face:
    """The face of a solution, where `matvec` multiplies by the Hessian."""
    if (free := feasible.free(x, grad)) is not None:
        if gtol is not None:
            # A tolerance on the projected gradient may end a run just short of a bound.
            onward = feasible.free(feasible.nearest(x - grad), grad) or free
            free = free.map(lambda a, b, g: a & (b | (jnp.abs(g) <= gtol)), onward, grad)
        return BoxFace(free, grad.map(lambda g: g > 0))
    if not feasible.is_projected:
        return Face()
    # Any step is right. This one keeps the two terms of the system, and `x` and `t g`, in balance.
    sample, size = scattered(x, 0), safe_norm(x)
    rate = jnp.maximum(
        safe_norm(matvec(sample)) / sample.norm(), jnp.where(size > 0, safe_norm(grad) / size, 0)
    )
    return ProjectedFace(jnp.where(rate > 0, 1 / rate, 1))
