"""A function's derivative as a map that JAX can transpose, in whichever modes the function has."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxstep._core import control
from jaxstep._core.abilities import is_plain, modes_of
from jaxstep._core.layout import Layout
from jaxstep._core.traced import Traced
from jaxstep._core.vector import Matvec, Vector, contract, flatten, total, unflatten
from jaxstep._sensitivity import differences

# A Jacobian that takes no more passes than this is stored, which keeps it differentiable.
_STORED_PASSES = 32
BOTH_MODES = frozenset(["forward", "reverse"])

Function = Callable[[Any], Any]  # Between pytrees of floating arrays.


def refusing_derivatives(message: str) -> Function:
    """The identity on pytrees. To differentiate through it raises a `TypeError`."""

    def refuse(*_: Any) -> NoReturn:
        raise TypeError(message)

    identity = jax.custom_jvp(lambda tree: tree)
    identity.defjvp(refuse)
    return identity


# Refuses a further derivative of whatever is computed from these arrays.
once_only = refusing_derivatives(
    "This derivative of a solution cannot be differentiated again, because JAX cannot "
    "differentiate the gradient of `f` in both modes: it may hold a `custom_vjp`, a "
    "`while_loop` or a callback. Take differences of first derivatives, or write `f` with "
    "`custom_jvp` and `scan`."
)


def modes(function: Function, at: Any) -> frozenset[str]:
    """The modes in which JAX can differentiate the function."""
    return BOTH_MODES if is_plain(Traced.of(function, at).jaxpr) else modes_of(function, at)


def by_differences(function: Matvec, at: Vector, eps: float) -> Matvec:
    """The derivative along any direction, which can be neither transposed nor differentiated."""

    # A callback need not know how to take a batch of directions.
    @sequential_vmap
    def along(function: Traced, at: Vector, direction: Vector) -> Vector:
        return differences.along(function, at, direction, eps)

    return functools.partial(along, *once_only((Traced.of(function, at), at)))


def _forward(function: Function, at: Any, direction: Any) -> Any:
    return jax.jvp(function, (at,), (direction,))[1]


def _reverse(function: Function, at: Any, weights: Any) -> Any:
    return jax.vjp(function, at)[1](weights)[0]


def _on_axes(function: Callable[[Vector], Array], like: Vector) -> Array:
    """The function of each unit vector in turn, stacked."""
    indices = jnp.arange(like.size, dtype=jnp.int32)

    def on_axis(index: Array) -> Array:
        return function(unflatten((indices == index).astype(like.dtype), like) + like.zeros_like())

    return jax.lax.map(on_axis, indices)


def tied(tangents: Any) -> Any:
    """The same, with each array made to depend on all. JAX transposes no solve for a constant."""
    dtype = jnp.result_type(*jax.tree.leaves(tangents))
    nothing = jnp.where(False, total(jnp.sum(a, dtype=dtype) for a in jax.tree.leaves(tangents)), 0)
    return jax.tree.map(lambda array: array + nothing.astype(array.dtype), tangents)


def _paired(forward: Matvec, transpose: Matvec, output: Vector) -> Matvec:
    """The linear map with this transpose.

    A linear solve is JAX's one operation that takes both and can be batched. Here it acts on the
    input and the output side by side, and its matrix is never used.
    """

    def apply(direction: Vector) -> Vector:
        return jax.lax.custom_linear_solve(
            lambda pair: pair,
            tied((direction, output.zeros_like())),
            lambda _, pair: (pair[0].zeros_like(), forward(pair[0])),
            lambda _, pair: (transpose(pair[1]), pair[1].zeros_like()),
        )[1]

    return apply


def _in_both_modes(
    function: Matvec, at: Vector, eps: float, has: frozenset[str], transpose: Matvec | None
) -> Matvec:
    output = jax.eval_shape(function, at).map(lambda out: jnp.zeros(out.shape, out.dtype))
    if "reverse" in has and output.size <= _STORED_PASSES:
        rows = _on_axes(lambda axis: flatten(_reverse(function, at, axis)), output)
        return lambda v: unflatten(contract(rows, flatten(v), 1).astype(output.dtype), output)
    if "forward" in has and at.size <= _STORED_PASSES:
        columns = _on_axes(lambda axis: flatten(_forward(function, at, axis)), at)
        return lambda v: unflatten(contract(flatten(v), columns, 1).astype(output.dtype), output)

    function, at = once_only((Traced.of(function, at), at))
    exact = functools.partial(_forward, function, at)
    push = exact if "forward" in has else by_differences(function, at, eps)

    def by_columns(weights: Vector) -> Vector:
        def each() -> Vector:
            return unflatten(_on_axes(lambda axis: push(axis) @ weights, at).astype(at.dtype), at)

        # JAX transposes for outputs that nothing uses, too.
        return control.cond(weights.max_abs() > 0, each, at.zeros_like)

    if "reverse" in has:
        transpose = functools.partial(_reverse, function, at)
    return _paired(push, transpose or by_columns, output)


def derivative(
    function: Function,
    at: Any,
    eps: float,
    has: frozenset[str] | None = None,
    transpose: Function | None = None,
) -> Function:
    """The map of tangents that `jax.jvp` applies, made to work in both modes.

    Args:
        function: What to differentiate.
        at: Where.
        eps: The function's relative rounding error, for differences.
        has: The modes to use. By default, all that work.
        transpose: For want of reverse mode, a map from a real output's cotangent to the real parts
            of the input. Without it, that costs a pass for each number in `at`.
    """
    has = modes(function, at) if has is None else has
    if has == BOTH_MODES:
        return functools.partial(_forward, function, at)
    pack_in, unpack_in, layout = packing(at)
    pack_out, unpack_out, _ = packing(jax.eval_shape(function, at))
    linear = _in_both_modes(
        lambda vector: pack_out(function(unpack_in(vector))),
        pack_in(at),
        max(eps, layout.eps),
        has,
        transpose and (lambda weights: transpose(unpack_out(weights))),
    )
    return lambda tangents: unpack_out(linear(pack_in(tangents)))


def packing(like: Any) -> tuple[Callable[[Any], Vector], Callable[[Vector], Any], Layout]:
    """Functions from such a pytree to a vector and back, and their layout."""
    leaves, structure = jax.tree.flatten(like)
    layout = Layout.of(leaves)
    return (
        lambda tree: layout.pack(jax.tree.leaves(tree)),
        lambda vector: jax.tree.unflatten(structure, layout.unpack(vector)),
        layout,
    )
