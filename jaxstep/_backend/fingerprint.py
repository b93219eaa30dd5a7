"""Notices when the caller's Python objects have changed since a program was compiled from them.

An object that the caller passes in is read in full. The surroundings of a function, its closure and
the globals that it names, are read only for data: an integer or a list there is usually a counter
or a log, and would force a compilation on every call.
"""

import collections
import functools
import logging
import os
import sys
import sysconfig
import types
import weakref
import zlib
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

_ATOMS = frozenset([type(None), bool, str, bytes])
# A function may use only a corner of a huge global array, so this many entries stand for it.
_SAMPLE = 1024
_INSTALLED = (
    *(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")),
    os.path.dirname(os.path.dirname(jax.__file__)) + os.sep,
    "<frozen ",
)


@functools.lru_cache(maxsize=4096)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    inner = (_global_names(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return tuple(sorted(set(code.co_names).union(*inner)))


def _surroundings(function: types.FunctionType) -> list[Any]:
    found = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    for cell in function.__closure__ or ():
        try:  # noqa: SIM105
            found.append(cell.cell_contents)
        except ValueError:  # It has no value yet.
            pass
    if not function.__code__.co_filename.startswith(_INSTALLED):
        found += map(function.__globals__.get, _global_names(function.__code__))
    return found


def _is_installed(kind: type) -> bool:
    path = getattr(sys.modules.get(kind.__module__), "__file__", None)
    return kind.__module__ != "__main__" and (path is None or path.startswith(_INSTALLED))


def _contents(array: np.ndarray, whole: bool) -> Any:
    entries = array if whole or array.size <= _SAMPLE else array.flat[:: array.size // _SAMPLE]
    return array.shape, array.dtype, zlib.crc32(entries.tobytes())


def _attributes(thing: Any) -> list[Any]:
    slots = (
        getattr(thing, name, None)
        for kind in type(thing).__mro__
        if "__slots__" in vars(kind)
        for name, member in vars(kind).items()
        if isinstance(member, types.MemberDescriptorType)
    )
    return [getattr(thing, "__dict__", None), *slots, type(thing)]


def _parts(thing: Any, whole: bool) -> Iterable[Any]:
    """What an object holds that can change without its identity changing."""
    if isinstance(thing, types.ModuleType | jax.Array | logging.Logger):
        return ()
    if isinstance(thing, functools.partial):
        return thing.func, thing.args, thing.keywords
    if isinstance(thing, type):
        if _is_installed(thing):
            return ()
        members = [member for name, member in vars(thing).items() if name[:2] != "__"]
        return *members, vars(thing).get("__call__"), *thing.__bases__
    if hasattr(type(thing), "to_numpy"):  # A table, or a column of one.
        return (thing.to_numpy(),) if whole else ()
    if type(thing).__module__.partition(".")[0] in ("jax", "jaxlib"):
        return ()
    if whole or isinstance(thing, types.SimpleNamespace) or not _is_installed(type(thing)):
        return _attributes(thing)
    return ()


def fingerprint(roots: Iterable[Any]) -> tuple[tuple[Any, ...], list[Any]]:
    """A key that changes with the objects, and what must be kept alive for it to stay unique.

    Both refer to objects weakly, so a program stored with them still dies with its function.
    """
    marks: list[Any] = []
    alive: list[Any] = []
    seen: dict[tuple[int, bool], Any] = {}
    pending = [(root, True) for root in roots]

    def identify(thing: Any) -> None:
        # An object has one plain weak reference, whose address is not reused while it is kept.
        alive.append(weakref.ref(thing) if type(thing).__weakrefoffset__ else thing)
        marks.append(id(alive[-1]))

    while pending:
        thing, whole = pending.pop()
        kind = type(thing)
        parts: Iterable[Any] = ()
        if kind in _ATOMS:
            marks.append(thing)
        elif kind is int:
            marks.append((thing,) if whole else int)
        elif isinstance(thing, float | complex | np.generic):
            marks.append((kind, repr(thing)))  # A NaN must equal itself.
        elif (visit := (id(thing), whole)) in seen:
            marks.append((..., seen[visit][0]))
        elif kind is types.FunctionType:
            marks.append(thing.__code__)
            parts, whole = _surroundings(thing), False
        elif kind is types.MethodType:
            parts = thing.__func__, thing.__self__
        elif isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
            marks.append(_contents(thing, whole))
            if not whole and thing.size > _SAMPLE:
                identify(thing)
        elif isinstance(thing, np.ndarray):
            parts = thing.ravel().tolist()
        elif isinstance(thing, dict):
            parts = (*thing, *thing.values())
        elif isinstance(thing, tuple | list | set | frozenset | collections.deque):
            parts = thing if whole or isinstance(thing, tuple) else ()
        else:
            identify(thing)
            parts = _parts(thing, whole)
        if parts:
            seen[visit] = len(seen), thing
            pending += [(part, whole) for part in parts]
            marks.append(len(pending))
    return tuple(marks), alive
