"""How far a merit jumps, where it holds an iteration that stops at a tolerance."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._core.vector import Vector, finite, reciprocal, scattered

from .claim import MARGIN, SMALL_SHARE, Claim
from .merits import Objective
from .model import Model

# Each pair of samples is this many times as far out as the last.
_GROWTH, _PAIRS = 4.0, 6
# From one pair to the next, a kink's departure from a parabola grows 4 times.
_STEADY = 2


def jump_cost(merit: Objective) -> int:
    """The evaluations that measure its jumps, or 0 if it has none or they cannot be measured."""
    can_measure = (merit.has_model or not merit.is_root) and not merit.evaluator.is_projected
    return 2 * _PAIRS if can_measure and not merit.has_true_model else 0


def greatest_jump(claim: Claim) -> Array:
    """More than this is not put down to a tolerance."""
    shares = SMALL_SHARE * claim.depth + claim.eps**0.5 * jnp.abs(claim.value)
    return shares + claim.eps * jnp.abs(claim.start_value)


def measured_jump(claim: Claim, model: Model) -> Array:
    """The greatest departure from a parabola that does not grow with the distance."""
    most = greatest_jump(claim)
    move = jnp.sqrt(MARGIN * most / model.x.size) * reciprocal(model.stiffness)
    move = (
        jnp.minimum(move if claim.merit.has_model else 1, SMALL_SHARE)
        * scattered(Vector((model.x,)), 0).blocks[0]
    )

    def change(length: Array) -> Array:
        x, is_cut = claim.moved(model.x, length * move)
        return jnp.where(is_cut, jnp.nan, claim.merit(x)[0] - claim.value)

    lengths = _GROWTH ** np.arange(1 - _PAIRS, 1)
    changes = jax.lax.map(change, jnp.asarray(np.concatenate([lengths, -lengths]), move.dtype))
    even = changes[:_PAIRS] + changes[_PAIRS:]
    departures = jnp.abs(even[:-1] - even[1:] / _GROWTH**2)
    steady = jnp.where(departures[1:] < _STEADY * departures[:-1], departures[:-1], 0)
    return jnp.minimum(MARGIN * jnp.max(finite(steady)), most)
