"""Steps that converge on convex problems with no search."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core.checks import check_range
from jaxstep.rules import Iterate, StepSize, Vector

from ._guards import doubled, is_positive, probe, quarter, restrained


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
        grown = jnp.sqrt(1 + state.growth) * state.step
        step = jnp.fmin(local, jnp.where(state.growth > 0, grown, quarter(iterate)))
        step = restrained(jnp.where(is_positive(step), step, doubled(iterate)), iterate)
        first = probe(iterate) if self.initial is None else self.initial
        step = jnp.where(iterate.fresh, first, step)
        return step, AdaptiveState(step, jnp.where(iterate.fresh, 0, step / state.step))


def adaptive_gradient(*, initial: float | None = None) -> StepSize:
    """Malitsky and Mishchenko's step: `min(sqrt(1 + t) a_previous, norm(s) / (2 norm(y)))`.

    `t` is the last step over the one before. The second step has no `t`, and moves no variable by
    over a quarter of `max(max|x|, 1)`.

    Args:
        initial: The first step. The default is a short probe, which suits any scale.

    References:
        Malitsky and Mishchenko (2020), as public implementations describe it.
    """
    if initial is not None:
        check_range("initial", initial)
    return AdaptiveGradient(initial)


class Polyak(StepSize):
    minimum: float
    max_step: float

    needs_value = True

    def init(self, x: Vector) -> Array:
        return jnp.zeros(())

    def propose(self, state: Array, iterate: Iterate, direction: Vector) -> tuple[Array, Array]:
        drop = -(iterate.grad @ direction)
        step = (iterate.value - self.minimum) / drop
        # At or below the supposed minimum the formula is useless, so go on as before.
        before = jnp.where(iterate.fresh, 1 / direction.max_abs(), 2 * iterate.previous_step)
        valid = is_positive(step)
        step = asked = jnp.minimum(jnp.where(valid, step, before), self.max_step)
        if iterate.guarded:
            # If `minimum` is wrong the step says nothing near the end, and the search cuts it hard.
            wrong = ~iterate.fresh & (~valid | (iterate.previous_step < state / 100))
            secant = iterate.s.norm() / iterate.y.norm() * drop / (direction @ direction)
            step = jnp.where(wrong & (secant > 0), jnp.minimum(step, secant), step)
        return step, asked


def polyak(*, minimum: float = 0.0, max_step: float = float("inf")) -> StepSize:
    """Polyak's step: `(f - minimum) / -g.d`.

    Under a search, it is at most `norm(s) / norm(y)` while `minimum` looks wrong: `f` is below it,
    or the last step was under a hundredth of what the formula asked for.

    Args:
        minimum: The least value of `f`. If it is only a bound, the step needs a search.
        max_step: The longest step.

    References:
        The formula in the documentation of `optax.polyak_sgd`.
    """
    check_range("minimum", minimum, -float("inf"))
    check_range("max_step", max_step, ends="(]")
    return Polyak(minimum, max_step)
