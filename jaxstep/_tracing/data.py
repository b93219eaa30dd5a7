"""From the caller's data to arrays that JAX takes, with no change that goes unsaid."""

import math
import warnings
from typing import Any

import jax
import numpy as np

from jaxstep._core.abilities import equations
from jaxstep._core.layout import is_numeric

_USE_64_BITS = 'use 64 bits: `jax.config.update("jax_enable_x64", True)`'
# Data that rounding leaves with fewer levels than this between their ends are ruined. A day of Unix
# times has about 700, and 30 years given to the month have 250,000.
_FEWEST_LEVELS = 2048
# Data that differ by fewer of float64's roundings are one number that was computed in several ways.
_SAME_NUMBER = 1e4 * np.finfo(np.float64).eps
# So many rows nearly always show that data are sound, without a pass over them all.
_SAMPLE = 256


def is_column(leaf: Any) -> bool:
    """Whether it is a pandas or xarray object that holds arrays."""
    return hasattr(leaf, "to_numpy")


def values_of(leaf: Any) -> Any:
    """A column as an array, and a table as a dict of those."""
    if hasattr(leaf, "columns") and is_column(leaf):
        return {name: leaf[name].to_numpy() for name in leaf.columns}
    return leaf.to_numpy() if is_column(leaf) else leaf


def unmasked(name: str, leaf: Any) -> Any:
    if np.ma.is_masked(leaf):
        raise ValueError(
            f"`{name}` is a masked array, and JAX would use the hidden entries. Drop them with "
            "`.compressed()`, or pass `.filled(0)` and the mask as separate arrays."
        )
    return leaf.data if isinstance(leaf, np.ma.MaskedArray) else leaf


def _sample(array: np.ndarray) -> np.ndarray:
    """A few rows along the longest axis, which comes first."""
    rows = np.moveaxis(array, int(np.argmax(array.shape)), 0)
    return rows[:: max(1, len(rows) // _SAMPLE)]


def _merges(array: np.ndarray) -> bool:
    """Whether float32 runs together the numbers along the longest axis."""

    def are_close(rows: np.ndarray) -> tuple[Any, Any]:
        low, high = (end.reduce(rows).astype(float) for end in (np.fmin, np.fmax))
        size = np.maximum(-low, high)
        is_close = high - low < _FEWEST_LEVELS * np.spacing(size.astype("float32"))
        return is_close, is_close & (high - low > _SAME_NUMBER * size)

    if array.dtype.kind not in "fi" or array.size < 3 or not are_close(_sample(array))[0].any():
        return False
    rows = np.moveaxis(array, int(np.argmax(array.shape)), 0)
    return bool(np.any(are_close(rows)[1] & np.any(abs(np.float32(rows) - rows) > 0, axis=0)))


def _underflows(array: np.ndarray) -> bool:
    """Whether even the largest is lost. A tail that fades to 0 beside larger numbers is no loss."""
    tiny = np.finfo(np.float32).tiny
    if not array.size or np.any(abs(_sample(array)) >= tiny):
        return False
    return bool(0 < np.fmax.reduce(abs(array), axis=None) < tiny)


def _converted(name: str, leaf: Any, is_data: bool) -> Any:
    array = np.atleast_1d(leaf := unmasked(name, leaf))
    if array.dtype.kind in "mM":
        raise TypeError(f"`{name}` holds dates or durations. Give them as seconds since a start.")
    dtype = jax.dtypes.canonicalize_dtype(int if array.dtype == object else array.dtype)
    if array.dtype != dtype and dtype.kind in "iu" and array.size:
        for end in array.min(), array.max():
            if not np.iinfo(dtype).min <= end <= np.iinfo(dtype).max:
                fix = "Make it a float" + (f", or {_USE_64_BITS}" if dtype.itemsize < 8 else "")
                raise ValueError(f"`{name}` holds {end}, which does not fit in {dtype}. {fix}.")
    fault = None
    try:
        with np.errstate(over="raise", under="ignore"):
            narrow = array.astype(dtype)
    except FloatingPointError:
        fault = "overflow in float32. Rescale them"
    with np.errstate(all="ignore"):
        narrow = array.astype(dtype) if fault else narrow
        if array.dtype != dtype and dtype.kind in "fc" and _underflows(array):
            fault = "underflow to 0 in float32. Rescale them"
        elif array.dtype != dtype and is_data and not fault and _merges(array):
            fault = "differ only in digits that float32 drops. Subtract their offset in NumPy"
    if fault:
        text = f"`{name}` holds numbers that {fault}, or {_USE_64_BITS}."
        warnings.warn(text, RuntimeWarning, stacklevel=2)
    # A copy is safe from what the caller writes while the solve runs, and from JAX's own cache.
    return narrow.reshape(leaf.shape) if isinstance(leaf, np.ndarray) else leaf


def checked(name: str, tree: Any, is_data: bool = True) -> Any:
    """The pytree with its NumPy arrays in JAX's dtypes. It refuses, or warns of, what that ruins.

    Only where it `is_data` do the differences between its numbers matter.
    """

    def convert(path: Any, leaf: Any) -> Any:
        # A Python integer in a start is a setting, and never reaches JAX.
        if (
            not is_numeric(leaf)
            or isinstance(leaf, jax.Array)
            or (type(leaf) is int and not is_data)
        ):
            return leaf
        return _converted(name + jax.tree_util.keystr(path), leaf, is_data)

    return jax.tree.map_with_path(convert, tree)


def column_as_array(path: Any, leaf: Any) -> Any:
    """For a leaf of `args`."""
    if not is_column(leaf):
        return leaf
    values = checked(f"args{jax.tree_util.keystr(path)}", values_of(leaf))
    return jax.tree.map(lambda each: jax.numpy.asarray(each) if is_numeric(each) else each, values)


def warn_if_a_column_meets_a_row(closed: Any, name: str) -> None:
    """For traced residuals: whether `(n, 1) - (n,)` made `n * n` of them, from no data so many."""
    given = [aval.shape for aval in (*closed.in_avals, *map(jax.typeof, closed.consts))]
    for equation in equations(closed):
        shapes = {atom.aval.shape for atom in equation.invars}
        n = max((length for shape in shapes for length in shape if type(length) is int), default=0)
        if equation.primitive.name not in ("add", "sub") or shapes != {(n, 1), (1, n)} or n < 2:
            continue
        is_output = any(math.prod(aval.shape) == n * n for aval in closed.out_avals)
        if is_output and {(n,), (n, 1)} & {*given} and n * n not in map(math.prod, given):
            warnings.warn(
                f"In `{name}` a column of shape ({n}, 1) met a row of {n} numbers, and made "
                f"{n * n} residuals. Flatten the column with `.ravel()`. If every pair is meant, "
                "say so with `jnp.broadcast_to`.",
                RuntimeWarning,
                stacklevel=2,
            )
            return
