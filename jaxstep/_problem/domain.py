"""What the steps of an iteration need to know of a problem, besides `f` itself."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.layout import Layout
from jaxstep._core.vector import Vector
from jaxstep._problem.feasible import FeasibleSet


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Domain:
    """Where the variables may go, and how finely.

    Attributes:
        feasible: The feasible set.
        layout: The variables' shapes and dtypes.
        eps: The relative rounding error of a value.
        preconditioner: The caller's approximate inverse Hessian, a function of `x` and a vector.
    """

    feasible: FeasibleSet
    layout: Layout = dataclasses.field(metadata={"static": True})
    eps: float = dataclasses.field(metadata={"static": True})
    preconditioner: Callable[[Vector, Vector], Vector] | None = None

    def position(self, x: Vector, direction: Vector, step: Array) -> Vector:
        """The point on a path. A step of 0 is `x` itself, whatever the direction holds."""
        # Rounded twice, as an optax update is, and then its sum with the parameters.
        there = self.layout.round(self.feasible.advance(x, self.layout.round(step * direction)))
        return there.map(lambda new, old: jnp.where(step == 0, old, new), x)
