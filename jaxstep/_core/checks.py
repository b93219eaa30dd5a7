"""Checks of the caller's arguments, with errors that name the argument and the fix."""

import difflib
import math
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

# The most that one solve's curvature memory or history may take.
MEMORY_LIMIT = 8 * 2**30


def _concrete(name: str, value: Any) -> np.ndarray | None:
    """The value as an array, or `None` if it is traced and so cannot be checked."""
    if isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, bool) or not isinstance(
        value, int | float | np.number | np.ndarray | jax.Array
    ):
        raise TypeError(f"`{name}` must be a number, not {value!r}.")
    return np.asarray(value, float)


def check_range(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, ends: str = "()"
) -> None:
    """Requires a number within an interval, whose `ends` are written as in mathematics."""
    if (number := _concrete(name, value)) is None:
        return
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not np.all(above & below):
        raise ValueError(f"`{name}` must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value}.")


def check_less(small_name: str, small: Any, large_name: str, large: Any) -> None:
    """Requires one constant to be below another."""
    first, second = _concrete(small_name, small), _concrete(large_name, large)
    if first is not None and second is not None and not np.all(first < second):
        raise ValueError(f"`{small_name}` ({small}) must be less than `{large_name}` ({large}).")


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Requires a Python integer, for something that sets an array's size."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"`{name}` must be a Python int, fixed when tracing, not {value!r}.")
    if value < least:
        raise ValueError(f"`{name}` must be at least {least}, not {value}.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Requires one of some names, and suggests the nearest."""
    if isinstance(value, str) and value in choices:
        return
    nearest = difflib.get_close_matches(str(value).lower(), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"Unknown `{name}` {value!r}.{hint} Choose from: {', '.join(choices)}.")


def check_kind(name: str, value: Any, kind: type, example: str) -> None:
    """Requires a rule of the right kind."""
    if not isinstance(value, kind):
        hint = " Did you forget to call it?" if callable(value) else ""
        raise TypeError(
            f"`{name}` must be a {kind.__name__}, such as `{example}`, not {value!r}.{hint}"
        )


def count_bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def check_memory(what: str, size: int, advice: str) -> None:
    """Refuses an allocation of `size` bytes that is over the limit."""
    if size > MEMORY_LIMIT:
        raise ValueError(
            f"{what} would take {size / 2**30:,.0f} GiB of memory, and the limit is "
            f"{MEMORY_LIMIT // 2**30} GiB. {advice}"
        )
