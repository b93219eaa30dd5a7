"""From the objects in a SciPy script to what JAX can trace."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstep._core.layout import partition

# How a function fails that hands a traced array to NumPy, or branches on it.
_NOT_TRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


def holds_tracer(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_floats(data: Any) -> Any:
    """An array from a list, an array or a pandas column. It is NumPy's unless it was JAX's."""
    is_jax = isinstance(data, jax.Array) or holds_tracer(data)
    array = jnp.asarray(data) if is_jax else np.asarray(data)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def without_pandas(item: Any) -> Any:
    """A column as an array, and a table as a dict of those."""
    if not hasattr(item, "to_numpy"):
        return item
    if hasattr(item, "columns"):
        return {name: item[name].to_numpy() for name in item.columns}
    return item.to_numpy()


def refuse(given: Mapping[str, Any], advice: Mapping[str, str], otherwise: str = "") -> None:
    """Raises for the first option that asks for anything."""
    for name, value in given.items():
        if value is not None and value is not False:
            raise ValueError(f"`{name}` is not supported. {advice.get(name, otherwise)}".strip())


def _trace(function: Callable[..., Any], x: Any, args: tuple[Any, ...]) -> None:
    arrays, rest = partition(args)
    jax.eval_shape(lambda x, arrays: function(x, *rest.fill(arrays)), x, arrays)


def _check_traceable(name: str, function: Callable[..., Any], x: Any) -> None:
    try:
        _trace(function, x, ())
    except (TypeError, ValueError, IndexError) as error:
        # NumPy reports a tracer that is assigned to one of its arrays as a ValueError.
        causes = (error, error.__cause__)
        in_place = "immutable" in str(error)
        if not in_place and not any(isinstance(cause, _NOT_TRACEABLE) for cause in causes):
            raise
        raise TypeError(
            f"JAX cannot trace `{name}`. Write it with `jax.numpy` in place of `numpy` and `math` "
            "(`import jax.numpy as np` is often enough), and `jax.scipy` in place of `scipy`. "
            "Replace an `if` on the variables by `jnp.where`, `a[i] = b` by `a = a.at[i].set(b)`, "
            "and a pandas column by its `.to_numpy()`, and leave out `float(...)`."
        ) from error


def bind(
    functions: dict[str, Callable[..., Any]], x: Any, args: tuple[Any, ...]
) -> tuple[dict[str, Callable[..., Any]], tuple[Any, ...]]:
    """The functions, by their names, and the arguments to pass to them after `x`.

    Traced arguments let new data reuse a compiled program. But SciPy lets a function use one as a
    size, or hand it to NumPy, and then the functions close over them all instead.
    """
    arrays = jax.tree.map(without_pandas, args)
    try:
        for function in functions.values():
            _trace(function, x, arrays)
    except Exception:  # If the arguments are not to blame, the same error comes again below.
        pass
    else:
        return functions, arrays

    def closed(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda x: function(x, *args)

    functions = {name: closed(function) for name, function in functions.items()}
    for name, function in functions.items():
        _check_traceable(name, function, x)
    return functions, ()
