"""Which variables may have lost their effect, with a model of the merit or without one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import Vector, finite, scattered

from .descent import Descent
from .merits import MOVES, SHORT
from .model import SMALL_SHARE, Claim, Model, resolution, tolerance

# A variable is idle if by its curvature it would have no effect over so many times its size.
REACH = 256.0
# Among many variables, one is in doubt if its curvature has fallen to this share of the first.
_FADED = 1 / 64
# So many of those are probed alone, and as many that are idle. One is enough to refute a point.
_SUSPECTS = 2


class Doubts(NamedTuple):
    """`axes` has the variables to probe one by one, or -1. With none, the point is regular."""

    axes: Array
    is_idle: Array


def _all_of(in_doubt: Array) -> Array:
    return jnp.where(in_doubt, jnp.arange(in_doubt.size, dtype=jnp.int32), -1)


def from_model(at: Descent) -> Doubts:
    in_doubt = jnp.any(~at.holds[:, None] & (at.model.directions != 0), axis=0)
    return Doubts(_all_of(in_doubt), jnp.zeros_like(in_doubt))


def _row_sizes(claim: Claim) -> tuple[Array, Array]:
    """About those of the Hessian in the sizes, at the start and at `x`, from the gradient."""

    def add(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (base, first, last), is_start, sample = carry, number <= MOVES, number % (MOVES + 1)
        move = jnp.where(sample == 0, 0, SHORT * scattered(Vector((claim.x,)), sample).blocks[0])
        grad = claim.merit.gradient(claim.moved(jnp.where(is_start, claim.x0, claim.x), move)[0])
        change = jnp.where(sample == 0, 0, jnp.abs(grad - base) * claim.sizes / (SHORT * MOVES))
        sums = first + jnp.where(is_start, change, 0), last + jnp.where(is_start, 0, change)
        return jnp.where(sample == 0, grad, base), *sums

    return control.fori_loop(0, 2 * (MOVES + 1), add, (jnp.zeros_like(claim.x),) * 3)[1:]


def _least(scores: Array, counts: Array) -> Array:
    """The places of the least few scores among those that count."""
    scores, places = jnp.where(counts, scores, jnp.inf), []
    for _ in range(_SUSPECTS):
        places.append(jnp.where(jnp.min(scores) < jnp.inf, jax.lax.argmin(scores, 0, "int32"), -1))
        scores = jnp.where(jnp.arange(scores.size, dtype=jnp.int32) == places[-1], jnp.inf, scores)
    return jnp.stack(places)


def without_model(claim: Claim) -> tuple[Descent, Doubts]:
    """Where the Hessian is too large, or too slow to compile. The point stays where it is."""
    evaluator, is_free = claim.merit.evaluator, claim.lower < claim.upper
    model = Model.blank(claim.x, 0)._replace(value=claim.value)
    if evaluator.is_small or evaluator.is_opaque or claim.merit.is_root:
        level = resolution(claim, model, claim.digits)
        # An iteration within `f`, such as an ODE solver's, makes it jump by more than rounding.
        jumps = SMALL_SHARE * jnp.abs(claim.value) + claim.eps * jnp.abs(claim.start_value)
        at = Descent.at_rest(model)._replace(level=level, tolerance=level + jumps)
        axes = _all_of(is_free) if evaluator.is_small else jnp.zeros(1, jnp.int32)
        return at, Doubts(axes, jnp.zeros_like(is_free))
    first, last = _row_sizes(claim)
    model = model._replace(stiffness=jnp.sqrt(finite(last)))
    at = Descent.at_rest(model)._replace(
        level=resolution(claim, model, claim.digits),
        tolerance=tolerance(claim, model, claim.digits),
    )
    is_inside = (claim.lower < claim.x) & (claim.x < claim.upper)
    is_idle, has_faded = (
        is_inside & (REACH**2 * last <= at.level),
        is_inside & (last < _FADED * first),
    )
    axes = jnp.concatenate([_least(last / first, has_faded), _least(last, is_idle & ~has_faded)])
    return at, Doubts(axes, is_idle)
