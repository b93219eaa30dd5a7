"""Writes the text of an LLVM function, one scalar or vector instruction at a time."""

import contextlib
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxstep._native import host

BOOL, BYTE, INT, INDEX, POINTER = map(np.dtype, ("bool", "uint8", "int32", "int64", "object"))
_NAMES = {BOOL: "i1", POINTER: "ptr", np.dtype("float32"): "float", np.dtype("float64"): "double"}
_NAMES |= {np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)}
DTYPES = frozenset(_NAMES) - {POINTER}


def type_of(dtype: np.dtype, width: int = 1) -> str:
    return _NAMES[dtype] if width == 1 else f"<{width} x {_NAMES[dtype]}>"


def suffix(dtype: np.dtype, width: int) -> str:
    """How a type is spelt in the name of an intrinsic."""
    scalar = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else _NAMES[dtype]
    return scalar if width == 1 else f"v{width}{scalar}"


class Scope:
    """The body of a function, loop or branch. It joins its parent's lines when it closes."""

    def __init__(self, depth: int) -> None:
        self.depth, self.is_open = depth, True
        self.lines: list[str] = []


class Value:
    """A register or a constant. The operators are for indices, which never overflow."""

    __slots__ = "code", "constant", "dtype", "name", "scope", "type", "width"

    def __init__(
        self, code: "Emitter", name: str, dtype: np.dtype, width: int, scope: Scope
    ) -> None:
        self.code, self.name, self.dtype, self.width, self.scope = code, name, dtype, width, scope
        self.type = type_of(dtype, width)
        self.constant: Any = None

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, int | Value):
            return NotImplemented
        return self if other == 0 else self.code.binary("add", self, other)

    def __mul__(self, other: "int | Value") -> Any:
        return 0 if other == 0 else self if other == 1 else self.code.binary("mul", self, other)

    def __sub__(self, other: "int | Value") -> "Value":
        return self if other == 0 else self.code.binary("sub", self, other)

    def __and__(self, other: "Value") -> "Value":
        return self.code.binary("and", self, other)

    def __lt__(self, other: "int | Value") -> "Value":
        return self.code.binary("icmp slt", self, other, BOOL)

    def __gt__(self, other: "int | Value") -> "Value":
        return self.code.binary("icmp sgt", self, other, BOOL)

    __radd__, __rmul__ = __add__, __mul__


class Emitter:
    """A function in the making.

    An instruction with no side effect is written once, in the outermost loop over data that its
    operands allow. So no pass of LLVM's is needed to remove repeats or to hoist invariants.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.declarations: set[str] = set()
        self.scopes = [Scope(0)]
        self._floor = self.scopes[0]  # Nothing is hoisted out of this.
        self._known: dict[Any, Value] = {}
        self._numbers = itertools.count()
        self._parameters: list[str] = []
        self._allocations: list[str] = []

    def text(self, returns: str = "void") -> str:
        body = "\n".join([*self._allocations, *self.scopes[0].lines])
        head = f"define {returns} @{self.name}({', '.join(self._parameters)}) nounwind"
        return "\n".join([f"{head} {{\n{body}\n}}", *sorted(self.declarations)])

    def line(self, text: str) -> None:
        self.scopes[-1].lines.append(text)

    def _register(self, dtype: np.dtype, width: int, scope: Scope) -> Value:
        return Value(self, f"%v{next(self._numbers)}", dtype, width, scope)

    def parameter(self, dtype: np.dtype, attributes: str = "") -> Value:
        value = self._register(dtype, 1, self.scopes[0])
        self._parameters.append(f"{value.type} {attributes} {value.name}")
        return value

    def on_stack(self, size: int) -> Value:
        pointer = self._register(POINTER, 1, self.scopes[0])
        self._allocations.append(f"{pointer.name} = alloca [{size} x i8], align 16")
        return pointer

    def constant(self, number: Any, dtype: np.dtype, width: int = 1) -> Value:
        number = dtype.type(number)
        name = f"0x{struct.pack('>d', number).hex()}" if dtype.kind == "f" else str(int(number))
        if width > 1:
            lane = f"{type_of(dtype)} {name}"
            name = (
                f"splat ({lane})" if host.llvm_version() > 15 else f"<{', '.join([lane] * width)}>"
            )
        value = Value(self, name, dtype, width, self.scopes[0])
        value.constant = number
        return value

    def literal(self, text: str, dtype: np.dtype, width: int = 1) -> Value:
        return Value(self, text, dtype, width, self.scopes[0])

    def vector(self, numbers: Sequence[int], dtype: np.dtype = INDEX) -> Value:
        entries = ", ".join(f"{type_of(dtype)} {int(number)}" for number in numbers)
        return self.literal(f"<{entries}>", dtype, len(numbers))

    def effect(self, text: str, dtype: np.dtype, width: int = 1) -> Value:
        """An instruction that stays where it is."""
        value = self._register(dtype, width, self.scopes[-1])
        self.line(f"{value.name} = {text}")
        return value

    def pure(
        self, text: str, dtype: np.dtype, width: int, *operands: Value, version: Any = None
    ) -> Value:
        """An instruction that depends only on its operands, and on this `version` of memory."""
        key = text if version is None else (text, version)
        value = self._known.get(key)
        if value is None or value.scope not in self.scopes:
            scope = self._floor
            for operand in operands:
                if operand.scope.depth > scope.depth:
                    scope = operand.scope
            value = self._known[key] = self._register(dtype, width, scope)
            scope.lines.append(f"{value.name} = {text}")
        return value

    def widen(self, value: Value, width: int) -> Value:
        if value.width >= width:
            return value
        if value.constant is not None:
            return self.constant(value.constant, value.dtype, width)
        kind = type_of(value.dtype, width)
        first = self.pure(f"insertelement {kind} poison, {value}, i32 0", value.dtype, width, value)
        text = f"shufflevector {first}, {kind} poison, <{width} x i32> zeroinitializer"
        return self.pure(text, value.dtype, width, first)

    def alike(self, *operands: Any) -> list[Value]:
        """The operands at one width. A Python number takes the dtype of the first that has one."""
        values = [operand for operand in operands if isinstance(operand, Value)]
        dtype, width = values[0].dtype, max(value.width for value in values)
        return [
            self.widen(each, width)
            if isinstance(each, Value)
            else self.constant(each, dtype, width)
            for each in operands
        ]

    def binary(self, instruction: str, a: Any, b: Any, dtype: np.dtype | None = None) -> Value:
        a, b = self.alike(a, b)
        dtype = a.dtype if dtype is None else dtype
        return self.pure(f"{instruction} {a}, {b.name}", dtype, a.width, a, b)

    def equal(self, a: Any, b: Any) -> Value:
        return self.binary("icmp eq", a, b, BOOL)

    def cast(self, instruction: str, value: Value, dtype: np.dtype) -> Value:
        text = f"{instruction} {value} to {type_of(dtype, value.width)}"
        return self.pure(text, dtype, value.width, value)

    def select(self, condition: Value, if_true: Any, if_false: Any) -> Value:
        a, b = self.alike(if_true, if_false)
        if condition.constant is not None or a.name == b.name:
            return a if condition.constant else b
        a, b = self.widen(a, condition.width), self.widen(b, condition.width)
        # A scalar condition would become a branch, which may be hard to predict.
        condition = self.widen(condition, a.width)
        return self.pure(f"select {condition}, {a}, {b}", a.dtype, a.width, condition, a, b)

    def any(self, mask: Value) -> Value:
        if mask.width == 1:
            return mask
        return self.function(f"llvm.vector.reduce.or.{suffix(BOOL, mask.width)}", BOOL, 1, mask)

    def call_text(self, name: str, returns: str, *arguments: Value) -> str:
        self.declarations.add(f"declare {returns} @{name}({', '.join(a.type for a in arguments)})")
        return f"call {returns} @{name}({', '.join(map(str, arguments))})"

    def function(self, name: str, dtype: np.dtype, width: int, *arguments: Value) -> Value:
        """Calls an outside function that has no side effect."""
        text = self.call_text(name, type_of(dtype, width), *arguments)
        return self.pure(text, dtype, width, *arguments)

    def intrinsic(self, name: str, *operands: Any) -> Value:
        """Calls one of LLVM's whose operands and result have one type."""
        first, *rest = self.alike(*operands)
        name = f"llvm.{name}.{suffix(first.dtype, first.width)}"
        return self.function(name, first.dtype, first.width, first, *rest)

    def address(self, base: Value, offset: int | Value, dtype: np.dtype = BYTE) -> Value:
        """The address of an entry of an array, or a vector of them."""
        if offset == 0:
            return base
        index = self.constant(offset, INDEX) if isinstance(offset, int) else offset
        text = f"getelementptr {type_of(dtype)}, {base}, {index}"
        return self.pure(text, POINTER, index.width, base, index)

    def get(self, base: Value, dtype: np.dtype, offset: int | Value = 0) -> Value:
        """Reads a field at an offset in bytes."""
        return self.effect(f"load {type_of(dtype)}, {self.address(base, offset)}", dtype)

    def put(self, base: Value, value: Value, offset: int | Value = 0) -> None:
        self.line(f"store {value}, {self.address(base, offset)}")

    @contextlib.contextmanager
    def _scope(self, hoists: bool = False) -> Iterator[Scope]:
        scope, floor = Scope(len(self.scopes)), self._floor
        self.scopes.append(scope)
        self._floor = floor if hoists else scope
        yield scope
        self.scopes.pop()
        self._floor, scope.is_open = floor, False
        self.scopes[-1].lines += scope.lines

    @contextlib.contextmanager
    def back_in(self, scope: Scope) -> Iterator[None]:
        """Writes in an enclosing scope, just ahead of those that are open within it."""
        scopes, floor = self.scopes, self._floor
        self.scopes, self._floor = scopes[: scope.depth + 1], scope
        yield
        self.scopes, self._floor = scopes, floor

    @contextlib.contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        label = f"b{next(self._numbers)}"
        with self._scope():
            self.line(f"br {condition}, label %{label}, label %{label}.end\n{label}:")
            yield
            self.line(f"br label %{label}.end\n{label}.end:")

    @contextlib.contextmanager
    def repeat(self) -> Iterator[Callable[[Value], None]]:
        """A loop. The function that it gives goes on if its argument holds, and else leaves."""
        label = f"b{next(self._numbers)}"

        def go_on_if(condition: Value) -> None:
            rest = f"b{next(self._numbers)}"
            self.line(f"br {condition}, label %{rest}, label %{label}.end\n{rest}:")

        with self._scope():
            self.line(f"br label %{label}\n{label}:")
            yield go_on_if
            self.line(f"br label %{label}\n{label}.end:")

    def fold(
        self,
        span: tuple[Any, Any, int],
        body: Callable[[Value, list[Value]], Sequence[Value] | None],
        first: Sequence[Value] = (),
        hoists: bool = True,
    ) -> list[Value]:
        """A loop over a `range` that is not empty, which carries values. Returns their last."""
        label = f"b{next(self._numbers)}"
        start, stop = (self.constant(n, INDEX) if isinstance(n, int) else n for n in span[:2])
        with self._scope(hoists) as scope:
            index, *carried = (self._register(v.dtype, v.width, scope) for v in (start, *first))
            last = body(index, carried) or []
            following = index + span[2]
            scope.lines[:0] = [
                f"br label %{label}.start\n{label}.start:\nbr label %{label}\n{label}:",
                *(
                    f"{now.name} = phi {now.type} [{before.name}, %{label}.start], "
                    f"[{after.name}, %{label}.next]"
                    for now, before, after in zip(
                        (index, *carried), (start, *first), (following, *last), strict=True
                    )
                ),
            ]
            more = following < stop
            self.line(f"br label %{label}.next\n{label}.next:")
            self.line(f"br {more}, label %{label}, label %{label}.end\n{label}.end:")
        return [Value(self, v.name, v.dtype, v.width, self.scopes[-1]) for v in last]
