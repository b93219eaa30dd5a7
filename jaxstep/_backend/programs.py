"""Keeps each compiled program for just as long as the caller keeps its functions."""

import dataclasses
import inspect
import weakref
from collections.abc import Callable
from typing import Any

import jax

from jaxstep._backend.fingerprint import fingerprint

# A loop that keeps changing an object compiles each time, and must not keep all that it compiled.
_MOST_VERSIONS = 32


def _owner(function: Any) -> Any:
    """Each access makes a new bound method, so its object stands for it."""
    return function.__self__ if inspect.ismethod(function) else function


def is_held_weakly(function: Any) -> bool:
    """Whether a program can be tied to the life of this function."""
    if not callable(function) or not jax.tree_util.all_leaves([function]):
        return False
    return type(_owner(function)).__weakrefoffset__ != 0


def _identity(function: Any) -> Any:
    return (
        (id(function.__self__), function.__func__) if inspect.ismethod(function) else id(function)
    )


def _reference(function: Any, callback: Callable[[Any], Any]) -> Callable[[], Any]:
    if function is None:
        return lambda: None
    return (weakref.WeakMethod if inspect.ismethod(function) else weakref.ref)(function, callback)


@dataclasses.dataclass
class _Version:
    """A program for one state of the caller's objects."""

    compiled: Any
    traces: list[None]  # It grows with each trace.
    alive: list[Any]  # What its fingerprint knows by identity.


class _Programs:
    """The versions of the program for some functions, by fingerprint, the last used last."""

    def __init__(self, functions: tuple[Any, ...], forget: Callable[[Any], Any]) -> None:
        self.references = [_reference(function, forget) for function in functions]
        self.versions: dict[Any, _Version] = {}

    def new_version(self, body: Callable[..., Any], alive: list[Any]) -> _Version:
        references = self.references
        traces: list[Any] = []

        def solve(static: Any, data: Any) -> Any:
            traces.append(None)
            return body(tuple(reference() for reference in references), static, data)

        return _Version(jax.jit(solve, static_argnums=0), traces, alive)

    def keep(self, key: Any, version: _Version) -> None:
        self.versions[key] = version
        if len(self.versions) > _MOST_VERSIONS:
            self.versions.pop(next(iter(self.versions)), None)


# These are dropped with any of their functions, so that a loop over new lambdas holds no memory.
_programs: dict[tuple[Any, ...], _Programs] = {}


def run_compiled(
    body: Callable[..., Any],
    functions: tuple[Any, ...],
    objects: list[Any],
    static: Any,
    data: Any,
) -> Any:
    """Calls `body(functions, static, data)` in a compiled program.

    The program is compiled afresh if a function or an object has changed.
    """
    identities = tuple(map(_identity, functions))
    if (programs := _programs.get(identities)) is None:
        forget = _programs.pop
        programs = _programs[identities] = _Programs(functions, lambda _: forget(identities, None))
    watched = [thing for thing in (*functions, *objects) if thing is not None]
    key, alive = fingerprint(watched)
    version = programs.versions.pop(key, None) or programs.new_version(body, alive)
    traces = len(version.traces)
    try:
        return version.compiled(static, data)
    finally:
        if len(version.traces) > traces:
            # Tracing may itself have changed them, by a counter or a cache.
            key, version.alive = fingerprint(watched)
        programs.keep(key, version)
