"""Elementary and special functions, from the system's maths library and from SciPy."""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxstep._native import host
from jaxstep._native.emitter import INT, Emitter, Value

ELEMENTARY = """
    acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp exp2 expm1 log log1p log2 pow
    sin sinh tan tanh
    """.split()  # noqa: SIM905
# From JAX's name to that of the version for doubles in `scipy.special.cython_special`.
SPECIAL = {
    "bessel_i0e": "i0e",
    "bessel_i1e": "i1e",
    "erf_inv": "__pyx_fuse_0erfinv",
    "igamma": "gammainc",
    "igammac": "gammaincc",
    "regularized_incomplete_beta": "__pyx_fuse_0betainc",
}
_DOUBLE = np.dtype("float64")

# The address of each function that generated code has named and that the process may not export.
symbols: dict[str, int] = {}


@functools.cache
def _has_vector_version(name: str) -> bool:
    """glibc has had the commonest since 2.22, and the rest since 2.35."""
    function = getattr(ctypes.CDLL("libmvec.so.1"), name, None)
    if function is not None:
        symbols[name] = ctypes.cast(function, ctypes.c_void_p).value or 0
    return function is not None


def _lane_by_lane(code: Emitter, function: Callable[..., Value], *operands: Value) -> Value:
    dtype, width = operands[0].dtype, operands[0].width
    if width == 1:
        return function(*operands)
    result = code.literal("poison", dtype, width)
    for lane in range(width):
        parts = (code.pure(f"extractelement {v}, i32 {lane}", dtype, 1, v) for v in operands)
        part = function(*parts)
        text = f"insertelement {result}, {part}, i32 {lane}"
        result = code.pure(text, dtype, width, result, part)
    return result


def _shuffle(code: Emitter, a: Value, b: Value, lanes: range) -> Value:
    text = f"shufflevector {a}, {b}, {code.vector(lanes, INT)}"
    return code.pure(text, a.dtype, len(lanes), a, b)


def elementary(code: Emitter, name: str, *operands: Any) -> Value:
    first, *rest = values = code.alike(*operands)
    dtype, width, target = first.dtype, first.width, host.target()
    scalar = name + "f" * (dtype.itemsize == 4)
    if width * dtype.itemsize > target.register_bytes:
        halves = range(width // 2), range(width // 2, width)
        low, high = (
            elementary(code, name, *(_shuffle(code, v, v, half) for v in values)) for half in halves
        )
        return _shuffle(code, low, high, range(width))
    full = target.register_bytes // dtype.itemsize
    if 1 < width < full:
        doubled = (_shuffle(code, v, v, range(2 * width)) for v in values)
        result = elementary(code, name, *doubled)
        return _shuffle(code, result, result, range(width))
    vector = f"_ZGV{target.abi_letter}N{width}{'v' * len(values)}_{scalar}"
    if width > 1 and _has_vector_version(vector):
        return code.function(vector, dtype, width, *values)
    return _lane_by_lane(code, functools.partial(code.function, scalar, dtype, 1), first, *rest)


@functools.cache
def _from_scipy(name: str) -> str:
    from scipy.special import cython_special

    capsule, api = cython_special.__pyx_capi__[name], ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    symbols[f"scipy.{name}"] = signature(("PyCapsule_GetPointer", api))(capsule, name_of(capsule))
    return f"scipy.{name}"


def special(code: Emitter, name: str, *operands: Value) -> Value:
    dtype = operands[0].dtype

    def scalar(*parts: Value) -> Value:
        wide = parts if dtype == _DOUBLE else [code.cast("fpext", p, _DOUBLE) for p in parts]
        # Cython adds a last argument, which says whether to skip a subclass's override.
        result = code.function(_from_scipy(SPECIAL[name]), _DOUBLE, 1, *wide, code.constant(0, INT))
        return result if dtype == _DOUBLE else code.cast("fptrunc", result, dtype)

    return _lane_by_lane(code, scalar, *code.alike(*operands))
