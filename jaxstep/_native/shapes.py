"""A rule for each operation that moves, picks or sums the elements of arrays.

A rule takes the code, the type of its result, the operands, and the primitive's parameters by name.
It returns an array, or a function from an index to an element.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxstep._native import elementwise, loops
from jaxstep._native.arrays import (
    Array,
    Element,
    Formula,
    Registers,
    Stored,
    Type,
    as_value,
)
from jaxstep._native.emitter import BOOL, Value
from jaxstep._native.memory import Code, Index

RULES: dict[str, Callable[..., Array | Element]] = {}
# For each reduction, the operation that it repeats.
REDUCTIONS = {
    "reduce_sum": "add",
    "reduce_prod": "mul",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "and",
    "reduce_or": "or",
}
# A formula of up to this cost is computed again each time, sooner than stored and loaded.
_CHEAP = 1


def rule(function: Callable[..., Any]) -> Callable[..., Any]:
    RULES[function.__name__.strip("_")] = function
    return function


def reusable(array: Array) -> Array:
    """The array, in a form that is cheap to read many times."""
    if array.cost <= _CHEAP:
        return array
    stored = loops.computed(array)
    stored.is_fixed = array.is_fixed
    return stored


@rule
def iota(code: Code, out: Type, dimension: int) -> Element:
    return lambda at: elementwise.convert_element_type(
        code, as_value(code, at[dimension]), out.dtype
    )


@rule
def empty(code: Code, out: Type) -> Element:
    return lambda at: code.constant(0, out.dtype)


RULES["empty2"] = empty


@rule
def broadcast_in_dim(
    code: Code, out: Type, a: Array, broadcast_dimensions: Sequence[int]
) -> Element:
    a = reusable(a) if out.size > a.size else a
    pairs = list(zip(broadcast_dimensions, a.shape, strict=True))
    return lambda at: a[tuple(at[axis] if length > 1 else 0 for axis, length in pairs)]


@rule
def transpose(code: Code, out: Type, a: Array, permutation: Sequence[int]) -> Element:
    return lambda at: a[tuple(at[axis] for axis in np.argsort(permutation))]


@rule
def rev(code: Code, out: Type, a: Array, dimensions: Sequence[int]) -> Element:
    return lambda at: a[
        tuple(i * -1 + (a.shape[k] - 1) if k in dimensions else i for k, i in enumerate(at))
    ]


@rule
def slice_(code: Code, out: Type, a: Array, start_indices: Sequence[int], strides: Any) -> Element:
    starts, steps = map(int, start_indices), map(int, strides or [1] * len(a.shape))
    pairs = list(zip(starts, steps, strict=True))
    return lambda at: a[tuple(i * step + start for i, (start, step) in zip(at, pairs, strict=True))]


@rule
def reshape(
    code: Code, out: Type, a: Array, new_sizes: Any, dimensions: Any = None
) -> Array | Element:
    if dimensions is not None:
        moved = a.type._replace(shape=tuple(a.shape[axis] for axis in dimensions))
        a = loops.computed(Formula(code, moved, transpose(code, moved, a, dimensions)))
    old, new = ([k for k, n in enumerate(shape) if n != 1] for shape in (a.shape, out.shape))
    if isinstance(a, Formula) and [a.shape[k] for k in old] == [out.shape[k] for k in new]:
        source = dict(zip(old, new, strict=True))
        return lambda at: a[tuple(at[source[k]] if k in old else 0 for k in range(len(a.shape)))]
    a = a if isinstance(a, Stored) else loops.computed(a)
    if isinstance(a, Registers):
        return Registers(code, out, a.values)
    assert isinstance(a, Stored)
    return Stored(code, out.shape, a.buffer)


@rule
def squeeze(code: Code, out: Type, a: Array) -> Array | Element:
    return reshape(code, out, a, out.shape)


@rule
def concatenate(code: Code, out: Type, *parts: Array, dimension: int) -> Array | Element:
    lengths = [part.shape[dimension] for part in parts]
    pieces = list(zip(parts, itertools.accumulate(lengths, initial=0), strict=False))

    def element(at: Index) -> Value:
        part, start = [piece for piece in pieces if piece[1] <= at[dimension]][-1]
        return part[loops.shifted(at, dimension, -start)]

    if out.size <= loops.SMALL:
        return element
    joined = Stored.new(code, out)
    for part, start in pieces:
        loops.write(joined, part, functools.partial(loops.shifted, axis=dimension, by=start))
    return joined


@rule
def pad(code: Code, out: Type, a: Array, fill: Array, padding_config: Any) -> Array | Element:
    lows = [int(low) for low, _, _ in padding_config]
    steps = [int(interior) + 1 for _, _, interior in padding_config]

    def place(at: Index) -> Index:
        return tuple(i * step + low for i, step, low in zip(at, steps, lows, strict=True))

    def element(at: Index) -> Value:
        inside, source = code.constant(True, BOOL), []
        for i, low, step, length, padded in zip(at, lows, steps, a.shape, out.shape, strict=True):
            source.append(i)
            if (low, step, length) == (0, 1, padded):
                continue
            i = i + -low
            if isinstance(i, int):
                if i % step or not 0 <= i // step < length:
                    return fill[()]
                source[-1] = i // step
                continue
            i = as_value(code, i)
            source[-1] = loops.clamp(code, code.binary("sdiv", i, step), length - 1)
            inside &= code.equal(i, source[-1] * step)
        return code.select(inside, a[tuple(source)], fill[()])

    if a.size == 0:
        return lambda at: fill[()]
    # Along data, a copy reads whole vectors where the formula would gather them.
    cuts = any(low < 0 or high < 0 for low, high, _ in padding_config)
    if code.across_runs or cuts or a.size == 1 or out.size <= loops.SMALL:
        return element
    padded = loops.copy(Formula(code, out, lambda at: fill[()]))
    loops.write(padded, a, place)
    return padded


def _identity(operation: str, dtype: np.dtype) -> Any:
    if operation in ("max", "min") and dtype != BOOL:
        ends = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return ends[operation == "min"]
    return ~dtype.type(0) if operation == "and" else operation in ("mul", "min")


def reduction(code: Code, operation: str, out: Type, term: Element) -> loops.Reduction:
    combine = functools.partial(elementwise.RULES[operation], code)
    return loops.Reduction(out, term, combine, _identity(operation, out.dtype))


@rule
def dot_general(code: Code, out: Type, a: Array, b: Array, dimension_numbers: Any) -> Array:
    summed, batch = dimension_numbers
    shape, free = list(out.shape), itertools.count(len(batch[0]))
    shape += [a.shape[axis] for axis in summed[0]]
    # For each operand, the axis of the loops that runs along each of its own.
    axes = [
        [
            batch[k].index(axis)
            if axis in batch[k]
            else len(out.shape) + summed[k].index(axis)
            if axis in summed[k]
            else next(free)
            for axis in range(len(operand.shape))
        ]
        for k, operand in enumerate((a, b))
    ]
    factors = [loops.computed(x) if x.size < np.prod(shape) else x for x in (a, b)]

    def term(at: Index) -> Value:
        left, right = (x[tuple(at[k] for k in own)] for x, own in zip(factors, axes, strict=True))
        if out.dtype == BOOL:
            return left & right
        return elementwise.mul(code, left, right, out.dtype)

    last = [own[-1] for own in axes if own]
    contiguous = [axis for axis in last if not any(axis in own[:-1] for own in axes)]
    total = reduction(code, "or" if out.dtype == BOOL else "add", out, term)
    return loops.reduce(code, [total], shape, range(len(out.shape), len(shape)), contiguous)[0]
