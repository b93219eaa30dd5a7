"""Traces the caller's function, and checks what it returns."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.layout import Layout
from jaxstep._problem.problem import Problem
from jaxstep._problem.singular import mend_derivatives
from jaxstep._tracing.effects import trace_purely


def check_value(value: Any, name: str = "f") -> None:
    """Requires a real scalar."""
    if isinstance(value, tuple | list) and len(value) == 2:
        raise TypeError(
            f"`{name}` returned a pair. If that is `(value, aux)`, pass `has_aux=True`."
        )
    if not hasattr(value, "dtype"):
        raise TypeError(f"`{name}` must return a real scalar, not {type(value).__name__}.")
    if value.shape != ():
        raise TypeError(
            f"`{name}` must return a scalar, not an array of shape {value.shape}. Reduce it with "
            "`jnp.sum`, or use `solve_batch` for separate problems."
        )
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(
            f"`{name}` must return a real scalar, not a complex one. Take `jnp.real` or `jnp.abs`."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"`{name}` must return a floating-point scalar, not {value.dtype}: an integer has no "
            "gradient. Compute the value in floats."
        )


def value_and_aux(output: Any, has_aux: bool) -> tuple[Array, Any]:
    """From what `f` returned, which this checks."""
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With `has_aux=True`, `f` must return a pair `(value, aux)`.")
    value, aux = output if has_aux else (output, None)
    value = jnp.asarray(value) if isinstance(value, int | float | complex) else value
    check_value(value)
    return value, aux


def trace(f: Callable[[list[Any]], Any], leaves: Sequence[Array], has_aux: bool) -> Problem:
    """Traces a function of the variables' leaves, and checks what it returns."""

    def checked(leaves: list[Any]) -> tuple[Any, Any]:
        return value_and_aux(f(leaves), has_aux)

    if any(jax.export.is_symbolic_dim(size) for leaf in leaves for size in jnp.shape(leaf)):
        raise TypeError(
            "The shape of `x0` is symbolic, but it decides which algorithm is compiled. Export "
            "a function for each size. The size of a batch, or of the data, may be symbolic."
        )
    traced = mend_derivatives(trace_purely(checked, "f", list(leaves)), list(leaves))
    layout = Layout.of(leaves, traced.jaxpr.outvars[0].aval.dtype)
    return Problem(traced.constants, traced.jaxpr, traced.outputs, layout)
