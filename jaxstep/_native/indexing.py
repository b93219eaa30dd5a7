"""The rules for indices that are known only when the code runs.

Every such index is clamped before it is used, so no lane can reach outside its own array.
"""

import functools
from collections.abc import Sequence
from typing import Any

from jax.lax import GatherScatterMode

from jaxstep._native import elementwise, loops
from jaxstep._native.arrays import Array, Element, Stored, Type, as_value, offset
from jaxstep._native.emitter import BOOL, INDEX, Value
from jaxstep._native.memory import Code, Index
from jaxstep._native.shapes import RULES, reusable, rule

# For each scatter, the operation that joins an update to what was there.
_SCATTERS = {"scatter": None, **{f"scatter-{op}": op for op in ("add", "sub", "mul", "min", "max")}}
# These are given their first operand in memory that they may overwrite.
IN_PLACE = frozenset(["dynamic_update_slice", *_SCATTERS])


def _wide(code: Code, position: Value) -> Value:
    if position.dtype.kind == "u" and position.dtype.itemsize == INDEX.itemsize:
        position = code.intrinsic("umin", position, 2**62)
    return elementwise.convert_element_type(code, position, INDEX)


def _corner(code: Code, starts: Sequence[Array], whole: Index, part: Index) -> list[Any]:
    triples = zip(starts, whole, part, strict=True)
    return [loops.clamp(code, _wide(code, start[()]), n - size) for start, n, size in triples]


def _moved(at: Index, corner: Sequence[Any]) -> Index:
    return tuple(i + start for i, start in zip(at, corner, strict=True))


@rule
def dynamic_slice(code: Code, out: Type, a: Array, *starts: Array) -> Element:
    corner = _corner(code, starts, a.shape, out.shape)
    return lambda at: a[_moved(at, corner)]


@rule
def dynamic_update_slice(code: Code, out: Type, a: Stored, part: Array, *starts: Array) -> Array:
    corner = _corner(code, starts, a.shape, part.shape)
    loops.write(a, part, lambda at: _moved(at, corner), keeping=True)
    return a


def _locate(
    code: Code, at: Index, a: Array, indices: Array, sizes: Index, numbers: Any
) -> tuple[Index, Value]:
    """Where an element of a gather or scatter lies in `a`, and whether its whole window does."""
    window_axes, collapsed, indexed, own_batch, their_batch = (tuple(map(int, n)) for n in numbers)
    which = tuple(i for axis, i in enumerate(at) if axis not in window_axes)
    window = (at[axis] for axis in window_axes)
    place = [0 if k in collapsed + own_batch else next(window) for k in range(len(a.shape))]
    for own, theirs in zip(own_batch, their_batch, strict=True):
        place[own] = which[theirs]
    inside = code.constant(True, BOOL)
    for column, axis in enumerate(indexed):
        start = _wide(code, indices[(*which, column)])
        nearest = loops.clamp(code, start, a.shape[axis] - int(sizes[axis]))
        inside &= code.equal(start, as_value(code, nearest))
        place[axis] += nearest
    return tuple(place), inside


@rule
def gather(
    code: Code,
    out: Type,
    a: Array,
    indices: Array,
    dimension_numbers: Any,
    slice_sizes: Index,
    mode: GatherScatterMode,
    fill_value: Any,
) -> Element:
    a = reusable(a)

    def element(at: Index) -> Value:
        if not a.size:
            return code.constant(fill_value or 0, out.dtype)
        place, inside = _locate(code, at, a, indices, slice_sizes, dimension_numbers)
        fills = mode == GatherScatterMode.FILL_OR_DROP
        return code.select(inside, a[place], fill_value) if fills else a[place]

    return element


def window_sizes(rank: int, updates: Sequence[int], numbers: Any) -> Index:
    """Those of a scatter's window, along each axis of the array."""
    window_axes, inserted, _, own_batch, _ = numbers
    window = (updates[axis] for axis in window_axes)
    return tuple(1 if k in (*inserted, *own_batch) else next(window) for k in range(rank))


def _scatter(
    operation: str | None,
    code: Code,
    out: Type,
    a: Stored,
    indices: Array,
    updates: Array,
    dimension_numbers: Any,
    mode: GatherScatterMode,
) -> Array:
    if not updates.size:
        return a
    sizes, updates = window_sizes(len(a.shape), updates.shape, dimension_numbers), reusable(updates)

    def update(at: Index) -> None:
        place, inside = _locate(code, at, a, indices, sizes, dimension_numbers)
        old = code.load(a.buffer, offset(place, a.shape), changing=True)
        new = elementwise.RULES[operation](code, old, updates[at]) if operation else updates[at]
        new = new if mode == GatherScatterMode.CLIP else code.select(inside, new, old)
        a.write(place, new, keeping=True)

    # Two updates may meet, so they are not taken in vectors.
    loops.each(code, updates.shape, update, along=None)
    return a


RULES |= {name: functools.partial(_scatter, operation) for name, operation in _SCATTERS.items()}
