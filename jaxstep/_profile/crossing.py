"""Where the profile of `f` first rises to a level, along a ray in some of the variables."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.status import Status, first_that_holds
from jaxstep._core.vector import cast_like, row_of, select
from jaxstep._termination.candidates import PLATEAU_STEPS

from .local import Local, Ray, local_at
from .scaled import Scaled

# A crossing is found to this share of the rise, and a last correction takes it further.
_ACCURACY = 1e-3
# If rounding is over this share of the rise, it decides where the end is.
_BLURRED = 0.5
# A value this share of the rise below the minimum's is a better point, and no inaccuracy.
_LOWER = 0.02
# The others are at their minimum once they could gain only this share of what is left to rise.
_SETTLED = 0.05
# The factor on the distance from one point to the next, so that no dip is leapt, and on a step
# that fails.
_GROWTH, _CUT = 2, 0.25
# Beyond so many first steps it grows by the second number, and beyond the third it is infinite.
_NEAR, _FAR_GROWTH, _FAR = 30, 10, 1e8
# So is it once the last digits of `x` cost this share of the rise, if the profile is that flat.
_COARSE = 0.01
# Where the others run off with it, their valley is soon lost. A profile that is still flattening is
# then open beyond so many first steps, or once they grow faster than this power of the distance.
_RUN_OFF, _HIGHEST_POWER = 300, 16
# If so many of their steps have not found that valley, the point on the ray was too far ahead.
_MOST_CORRECTIONS = 5
# A first step is at most so many times the variable's size and its error with the others held.
_LONGEST_FIRST = 1e3
# The others' first step at each point is at most so many of those errors, and each that follows
# `1 / _CUT` times more.
_LONGEST = 30
# A step is short if it multiplies the distance by less than this.
_SHORT = 1.01
_ROUNDINGS, _MOST_EVALUATIONS = 4, 300


class Crossing(NamedTuple):
    """`height` is the profile's above the origin, and `best` the lowest point that was met."""

    x: Array
    t: Array
    height: Array
    status: Array
    best: Array
    best_value: Array


class _State(NamedTuple):
    """A search between two evaluations.

    Attributes:
        step_length: Of the others' step from `base` to `trial`, or 0 if its `t` is new.
        inside: The farthest point of the profile that is below the level.
        outside: The nearest `t` that is known to be above it.
        first: The first `t` that was tried.
        corrections: The others' steps at this `t`.
    """

    found: Crossing
    trial: Array
    t: Array
    step_length: Array
    base: Local
    inside: Local
    outside: Array
    is_edge: Array  # Whether `f` was not finite there.
    is_sure: Array  # Whether a short step led there, so that the others kept to their valley.
    origin_value: Array
    first_scales: Array
    first: Array
    corrections: Array
    evaluations: Array


def _next_t(ray: Ray, at: _State, short: Array, height: Array) -> Array:
    """Where the profile's parabola meets the level, if that is near and within the bracket."""
    base, inside = at.base, at.inside.t
    root = jnp.sqrt(jnp.maximum(base.slope**2 + 2 * base.curvature * short, 0))
    t = base.t + jnp.where(base.slope + root > 0, 2 * short / (base.slope + root), jnp.inf)
    size = jnp.max(jnp.where(ray.direction == 0, 0, jnp.abs(ray.origin / ray.direction)))
    error = jnp.where(base.stiffness > 0, jnp.sqrt(ray.rise / base.stiffness), 0)
    size = jnp.where(size + error > 0, size + error, 1)
    first = jnp.where(t <= _LONGEST_FIRST * size, t, size)
    growth = jnp.where(inside > _NEAR * at.first, _FAR_GROWTH, _GROWTH)
    t = jnp.where(
        at.evaluations == 0, first, jnp.where(at.outside < jnp.inf, t, jnp.fmin(t, growth * inside))
    )
    is_sound = (inside < t) & (t < at.outside) & (height < _NEAR * ray.rise)
    middle = jnp.where(inside > 0, inside / 2 + at.outside / 2, _CUT * at.outside)
    return jnp.where(is_sound, t, jnp.where(at.outside < jnp.inf, middle, growth * inside))


def _tolerance(f: Scaled, ray: Ray, origin_value: Array, base: Local) -> Array:
    return _ACCURACY * ray.rise + _ROUNDINGS * f.problem.eps * jnp.abs(origin_value) + base.digits


def _advance(f: Scaled, ray: Ray, state: _State) -> _State:
    radius = _LONGEST / _CUT ** jnp.minimum(state.corrections, _MOST_CORRECTIONS).astype(
        state.t.dtype
    )
    new = local_at(f, ray, state.t, state.trial, radius, state.first_scales)
    is_first, eps = state.evaluations == 0, f.problem.eps
    origin_value = jnp.where(is_first, new.value, state.origin_value)
    rounding = _ROUNDINGS * eps * jnp.abs(origin_value)
    is_finite = jnp.isfinite(new.value + new.gain + new.slope + new.curvature)
    accepted = is_finite & ((state.step_length == 0) | (new.value < state.base.value))
    base = select(accepted | is_first, new, state.base)
    step_length = jnp.where(accepted, 1, _CUT * state.step_length)
    # Where no step in the others is lower, the model's promise is void.
    base = base._replace(gain=jnp.where(step_length < eps**0.5, 0, base.gain))
    height = base.value - base.gain - origin_value
    tolerance = _tolerance(f, ray, origin_value, base)
    short, longest = ray.rise - height, jnp.minimum(jnp.max(ray.rooms), ray.longest)

    is_undefined = ~is_finite & (state.step_length == 0)
    is_last = (base.t >= longest) & (short > 0)
    allowed = jnp.where(is_last, 0, _SETTLED * jnp.minimum(jnp.abs(short), ray.rise)) + tolerance
    is_settled = ~is_undefined & (base.gain <= allowed)
    is_inside = is_settled & (short > 0)
    is_outside = is_undefined | (is_settled & (short <= 0))
    at = state._replace(
        base=base,
        inside=select(is_inside | is_first, base, state.inside),
        outside=jnp.where(is_outside, state.t, state.outside),
        is_edge=jnp.where(is_outside, is_undefined, state.is_edge),
        is_sure=jnp.where(is_outside, state.t <= _SHORT * state.inside.t, state.is_sure),
        origin_value=origin_value,
        first_scales=jnp.where(is_first, new.scales, state.first_scales),
    )
    t = jnp.minimum(_next_t(ray, at, short, jnp.where(is_undefined, jnp.inf, height)), longest)
    # After a long step it may be the others that left the domain, so that is no end of the bracket.
    at = at._replace(
        outside=jnp.where(
            is_undefined & (state.t > _SHORT * at.inside.t), state.outside, at.outside
        )
    )
    # A long step may also have thrown them on to a plateau, so a sudden rise is tried again.
    is_sudden = is_inside & (at.outside <= _SHORT * base.t) & (short > _SETTLED * ray.rise)
    retries = is_sudden & ~at.is_sure
    t, outside = select(retries, (at.outside, jnp.inf), (t, at.outside))
    at = at._replace(outside=outside)
    anchor = select(is_inside | (is_settled & (height < _GROWTH * ray.rise)), base, at.inside)
    retreats = ~is_settled & ~is_undefined & (state.corrections >= _MOST_CORRECTIONS)
    retreats &= (base.gain > _SETTLED * ray.rise) & (base.t > _SHORT * at.inside.t)
    t = jnp.where(retreats, at.inside.t + _CUT * (base.t - at.inside.t), t)
    onward = ray.at(t, anchor.others_at(t, anchor.t > _GROWTH * at.first))
    moves = is_settled | is_undefined | retreats

    is_met = is_settled & (jnp.abs(short) <= tolerance)
    is_closed = (
        moves & (at.outside - at.inside.t <= _ROUNDINGS * eps * at.outside) & (at.outside < jnp.inf)
    )
    is_near_level = jnp.abs(short) <= _SETTLED * ray.rise
    is_flat = jnp.abs(base.slope) * base.t <= _COARSE * short + rounding
    is_far = (base.t > _FAR * at.first) | (base.digits > _COARSE * ray.rise)
    flattens = _GROWTH**0.5 * jnp.abs(base.slope) < jnp.abs(state.inside.slope)
    power = jnp.max(jnp.where(jnp.abs(base.x) > _NEAR * jnp.abs(ray.origin), base.powers, 0))
    is_far |= flattens & (power > jnp.where(base.t > _RUN_OFF * at.first, 0.5, _HIGHEST_POWER))
    is_lower = is_finite & (
        new.value < origin_value - _LOWER * ray.rise - rounding - _NEAR * new.digits
    )
    # On the bound itself another variable may lose its effect, and the profile jump.
    jumps_at_bound = is_closed & ~at.is_edge & (at.outside >= longest) & ~is_near_level
    cases = [
        (is_first & ~is_finite, Status.NON_FINITE_START),
        (is_lower, Status.NOT_A_MINIMUM),
        (is_met & ~(tolerance < _BLURRED * ray.rise), Status.PRECISION_LIMIT),
        (is_met | (is_closed & ~at.is_edge & is_near_level), Status.CONVERGED),
        (jumps_at_bound, Status.AT_BOUND),
        (is_closed & ~at.is_edge, Status.STALLED),
        (is_settled & is_last, Status.AT_BOUND),
        (is_closed, Status.EDGE_OF_DOMAIN),
        (is_inside & ~is_first & is_far & is_flat, Status.UNBOUNDED),
        (state.evaluations >= _MOST_EVALUATIONS, Status.MAX_EVALUATIONS),
    ]
    correction = jnp.where(
        is_met & (jnp.abs(short) < _SETTLED * base.slope * base.t), short / base.slope, 0
    )
    end = select(is_met | is_last, base, at.inside)
    end = end._replace(t=jnp.where(jumps_at_bound, longest, end.t))
    is_best = is_first | (is_finite & (new.value < state.found.best_value))
    best = select(is_best, (new.x, new.value), state.found[-2:])
    x = ray.at(end.t + correction, end.x + end.step)
    following = at._replace(
        found=Crossing(
            x, end.t + correction, height, first_that_holds(cases, Status.RUNNING), *best
        ),
        trial=jnp.where(moves, onward, ray.at(base.t, base.x + step_length * base.step)),
        t=jnp.where(moves, t, base.t),
        step_length=jnp.where(moves, 0, step_length),
        first=jnp.where(state.first == 0, jnp.where(moves, t, 0), state.first),
        corrections=jnp.where(moves, 0, state.corrections + 1),
        evaluations=state.evaluations + 1,
    )
    return cast_like(following, state)


def _leave_plateau(f: Scaled, ray: Ray, at: _State) -> _State:
    """Goes on from any lower point that lies back over a plateau.

    A variance by its logarithm may fade along the profile, and be needed again further out.
    """
    base = at.base
    shares = jnp.asarray(PLATEAU_STEPS, base.x.dtype)

    def trial(number: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        move = row_of(shares, number // 2) * row_of(base.exits, number % 2)
        x = ray.at(base.t, base.x + move)
        value = f.value(x)
        return select(value < best[1], (x, value), best)

    least = base.value - base.gain - _tolerance(f, ray, at.origin_value, base)
    x, value = control.fori_loop(0, 2 * shares.size, trial, (base.x, least))
    is_spent = at.evaluations >= _MOST_EVALUATIONS
    status = first_that_holds([(is_spent, Status.MAX_EVALUATIONS)], Status.RUNNING)
    resumed = at._replace(
        found=at.found._replace(status=status),
        trial=x,
        t=base.t,
        step_length=0 * base.t,
        outside=base.t + jnp.inf,
        corrections=0 * at.corrections,
    )
    return cast_like(select(value < least, resumed, at), at)


def cross(f: Scaled, ray: Ray) -> Crossing:
    x, zero, count = ray.origin, jnp.zeros_like(ray.rise), jnp.int32(0)
    blank = Local(x, zero, zero, x, x, zero, zero, zero, zero, zero, x, jnp.stack([x, x]))
    no = count > 0
    found = Crossing(x, zero, zero, count + Status.RUNNING.value, x, zero)
    first = _State(
        found, x, zero, zero, blank, blank, zero + jnp.inf, no, no, zero, x, zero, count, count
    )

    def step(state: _State) -> _State:
        at = _advance(f, ray, state)
        is_due = (at.found.status == Status.CONVERGED.value) & jnp.any(at.base.exits != 0)
        return control.cond(is_due, lambda: _leave_plateau(f, ray, at), lambda: at)

    return control.while_loop(lambda at: at.found.status == Status.RUNNING.value, step, first).found
