"""A first trial that follows the steps that a search accepts."""

import jax.numpy as jnp
from jax import Array

from jaxstep._core.checks import check_range
from jaxstep.rules import Iterate, StepSize, Vector


class Growing(StepSize):
    growth: float
    feedback: float
    decay: float

    needs_search = True
    needs_value = True

    def init(self, x: Vector) -> Vector:
        return x.zeros_like()

    def propose(self, state: Vector, iterate: Iterate, direction: Vector) -> tuple[Array, Vector]:
        path = jnp.where(iterate.fresh, 0, 1) * (self.decay * state + iterate.s)
        cosine = -(iterate.grad @ path) / (iterate.grad.norm() * path.norm())
        # Steps that are tiny beside the path did not make it, and must not go on paying for it.
        share = jnp.minimum(30 * iterate.s.norm() / path.norm(), 1)
        cosine = jnp.maximum(cosine, share * cosine)
        cosine = jnp.where(jnp.isfinite(cosine), cosine, 0)
        step = iterate.previous_step * self.growth * jnp.exp(self.feedback * cosine)
        anew = iterate.fresh
        if not iterate.same_batch:
            # On a fixed loss, a step that left the value as it was has been cut down by rounding.
            anew |= iterate.value == iterate.previous_value
        return jnp.where(anew, 1 / direction.max_abs(), step), path


def growing(growth: float = 1.01, *, feedback: float = 0.3, decay: float = 0.99) -> StepSize:
    """The last accepted step times `growth exp(feedback cos(-g, p))`, where `p` is the recent path.

    A search on one minibatch cannot tell progress from noise, but the next minibatch can. While
    its gradient leads on along the path, the step grows quickly. Once the parameters only wander
    round a minimum it leads back, and the step shrinks, ever more slowly once it is under a
    thirtieth of `p`. The first step changes some variable by 1.

    Args:
        growth: The steady factor.
        feedback: The weight of the cosine. With 0, only the search shortens the step.
        decay: `p` is the sum of the steps so far, weighted by `decay ** age`.
    """
    check_range("growth", growth, 1, ends="[)")
    check_range("feedback", feedback, ends="[)")
    check_range("decay", decay, 0, 1, "[]")
    return Growing(growth, feedback, decay)
