"""The directions along which the merit's values are probed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core.vector import Vector, finite, row_of, scattered

from .claim import Claim
from .descent import Descent

# Ways on to a plateau, for all variables, and then ways off it, for those that are idle. Some of
# these are at random, for variables that act only together, as the factors of a product do at 0.
# Last is one probe, with those that were found on a plateau back at the start.
WAYS = _NEWTON, _ONWARD, _OUTWARD, _TO_START, _TO_ZERO, *_, _BACK = range(14)
# The random ways from this one on move only variables that have no size.
_SIZELESS = 9


class Line(NamedTuple):
    """A direction to probe.

    Attributes:
        flat: If its curvature is lost in rounding, the most that this can be, and otherwise 0.
        slope: The size of its slope in that case.
        is_conjugate: Whether it is one of the model's, and `is_axis` whether a variable's own.
        goes_far: Whether it is the axis of a variable that may have started on a plateau. Only one
            that is redundant has no effect even far away.
        has_underflowed: Whether its curvature is exactly 0, in a smooth function.
        is_scattered: Whether it is at random or `has_no_size`, so that only a fall means anything.
        has_no_size: Whether it moves only such variables, so that its length has to be found.
        is_back: Whether it is probed only once, at a length of 1.
    """

    direction: Array
    flat: Array
    slope: Array
    is_conjugate: Array
    is_axis: Array
    goes_far: Array
    has_underflowed: Array
    is_scattered: Array
    has_no_size: Array
    is_back: Array


def line_of(
    claim: Claim, at: Descent, axes: Array, number: Array, is_idle: Array, on_plateau: Array
) -> Line:
    """The model's directions that are in doubt, then the axes, and then the `WAYS`.

    The axes come twice, the second time for variables that have no size.
    """
    model, x = at.model, at.model.x
    zero, count = jnp.zeros_like(model.value), len(model.directions)
    # If the derivatives are wrong, so are the conjugate directions.
    axis, way = number - count, number - count - 2 * len(axes)
    is_conjugate, is_axis = axis < 0, (axis >= 0) & (axis < len(axes))
    has_no_size = ((axis >= len(axes)) & (way < 0)) | ((way >= _SIZELESS) & (way < _BACK))
    axis %= len(axes)
    direction = jnp.where(way == _NEWTON, model.step() if count else 0, 0 * x)
    for each, origin in (
        (_ONWARD, claim.x0),
        (_OUTWARD, 0),
        (_TO_START, claim.x0),
        (_TO_ZERO, 0),
        (_BACK, claim.x0),
    ):
        direction = jnp.where(way == each, (x - origin) / claim.sizes, direction)
    is_scattered = (way > _TO_ZERO) & (way < _BACK)
    may_move = claim.has_no_size | (is_idle & (claim.x0 == 0)) | ~has_no_size
    # A projection from far away is all rounding.
    may_move &= ~has_no_size | (not claim.merit.evaluator.is_projected)
    is_idle &= may_move
    at_random = jnp.where(jnp.sum(is_idle) > 1, scattered(Vector((x,)), way).blocks[0], 0)
    direction = jnp.where(is_scattered, at_random, direction)
    # A plateau may be far wider than the region where the merit changes, which probes would leap.
    # So the ways off it are as long as they have to be to end there.
    leaves = jnp.where(way == _BACK, on_plateau, is_idle)
    direction = jnp.where(way >= _TO_START, jnp.where(leaves, -direction, 0), direction)
    direction /= jnp.where(way < _OUTWARD, jnp.max(jnp.abs(direction)), 1)
    is_moved = row_of(axes, axis) & may_move & (jnp.arange(x.size, dtype=jnp.int32) == axis)
    direction = jnp.where(way < 0, is_moved.astype(x.dtype), finite(direction))
    flat = slope = zero
    if count:
        k = jnp.minimum(number, count - 1)
        own = jnp.where(row_of(at.holds, k), 0, row_of(model.directions, k))
        # At a saddle, the curvature gives a size to a variable that has none.
        stretch = jnp.sqrt((jnp.abs(model.value) + at.tolerance) / -row_of(model.curvatures, k))
        is_stretched = jnp.any(claim.has_no_size & (jnp.abs(own) == 1)) & jnp.isfinite(stretch)
        own *= jnp.where(is_stretched, stretch, 1)
        direction = jnp.where(is_conjugate, own, direction)
        is_flat = is_conjugate & row_of(model.is_flat, k)
        flat, slope = (
            jnp.where(is_flat, row_of(each, k), 0)
            for each in (model.flat_curvatures, jnp.abs(model.slopes))
        )
    # A start of 0 gives a variable no size to be far beside.
    is_blank = jnp.any((direction != 0) & (model.stiffness == 0) & (x != 0))
    is_smooth = count > 0 and claim.structure.is_smooth
    goes_far = is_axis & jnp.any((direction != 0) & (claim.x0 != 0))
    kinds = is_conjugate, is_axis, goes_far, is_blank & is_smooth, is_scattered | has_no_size
    return Line(direction, flat, slope, *kinds, has_no_size, way == _BACK)
