"""What is carried from one update to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.layout import Layout, is_variable
from jaxstep._core.status import Status
from jaxstep._core.vector import Vector, cast_like
from jaxstep._method import Memory, Method, init_memory, suited_to


class Past(NamedTuple):
    """The private state. optax looks fields up by name, so none is called `value` or `grad`."""

    previous_x: Vector
    previous_grad: Vector | None  # `None` if it is computed again on each batch.
    previous_value: Array
    start_value: Array
    has_moved: Array  # 0 or 1, since `optax.lookahead` does arithmetic on every leaf.
    ceiling: Array  # If positive, the longest first trial.
    memory: tuple[Array, ...]  # Bare leaves, which hide the names in the rules' states.


class OptaxState(NamedTuple):
    """The state of `as_optax` and `scale_by_search`.

    Attributes:
        value: The loss after the last update, or infinity if that is not known.
        grad: The gradient that goes with a finite `value`, as `jax.grad` gives it.
        status: How the last update went: `Status.RUNNING` if it moved.
        step: The multiple of the direction that it took.
        trials: The points that its search tried.
        past: Not public.
    """

    value: Array
    grad: Any
    status: Array
    step: Array
    trials: Array
    past: Past


def has_variables(tree: Any) -> bool:
    return any(jnp.size(leaf) for leaf in jax.tree.leaves(tree))


def init_state(method: Method, same_batch: bool, params: Any) -> OptaxState:
    grad = jax.tree.map(
        lambda leaf: jnp.zeros_like(leaf, jnp.result_type(leaf)) if is_variable(leaf) else None,
        params,
    )
    if jax.tree.leaves(params) and not jax.tree.leaves(grad):
        raise TypeError("`params` holds no floating-point array. Cast its integers to floats.")
    leaves = jax.tree.leaves(grad)
    layout = Layout.of(leaves)

    # Each leaf gets a buffer of its own, since one cannot be donated twice.
    def zero(dtype: Any = layout.dtype) -> Array:
        return jnp.zeros((), dtype)

    # `optax.tree_map_params` passes no leaves, and reads the result as a prefix of the real state.
    past: Any = zero()
    if has_variables(grad):
        x = layout.pack(leaves)
        memory = remember(init_memory(suited_to(method, layout), x))
        previous_grad = None if same_batch else x.zeros_like()
        scalars = zero(), zero(), zero(jnp.int32), zero()
        past = Past(x.zeros_like(), previous_grad, *scalars, tuple(map(jnp.copy, memory)))
    return OptaxState(
        zero() + jnp.inf, grad, jnp.int32(Status.RUNNING), zero(), zero(jnp.int32), past
    )


def remember(memory: Memory) -> tuple[Array, ...]:
    """The leaves of the rules' states, with flags as integers like `has_moved`."""
    leaves = jax.tree.leaves(memory)
    return tuple(leaf.astype(jnp.int32) if leaf.dtype == bool else leaf for leaf in leaves)


def recall(method: Method, past: Past) -> Memory:
    """Gives the rules' states their structure and dtypes back."""
    blank = jax.eval_shape(lambda x: init_memory(method, x), past.previous_x)
    return cast_like(jax.tree.unflatten(jax.tree.structure(blank), past.memory), blank)
