"""The numbers in a pytree by name, and the table in which estimates are printed."""

import math
import re
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._core.layout import is_variable

# The most parameters to print, and the most correlations, of those that are at least this strong.
_MOST_ROWS, _MOST_PAIRS, _STRONG = 20, 3, 0.9


def _tokens(name: Any) -> list[str]:
    if isinstance(name, tuple):
        return [token for part in name for token in _tokens(part)]
    return re.findall(r"[^\[\]'\".,\s]+", str(name))


def names_of(x: Any) -> list[str]:
    """One for each floating number, in the order of a covariance's rows."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(x):
        if is_variable(leaf):
            own = [f"x{jax.tree_util.keystr(path)}{[*i] or ''}" for i in np.ndindex(np.shape(leaf))]
            names += (
                [n + part for part in (".real", ".imag") for n in own]
                if jnp.iscomplexobj(leaf)
                else own
            )
    return names


def indices_of(x: Any, parameter: Any) -> list[int]:
    """Of a flat index, or of all the numbers under a path such as `"peak.width"` or `("w", 2)`.

    A list names several, and so does a tuple that is no path.
    """
    if isinstance(parameter, list):
        return [k for each in parameter for k in indices_of(x, each)]
    names = names_of(x)
    if isinstance(parameter, int | np.integer):
        found = [int(parameter) % len(names)] * bool(-len(names) <= parameter < len(names))
    else:
        # A name as it is printed begins with the `x`.
        is_printed = isinstance(parameter, str) and parameter.startswith("x[")
        is_printed &= any(name.startswith(str(parameter)) for name in names)
        wanted = ["x"] * (not is_printed) + _tokens(parameter)
        found = [k for k, name in enumerate(names) if _tokens(name)[: len(wanted)] == wanted]
    if not found and isinstance(parameter, tuple):
        return indices_of(x, list(parameter))
    if not found:
        shown = ", ".join(names[:_MOST_ROWS]) + ", ..." * (len(names) > _MOST_ROWS)
        raise ValueError(f"{parameter!r} names none of the {len(names)} parameters: {shown}.")
    return found


def correlation_of(covariance: Array | None) -> Array | None:
    """What is held is correlated with nothing else, and what is undetermined has NaN."""
    if covariance is None:
        return None
    errors = jnp.sqrt(jnp.diagonal(covariance, axis1=-2, axis2=-1))
    errors = jnp.where(errors == 0, 1, errors)
    shares = jnp.clip(covariance / errors[..., None] / errors[..., None, :], -1, 1)
    return jnp.where(jnp.eye(errors.shape[-1], dtype=bool), 1, shares)


def entries(name: str, tree: Any, only_unfit: bool = False) -> Iterator[tuple[str, Any]]:
    """The name and the value of each number, or of each that is not finite."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if isinstance(leaf, jax.Array | np.ndarray | np.number | float | complex):
            array = np.asarray(leaf)
            for index in np.argwhere(~np.isfinite(array) | (not only_unfit)).tolist():
                yield f"{name}{jax.tree_util.keystr(path)}{index or ''}", array[tuple(index)].item()


def table(rows: dict[str, str]) -> list[str]:
    shown = list(rows.items())[:_MOST_ROWS]
    width = max(12, *(len(name) for name, _ in shown))
    more = [f"... and {len(rows) - _MOST_ROWS:,} more"] * (len(rows) > _MOST_ROWS)
    return [f"{name:{width}} {text}" for name, text in shown] + more


def estimates(x: Any, errors: Any, covariance: Array | None, at_bound: Any = None) -> list[str]:
    """A line for each number with its error, and then the strongest correlations."""
    values, marks = dict(entries("x", x)), dict(entries("x", at_bound))
    rows = {
        name: f"{values[name]:.7g} (at a bound, and held)"
        if marks.get(name)
        else _with_error(values[name], error)
        for name, error in entries("x", errors)
    }
    if covariance is not None and len(covariance) <= _MOST_ROWS:
        names, matrix = names_of(x), np.nan_to_num(np.triu(correlation_of(covariance), 1))  # type: ignore[arg-type]
        pairs = sorted(
            np.argwhere(np.abs(matrix) >= _STRONG).tolist(), key=lambda ij: -abs(matrix[*ij])
        )
        texts = [f"{matrix[i, j]:.3f} of {names[i]} and {names[j]}" for i, j in pairs[:_MOST_PAIRS]]
        rows |= {"correlation": "; ".join(texts)} if texts else {}
    return table(rows)


def _with_error(value: Any, error: Any) -> str:
    """The error to two digits, and the value to the same place."""
    if isinstance(value, complex):
        real, imaginary = _with_error(value.real, error.real), _with_error(value.imag, error.imag)
        return f"({real}) + ({imaginary})j"
    if error == 0 or not math.isfinite(error + value):
        return f"{value:.7g} +/- {error:.2g}" + " (undetermined)" * (error == math.inf)
    places = math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error))
    return f"{_digits(value, min(places + 2, 15))} +/- {_digits(error, 2)}"


def _digits(number: float, count: int) -> str:
    return f"{number:#.{count}g}".replace(".e", "e").rstrip(".")
