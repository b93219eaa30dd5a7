"""A first trial that follows the steps that a search accepts."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxstep._checks import check_range
from jaxstep.rules import Iterate, StepSize, Vector


class Growing(StepSize):
    growth: float

    needs_search = True

    def propose(self, state: Any, iterate: Iterate, direction: Vector) -> tuple[Array, Any]:
        first = 1 / direction.max_abs()
        return jnp.where(iterate.fresh, first, self.growth * iterate.previous_step), state


def growing(growth: float = 1.05) -> StepSize:
    """The last accepted step times `growth`."""
    check_range("growth", growth, 1, ends="[)")
    return Growing(growth)
