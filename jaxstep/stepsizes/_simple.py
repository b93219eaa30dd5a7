"""First trials that need no model of the curvature."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxstep._core.checks import check_range
from jaxstep.rules import Iterate, StepSize, Vector

from ._guards import is_positive


class Constant(StepSize):
    step: float

    def propose(self, state: Any, iterate: Iterate, direction: Vector) -> tuple[Array, Any]:
        return jnp.asarray(self.step), state


def constant(step: float = 1.0) -> StepSize:
    """The same step every time. A quasi-Newton direction is scaled for a step of 1."""
    check_range("step", step)
    return Constant(step)


class PreviousDecrease(StepSize):
    needs_search = True

    def init(self, x: Vector) -> Array:
        return jnp.zeros(())

    def propose(self, state: Array, iterate: Iterate, direction: Vector) -> tuple[Array, Array]:
        slope = iterate.grad @ direction
        step = iterate.previous_step * state / slope
        known = ~iterate.fresh & is_positive(step)
        first = 1 / direction.max_abs() if iterate.precondition is None else 1
        return jnp.where(known, step, first), jnp.nan_to_num(slope)


def previous_decrease() -> StepSize:
    """The step that promises the same first-order decrease as the last one did.

    That is `a_previous (g.d)_previous / g.d`. The first step changes some variable by 1, or with a
    preconditioner is 1. It suits directions with no natural length, such as conjugate gradients,
    and it needs a search.
    """
    return PreviousDecrease()
