"""Where arrays are kept, and how a number or a vector of them is loaded and stored."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxstep._native import host
from jaxstep._native.emitter import BOOL, BYTE, INT, Emitter, Value, suffix, type_of

ALIGNMENT = 64
# A buffer with a single user may be updated in place, so one that must not be starts with more.
READ_ONLY = 2


def aligned(size: int) -> int:
    return -(-size // ALIGNMENT) * ALIGNMENT


@dataclasses.dataclass(frozen=True)
class Ramp:
    """The vector of indices `first + step * lane`, by which a loop goes along its data."""

    code: "Code"
    first: int | Value
    step: int = 1

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Ramp):
            return Ramp(self.code, self.first + other.first, self.step + other.step)
        if isinstance(other, Value) and other.width > 1:
            return self.value() + other
        return Ramp(self.code, self.first + other, self.step)

    def __mul__(self, factor: int) -> Any:
        return Ramp(self.code, self.first * factor, self.step * factor) if factor else 0

    __radd__, __rmul__ = __add__, __mul__

    def value(self) -> Value:
        return self.code.vector([self.step * lane for lane in range(self.code.width)]) + self.first


Position = int | Value | Ramp
Index = tuple[Any, ...]


@dataclasses.dataclass(eq=False)
class Buffer:
    """Memory for an array. If it `varies`, each entry is a vector with a lane for each run."""

    pointer: Value
    dtype: np.dtype
    varies: bool
    users: int = 0  # The live variables that read it.
    version: object = dataclasses.field(default_factory=object)  # New after each write.


class Code(Emitter):
    """A function over arrays, which it keeps in a frame on the heap.

    Attributes:
        width: The lanes of a vector.
        across_runs: Whether each lane has its own run. If not, loops take vectors along the data.
        mask: The lanes that count, or `None` for all.
        unbound: Buffers that no variable has yet, and that a rule is still using.
    """

    def __init__(self, name: str, width: int, across_runs: bool) -> None:
        super().__init__(name)
        self.width, self.across_runs = width, across_runs
        self.mask: Value | None = None
        self.unbound: list[Buffer] = []
        self._taken: list[tuple[int, int, Buffer]] = []

    def use_frame(self, frame: Value, reserved: int, lasting: int) -> None:
        """Temporaries go after the `reserved` bytes, and what lasts goes before the frame."""
        self._frame, self._reserved = frame, reserved
        self.frame_size, self.lasting_size = reserved, lasting

    def set_aside(self, size: int, dtype: np.dtype) -> Buffer:
        """Memory that starts as zeros, and that nothing else uses or updates in place."""
        self.lasting_size += aligned(size * dtype.itemsize)
        with self.back_in(self.scopes[0]):
            return Buffer(self.address(self._frame, -self.lasting_size), dtype, False, READ_ONLY)

    def allocate(self, size: int, dtype: np.dtype, varies: bool) -> Buffer:
        """The first gap in the frame that is large enough."""
        needed = aligned(size * dtype.itemsize * (self.width if varies else 1))
        self._taken = [each for each in self._taken if each[2].users or each[2] in self.unbound]
        start, place = self._reserved, 0
        while place < len(self._taken) and self._taken[place][0] < start + needed:
            start, place = self._taken[place][1], place + 1
        buffer = Buffer(self.address(self._frame, start), dtype, varies)
        self._taken.insert(place, (start, start + needed, buffer))
        self.unbound.append(buffer)
        self.frame_size = max(self.frame_size, start + needed)
        return buffer

    @contextlib.contextmanager
    def masked(self, mask: Value | None) -> Iterator[None]:
        outer, self.mask = self.mask, mask
        yield
        self.mask = outer

    def active(self, condition: Value) -> Value:
        """The lanes that count and in which the condition holds."""
        return condition if self.mask is None else condition & self.mask

    def _locate(self, buffer: Buffer, at: Position, dtype: np.dtype) -> tuple[Value, int, bool]:
        """A pointer or a vector of them, the width of the access, and whether it needs the mask."""
        if isinstance(at, Ramp):
            at, is_ramp = (at.first, True) if at.step == 1 else (at.value(), False)
            if is_ramp:
                return self.address(buffer.pointer, at, dtype), self.width, self.mask is not None
        scattered = isinstance(at, Value) and at.width > 1
        if buffer.varies:
            at = at * self.width + (self.vector(range(self.width)) if scattered else 0)
        width = self.width if scattered or buffer.varies else 1
        return self.address(buffer.pointer, at, dtype), width, scattered

    def _mask(self) -> list[Value]:
        """The operands for a masked access. Before LLVM 22, an alignment comes first."""
        mask = self.widen(self.mask or self.constant(True, BOOL), self.width)
        return [mask] if host.llvm_version() >= 22 else [self.constant(1, INT), mask]

    def load(self, buffer: Buffer, at: Position, changing: bool = False) -> Value:
        """Reads an entry. A buffer is `changing` if the same loop writes to it."""
        dtype = BYTE if buffer.dtype == BOOL else buffer.dtype
        pointer, width, needs_mask = self._locate(buffer, at, dtype)
        kind, operands = type_of(dtype, width), [pointer]
        if needs_mask:
            name = "load.{}.p0" if pointer.width == 1 else f"gather.{{}}.v{width}p0"
            operands += [*self._mask(), self.constant(0, dtype, width)]
            text = self.call_text(
                f"llvm.masked.{name}".format(suffix(dtype, width)), kind, *operands
            )
        else:
            text = f"load {kind}, {pointer}, align {dtype.itemsize}"
        if changing:
            value = self.effect(text, dtype, width)
        else:
            value = self.pure(text, dtype, width, *operands, version=buffer.version)
        return self.binary("icmp ne", value, 0, BOOL) if buffer.dtype == BOOL else value

    def store(self, buffer: Buffer, at: Position, value: Value, keeping: bool = False) -> None:
        """Writes an entry, and if `keeping`, leaves the runs outside the mask as they were."""
        value = self.cast("zext", value, BYTE) if value.dtype == BOOL else value
        pointer, width, needs_mask = self._locate(buffer, at, value.dtype)
        value, buffer.version = self.widen(value, width), object()
        if needs_mask:
            name = "store.{}.p0" if pointer.width == 1 else f"scatter.{{}}.v{width}p0"
            name = f"llvm.masked.{name}".format(suffix(value.dtype, width))
            self.line(self.call_text(name, "void", value, pointer, *self._mask()))
            return
        place = f"{pointer}, align {value.dtype.itemsize}"
        if keeping and buffer.varies and self.mask is not None:
            # Unless it is volatile, LLVM makes a masked store of this, slow on AMD's cores.
            old = self.effect(f"load volatile {value.type}, {place}", value.dtype, width)
            value = self.select(self.mask, value, old)
        self.line(f"store {value}, {place}")
