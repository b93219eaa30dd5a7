"""Brent's minimisation of one variable: a parabola where that is safe, or a golden section."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.result import Result
from jaxstep._core.rounding import out_of_range
from jaxstep._core.status import Status, first_that_holds
from jaxstep._core.vector import select
from jaxstep._sensitivity.linear import refusing_derivatives
from jaxstep._tracing.flat_call import FlatCall

_GROWTH = (1 + 5**0.5) / 2
_SECTION = 2 - _GROWTH
# SciPy's floor under a relative tolerance, for a minimum at 0.
_LEAST_TOLERANCE = 1e-11
# So many golden steps cross the range of float64.
_MOST_STRIDES = 3000


class _Interval(NamedTuple):
    low: Array
    high: Array
    points: Array  # The lowest so far, the second lowest, and the one that was second before it.
    values: Array
    step: Array
    step_before: Array
    iterations: Array


_underived = refusing_derivatives(
    "`minimize_scalar` has no derivative. Call `jaxstep.solve`, which has."
)


def _function(call: FlatCall) -> Callable[[Array], Array]:
    def f(x: Array) -> Array:
        value = _underived(call.f([x]))
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    return f


def _narrow(call: FlatCall, low: Array, x: Array, high: Array, share: Any, least: Any) -> Result:
    """Shrinks an interval round `x` until the minimum is known to `share * |x| + least`."""
    f = _function(call)

    def tolerance(at: _Interval) -> Array:
        return share * abs(at.points[0]) + least

    def is_wide(at: _Interval) -> Array:
        return jnp.maximum(at.points[0] - at.low, at.high - at.points[0]) > 2 * tolerance(at)

    def improve(at: _Interval) -> _Interval:
        (x, w, v), (fx, fw, fv), tol = at.points, at.values, tolerance(at)
        r, q = (x - w) * (fx - fv), (x - v) * (fx - fw)
        vertex = ((x - w) * r - (x - v) * q) / (2 * (q - r))
        wider = jnp.where(2 * x < at.low + at.high, at.high, at.low) - x
        # Steps have to halve in every two, or parabolas could converge more slowly than sections.
        is_safe = (abs(at.step_before) > tol) & (2 * abs(vertex) < abs(at.step_before))
        is_safe &= (at.low < x + vertex) & (x + vertex < at.high)
        near_end = jnp.minimum(x + vertex - at.low, at.high - x - vertex) < 2 * tol
        step = jnp.where(
            is_safe, jnp.where(near_end, jnp.copysign(tol, wider), vertex), _SECTION * wider
        )
        u = x + jnp.copysign(jnp.maximum(abs(step), tol), step)
        fu = f(u)
        ranks = [fu <= fx, (fu <= fw) | (w == x), (fu <= fv) | (v == x) | (v == w)]

        def ranked(new: Array, first: Array, second: Array, third: Array) -> Array:
            orders = [new, first, second], [first, new, second], [first, second, new]
            return jnp.select(
                ranks, list(map(jnp.stack, orders)), jnp.stack([first, second, third])
            )

        best, end = jnp.where(fu <= fx, u, x), jnp.where(fu <= fx, x, u)
        return _Interval(
            low=jnp.where(end < best, end, at.low),
            high=jnp.where(end > best, end, at.high),
            points=ranked(u, x, w, v),
            values=ranked(fu, fx, fw, fv),
            step=step,
            step_before=jnp.where(is_safe, at.step, wider),
            iterations=at.iterations + 1,
        )

    zero, most = jnp.zeros_like(x), call.limits.max_iterations
    first = _Interval(low, high, jnp.full(3, x), jnp.full(3, f(x)), zero, zero, jnp.int32(0))
    last = jax.lax.while_loop(lambda at: is_wide(at) & (at.iterations < most), improve, first)
    x, value, count = last.points[0], last.values[0], last.iterations
    cases = [
        (value < -out_of_range(jnp.finfo(x.dtype).eps), Status.UNBOUNDED),
        (value == jnp.inf, Status.NON_FINITE_START),
        (is_wide(last), Status.MAX_ITERATIONS),
    ]
    status, unknown = first_that_holds(cases, Status.CONVERGED), jnp.full_like(x, jnp.nan)
    return Result(x, value, unknown, None, status, count, count + 1, 0 * count, None)


def within_bounds(call: FlatCall, bounds: Array) -> tuple[Result, Any]:
    """The call's `gtol` is a distance in `x`."""
    (low, high), eps = bounds, jnp.finfo(bounds.dtype).eps
    result = _narrow(call, low, low + _SECTION * (high - low), high, eps**0.5, call.limits.gtol / 3)
    valid = (low <= high) & jnp.isfinite(high - low)
    return result.replace(status=jnp.where(valid, result.status, Status.INVALID_BOUNDS.value)), True


def from_bracket(call: FlatCall, points: Array) -> tuple[Result, Any]:
    """The call's `gtol` is a share of `x`. Also returns whether three points were a bracket."""
    f, is_given = _function(call), len(points) == 3

    def stride(at: tuple[Array, ...]) -> tuple[Array, ...]:
        points, values, count = at
        onward = points[-1] + _GROWTH * (points[-1] - points[-2])
        return jnp.append(points[-2:], onward), jnp.append(values[-2:], f(onward)), count + 1

    def falls(at: tuple[Array, ...]) -> Array:
        return (at[1][2] < at[1][1]) & (at[2] < _MOST_STRIDES)

    values, count = jax.lax.map(f, points), jnp.int32(len(points))
    if not is_given:
        downhill = select(values[0] < values[1], (points[::-1], values[::-1]), (points, values))
        points, values, count = jax.lax.while_loop(falls, stride, stride((*downhill, count)))
    low, high = jnp.minimum(points[0], points[2]), jnp.maximum(points[0], points[2])
    is_between = (low < points[1]) & (points[1] < high) & jnp.isfinite(high - low)
    # Where the walk ends on a level, as down `exp(-x)`, it has found no minimum.
    is_lowest = (values[1] < values[2]) & ((values[1] < values[0]) if is_given else True)
    found = is_between & is_lowest
    share = jnp.maximum(call.limits.gtol, 2 * jnp.finfo(low.dtype).eps)
    low, high = (jnp.where(found, end, points[1]) for end in (low, high))
    result = _narrow(call, low, points[1], high, share, _LEAST_TOLERANCE)
    status = jnp.where(found | ~result.success, result.status, Status.STALLED.value)
    return result.replace(status=status, evaluations=result.evaluations + count), found | (
        not is_given
    )
