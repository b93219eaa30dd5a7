"""Loops that also work inside the caller's `shard_map`.

There a value's type says along which mesh axes it differs between devices, and a carry must keep
its type. One that starts as a constant does not, so these loops cast it first. Anywhere else they
are those of `jax.lax`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

Carry = TypeVar("Carry")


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


def while_loop(
    condition: Callable[[Carry], Any], body: Callable[[Carry], Carry], first: Carry
) -> Carry:
    """`jax.lax.while_loop`, with a carry that varies wherever the loop makes it vary."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return jax.lax.while_loop(condition, body, first)

    def like(carry: Any, model: Any) -> Any:
        return jax.tree.map(lambda leaf, other: vary(leaf, varying_axes(other)), carry, model)

    def after_one(carry: Carry) -> Carry:
        return vary(body(carry), varying_axes(condition(carry)))

    # Axes are only ever added, so this ends.
    while True:
        before, first = first, like(first, jax.eval_shape(after_one, first))
        if jax.tree.all(jax.tree.map(lambda a, b: a is b, before, first)):
            return jax.lax.while_loop(condition, lambda carry: like(body(carry), carry), first)


def fori_loop(low: int, high: int, body: Callable[[Any, Carry], Carry], first: Carry) -> Carry:
    """`jax.lax.fori_loop`, likewise."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return jax.lax.fori_loop(low, high, body, first)
    return while_loop(lambda at: at[0] < high, lambda at: (at[0] + 1, body(*at)), (low, first))[1]
