"""Evaluates `f` along a lead, until it is clearly lower or the lead is exhausted."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import cast_like
from jaxstep._iteration import thresholds
from jaxstep._iteration.search import Function
from jaxstep._iteration.site import BEND, NEWTON, Lead
from jaxstep._problem import noise
from jaxstep._problem.domain import Domain
from jaxstep._problem.problem import Point
from jaxstep._problem.scaling import is_dense


class Margins(NamedTuple):
    """The changes in `f` that mean nothing at a point, before any noise is measured there."""

    rounding: Array  # Of the value, and the decrease that is negligible.
    grain: Array  # From the last digits of `x`, at a minimum.
    ceiling: Array  # The most that can be noise.


class Findings(NamedTuple):
    """What the probes along one lead have shown."""

    point: Point  # The last that was evaluated.
    step: Array  # The next probe, or that point's once they are `over`.
    probes: Array
    over: Array
    noise: Array
    lower: Array  # The point is clearly lower.
    better: Array  # It is lower by its slopes, and its value does not deny that.
    rose: Array  # Some probe was clearly higher.
    blocked: Array  # Some probe within Newton's step was not finite.
    contradictions: Array


def is_settled(margins: Margins, lead: Lead, measured: Array) -> Array:
    """Whether the decrease still to be had is negligible, or lost in rounding."""
    return lead.decrease <= margins.rounding + margins.grain + measured


def _scheduled(stage: Array, count: Array, dtype: jnp.dtype) -> Array:
    table = jnp.asarray([thresholds.BEND_PROBES, thresholds.PLATEAU_PROBES], dtype)
    return table.at[jnp.where(stage == BEND, 0, 1), count].get(mode="clip")


def follow(
    f: Function,
    domain: Domain,
    base: Point,
    stage: Array,
    lead: Lead,
    margins: Margins,
    nearby: Array,
    budget: Array,
) -> Findings:
    """Probes Newton's step as a search would, and any other lead on a fixed schedule.

    Multiples of the lead up to `nearby` are too short to cross a hump.
    """
    newton, dtype = stage == NEWTON, base.x.dtype
    grad = domain.feasible.reduced(base.x, base.grad)
    # The residuals of a fit turn the grain into a noise in the value that is far larger.
    clear = thresholds.CLEAR_FALL * (margins.rounding + margins.grain)
    clear += jnp.sqrt(jnp.abs(base.value)) * jnp.sqrt(margins.grain)

    def moves(step: Array) -> Array:
        return (domain.position(base.x, lead.direction, step) - base.x).max_abs() > 0

    def probe(so_far: Findings) -> Findings:
        step, count = so_far.step, so_far.probes + 1
        point = f.evaluate(domain.position(base.x, lead.direction, step))
        change, move = point.value - base.value, point.x - base.x
        by_first, by_last = grad @ move, domain.feasible.slope(point.x, point.grad, move)
        finite = jnp.isfinite(change) & jnp.isfinite(by_last)

        by_value = noise.ceiling(domain.eps, base.value, base.value)
        most = jnp.where(step <= nearby, margins.ceiling, by_value)
        # Among many variables some are near 0, and have no last digits to speak of.
        tiny = is_dense(move) and noise.is_in_last_digits(domain, base.x, move)
        shown = noise.measure(change, by_first, by_last, most, tiny)
        measured = jnp.maximum(so_far.noise, jnp.where(newton & finite, shown, 0))
        blur = jnp.where(newton, margins.rounding + measured, clear)
        falls = finite & (change < -blur)
        lower = falls & (~newton | (change <= thresholds.SUFFICIENT_FALL * by_first))
        rose = finite & (change > blur)
        level = finite & ~rose & ~falls
        steep = by_last < thresholds.STILL_STEEP * by_first
        # A slope that has died away may belong to a plateau, beyond a rise that the probe leapt.
        contradicts = rose & (change > clear) & (by_first < 0) & steep

        outward = level & (step >= 1) & steep
        cut = jnp.nan_to_num(by_first / (2 * (by_first - change)), nan=0.0)
        cut = jnp.where(
            finite, jnp.maximum(cut, thresholds.SHARPEST_CUT), thresholds.GENTLEST_CUT**2
        )
        inner = jnp.minimum(step, 1) * jnp.minimum(cut, thresholds.GENTLEST_CUT)
        found = Findings(
            point=point,
            step=step,
            probes=count,
            over=so_far.over,
            noise=measured,
            lower=lower,
            better=newton & level & (by_first + by_last <= 0),
            rose=so_far.rose | rose,
            blocked=so_far.blocked | (newton & ~finite & (step <= 1)),
            contradictions=so_far.contradictions + (newton & contradicts).astype(jnp.int32),
        )
        inward = (
            ~(is_settled(margins, lead, measured) & ~found.blocked)
            & (found.contradictions < thresholds.CONTRADICTIONS)
            & ~(jnp.abs(by_first) <= thresholds.FAINTEST_PROBE * blur)
        )
        following = jnp.where(outward, thresholds.PROBE_GROWTH * step, inner)
        following = jnp.where(newton, following, _scheduled(stage, count, dtype))
        more = jnp.where(newton, outward | inward, count < len(thresholds.BEND_PROBES))
        over = lower | ~more | (count >= thresholds.MOST_PROBES)
        return cast_like(found._replace(step=jnp.where(over, step, following), over=over), so_far)

    no, zero, none = jnp.array(False), jnp.zeros((), dtype), jnp.int32(0)
    first = jnp.where(newton, 1, _scheduled(stage, none, dtype))
    nothing = ~moves(jnp.where(stage == BEND, max(thresholds.BEND_PROBES), 1).astype(dtype))
    return control.while_loop(
        lambda so_far: ~so_far.over & (so_far.probes < budget),
        probe,
        Findings(base, first, none, nothing, zero, no, no, no, no, none),
    )
