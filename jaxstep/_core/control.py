"""Loops and branches that work in Python on concrete values, and inside the caller's `shard_map`.

Outside `jit`, `jax.lax` would compile each new closure, so a concrete condition is run in Python.

Inside `shard_map` a value's type says along which mesh axes it differs between devices. A carry
must keep its type and two branches must agree on theirs, so these cast whatever falls short.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

Carry = TypeVar("Carry")


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def any_traced(tree: Any) -> bool:
    return any(map(is_traced, jax.tree.leaves(tree)))


def varying_axes(tree: Any) -> frozenset[Any]:
    """The manual mesh axes along which any leaf differs between devices."""
    types = map(jax.typeof, jax.tree.leaves(tree))
    return frozenset().union(*(kind.manual_axis_type.varying for kind in types))


def vary(tree: Any, axes: frozenset[Any]) -> Any:
    """Marks every leaf as differing along `axes`."""

    def cast(leaf: Any) -> Any:
        missing = axes - varying_axes(leaf)
        return jax.lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def _vary_like(tree: Any, model: Any) -> Any:
    return jax.tree.map(lambda leaf, other: vary(leaf, varying_axes(other)), tree, model)


def _has_manual_axes() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def cond(predicate: Any, if_true: Callable[[], Carry], if_false: Callable[[], Carry]) -> Carry:
    """`jax.lax.cond`."""
    if not is_traced(predicate):
        return if_true() if predicate else if_false()
    if not _has_manual_axes():
        return jax.lax.cond(predicate, if_true, if_false)
    axes = varying_axes(predicate)
    true, false = jax.eval_shape(if_true), jax.eval_shape(if_false)
    return jax.lax.cond(
        predicate,
        lambda: vary(_vary_like(if_true(), false), axes),
        lambda: vary(_vary_like(if_false(), true), axes),
    )


def while_loop(
    condition: Callable[[Carry], Any], body: Callable[[Carry], Carry], first: Carry
) -> Carry:
    """`jax.lax.while_loop`."""
    while not is_traced(goes_on := condition(first)):
        if not goes_on:
            return first
        first = body(first)
    if not _has_manual_axes():
        return jax.lax.while_loop(condition, body, first)

    def after_one(carry: Carry) -> Carry:
        return vary(body(carry), varying_axes(condition(carry)))

    # Axes are only ever added, so this ends.
    while True:
        before, first = first, _vary_like(first, jax.eval_shape(after_one, first))
        if jax.tree.all(jax.tree.map(lambda a, b: a is b, before, first)):
            return jax.lax.while_loop(condition, lambda at: _vary_like(body(at), at), first)


def fori_loop(low: int, high: Any, body: Callable[[Any, Carry], Carry], first: Carry) -> Carry:
    """`jax.lax.fori_loop`. With a static count it has a reverse derivative."""

    def advance(at: tuple[Any, Carry]) -> tuple[Any, Carry]:
        return at[0] + 1, body(*at)

    start = jax.numpy.int32(low), first
    if isinstance(high, int) and is_traced(start[0] < high) and not _has_manual_axes():
        return jax.lax.scan(lambda at, _: (advance(at), None), start, length=high - low)[0][1]
    return while_loop(lambda at: at[0] < high, advance, start)[1]
