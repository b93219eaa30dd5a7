"""A rule for each operation on single numbers, with XLA's results at every edge."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxstep._native import host, library
from jaxstep._native.emitter import BOOL, Value, suffix
from jaxstep._native.memory import Code

# Each takes the code, the operands, and the primitive's parameters by name.
RULES: dict[str, Callable[..., Value]] = {}
# On whole numbers that are known, these are done at once, so that a fixed index stays fixed.
FOLDED: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
}


def rule(function: Callable[..., Value]) -> Callable[..., Value]:
    RULES[function.__name__.strip("_")] = function
    return function


def _by_kind(a: Value, floating: str, signed: str, unsigned: str | None = None) -> str:
    return {"f": floating, "i": signed}.get(a.dtype.kind, unsigned or signed)


def _instruction(*names: str, dtype: np.dtype | None = None) -> Callable[..., Value]:
    return lambda code, a, b: code.binary(_by_kind(a, *names), a, b, dtype)


def _intrinsic(name: str) -> Callable[..., Value]:
    return lambda code, a: code.intrinsic(name, a)


def _comparison(name: str) -> Callable[..., Value]:
    return _instruction(f"fcmp o{name}", f"icmp s{name}", f"icmp u{name}", dtype=BOOL)


def _extreme(name: str, comparison: str, on_bits: str) -> Callable[..., Value]:
    """It passes a NaN on, and takes -0 to be below 0."""

    def extreme(code: Code, a: Value, b: Any) -> Value:
        if a.dtype.kind != "f" or host.llvm_version() > 15:
            return code.intrinsic(_by_kind(a, f"{name}imum", f"s{name}", f"u{name}"), a, b)
        a, b = code.alike(a, b)
        i, j = (code.cast("bitcast", each, np.dtype(f"i{a.dtype.itemsize}")) for each in (a, b))
        of_equals = code.cast("bitcast", code.binary(on_bits, i, j), a.dtype)
        wins = code.binary(f"fcmp o{comparison}", a, b, BOOL)
        chosen = code.select(code.binary("or", wins, unequal(code, a, a)), a, b)
        return code.select(equal(code, a, b), of_equals, chosen)

    return extreme


add, sub = _instruction("fadd", "add"), _instruction("fsub", "sub")
maximum, minimum = _extreme("max", "gt", "and"), _extreme("min", "lt", "or")
less = _comparison("lt")
equal = _instruction("fcmp oeq", "icmp eq", dtype=BOOL)
unequal = _instruction("fcmp une", "icmp ne", dtype=BOOL)
RULES |= {"add": add, "add_any": add, "sub": sub, "max": maximum, "min": minimum}
RULES |= {"eq": equal, "ne": unequal}
RULES |= {name: _comparison(name) for name in ("lt", "le", "gt", "ge")}
RULES |= {name: _instruction(name, name) for name in ("and", "or", "xor")}
RULES |= {name: _intrinsic(name) for name in ("sqrt", "floor", "ceil")}


@rule
def mul(code: Code, a: Value, b: Value, out_dtype: Any = None) -> Value:
    if out_dtype is not None:
        a, b = (convert_element_type(code, factor, out_dtype) for factor in (a, b))
    if a.constant == 1 or b.constant == 1:
        return b if a.constant == 1 else a
    return code.binary(_by_kind(a, "fmul", "mul"), a, b)


def _divide(code: Code, name: str, a: Value, b: Value, by_zero: Any) -> Value:
    """Division of whole numbers, which the processor traps on at 0 and on overflow."""
    zero = traps = code.equal(b, 0)
    if a.dtype.kind == "i":
        traps = code.binary("or", zero, code.equal(a, np.iinfo(a.dtype).min) & code.equal(b, -1))
    result = code.binary(_by_kind(a, "", f"s{name}", f"u{name}"), a, code.select(traps, 1, b))
    return code.select(zero, by_zero, result)


@rule
def div(code: Code, a: Value, b: Value) -> Value:
    if a.dtype.kind == "f":
        return code.binary("fdiv", a, b)
    return _divide(code, "div", a, b, ~a.dtype.type(0))


@rule
def rem(code: Code, a: Value, b: Value) -> Value:
    return code.binary("frem", a, b) if a.dtype.kind == "f" else _divide(code, "rem", a, b, a)


@rule
def neg(code: Code, a: Value) -> Value:
    if a.dtype.kind == "f":
        return code.pure(f"fneg {a}", a.dtype, a.width, a)
    return code.binary("sub", 0, a)


@rule
def abs_(code: Code, a: Value) -> Value:
    return code.intrinsic("fabs", a) if a.dtype.kind == "f" else maximum(code, a, neg(code, a))


@rule
def sign(code: Code, a: Value) -> Value:
    if a.dtype.kind == "f":
        return code.select(code.binary("fcmp one", a, 0, BOOL), code.intrinsic("copysign", 1, a), a)
    return minimum(code, maximum(code, a, -1) if a.dtype.kind == "i" else a, 1)


@rule
def not_(code: Code, a: Value) -> Value:
    return code.binary("xor", a, ~a.dtype.type(0))


@rule
def is_finite(code: Code, a: Value) -> Value:
    return less(code, abs_(code, a), np.inf)


@rule
def round_(code: Code, a: Value, rounding_method: int) -> Value:
    return code.intrinsic("roundeven" if rounding_method else "round", a)


@rule
def clamp(code: Code, low: Value, a: Value, high: Value) -> Value:
    return minimum(code, maximum(code, a, low), high)


@rule
def square(code: Code, a: Value) -> Value:
    return mul(code, a, a)


@rule
def rsqrt(code: Code, a: Value) -> Value:
    return code.binary("fdiv", 1, code.intrinsic("sqrt", a))


@rule
def integer_pow(code: Code, a: Value, y: int) -> Value:
    if y < 0:
        return div(code, code.constant(1, a.dtype), integer_pow(code, a, -y))
    if y == 0:
        return code.constant(1, a.dtype)
    even = integer_pow(code, mul(code, a, a), y // 2) if y > 1 else code.constant(1, a.dtype)
    return mul(code, even, a) if y % 2 else even


@rule
def select_n(code: Code, which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return code.select(which, cases[-1], cases[0])
    result = cases[-1]
    for number in reversed(range(len(cases) - 1)):
        result = code.select(less(code, which, number + 1), cases[number], result)
    return result


def _shift(instruction: str) -> Callable[..., Value]:
    def shift(code: Code, a: Value, by: Value) -> Value:
        most = 8 * a.dtype.itemsize - 1
        shifted = code.binary(instruction, a, code.intrinsic("umin", by, most))
        fits = code.binary("icmp ule", by, most, BOOL)
        return shifted if instruction == "ashr" else code.select(fits, shifted, 0)

    return shift


RULES["shift_left"], RULES["shift_right_logical"] = _shift("shl"), _shift("lshr")
RULES["shift_right_arithmetic"] = _shift("ashr")


@rule
def convert_element_type(code: Code, a: Value, new_dtype: np.dtype) -> Value:
    old, new = a.dtype, np.dtype(new_dtype)
    if old == new:
        return a
    if a.constant is not None and old.kind != "f":
        return code.constant(a.constant.astype(new), new)
    if new == BOOL:
        return unequal(code, a, 0)
    if old.kind == "f" and new.kind == "f":
        return code.cast("fpext" if new.itemsize > old.itemsize else "fptrunc", a, new)
    if old.kind == "f":
        name = f"llvm.fpto{'s' if new.kind == 'i' else 'u'}i.sat"
        types = f"{suffix(new, a.width)}.{suffix(old, a.width)}"
        return code.function(f"{name}.{types}", new, a.width, a)
    if new.kind == "f":
        return code.cast(_by_kind(a, "", "sitofp", "uitofp"), a, new)
    if new.itemsize > old.itemsize or old == BOOL:
        return code.cast(_by_kind(a, "", "sext", "zext"), a, new)
    return code.cast("trunc" if new.itemsize < old.itemsize else "bitcast", a, new)


@rule
def bitcast_convert_type(code: Code, a: Value, new_dtype: np.dtype) -> Value:
    return code.cast("bitcast", a, np.dtype(new_dtype))


def _tame(code: Code, a: Value) -> Value:
    """The library is slow at infinities and the like, which a lane with no work may hold."""
    return a if code.mask is None or a.width == 1 else code.select(code.mask, a, 0.5)


def _elementary(name: str, code: Code, *operands: Value) -> Value:
    return library.elementary(code, name, *(_tame(code, operand) for operand in operands))


def _special(name: str, code: Code, *operands: Value) -> Value:
    return library.special(code, name, *(_tame(code, operand) for operand in operands))


RULES |= {name: functools.partial(_elementary, name) for name in library.ELEMENTARY}
RULES |= {name: functools.partial(_special, name) for name in library.SPECIAL}
CALLS = frozenset([*library.ELEMENTARY, *library.SPECIAL, "logistic"])


@rule
def exp(code: Code, a: Value) -> Value:
    # The tails of a Gaussian underflow, which would take the library's slow path only to give 0.
    vanishes = less(code, a, math.log(np.finfo(a.dtype).tiny))
    return code.select(vanishes, 0, _elementary("exp", code, code.select(vanishes, 0, a)))


@rule
def igamma(code: Code, a: Value, x: Value) -> Value:
    # Below 1, JAX sums a series that divides by `a`.
    divides_by_zero = equal(code, a, 0) & less(code, x, 1)
    return code.select(divides_by_zero, np.nan, _special("igamma", code, a, x))


@rule
def logistic(code: Code, a: Value) -> Value:
    return code.binary("fdiv", 1, add(code, exp(code, neg(code, a)), 1))


@rule
def pow_(code: Code, a: Value, y: Value) -> Value:
    if y.constant in (0, 1, 2, -1):
        return integer_pow(code, a, int(y.constant))
    return _elementary("pow", code, a, convert_element_type(code, y, a.dtype))
