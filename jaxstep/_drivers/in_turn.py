"""XLA's driver for a batch on a CPU: one run after another, each taking only its own branches."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control

from . import progress


def in_turn(solve: Callable[[Array], Any], count: Any, bar: Any = None) -> Any:
    """Stacks `solve(0)` to `solve(count - 1)`."""
    solve = jax.jit(solve)

    def store(number: Array, column: Array, entry: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(
            column, entry, number, 0, allow_negative_indices=False
        )

    def take_next(number: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        results, bar = carry
        results = jax.tree.map(lambda *pair: store(number, *pair), results, solve(number))
        return results, bar and progress.show(bar, number + 1, number + 1 == count)

    one = jax.eval_shape(solve, jnp.int32(0))
    blank = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), one)
    return blank if count == 0 else control.fori_loop(0, count, take_next, (blank, bar))[0]
