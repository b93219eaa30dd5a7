"""Steps that converge on convex problems with no search."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._checks import check_range
from jaxstep.rules import Iterate, StepSize, Vector

from ._guards import doubled, is_positive, probe


class AdaptiveState(NamedTuple):
    step: Array
    growth: Array  # The last step over the one before, and 0 after the first.


class AdaptiveGradient(StepSize):
    initial: float | None

    is_inverse_curvature = True

    def init(self, x: Vector) -> AdaptiveState:
        return AdaptiveState(jnp.ones(()), jnp.zeros(()))

    def propose(
        self, state: AdaptiveState, iterate: Iterate, direction: Vector
    ) -> tuple[Array, AdaptiveState]:
        local = iterate.s.norm() / (2 * iterate.y.norm())
        grown = jnp.where(state.growth > 0, jnp.sqrt(1 + state.growth) * state.step, jnp.inf)
        step = jnp.minimum(local, grown)
        step = jnp.where(is_positive(step), step, doubled(iterate))
        first = probe(iterate) if self.initial is None else self.initial
        step = jnp.where(iterate.fresh, first, step)
        return step, AdaptiveState(step, jnp.where(iterate.fresh, 0, step / state.step))


def adaptive_gradient(*, initial: float | None = None) -> StepSize:
    """Malitsky and Mishchenko's step: `min(sqrt(1 + t) a_previous, norm(s) / (2 norm(y)))`.

    `t` is the last step over the one before, and infinite at first.

    Args:
        initial: The first step. The default is a short probe, which suits any scale.
    """
    if initial is not None:
        check_range("initial", initial)
    return AdaptiveGradient(initial)


class Polyak(StepSize):
    minimum: float
    max_step: float

    needs_value = True

    def propose(self, state: Any, iterate: Iterate, direction: Vector) -> tuple[Array, Any]:
        step = (iterate.value - self.minimum) / -(iterate.grad @ direction)
        # At or below the supposed minimum the formula is useless, so go on as before.
        before = jnp.where(iterate.fresh, 1 / direction.max_abs(), 2 * iterate.previous_step)
        return jnp.minimum(jnp.where(is_positive(step), step, before), self.max_step), state


def polyak(*, minimum: float = 0.0, max_step: float = float("inf")) -> StepSize:
    """Polyak's step: `(f - minimum) / -g.d`.

    Args:
        minimum: The least value of `f`. If it is only a bound, the step needs a search.
        max_step: The longest step.
    """
    check_range("minimum", minimum, -float("inf"))
    check_range("max_step", max_step, ends="(]")
    return Polyak(minimum, max_step)
