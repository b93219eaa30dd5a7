"""What the derivatives of all kinds of solution share. They follow from its conditions alone.

A derivative that does not exist is NaN. A tangent or cotangent of 0 still gives 0, so that a failed
lane of a batch can be masked out.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxstep._core import control
from jaxstep._core.layout import is_variable
from jaxstep._core.vector import full_precision, total
from jaxstep._drivers.job import Job
from jaxstep._drivers.native import solve

# From a job, its task's tangent, its result and zeros like that, to the result's tangent.
Rule = Callable[[Any, Any, Any, Any], Any]


def solver_with(rule: Rule) -> Callable[[Job], Any]:
    """`solve`, with derivatives by this rule and not through the iterations."""
    solver = jax.custom_jvp(lambda job: solve(job))

    @functools.partial(solver.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        with full_precision():
            result = solver(*primals)
            zeros = jax.tree.map(lambda leaf: zero_from_primal(leaf, symbolic_zeros=True), result)
            return result, rule(primals[0], tangents[0].task, result, zeros)

    return solver


def _nan_unless(valid: Array, tangent: Array) -> Array:
    """0 if `valid` or for a tangent of 0, and otherwise NaN. It transposes to itself."""

    def spoil(_: Any, array: Array) -> Array:
        return jnp.where(valid | (array == 0), jnp.zeros_like(array), jnp.nan)

    tangent = control.vary(tangent, control.varying_axes(valid))
    return jax.lax.custom_linear_solve(lambda array: array, tangent, spoil, symmetric=True)


def guarded(valid: Array, moved: Any, tangents: Any) -> Any:
    """The tangents if `valid`. Otherwise NaN in either mode, unless all that came in is 0."""
    alarm = total(jnp.sum(_nan_unless(valid, part)) for part in _real_parts(moved))

    def guard(tangent: Any) -> Any:
        if tangent.dtype == jax.dtypes.float0:
            return tangent
        if jnp.iscomplexobj(tangent):
            return jax.lax.complex(guard(tangent.real), guard(tangent.imag))
        spoilt = _nan_unless(valid, jnp.broadcast_to(alarm.astype(tangent.dtype), tangent.shape))
        return jnp.where(valid, tangent, 0) + spoilt

    return jax.tree.map(guard, tangents)


def zero_unless(valid: Array, tangent: Array) -> Array:
    """The tangent if `valid`, and otherwise 0."""
    if control.varying_axes(valid) - control.varying_axes(tangent):
        # Inside `shard_map`, `f` was traced for a constant that devices share, so it must stay so.
        return tangent
    return jnp.where(valid, tangent, 0)


def _real_parts(moved: Any) -> Iterator[Array]:
    for tangent in jax.tree.leaves(moved):
        parts = (tangent.real, tangent.imag) if jnp.iscomplexobj(tangent) else (tangent,)
        yield from (part.astype(jnp.result_type(float)) for part in parts)


def moved_among(tangents: list[Any]) -> dict[int, Array]:
    return {
        index: tangent
        for index, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def with_constants(holder: Any, some: dict[int, Array]) -> Any:
    """A `Problem` or a `Traced`, with these of its constants replaced."""
    constants = [some.get(k, constant) for k, constant in enumerate(holder.constants)]
    return dataclasses.replace(holder, constants=constants)


def among_zeros(aux: Any, tangents: list[Array], zeros: Any) -> Any:
    """The tangent of `aux`, from those of its floating leaves."""
    supply = iter(tangents)
    return jax.tree.map(lambda leaf, zero: next(supply) if is_variable(leaf) else zero, aux, zeros)
