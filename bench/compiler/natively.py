"""Runs a function through the native compiler and through XLA, and says where they differ."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from jaxstep._native import call, host
from jaxstep._native.machine import Machine, Program
from jaxstep._native.obstacle import Obstacle

_NARROWER = [host.Target("x86-64", "", 16, "b"), host.Target("x86-64-v3", "", 32, "d")]


def targets() -> list[host.Target]:
    """This processor, and one for each narrower vector that it can run."""
    own = host.target()
    return [own, *(each for each in _NARROWER if each.register_bytes < own.register_bytes)]


@contextlib.contextmanager
def compiling_for(target: host.Target) -> Iterator[None]:
    with mock.patch.object(host, "target", lambda: target):
        yield


def _machine(function: Callable[..., Any]) -> Machine:
    return Machine(lambda _: (jnp.int32(0), None), [], lambda inputs, _: function(*inputs))


def natively(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, which raises an error if it cannot be compiled."""
    work = call.Work("function", _machine(function), lambda inputs: function(*inputs), insists=True)
    return lambda *inputs: call.run(work, inputs, None)


def reason_to_decline(function: Callable[..., Any], *inputs: Any) -> str | None:
    """A rule's own refusal. Any other failure is the compiler's fault, and is raised."""
    try:
        Program(_machine(function), inputs)
    except Obstacle as obstacle:
        if obstacle.__cause__ is not None:
            raise
        return str(obstacle)
    return None


def alone_and_in_lanes(function: Callable[..., Any], shared: Sequence[bool]) -> Callable[..., Any]:
    """From batches to two sets of rows. Each batch that is `shared` gives only its first row."""
    native = jax.jit(natively(function))

    @jax.jit
    def both(row: list[Any], arguments: list[Any]) -> Any:
        return native(*row), jax.vmap(native, [None if flag else 0 for flag in shared])(*arguments)

    def run(*batches: Any) -> Any:
        pairs = list(zip(batches, shared, strict=True))
        arguments = [batch[0] if flag else batch for batch, flag in pairs]
        rows = ([batch[0 if flag else k] for batch, flag in pairs] for k in range(len(batches[0])))
        alone, in_lanes = zip(*(both(row, arguments) for row in rows), strict=True)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *alone), jax.device_get(in_lanes[0])

    return run


def differing(found: Any, expected: Any, tolerance: float, floor: float) -> np.ndarray:
    """Which elements are further apart than this share of their size, or of the `floor`."""
    found, expected = np.asarray(found), np.asarray(expected)
    if (found.shape, found.dtype) != (expected.shape, expected.dtype):
        raise TypeError(f"{jax.typeof(found)} stands in place of {jax.typeof(expected)}.")
    if found.dtype.kind != "f":
        return found != expected
    with np.errstate(all="ignore"):
        return ~np.isclose(found, expected, tolerance, tolerance * floor, equal_nan=True)
