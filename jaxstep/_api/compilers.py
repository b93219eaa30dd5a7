"""Tells which compiler a call gets, and why."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxstep._native.call import CHOICE


class CompilerChoice(NamedTuple):
    """The compiler of one part of a call.

    Attributes:
        part: `"solve"`, `"errors"` for a fit's covariance, or `"step"` for a `Stepper`'s method.
        compiler: `"native"` or `"xla"`.
        reason: What stood in the way of native code, or `None`.
    """

    part: str
    compiler: str
    reason: str | None


def which_compiler(function: Callable[..., Any], *args: Any, **kwargs: Any) -> list[CompilerChoice]:
    """The choices that are made for the solves in `function(*args, **kwargs)`, each listed once.

    The call is traced and lowered as a whole, under `jit`, but it is not run.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstep
        >>> def f(x):
        ...     return jnp.sum(jnp.cosh(x))
        >>> jaxstep.which_compiler(jaxstep.solve, f, jnp.ones(2), compiler="xla")
        [CompilerChoice(part='solve', compiler='xla', reason='XLA was asked for')]

    Args:
        function: `solve`, `solve_batch`, `least_squares`, or any function that calls them.
        *args: Its arguments. JAX arrays among them keep their devices.
        **kwargs: Its keyword arguments.
    """
    leaves, structure = jax.tree.flatten((args, kwargs))

    def call(arrays: dict[int, jax.Array]) -> list[jax.Array]:
        merged = [arrays.get(k, leaf) for k, leaf in enumerate(leaves)]
        args, kwargs = jax.tree.unflatten(structure, merged)
        outputs = jax.tree.leaves(function(*args, **kwargs))
        return [output for output in outputs if isinstance(output, jax.Array)]

    arrays = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
    text = jax.jit(call).lower(arrays).as_text(debug_info=True)
    found = dict.fromkeys(CHOICE.findall(text))
    return [CompilerChoice(part, compiler, reason or None) for part, compiler, reason in found]
