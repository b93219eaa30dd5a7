"""The changes in `f` that mean nothing at a point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core.rounding import VALUE_ROUNDINGS, negligible_share
from jaxstep._core.vector import Vector
from jaxstep._problem import noise
from jaxstep._problem.domain import Domain
from jaxstep._problem.point import Point
from jaxstep._problem.scaling import Curvature

# A run has arrived when a step promises this share of a rounding. Slopes outlast values, and this
# leaves an error that the check's one Newton step removes.
ARRIVAL = 1e-3
# A move is short within this share of `x`. Noise shows at any distance, and a hump does not.
SHORT = 1e-2
# On the way to a minimum of 0, Newton's step promises from half to all of the value, at any smooth
# power. These shares leave a margin.
_TOWARDS_ZERO = (0.25, 2.0)
# If the last digits of `x` cost more than this share of `f`, the least value is in doubt by some
# percent. The cost is a bound: what rounding typically does is about twenty times less.
_COARSEST = 0.1
# Unless the fit is exact: that cost is within `eps ** _EXACT` of the model's size, or Newton's step
# promises this share of the value, as it does at a root of as many equations as unknowns.
_EXACT, _ROOT = 1.25, 0.9


class RunSummary(NamedTuple):
    """What the check knows of the run that led to a point."""

    origin: Vector
    start_value: Array
    fall: Array  # Since the last check.
    iterations: Array
    max_iterations: Array


class Margins(NamedTuple):
    """Those that are known before any noise is measured.

    Attributes:
        rounding: Of the value.
        spacing: The cost of the last digits of `x`, at a minimum.
        ceiling: The most that can be noise.
        scatter: The most noise that the residuals of a fit can make of that spacing.
    """

    rounding: Array
    spacing: Array
    ceiling: Array
    scatter: Array

    @property
    def tolerance(self) -> Array:
        return self.rounding + self.spacing


def margins_at(domain: Domain, point: Point, curvature: Curvature, summary: RunSummary) -> Margins:
    rounding = VALUE_ROUNDINGS * noise.from_value(domain, point.value)
    if domain.feasible.is_projected:
        # The gradient need not vanish, so the rounding in a projection is felt at first order.
        rounding += VALUE_ROUNDINGS * noise.from_position(domain, point.x, point.grad)
    eps = domain.layout.eps
    ceiling = noise.ceiling(max(eps, domain.eps), point.value, summary.start_value)
    # Down a funnel the curvature grows without bound, and would come to excuse any decrease.
    spacing = curvature.cost(eps * point.x)
    exact_fit = (point.value >= 0) & (point.value <= spacing)
    spacing = jnp.where(exact_fit, spacing, jnp.minimum(spacing, ceiling))
    return Margins(rounding, spacing, ceiling, jnp.sqrt(jnp.abs(point.value)) * jnp.sqrt(spacing))


def is_towards_zero(value: Array, decrease: Array) -> Array:
    least, most = (share * jnp.abs(value) for share in _TOWARDS_ZERO)
    return (least <= decrease) & (decrease <= most)


def negligible(domain: Domain, point: Point, curvature: Curvature, summary: RunSummary) -> Array:
    """The decrease that is not worth having on the way to a minimum of 0."""
    return curvature.cost(negligible_share(domain.eps) * (point.x - summary.origin))


def moves_only_zeros(domain: Domain, x: Vector, origin: Vector, step: Vector) -> Array:
    """Whether a step all but leaves alone each variable that is not on its way to 0."""

    def share(x: Array, first: Array, step: Array) -> Array:
        return jnp.where((jnp.abs(x) > SHORT * jnp.abs(first)) & (first != 0), step / x, 0)

    # At a quartic minimum, a negligible decrease leaves the root of its share to go.
    return x.map(share, origin, step).max_abs() <= negligible_share(domain.eps) ** 0.5


def is_too_coarse(domain: Domain, point: Point, curvature: Curvature, decrease: Array) -> Array:
    """Whether terms cancel so far that the numbers `x` can hold may all miss the minimum."""
    eps, size = domain.layout.eps, jnp.abs(point.value)
    allowed = _COARSEST * size + eps**_EXACT * curvature.signal
    is_root = (decrease >= _ROOT * size) | (size <= eps**2 * curvature.signal)
    return (curvature.cost(eps * point.x) > allowed) & ~is_root


def short_multiple(x: Vector, origin: Vector, scales: Vector, direction: Vector) -> Array:
    """The multiple of a direction that moves no variable by more than a small share of its size."""
    sizes = x.map(lambda now, first: jnp.abs(now) + jnp.abs(first), origin)
    # A start of 0 says nothing of a variable's size, so the largest of the others stands in.
    others = scales * (sizes / scales).max_abs()
    sizes = origin.map(lambda first, own, other: jnp.where(first == 0, other, own), sizes, others)
    return SHORT / (direction / sizes).max_abs()
