"""The caller's residuals: their check, their value, and their Jacobian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.vector import real_parts, total
from jaxstep._problem.losses import ROBUST


class Output(NamedTuple):
    """What a fit's objective returns beside its value.

    Attributes:
        residuals: The caller's pytree.
        weights: The factor by which a robust loss scales each of `ravel(residuals)`, or `None`.
        aux: The caller's own.
    """

    residuals: Any
    weights: Array | None
    aux: Any


def scaled_squares(residuals: Any, scale: Array) -> tuple[list[Array], Array]:
    """The squared modulus of each residual over `scale`: leaf by leaf, and beside `ravel`."""
    leaves = real_parts(residuals)
    squares = [total((part / scale.astype(part.dtype)) ** 2 for part in leaf) for leaf in leaves]
    pairs = zip(squares, leaves, strict=True)
    return squares, jnp.concatenate([square.ravel() for square, leaf in pairs for _ in leaf])


def _checked(output: Any, has_aux: bool, name: str) -> tuple[Any, Any]:
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(f"With `has_aux=True`, `{name}` must return a pair `(residuals, aux)`.")
    residuals, aux = output if has_aux else (output, None)

    def check(path: Any, leaf: Any) -> Array:
        kind = getattr(leaf, "dtype", type(leaf).__name__)
        if isinstance(leaf, float | complex) or (
            hasattr(leaf, "dtype") and jnp.issubdtype(kind, jnp.inexact)
        ):
            return jnp.asarray(leaf)
        raise TypeError(
            f"`{name}` must return floating-point arrays, but its output"
            f"{jax.tree_util.keystr(path)} is {kind}. Anything else goes in `aux`, with "
            "`has_aux=True`."
        )

    residuals = jax.tree.map_with_path(check, residuals)
    if not any(leaf.size for leaf in jax.tree.leaves(residuals)):
        raise ValueError(f"`{name}` returned no numbers. Return an array, or a pytree of them.")
    return residuals, aux


def measure(
    output: Any, has_aux: bool, loss: str, scale: Any, name: str = "residuals"
) -> tuple[Array, Output]:
    """The value and the rest, from what the caller's function returned."""
    residuals, aux = _checked(output, has_aux, name)
    if loss == "squared":
        value = total(jnp.sum(part * part) for leaf in real_parts(residuals) for part in leaf)
        return value / 2, Output(residuals, None, aux)
    squares, beside = scaled_squares(residuals, scale)
    value = total(jnp.sum(ROBUST[loss].rho(square)) for square in squares)
    weights = jnp.sqrt(ROBUST[loss].slope(beside))
    return scale.astype(value.dtype) ** 2 * value / 2, Output(residuals, weights, aux)


def columns_of(
    function: Callable[[Array], tuple[Array, Any]], at: Array, mode: str
) -> tuple[Array, Array, Any]:
    """A function's output, its Jacobian with a row for each input, and its second output."""

    def axes(like: Array) -> Array:
        # The sum gives them the type that `like` has inside `shard_map`.
        return jnp.eye(like.size, dtype=like.dtype) + jnp.zeros_like(like)[None, :]

    if mode == "reverse":
        output, backward, rest = jax.vjp(function, at, has_aux=True)
        return output, jax.vmap(backward, out_axes=1)(axes(output))[0], rest

    output, matvec, rest = jax.linearize(function, at, has_aux=True)
    return output, jax.vmap(matvec)(axes(at)), rest
