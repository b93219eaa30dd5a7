"""The entry point for the errors of a function of the estimates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.abilities import modes_of
from jaxstep._core.checks import check_memory
from jaxstep._core.layout import as_start, is_variable, partition
from jaxstep._core.vector import contract, finite, full_precision, ravel, unravel
from jaxstep._problem.residuals import columns_of
from jaxstep._tracing import data as door


class Propagated(NamedTuple):
    """A function of the estimates, with its errors.

    Attributes:
        value: What it returned.
        covariance: A row for each of those numbers, in the order of their leaves.
        standard_errors: The square roots of the diagonal, shaped like `value`.
    """

    value: Any
    covariance: Array
    standard_errors: Any


def propagate(
    g: Callable[..., Any], x: Any, covariance: Any, *, args: tuple[Any, ...] = ()
) -> Propagated:
    """The value of `g` at estimates, and its covariance to first order: `J C J'`.

    Whatever depends on an undetermined parameter has an infinite error. It works under `jit`
    and `vmap`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstep
        >>> area = jaxstep.propagate(jnp.prod, jnp.array([3.0, 4.0]), 0.01 * jnp.eye(2))
        >>> print(f"{area.value:.1f} +/- {area.standard_errors:.1f}")
        12.0 +/- 0.5

    Args:
        g: `g(x, *args)` returns any pytree of floating arrays.
        x: The estimates: any pytree.
        covariance: Theirs, as a `Fit` or an `Uncertainty` has it.
        args: Further arguments for `g`.
    """
    leaves, skeleton = partition(as_start(x), is_variable)
    leaves, args = list(map(jnp.asarray, leaves)), jax.tree.map(door.values_of, args)
    at = ravel(leaves) if leaves else jnp.zeros(0)
    if covariance is None or (covariance := jnp.asarray(covariance)).shape != (at.size, at.size):
        raise ValueError(
            f"`covariance` must have a row and a column for each of the {at.size} numbers in `x`."
        )

    def flat(numbers: Array) -> tuple[Array, Any]:
        value = jax.tree.map(jnp.asarray, g(skeleton.fill(unravel(numbers, leaves)), *args))
        if not all(map(is_variable, jax.tree.leaves(value))):
            raise TypeError("`g` must return floating-point arrays.")
        return ravel(value), value

    with full_precision():
        mode = "reverse" if modes_of(lambda at: flat(at)[0], at) == {"reverse"} else "forward"
        numbers, columns, value = columns_of(flat, at, mode)
    check_memory(
        f"The covariance of {numbers.size:,} numbers",
        numbers.size**2 * numbers.itemsize,
        "Return fewer at a time.",
    )
    # An infinite or unknown variance spoils only what depends on that parameter.
    variances, depends = jnp.diagonal(covariance)[:, None], columns != 0
    spoilt = jnp.sum(jnp.where(depends & ~jnp.isfinite(variances), variances, 0), axis=0)
    known = finite(covariance)
    spread = contract(columns.T, contract(known, columns, 1), 1) + spoilt[:, None] + spoilt
    outputs, structure = jax.tree.flatten(value)
    errors = unravel(jnp.sqrt(jnp.maximum(jnp.diagonal(spread), 0)), outputs)
    return Propagated(value, spread, jax.tree.unflatten(structure, errors))
