"""Operations that are written in JAX in terms of simpler ones, and so need no rule of their own.

Each takes the operands, and the primitive's parameters by name.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxstep._native import factorisations, gamma
from jaxstep._native.obstacle import Obstacle

# Sorting by ranks compares every pair, so beyond this length XLA's sort is the faster.
_LONGEST_SORT = 64


def _stack(*parts: Array, axis: int) -> Array:
    return lax.concatenate([lax.expand_dims(part, [axis]) for part in parts], axis)


def _unstack(a: Array, axis: int) -> list[Array]:
    return [lax.index_in_dim(a, i, axis, keepdims=False) for i in range(a.shape[axis])]


def _split(a: Array, sizes: Any, axis: int) -> list[Array]:
    ends = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    return [lax.slice_in_dim(a, start, stop, axis=axis) for start, stop in ends]


def _tile(a: Array, reps: Any) -> Array:
    pairs = list(zip(reps, a.shape, strict=True))
    spread = lax.broadcast_in_dim(a, sum(pairs, ()), range(1, 2 * a.ndim, 2))
    return spread.reshape([count * length for count, length in pairs])


def _cumulative(combine: Callable[..., Array], a: Array, axis: int, reverse: bool) -> Array:
    def step(carry: tuple[Array, Any], row: Array) -> tuple[tuple[Array, Any], Array]:
        total = jnp.where(carry[1], combine(carry[0], row), row)
        return (total, True), total

    rows = jnp.moveaxis(a, axis, 0)
    first = jnp.zeros(rows.shape[1:], a.dtype), False
    return jnp.moveaxis(lax.scan(step, first, rows, reverse=reverse)[1], 0, axis)


def _cumsum(a: Array, axis: int, reverse: bool) -> Array:
    """By Kahan's compensated sum, since a long running total would lose digits that XLA keeps."""
    if not jnp.issubdtype(a.dtype, jnp.floating):
        return _cumulative(lax.add, a, axis, reverse)

    def step(carry: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        before, lost = carry
        total = before + row
        lost += jnp.where(jnp.isfinite(total), row - (total - before), 0)
        return (total, lost), total + lost

    rows = jnp.moveaxis(a, axis, 0)
    zeros = jnp.zeros(rows.shape[1:], a.dtype)
    return jnp.moveaxis(lax.scan(step, (zeros, zeros), rows, reverse=reverse)[1], 0, axis)


def _position_of(extreme: Callable[..., Array], a: Array, axes: Any, index_dtype: Any) -> Array:
    (axis,) = axes
    found = (a == extreme(a, axis, keepdims=True)) | (a != a)
    places = lax.broadcasted_iota(index_dtype, a.shape, axis)
    return jnp.min(jnp.where(found, places, a.shape[axis]), axis)


def _precedes(a: Array, b: Array) -> Array:
    """The order of a sort, in which NaN comes last."""
    return (a < b) | ((a == a) & (b != b))


def _sort(*operands: Array, dimension: int, num_keys: int) -> list[Array]:
    rows = [jnp.moveaxis(operand, dimension, -1) for operand in operands]
    if (length := rows[0].shape[-1]) > _LONGEST_SORT:
        raise Obstacle(f"XLA sorts {length:,} numbers faster")
    places = jnp.arange(length, dtype=jnp.int32)
    before = jnp.broadcast_to(places[None, :] < places[:, None], (*rows[0].shape, length))
    for key in reversed(rows[:num_keys]):
        own, other = key[..., :, None], key[..., None, :]
        before = _precedes(other, own) | (before & ~_precedes(own, other))
    ranks = jnp.sum(before, axis=-1, dtype=jnp.int32)
    order = jnp.sum(jnp.where(ranks[..., None, :] == places[:, None], places, 0), axis=-1)
    return [jnp.moveaxis(jnp.take_along_axis(row, order, -1), -1, dimension) for row in rows]


def _convolve(
    signal: Array,
    kernel: Array,
    window_strides: Any,
    padding: Any,
    lhs_dilation: Any,
    rhs_dilation: Any,
    dimension_numbers: Any,
    feature_group_count: int,
    batch_group_count: int,
) -> Array:
    groups = feature_group_count * batch_group_count
    if signal.size != max(signal.shape) or kernel.size != max(kernel.shape) or signal.ndim != 3:
        raise Obstacle("XLA convolves images and channels faster")
    axes = [spec[2] for spec in dimension_numbers]
    if groups > 1 or signal.shape[axes[0]] != signal.size or kernel.shape[axes[1]] != kernel.size:
        raise Obstacle("XLA convolves images and channels faster")
    (stride,), (gap,), zero = window_strides, rhs_dilation, jnp.zeros((), signal.dtype)
    widths = [(*padding[0], lhs_dilation[0] - 1)]
    padded = lax.pad(signal.ravel(), zero, widths)
    # This shows at an infinite tap. XLA passes over the padding, except where Eigen serves it.
    is_by_eigen = signal.dtype == jnp.float32 and kernel.size > 2
    counts = lax.pad(jnp.ones(signal.size, bool), False, widths)
    span = max(padded.size - (kernel.size - 1) * gap, 0)

    def add_tap(tap: Array, total: Array) -> Array:
        numbers, counted = (lax.dynamic_slice(a, [tap * gap], [span]) for a in (padded, counts))
        terms = kernel.ravel()[tap] * numbers
        return total + (terms if is_by_eigen else jnp.where(counted, terms, 0))

    total = lax.fori_loop(0, kernel.size, add_tap, jnp.zeros(span, signal.dtype))[::stride]
    return total.reshape([-1 if axis == axes[2] else 1 for axis in range(3)])


def _linear_solve(*operands: Array, const_lengths: Any, jaxprs: Any) -> Any:
    first = const_lengths.matvec + const_lengths.vecmat
    own = operands[first : first + const_lengths.solve]
    return jaxpr_as_fun(jaxprs.solve)(*own, *operands[sum(const_lengths) :])


def rows_in_step(
    *operands: Array, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
) -> list[Array]:
    """A `while` under `vmap`. It goes on while any row does, and the others stay as they are."""
    first = cond_nconsts + body_nconsts

    def tested(carry: Any) -> tuple[Array, list[Array]]:
        return jaxpr_as_fun(cond_jaxpr)(*operands[:cond_nconsts], *carry)[0], list(carry)

    def step(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        goes_on, carry = state
        following = jaxpr_as_fun(body_jaxpr)(*operands[cond_nconsts:first], *carry)
        masks = (lax.broadcast_in_dim(goes_on, a.shape, range(goes_on.ndim)) for a in carry)
        return tested(list(map(lax.select, masks, following, carry)))

    return lax.while_loop(lambda state: jnp.any(state[0]), step, tested(operands[first:]))[1]


def _polynomial(x: Array, *coefficients: Array) -> Array:
    shape = jnp.broadcast_shapes(*(operand.shape for operand in (x, *coefficients)))
    horner = functools.reduce(lambda total, term: total * x + term, reversed(coefficients))
    return jnp.broadcast_to(horner, shape)


def _sinpi(x: Array) -> Array:
    whole = jnp.round(x)
    return jnp.sin(jnp.pi * (x - whole)) * jnp.where(jnp.round(whole / 2) == whole / 2, 1, -1)


def _cospi(x: Array) -> Array:
    return _sinpi(0.5 - jnp.abs(x - 2 * jnp.round(x / 2)))


def _bits(a: Array) -> Array:
    return lax.bitcast_convert_type(a, f"int{8 * a.dtype.itemsize}")


def _nextafter(x: Array, towards: Array) -> Array:
    # Floats of one sign are in the order of their bits.
    start = jnp.where(x == 0, jnp.copysign(x, towards), x)
    step = jnp.where((x == 0) | ((x < towards) == (x > 0)), 1, -1)
    moved = lax.bitcast_convert_type(_bits(start) + step, x.dtype)
    return jnp.where(
        x == towards, towards, jnp.where(jnp.isnan(x) | jnp.isnan(towards), jnp.nan, moved)
    )


def _top_k(a: Array, k: int, axis: int = -1) -> tuple[Array, Array]:
    keys = a
    if jnp.issubdtype(a.dtype, jnp.floating):
        # IEEE's total order, in which -0 is below 0, and a NaN's sign puts it first or last.
        keys = jnp.where((bits := _bits(a)) < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)
    order = lax.slice_in_dim(jnp.argsort(~keys, axis), 0, k, axis=axis % a.ndim)
    return jnp.take_along_axis(a, order, axis), order.astype(jnp.int32)


def _reduce_precision(a: Array, exponent_bits: int, mantissa_bits: int) -> Array:
    info = jnp.finfo(a.dtype)
    if exponent_bits >= info.nexp and mantissa_bits >= info.nmant:
        return a
    if (exponent_bits, mantissa_bits) == (8, 23):
        return a.astype(jnp.float32).astype(a.dtype)
    raise Obstacle("it has no numbers narrower than float32")


DECOMPOSITIONS: dict[str, Callable[..., Any]] = {
    "acospi": lambda x: jnp.arccos(x) / jnp.pi,
    "argmax": functools.partial(_position_of, jnp.max),
    "argmin": functools.partial(_position_of, jnp.min),
    "asinpi": lambda x: jnp.arcsin(x) / jnp.pi,
    "atan2pi": lambda y, x: jnp.arctan2(y, x) / jnp.pi,
    "atanpi": lambda x: jnp.arctan(x) / jnp.pi,
    "call_hi_primitive": lambda *operands, _prim: _prim.expand(*_prim.in_tree.unflatten(operands)),
    "cholesky": factorisations.cholesky,
    "conv_general_dilated": _convolve,
    "cospi": _cospi,
    "cumlogsumexp": functools.partial(_cumulative, jnp.logaddexp),
    "cummax": functools.partial(_cumulative, lax.max),
    "cummin": functools.partial(_cumulative, lax.min),
    "cumprod": functools.partial(_cumulative, lax.mul),
    "cumsum": _cumsum,
    "custom_linear_solve": _linear_solve,
    "digamma": gamma.digamma,
    "eq_to": lambda a, b: (a == b) | ((a != a) & (b != b)),
    "exp2m1": lambda x: jnp.expm1(x * math.log(2)),
    "fmuladd": lambda a, b, c: a * b + c,
    "le_to": lambda a, b: ~_precedes(b, a),
    "lgamma": gamma.lgamma,
    "log2p1": lambda x: jnp.log1p(x) / math.log(2),
    "lt_to": _precedes,
    "lu": factorisations.lu,
    "lu_pivots_to_permutation": factorisations.permutation_of,
    "nextafter": _nextafter,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "polygamma": gamma.polygamma,
    "polynomial": _polynomial,
    "qr": factorisations.qr,
    "reduce_precision": _reduce_precision,
    "sinpi": _sinpi,
    "sort": _sort,
    "split": _split,
    "stack": _stack,
    "svd": factorisations.svd,
    "tanpi": lambda x: _sinpi(x) / _cospi(x),
    "tile": _tile,
    "top_k": _top_k,
    "triangular_solve": factorisations.triangular_solve,
    "unstack": _unstack,
}
