"""What the steps of an iteration need to know of a problem, besides `f` itself."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.layout import Layout
from jaxstep._core.vector import Vector
from jaxstep._problem.feasible import FeasibleSet


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Domain:
    """The feasible set, the dtypes of the variables, and the relative rounding error of a value."""

    feasible: FeasibleSet
    layout: Layout = dataclasses.field(metadata={"static": True})
    eps: float = dataclasses.field(metadata={"static": True})

    def position(self, x: Vector, direction: Vector, step: Array) -> Vector:
        """The point on a ray. A step of 0 is `x` itself, even if the direction is not finite."""
        # Rounded twice, as an optax update is, and then its sum with the parameters.
        there = self.layout.round(self.feasible.advance(x, self.layout.round(step * direction)))
        return there.map(lambda new, old: jnp.where(step == 0, old, new), x)
