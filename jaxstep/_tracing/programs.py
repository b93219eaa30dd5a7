"""Finds a compiled program by the structure of the caller's traced functions.

Their arrays are always arguments of the program. A single number is compiled in, since that allows
faster code, until a call comes with another in its place.
"""

import collections
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import take_current_trace

from jaxstep._core.control import any_traced, is_traced
from jaxstep._core.status import Status
from jaxstep._tracing.lifting import evaluate
from jaxstep._tracing.signature import DISTINCT, signature

# Each holds a few megabytes, and any callback or custom derivative that it was made with.
MOST_STRUCTURES, _MOST_VERSIONS = 64, 8

_lock = threading.Lock()


class Trace(NamedTuple):
    """One of the caller's functions, as it is now."""

    closed: Any
    outputs: Any

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Trace":
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return cls(closed, jax.tree.structure(shapes))

    def __call__(self, numbers: Any, *arguments: Any) -> Any:
        return self.outputs.unflatten(evaluate(self.closed, numbers, *jax.tree.leaves(arguments)))


@dataclasses.dataclass
class _Version:
    marks: list[bytes | None]  # Each number that is compiled in, and `None` for each argument.
    whole: Any
    shortcut: Any  # `None` once it has not been enough.

    def serves(self, marks: list[bytes | None]) -> bool:
        return all(ours in (None, theirs) for ours, theirs in zip(self.marks, marks, strict=True))


class _Unkeyed:
    """A static argument that is no part of `jit`'s key."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Unkeyed)


@functools.lru_cache(MOST_STRUCTURES)
def _versions(key: Hashable) -> collections.deque[_Version]:
    return collections.deque(maxlen=_MOST_VERSIONS)


def _program() -> Any:
    def solve(call: _Unkeyed, numbers: list[Any], data: Any) -> Any:
        return call.content(numbers, data)

    return jax.jit(solve, static_argnums=0)


def _version(key: Hashable, marks: list[bytes | None]) -> _Version:
    """The oldest that serves, so that the same call always runs the same code."""
    with _lock:
        versions = _versions(key)
        if (found := next((each for each in versions if each.serves(marks)), None)) is None:
            pairs = zip(marks, versions[-1].marks if versions else marks, strict=True)
            kept = [new if new == old else None for new, old in pairs]
            versions.append(found := _Version(kept, _program(), _program()))
        return found


def _highest_derivative() -> int:
    """A solve takes the Hessian, and each transformation round it may take one more."""
    with take_current_trace() as trace:
        order = 2
        while (trace := getattr(trace, "parent_trace", None)) is not None:
            order += 1
    return order


def run_compiled(
    body: Callable[..., Any],
    static: Hashable,
    traces: dict[str, Trace],
    data: Any,
    shortcut: Hashable | None,
) -> Any:
    """Calls `body(static, traces, numbers, data)` compiled. A trace takes its `numbers` first.

    A `shortcut` is another `static`, which compiles sooner and gives the same result, or else one
    that is `RUNNING`. Only a call that no transformation traces can look at that, and try it.
    """
    # Under `jit` the caller's own program is what is kept, so nothing is given up for reuse.
    staged = is_traced(jax.lax.stop_gradient(0.0))
    order = DISTINCT if staged else _highest_derivative()
    found = {name: signature(trace.closed, order) for name, trace in traces.items()}
    numbers, places = jax.tree.flatten({name: each.numbers for name, each in found.items()})
    marks = [number.tobytes() if isinstance(number, np.generic) else None for number in numbers]
    structure = tuple((name, found[name].structure, t.outputs) for name, t in traces.items())
    version = _version((body, static, structure, staged and tuple(marks)), marks)

    def run(program: Any, static: Hashable) -> Any:
        def call(arguments: list[Any], data: Any) -> Any:
            return body(static, traces, jax.tree.unflatten(places, arguments), data)

        # While JAX's conversion of a NumPy array is alive, JAX uses it again, whatever has since
        # been written to the array. So the program gets a copy, and its cache keeps nothing of
        # this trace.
        copies = (np.array(n) if isinstance(n, np.ndarray) else n for n in numbers)
        pairs = zip(copies, version.marks, strict=True)
        unkeyed = _Unkeyed(call)
        try:
            return program(unkeyed, [n if mark is None else None for n, mark in pairs], data)
        finally:
            unkeyed.content = None

    if shortcut and (program := version.shortcut) and not (staged or any_traced((numbers, data))):
        if int((result := run(program, shortcut)).status) != Status.RUNNING:
            return result
        version.shortcut = None
    return run(version.whole, static)
