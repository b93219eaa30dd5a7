"""Weighs the evidence against a point."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control, precision
from jaxstep._core.abilities import can_saturate
from jaxstep._core.vector import cast_like, finite, gram

from .descent import Descent, descend, without_model
from .merits import Objective, SumOfSquares
from .model import MARGIN, SAMPLES, SMALL_SHARE, Claim, model_of, samples
from .probes import Findings, probe

# Nothing speaks against it; it is on a plateau or an asymptote; a feasible point nearby is lower;
# one that misses a constraint has a lower merit; the residuals of a root only seem small.
PASSED, PLATEAU, LOWER, PERHAPS_LOWER, NOT_ZERO = range(5)

# A valley still falls if its slope is over this share of the tolerance. That of a quartic is less.
_TILTED = 1e-6
# Newton's method doubles the digits of a simple root with each step.
_FEW_STEPS = 3


class Verdict(NamedTuple):
    """`restart` is a better place to run from, and `culprit` that of the variable on a plateau."""

    kind: Array
    restart: Array
    culprit: Array
    evaluations: Array

    @classmethod
    def passed(cls, x: Array) -> "Verdict":
        return cls(jnp.int32(PASSED), x, jnp.int32(-1), jnp.int32(0))


def _has_lost_rank(claim: Claim, x: Array) -> Array | bool:
    """Whether more directions are redundant at `x` than at the start, though no bound holds."""
    merit = claim.merit
    # A multiple root loses rank, and is no plateau.
    if not isinstance(merit, SumOfSquares) or merit.is_root or merit.evaluator.is_opaque:
        return False

    def add_count(number: Array, count: Array) -> Array:
        at, zeros = jnp.where(number == 0, claim.x0, x), jnp.zeros_like(x)
        model = model_of(claim, at, zeros[0], zeros, gram(merit.linearise(at, claim.sizes)[1]))
        return jnp.sum(model.is_flat, dtype=jnp.int32) - count

    is_inside = ((claim.lower < x) & (x < claim.upper)) | (claim.lower == claim.upper)
    return jnp.all(is_inside) & (control.fori_loop(0, 2, add_count, jnp.int32(0)) > 0)


def _examine(claim: Claim, at: Descent) -> tuple[Findings, Array]:
    """The probes' findings, and a direction along which the merit only tends to its least value."""
    found, drift = probe(claim, at), (at.model.x - claim.x) / claim.sizes
    drifts = at.is_going & (jnp.max(jnp.abs(drift)) > SMALL_SHARE)
    is_tilted = found.tilt > MARGIN * at.level + _TILTED * at.tolerance
    valley = jnp.where(is_tilted | _has_lost_rank(claim, at.model.x), found.valley, 0)
    return found, jnp.where(
        drifts, drift, jnp.where(jnp.any(found.plateau != 0), found.plateau, valley)
    )


def judge(merit: Objective, x: Array, x0: Array, x64: bool | None) -> Verdict:
    """Unless `x64` is `None`, in float64. It is then as `precision.widened` has it."""
    passed, evaluator = Verdict.passed(x), merit.evaluator
    if x64 is not None:
        merit = dataclasses.replace(precision.widen(merit), evaluator=evaluator.widened(x64))
        x, x0 = precision.widen((x, x0))
    lower, upper = merit.evaluator.box(x)
    x0 = jnp.clip(x0, lower, upper)
    sizes = jnp.where((x == 0) & (x0 == 0), 1, jnp.abs(x) + jnp.abs(x0))
    merit = merit.calibrated(x, sizes)
    value, margins, start_value, own_noise = samples(merit, x, x0, is_noisy=x64 is None)
    claim = Claim(merit, x, x0, lower, upper, sizes, margins, start_value, evaluator.eps)
    callers_noise = own_noise
    if x64 is not None:
        # The difference between the two precisions is the rounding error itself.
        narrow = dataclasses.replace(merit, evaluator=evaluator)(passed.restart)[0]
        callers_noise = finite(jnp.abs(narrow.astype(value.dtype) - value))
    if evaluator.is_opaque:
        at = without_model(claim, value, own_noise)
    else:
        at = descend(claim, own_noise, callers_noise)

    def weigh() -> Verdict:
        found, direction = _examine(claim, at)
        fall, is_feasible = value - found.best_value, found.is_feasible | (margins.size == 0)
        # Where the merit tends to 0, all that is left of it is still nothing beside the whole fall.
        is_slight = fall <= jnp.minimum(at.tolerance, SMALL_SHARE * jnp.abs(value)) + at.level
        is_slight |= fall <= claim.eps * (start_value - value)
        is_open = jnp.any(direction != 0) & can_saturate(evaluator.problem.jaxpr)
        if merit.is_root:
            # Roots may fill a region, which a few steps reach. An asymptote takes many.
            is_open &= (at.model.value > at.level) | (at.steps > _FEW_STEPS)
        is_plateau, is_lower = is_open & is_slight, is_open | (fall > at.tolerance)
        kind = jnp.where(is_lower, jnp.where(is_feasible, LOWER, PERHAPS_LOWER), PASSED)
        if merit.is_root:
            left = jnp.maximum(found.best_value, at.model.cost(merit.evaluator.eps * x / sizes))
            has_moved = jnp.max(jnp.abs(x - x0) / sizes) > SMALL_SHARE
            kind = jnp.where(has_moved & (left > SMALL_SHARE**2 * start_value), NOT_ZERO, kind)
        # What leads to a plateau is most often a guess of the wrong sign.
        mirrored = jnp.where(direction == 0, x0, jnp.clip(-x0, lower, upper))
        restart = jnp.where(is_plateau, mirrored, found.best)
        culprit = jnp.argmax(jnp.abs(direction))
        return cast_like(
            Verdict(jnp.where(is_plateau, PLATEAU, kind), restart, culprit, found.evaluations),
            passed,
        )

    is_regular = jnp.all(at.holds) & (value - at.model.value <= at.tolerance)
    verdict = control.cond(is_regular, lambda: passed, weigh)
    return verdict._replace(evaluations=verdict.evaluations + at.evaluations + SAMPLES)
