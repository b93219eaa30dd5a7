"""From the objects in a SciPy script to what JAX can trace."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxstep._core.abilities import primitives
from jaxstep._core.control import any_traced
from jaxstep._core.traced import Traced
from jaxstep._core.vector import full_precision
from jaxstep._tracing.data import unmasked

from ._columns import as_jax_array, each_within, stand_in

# How a function fails that hands a traced array to NumPy, or branches on it.
_NOT_TRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
# These say only that the caller has no derivative to give.
DIFFERENCES = (None, False, "2-point", "3-point", "cs")


def is_transformed() -> bool:
    """Whether this call is under `jit`, `vmap`, `grad` or the like."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state != get_opaque_trace_state()


def is_jax(data: Any) -> bool:
    return isinstance(data, jax.Array) or any_traced(data)


def precision_for(data: Any) -> Any:
    """A context with SciPy's float64, unless the data or the caller's program are JAX's."""
    as_it_is = is_jax(data) or is_transformed()
    return contextlib.nullcontext() if as_it_is else jax.enable_x64(True)


def as_floats(name: str, data: Any) -> Any:
    """An array from a list, an array or a column: NumPy's in float64, unless it was JAX's."""
    if is_jax(data):
        array = jnp.asarray(data)
        return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)
    return np.array(unmasked(name, data), complex if np.iscomplexobj(data) else float)


def as_vector(name: str, x0: Any) -> Any:
    if isinstance(x0, Mapping):
        raise ValueError(
            f"`{name}` must be a vector, not a dict. `jaxstep.solve` takes any pytree."
        )
    if (x0 := as_floats(name, x0)).ndim > 1:
        raise ValueError(f"`{name}` must have one dimension. `jaxstep.solve` takes any shape.")
    return x0.reshape(-1)


def lower_and_upper(bounds: Any) -> tuple[Any, Any]:
    """From a pair or a `Bounds`. Each is `None` if it bounds nothing."""
    pair = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if len(pair) != 2:
        raise ValueError("`bounds` must be a pair `(lower, upper)`, each a number or an array.")
    arrays = (as_floats("bounds", bound) for bound in pair)
    lower, upper = (
        None if not any_traced(bound) and np.all(bound == end) else bound
        for bound, end in zip(arrays, (-math.inf, math.inf), strict=True)
    )
    return lower, upper


def refuse(given: Mapping[str, Any], advice: Mapping[str, str], otherwise: str = "") -> None:
    """Raises for the first option that asks for anything."""
    for name, value in given.items():
        if value is not None and value is not False:
            raise ValueError(f"`{name}` is not supported. {advice.get(name, otherwise)}".strip())


def bind(name: str, function: Callable[..., Any], x: Any, args: tuple[Any, ...]) -> Traced:
    """`function(x, *args)` as it is now. It gets the very objects in `args`, if they will do."""
    like = jax.ShapeDtypeStruct(x.shape, jnp.result_type(x))
    for convert in None, stand_in, as_jax_array:
        given = args if convert is None else each_within(convert, args)
        try:
            with full_precision():
                traced = Traced.of(lambda x, given=given: function(x, *given), like)
        except Exception as error:  # If the arguments are not to blame, it comes each time.
            failure = error
            continue
        if primitives(traced.jaxpr) & {"dynamic_slice", "gather"}:
            _check_indices(function, np.ones(like.shape, like.dtype), given)
        # JAX would use its conversion of a NumPy array again for as long as that is kept.
        copies = [np.array(c) if isinstance(c, np.ndarray) else c for c in traced.constants]
        return dataclasses.replace(traced, constants=copies)

    # NumPy reports a tracer that is assigned to one of its arrays as a ValueError.
    causes = failure, failure.__cause__
    if "immutable" not in str(failure) and not any(isinstance(c, _NOT_TRACEABLE) for c in causes):
        raise failure
    raise TypeError(
        f"JAX cannot trace `{name}`. Write it with `jax.numpy` in place of `numpy` and `math` "
        "(`import jax.numpy as np` is often enough), and `jax.scipy` in place of `scipy`. "
        "Replace an `if` on the variables by `jnp.where`, and `a[i] = b` by `a = a.at[i].set(b)`, "
        "and leave out `float(...)`. A pandas column goes in `args`, or needs `.to_numpy()`."
    ) from failure


def _check_indices(function: Callable[..., Any], x: np.ndarray, args: tuple[Any, ...]) -> None:
    """JAX clamps an index beyond the end of `x`. Given NumPy's array, the function raises."""
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda: function(x, *args))
    except Exception as error:  # It may have been written for JAX's arrays alone.
        if type(error) is IndexError and "out of bounds" in str(error):
            raise
