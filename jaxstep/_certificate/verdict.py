"""Weighs the evidence against a point."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control, precision
from jaxstep._core.abilities import can_saturate
from jaxstep._core.vector import cast_like, finite

from .descent import Descent, descend
from .merits import Objective
from .model import MARGIN, Claim, Model, model_of, sampled_noise
from .probes import Findings, probe

# Nothing speaks against it; it is on a plateau or an asymptote; a feasible point nearby is lower;
# one that misses a constraint has a lower merit; the residuals of a root only seem small.
PASSED, PLATEAU, LOWER, PERHAPS_LOWER, NOT_ZERO = range(5)

# A variable has stayed where it was if it has moved by less than this share of its size, and
# residuals have fallen if they are below this share of the first.
_SMALL_SHARE = 0.01
# A valley still falls if its slope is over this share of the tolerance. That of a quartic is less.
_TILTED = 1e-4


class Verdict(NamedTuple):
    """`restart` is a better place to run from, and `culprit` that of the variable on a plateau."""

    kind: Array
    restart: Array
    culprit: Array

    @classmethod
    def passed(cls, x: Array) -> "Verdict":
        return cls(jnp.int32(PASSED), x, jnp.int32(-1))


def _has_lost_rank(claim: Claim, model: Model) -> Array | bool:
    """Whether more directions are flat than were redundant at the start, though no bound holds."""
    if (matrix := claim.merit.gauss_newton(claim.x0, claim.sizes)) is None:
        return False
    at_start = model_of(claim, claim.x0, model.value, jnp.zeros_like(claim.x0), matrix)
    is_inside = ((claim.lower < model.x) & (model.x < claim.upper)) | (claim.lower == claim.upper)
    return jnp.all(is_inside) & (jnp.sum(model.is_flat) > jnp.sum(at_start.is_flat))


def _examine(claim: Claim, at: Descent) -> tuple[Findings, Array]:
    """The probes' findings, and a direction along which the merit only tends to its least value."""
    found, drift = probe(claim, at), (at.model.x - claim.x) / claim.sizes
    drifts = at.is_going & (jnp.max(jnp.abs(drift)) > _SMALL_SHARE)
    is_tilted = found.tilt > MARGIN * at.level + _TILTED * at.tolerance
    valley = jnp.where(is_tilted | _has_lost_rank(claim, at.model), found.valley, 0)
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
    value, margins = merit(x)
    claim = Claim(merit, x, x0, lower, upper, sizes, margins, evaluator.eps)
    own_noise = sampled_noise(claim, value) if x64 is None else jnp.zeros_like(value)

    def callers_noise(point: Array, value: Array) -> Array:
        """The difference between the two precisions is the rounding error itself."""
        if x64 is None:
            return own_noise
        narrow = dataclasses.replace(merit, evaluator=evaluator)
        return finite(jnp.abs(narrow(point.astype(passed.restart.dtype))[0] - value))

    at = descend(claim, own_noise, callers_noise(x, value))

    def weigh() -> Verdict:
        (found, direction), start_value = _examine(claim, at), merit(x0)[0]
        fall = value - found.best_value
        is_lower = fall > at.tolerance + MARGIN * callers_noise(found.best, found.best_value)
        is_feasible = found.is_feasible | (margins.size == 0)
        # Where the merit tends to 0, all that is left of it is still nothing beside the whole fall.
        is_slight = ~is_lower | (fall <= claim.eps * (start_value - value))
        is_plateau = jnp.any(direction != 0) & is_slight & can_saturate(evaluator.problem.jaxpr)
        kind = jnp.where(is_lower, jnp.where(is_feasible, LOWER, PERHAPS_LOWER), PASSED)
        if merit.is_root:
            left = jnp.maximum(found.best_value, at.model.cost(merit.evaluator.eps * x / sizes))
            has_moved = jnp.max(jnp.abs(x - x0) / sizes) > _SMALL_SHARE
            kind = jnp.where(has_moved & (left > _SMALL_SHARE**2 * start_value), NOT_ZERO, kind)
        # What leads to a plateau is most often a guess of the wrong sign.
        mirrored = jnp.where(direction == 0, x0, jnp.clip(-x0, lower, upper))
        restart = jnp.where(is_plateau, mirrored, found.best)
        culprit = jnp.argmax(jnp.abs(direction))
        return cast_like(Verdict(jnp.where(is_plateau, PLATEAU, kind), restart, culprit), passed)

    is_regular = jnp.all(at.holds) & (value - at.model.value <= at.tolerance)
    return control.cond(is_regular, lambda: passed, weigh)
