"""An array is a way to get its element at an index: from registers, memory or a formula."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxstep._native.emitter import INDEX, Value
from jaxstep._native.memory import Buffer, Code, Index, Position, Ramp

Element = Callable[[Index], Value]


class Type(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    varies: bool = False  # Between the runs in a vector's lanes.

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def offset(index: Index, shape: Sequence[int]) -> Position:
    """Of an element, in row-major order."""
    total: Position = 0
    for axis, position in enumerate(index):
        if shape[axis] > 1:
            total = total + position * math.prod(shape[axis + 1 :])
    return total


def as_value(code: Code, position: Position) -> Value:
    if isinstance(position, Ramp):
        return position.value()
    return position if isinstance(position, Value) else code.constant(position, INDEX)


class Array:
    """What every kind of array has. An index is ignored along an axis of length 1.

    Attributes:
        buffers: All that reading it may load from.
        shifted: Those of them that it may load from at another offset than the element's own.
        cost: About the instructions that a read takes, loads apart.
        depth: The longest chain of formulas that a read goes through.
        is_fixed: Whether it is the same at every step of every run.
    """

    buffers: frozenset[Buffer] = frozenset()
    shifted: frozenset[Buffer] = frozenset()
    cost = depth = 0
    is_fixed = False

    def __init__(self, code: Code, kind: Type) -> None:
        self.code, self.type, self.size = code, kind, kind.size
        self.shape, self.dtype, self.varies = kind

    def __getitem__(self, index: Index) -> Value:
        raise NotImplementedError


class Stored(Array):
    def __init__(self, code: Code, shape: tuple[int, ...], buffer: Buffer) -> None:
        super().__init__(code, Type(shape, buffer.dtype, buffer.varies))
        self.buffer, self.buffers = buffer, frozenset([buffer])

    @classmethod
    def new(cls, code: Code, kind: Type) -> "Stored":
        return cls(code, kind.shape, code.allocate(kind.size, kind.dtype, kind.varies))

    def __getitem__(self, index: Index) -> Value:
        return self.code.load(self.buffer, offset(index, self.shape))

    def write(self, index: Index, value: Value, keeping: bool = False) -> None:
        self.code.store(self.buffer, offset(index, self.shape), value, keeping)


class Registers(Array):
    """A small array, with a value for each element."""

    def __init__(self, code: Code, kind: Type, values: Sequence[Value]) -> None:
        super().__init__(code, kind)
        self.values, self._scope = values, code.scopes[-1]
        self._copy: Buffer | None = None

    def __getitem__(self, index: Index) -> Value:
        if len({value.name for value in self.values}) == 1:
            return self.values[0]
        at = offset(index, self.shape)
        return self.values[at] if isinstance(at, int) else self.code.load(self._in_memory(), at)

    def _in_memory(self) -> Buffer:
        """A copy, for an index that is known only when the code runs. It is made once."""
        if self._copy is None:
            code, lanes = self.code, self.code.width if self.varies else 1
            pointer = code.on_stack(self.size * self.dtype.itemsize * lanes)
            self._copy = Buffer(pointer, self.dtype, self.varies)
            with code.back_in(self._scope):
                for at, value in enumerate(self.values):
                    code.store(self._copy, at, value)
        return self._copy


class Formula(Array):
    """An array that is computed wherever it is read, which fuses it into its reader's loop."""

    def __init__(
        self, code: Code, kind: Type, element: Element, reads: Sequence[Array] = (), cost: int = 0
    ) -> None:
        super().__init__(code, kind)
        self.element = element
        self.buffers = self.buffers.union(*(array.buffers for array in reads))
        self.shifted = self.shifted.union(*(array.shifted for array in reads))
        self.cost = cost + sum(array.cost for array in set(reads))
        self.depth = 1 + max((array.depth for array in reads), default=0)
        self._known: dict[tuple[Index, Value | None], Value] = {}

    def __getitem__(self, index: Index) -> Value:
        index = tuple(i if length > 1 else 0 for i, length in zip(index, self.shape, strict=True))
        value = self._known.get(key := (index, self.code.mask))
        if value is None or not value.scope.is_open:
            value = self._known[key] = self.element(index)
        return value
