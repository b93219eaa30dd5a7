"""Stand-ins for pandas and xarray objects, for a function that mixes them with its variables.

Such an object cannot hold a traced array. These are NumPy's arrays to JAX, and the originals to
everything else, so `.std()`, labels and missing values mean what they did.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstep._core.layout import is_numeric
from jaxstep._tracing.data import is_column

# pandas skips missing values in these, or has another divisor.
_STATISTICS = frozenset(["cumprod", "cumsum", "max", "mean", "min", "prod", "std", "sum", "var"])


def _from(original: Any, name: str) -> Any:
    found = getattr(original, name)
    return (lambda *a, **k: stand_in(found(*a, **k))) if callable(found) else stand_in(found)


class _Column(np.ndarray):
    _original: Any = None  # Arithmetic makes a new column, which has only the class of this.
    _kind: Any = None

    def __array_finalize__(self, source: Any) -> None:
        self._kind = getattr(source, "_kind", None)

    def _as_given(self) -> Any:
        return self._kind(np.asarray(self)) if self._original is None else self._original

    def __getattribute__(self, name: str) -> Any:
        is_theirs = name in _STATISTICS or not (name[0] == "_" or hasattr(np.ndarray, name))
        if is_theirs and name not in ("aval", "weak_type"):
            return _from(self._as_given(), name)
        return super().__getattribute__(name)

    def __getitem__(self, key: Any) -> Any:
        by_position = self._original is None or isinstance(key, tuple)
        return super().__getitem__(key) if by_position else stand_in(self._original[key])

    def __iter__(self) -> Any:
        return iter(np.asarray(self))


class _Table:
    def __init__(self, original: Any) -> None:
        self._original = original

    def __getattr__(self, name: str) -> Any:
        return _from(self._original, name)

    def __getitem__(self, key: Any) -> Any:
        return stand_in(self._original[key])

    def __len__(self) -> int:
        return len(self._original)

    def __iter__(self) -> Any:
        return iter(self._original)


def stand_in(item: Any) -> Any:
    if hasattr(item, "columns") or hasattr(item, "data_vars"):
        return _Table(item)
    if not is_column(item):
        return item
    column = np.array(item.to_numpy()).view(_Column)
    column._original, column._kind = item, type(item)
    return column


def as_jax_array(item: Any) -> Any:
    """For a function that indexes its data by a traced array, or updates them with `at`."""
    return jnp.asarray(item) if is_numeric(item) and np.ndim(item) else stand_in(item)


def each_within(convert: Callable[[Any], Any], item: Any) -> Any:
    """Unlike `jax.tree.map`, this keeps the order of a dict."""
    if type(item) is dict:
        return {key: each_within(convert, part) for key, part in item.items()}
    if type(item) in (list, tuple):
        return type(item)(each_within(convert, part) for part in item)
    return jax.tree.map(convert, item)
