"""Reference values that let `f` rise for a while."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core.checks import check_count, check_range
from jaxstep.rules import Reference, static


class RecentMax(Reference):
    memory: int = static()

    def init(self, dtype: Any) -> Array:
        return jnp.zeros(self.memory, dtype)

    def update(self, state: Array, value: Array, fresh: Array) -> tuple[Array, Array]:
        recent = jnp.where(fresh, value, jnp.concatenate([value[None], state[:-1]]))
        return jnp.max(recent), recent


def recent_max(memory: int = 10) -> Reference:
    """The largest of the last `memory` values, the current one included.

    References:
        Grippo, Lampariello and Lucidi's rule, as used by Dai, Yuan and Yuan (2002).
    """
    check_count("memory", memory)
    return RecentMax(memory)


class AveragedState(NamedTuple):
    average: Array
    weight: Array


class Averaged(Reference):
    decay: float

    def init(self, dtype: Any) -> AveragedState:
        return AveragedState(jnp.zeros((), dtype), jnp.zeros((), dtype))

    def update(
        self, state: AveragedState, value: Array, fresh: Array
    ) -> tuple[Array, AveragedState]:
        past = jnp.where(fresh, 0, self.decay * state.weight)
        average = value + past / (past + 1) * jnp.where(fresh, 0, state.average - value)
        return jnp.maximum(average, value), AveragedState(average, past + 1)


def averaged(decay: float = 0.85) -> Reference:
    """Zhang and Hager's reference: a mean of all values so far, weighted by `decay ** age`.

    Args:
        decay: 0 is monotone, and 1 is the plain mean.

    References:
        Zhang and Hager (2004), as cited by Shi, Kendricks, Xu and Tang (2013).
    """
    check_range("decay", decay, 0, 1, "[]")
    return Averaged(decay)
