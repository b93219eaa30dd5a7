"""The loops that fill, copy and reduce arrays. Only a small array is written out."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxstep._native.arrays import (
    Array,
    Element,
    Formula,
    Registers,
    Stored,
    Type,
    as_value,
)
from jaxstep._native.emitter import INT, Value
from jaxstep._native.memory import Code, Index, Ramp

# Up to this many elements, writing an operation out compiles as soon as a loop does.
SMALL = 4
# Along a shorter axis than this, too much of a vector would be empty.
_SHORTEST_VECTOR = 4
# A long sum is a tree with this many terms to a node, so its rounding grows only as a logarithm.
_BLOCK = 64
# An addition takes about four cycles. That shows in sums of this length, and is worth more code in
# a reduction of this size.
_SUMS_AT_ONCE, _LONG_SUM, _WORTH_PARTS = 4, 12, 96


def _indices(shape: Sequence[int]) -> Any:
    return itertools.product(*map(range, shape))


def vector_axis(code: Code, shape: Sequence[int], contiguous: Sequence[int] = ()) -> int | None:
    """The axis to take in vectors: if it can be, the longest along which memory is contiguous."""
    if code.across_runs or math.prod(shape) <= SMALL:
        return None
    last = [axis for axis, length in enumerate(shape) if length > 1][-1:]
    for axes in (contiguous or last, range(len(shape))):
        if shape[axis := max(axes, key=shape.__getitem__)] >= _SHORTEST_VECTOR:
            return axis
    return None


def _along(code: Code, first: int | Value, length: int, body: Callable[[Ramp], Any]) -> Any:
    """Calls the body on a vector of indices, with a mask for any past the end."""
    mask = None
    if length % code.width:
        mask = code.vector(range(code.width)) < as_value(code, first * -1 + length)
    with code.masked(mask):
        return body(Ramp(code, first))


def each(code: Code, shape: Sequence[int], body: Callable[[Index], Any], along: int | None) -> None:
    """Calls the body at every index in order, taking the axis `along` in vectors."""

    def nest(index: Index) -> None:
        axis = len(index)
        if axis == len(shape):
            body(index)
            return
        length, step = shape[axis], code.width if axis == along else 1

        def inner(at: Any, _: Any = None) -> None:
            if axis == along:
                _along(code, at, length, lambda ramp: nest((*index, ramp)))
            else:
                nest((*index, at))

        inner(0) if length <= step else code.fold((0, length, step), inner)

    if math.prod(shape) <= SMALL and along is None:
        for index in _indices(shape):
            body(index)
    else:
        nest(())


def write(
    target: Stored, source: Array, place: Callable[[Index], Index] = tuple, keeping: bool = False
) -> None:
    """Copies each element of the source to its `place` in the target."""
    code = target.code
    along = vector_axis(code, source.shape)
    each(code, source.shape, lambda at: target.write(place(at), source[at], keeping), along)


def copy(source: Array, varies: bool = False) -> Stored:
    target = Stored.new(source.code, source.type._replace(varies=varies or source.varies))
    write(target, source)
    return target


def computed(array: Array) -> Array:
    """The same array, in registers if it is small and otherwise in memory."""
    if array.size > SMALL:
        return copy(array) if isinstance(array, Formula) else array
    if isinstance(array, Registers):
        return array
    return Registers(array.code, array.type, [array[index] for index in _indices(array.shape)])


def assign(targets: Sequence[Stored], sources: Sequence[Array], keeping: bool) -> None:
    """Writes each source over its target, as if all at once: a source may read any target."""
    pending = [
        (target, computed(source) if source.size <= SMALL else source)
        for target, source in zip(targets, sources, strict=True)
        if not (isinstance(source, Stored) and source.buffer is target.buffer)
    ]
    # The largest go first, so that only smaller ones need to be set aside for them.
    pending.sort(key=lambda pair: pair[0].size)
    while pending:
        target, source = pending.pop()
        pending = [(t, copy(s) if target.buffer in s.buffers else s) for t, s in pending]
        write(target, copy(source) if target.buffer in source.shifted else source, keeping=keeping)


class Reduction(NamedTuple):
    type: Type  # Of the result.
    term: Element
    combine: Callable[[Value, Value], Value]
    identity: Any


def _across_lanes(code: Code, total: Value, combine: Callable[[Value, Value], Value]) -> Value:
    def part(lanes: range) -> Value:
        if len(lanes) == 1:
            return code.pure(f"extractelement {total}, i32 {lanes[0]}", total.dtype, 1, total)
        text = f"shufflevector {total}, {total}, {code.vector(lanes, INT)}"
        return code.pure(text, total.dtype, len(lanes), total)

    while total.width > 1:
        total = combine(part(range(total.width // 2)), part(range(total.width // 2, total.width)))
    return total


def _in_parts(shape: Sequence[int], axis: int, multiple: int) -> tuple[list[int], list[int]]:
    """The shape of a few equal parts that cover an axis, perhaps overlapping, and their starts."""
    length = shape[axis]
    part = min(math.ceil(length / (_SUMS_AT_ONCE * multiple)) * multiple, length)
    starts = [min(start, length - part) for start in range(0, length, part)]
    return [*shape[:axis], part, *shape[axis + 1 :]], starts


def shifted(index: Index, axis: int, by: Any) -> Index:
    return (*index[:axis], index[axis] + by, *index[axis + 1 :])


def reduce(
    code: Code,
    reductions: Sequence[Reduction],
    shape: Sequence[int],
    axes: Sequence[int],
    contiguous: Sequence[int] = (),
) -> list[Array]:
    """Reduces several arrays of one shape over the same axes, in one pass."""
    kept = [axis for axis in range(len(shape)) if axis not in axes]
    along, out = vector_axis(code, shape, contiguous), reductions[0].type
    work: int = math.prod(shape)
    if out.size <= 1 or work <= SMALL:
        along = along if along in axes and work else None
        totals = _totals(code, reductions, shape, axes, along)
        rows = [totals(index) for index in _indices(out.shape)]
        return [Registers(code, r.type, [row[k] for row in rows]) for k, r in enumerate(reductions)]

    targets = [Stored.new(code, r.type) for r in reductions]
    # Each addition waits for the one before, so a long sum is taken along with its neighbours.
    axis, starts = max(kept, key=shape.__getitem__), [0]
    if len(reductions) == 1 and work >= max(_WORTH_PARTS, _LONG_SUM * out.size):
        shape, starts = _in_parts(shape, axis, code.width if axis == along else 1)

    def part_of(whole: Reduction, start: int) -> Reduction:
        return whole._replace(term=lambda at: whole.term(shifted(at, axis, start)))

    parts = [part_of(*pair) for pair in itertools.product(reductions, starts)]
    totals = _totals(code, parts, shape, axes, along)

    def fill(at: Index) -> None:
        for (target, start), value in zip(
            itertools.product(targets, starts), totals(at), strict=True
        ):
            target.write(shifted(at, kept.index(axis), start), value)

    each(code, [shape[k] for k in kept], fill, kept.index(along) if along in kept else None)
    return list(targets)


def _totals(
    code: Code,
    reductions: Sequence[Reduction],
    shape: Sequence[int],
    axes: Sequence[int],
    along: int | None,
) -> Callable[[Index], list[Value]]:
    """The function from an index of the results to the element of each."""
    kept = [axis for axis in range(len(shape)) if axis not in axes]
    identities = [
        code.constant(r.identity, r.type.dtype, code.width if r.type.varies else 1)
        for r in reductions
    ]
    first = identities if along is None else [code.widen(v, code.width) for v in identities]

    def combined(totals: Sequence[Value], terms: Sequence[Value]) -> list[Value]:
        return [r.combine(a, b) for r, a, b in zip(reductions, totals, terms, strict=True)]

    def total(known: dict[int, Any]) -> list[Value]:
        """Over the axes that are not yet known."""
        axis = next((axis for axis in sorted(axes) if axis not in known), None)
        if axis is None:
            return [r.term(tuple(known[axis] for axis in range(len(shape)))) for r in reductions]
        length, step = shape[axis], code.width if axis == along else 1

        def within(at: Any) -> list[Value]:
            terms, mask = total(known | {axis: at}), code.mask
            if axis != along or mask is None:
                return terms
            return [code.select(mask, *pair) for pair in zip(terms, first, strict=True)]

        def block(start: Any, span: int) -> list[Value]:
            if span == step:
                return _along(code, start, length, within) if axis == along else within(start)
            stop = length if span >= length else code.intrinsic("smin", start + span, length)
            inner = span // _BLOCK
            return code.fold(
                (start, stop, inner), lambda at, sums: combined(sums, block(at, inner)), first
            )

        if axis != along and length <= SMALL and (length == 0 or axis == max(axes)):
            return functools.reduce(combined, map(within, range(length)), first)
        span = step
        while span < length:
            span *= _BLOCK
        return block(0, span)

    def results(index: Index) -> list[Value]:
        totals = total(dict(zip(kept, index, strict=True)))
        if along not in axes:
            return totals
        pairs = zip(reductions, totals, strict=True)
        return [_across_lanes(code, code.widen(v, code.width), r.combine) for r, v in pairs]

    return results


def clamp(code: Code, position: Any, highest: int) -> Any:
    """The nearest position from 0 to `highest`."""
    if isinstance(position, Value) and position.constant is not None:
        position = int(position.constant)
    if isinstance(position, int) or highest == 0:
        return min(max(position, 0), highest) if highest else 0
    return code.intrinsic("smin", code.intrinsic("smax", as_value(code, position), 0), highest)
