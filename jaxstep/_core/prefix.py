"""Options that are given as a prefix of the variables' pytree: bounds, and what is frozen."""

from collections.abc import Iterator
from typing import Any

import jax


def _children(node: Any) -> dict[str, Any]:
    """By their keys. A leaf is its own child, under an empty key."""
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node)
    return {jax.tree_util.keystr(path): child for path, child in pairs}


def match_prefix(label: str, prefix: Any, tree: Any, kinds: str) -> Iterator[tuple[str, Any, Any]]:
    """For each leaf of `tree`: its label, its entry in `prefix` or `None`, and the leaf.

    An error says that an entry must be one of these `kinds`.
    """
    children, entries = _children(tree), _children(prefix)
    if "" in children:
        yield label, prefix, tree
    elif jax.tree.leaves(tree):
        covers_all = prefix is None or "" in entries
        if not covers_all and entries.keys() != children.keys():
            raise ValueError(
                f"`{label}` must be {kinds}, or have the entries of the variables there: "
                f"{', '.join(children)}. It has {', '.join(entries) or 'none'}. Write None for an "
                "entry that it does not apply to."
            )
        for key, child in children.items():
            yield from match_prefix(
                label + key, prefix if covers_all else entries[key], child, kinds
            )


def check_broadcast(label: str, given: tuple[int, ...], shape: tuple[int, ...]) -> None:
    pairs = zip(reversed(given), reversed(shape), strict=False)
    if len(given) > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(
            f"`{label}` has shape {given}, which does not broadcast to its variable's {shape}."
        )
