"""Products with the Hessian, from central differences of the gradient.

Along a vector, the gradient's rounding is about `eps` times the curvature times a length: that of
`x`, plus the move that would change `f` by its own size. The step is a small share of each,
so it has no units. It is then cut if `f` is not quadratic over it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import Vector, finite, select
from jaxstep._problem.domain import Domain
from jaxstep._problem.point import Point

# The first step nearly always serves. These are enough to cross the range of float32's units.
_MOST_STEPS = 8
# A step this many times shorter than the ideal loses less than a digit.
_SLACK = 8
# The most by which `f` may depart from a quadratic, as a share of its second-order term. The error
# of a central difference is about the square of this.
_MISFIT, _ROUGH_MISFIT = 0.03, 0.3
_SHARPEST_CUT, _GENTLEST_CUT = 0.02, 0.25
# A value is trusted to this many roundings, and a step spans at least as many of `x`.
_ROUNDINGS = 16


class _Difference(NamedTuple):
    product: Vector
    misfit: Array


class _Search(NamedTuple):
    best: _Difference
    step: Array
    was_cut: Array
    over: Array
    steps: Array


def _along(grad: Vector, move: Vector) -> Array:
    """`grad @ move`, even if a variable that stays on its bound has an infinite gradient."""
    return grad.map(lambda g, m: jnp.where(m == 0, 0, g), move) @ move


def _widest_step(domain: Domain, x: Vector, unit: Vector) -> Array | float:
    """The longest step for which both ends fit between the bounds."""
    if (ends := domain.feasible.room(x)) is None:
        return jnp.inf

    def room(entry: Array, width: Array) -> Array:
        counts = (width > 0) & (entry != 0)
        return jnp.min(jnp.where(counts, width / jnp.where(counts, 2 * jnp.abs(entry), 1), jnp.inf))

    return functools.reduce(jnp.minimum, unit.map(room, ends[1] - ends[0]).blocks)


def _difference(
    evaluate: Callable[[Vector], Point],
    domain: Domain,
    base: Point,
    unit: Vector,
    step: Array,
) -> _Difference:
    """Compares the gradients at two feasible points, `2 * step` apart and near to `base`."""
    nearest, move = domain.feasible.nearest, step * unit
    # Beside a bound the pair slides inward, until both ends fit.
    centre = nearest(nearest(base.x + move) - 2 * move) + move

    def end(sign: Array) -> tuple[Vector, Array, Vector]:
        point = evaluate(domain.layout.round(nearest(centre + sign * move)))
        return point.x - base.x, point.value - base.value, point.grad

    # A loop compiles the gradient once.
    ends = jax.lax.map(end, jnp.array([1, -1], step.dtype))
    (a, rise_a, grad_a), (b, rise_b, grad_b) = (
        jax.tree.map(lambda leaf, i=i: leaf[i], ends) for i in range(2)
    )
    grad = base.grad.map(finite)

    # For a quadratic, the Hessian is symmetric and the trapezoidal rule is exact.
    cubic = jnp.abs(_along(grad_a - grad, b) - _along(grad_b - grad, a))
    by_rule = (_along(grad_a + grad, a) + _along(grad_b + grad, b)) / 2
    rounding = _ROUNDINGS * domain.eps * jnp.abs(base.value)
    quartic = jnp.maximum(jnp.abs(rise_a + rise_b - by_rule) - rounding, 0)
    # At an inflection there is no curvature, and an error need only be small beside the slope.
    second = jnp.abs(_along(grad_a - grad_b, a - b)) + domain.eps ** (1 / 3) * jnp.abs(
        grad @ (a - b)
    )
    second = jnp.where(cubic + quartic == 0, 1, second)
    # A quartic term errs 8 times as much in the product as in the rule. Both grow with the step.
    misfit = cubic / second + jnp.sqrt(8 * quartic / second)

    span = ((a - b) @ unit) / jnp.maximum(unit @ unit, 1)
    product = (grad_a - grad_b) / jnp.where(span > 0, span, 1)
    return _Difference(product, jnp.where(jnp.isnan(misfit), jnp.inf, misfit))


def hessian_times(
    evaluate: Callable[[Vector], Point], domain: Domain, base: Point, vector: Vector
) -> Vector:
    """The Hessian at `base` times a vector. `f` is evaluated only at feasible points."""
    size = vector.max_abs()
    usable = (size > 0) & jnp.isfinite(size) & jnp.isfinite(base.value)
    unit = select(usable, vector / jnp.where(usable, size, 1), vector.zeros_like())
    squared = jnp.maximum(unit @ unit, 1)
    extent = (base.x.map(jnp.abs) @ unit.map(jnp.abs)) / squared
    eps, widest = max(domain.eps, domain.layout.eps), _widest_step(domain, base.x, unit)
    # The size of `f` may be that of an added constant, so the reach it gives has the smaller share.
    share, share_of_reach = eps ** (1 / 3), eps**0.5
    shortest = _ROUNDINGS * domain.layout.eps * extent
    height, slope = jnp.abs(base.value), jnp.abs(_along(base.grad, unit))

    def over(length: Array, rate: Array) -> Array:
        return jnp.where(
            (rate > 0) & (rate < jnp.inf), length / jnp.where(rate > 0, rate, 1), jnp.inf
        )

    def ideal(product: Vector) -> Array:
        reach = jnp.minimum(
            over(height, slope), jnp.sqrt(over(height, jnp.abs(_along(product, unit))))
        )
        # Where `f` shows neither slope nor curvature, nothing tells the units.
        reach = jnp.where(reach < jnp.inf, reach, 1)
        return jnp.minimum(share * extent + share_of_reach * reach, widest)

    def improve(at: _Search) -> _Search:
        new = _difference(evaluate, domain, base, unit, at.step)
        wanted = ideal(new.product)
        # A step that is lost in rounding looks like a misfit too, so growth comes first.
        grows = (_SLACK * at.step < wanted) & ~at.was_cut & (new.misfit < jnp.inf)
        cut = jnp.clip(_MISFIT / (3 * new.misfit), _SHARPEST_CUT, _GENTLEST_CUT)
        # It grows no further than it must, since a large `f` may hide a misfit in its rounding.
        longer = jnp.minimum(2 * wanted / _SLACK, at.step * domain.eps**-0.5)
        better = ~at.was_cut | (new.misfit < at.best.misfit)
        # Once `f` is roughly quadratic, a cut that does not help has met its noise.
        noisy = ~better & (at.best.misfit < _ROUGH_MISFIT)
        return _Search(
            select(better, new, at.best),
            jnp.where(grows, longer, jnp.maximum(cut * at.step, shortest)),
            ~grows,
            ~grows & ((new.misfit <= _MISFIT) | (at.step <= shortest) | noisy),
            at.steps + 1,
        )

    # Near a stationary point the slope suggests a wild step, which only growth may confirm.
    step = jnp.where(
        extent > 0, share * extent, share_of_reach * jnp.minimum(over(height, slope), 1)
    )
    step = jnp.minimum(jnp.where(step > 0, step, share_of_reach), widest)
    nothing = _Difference(vector.zeros_like(), jnp.full_like(step, jnp.inf))
    first = _Search(nothing, step, jnp.array(False), ~usable, jnp.int32(0))
    last = control.while_loop(lambda at: ~at.over & (at.steps < _MOST_STEPS), improve, first)
    return last.best.product * size
