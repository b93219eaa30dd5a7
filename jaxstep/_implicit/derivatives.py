"""Derivatives of a solution, by the implicit function theorem.

The gradient is 0 at a minimiser whatever the constants `c` of `f` are, so `H dx = -(dg/dc) dc`.
`faces` extends that to constraints. A derivative that does not exist is NaN. A tangent or cotangent
of 0 still gives 0, so that a failed lane of a batch can be masked out.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxstep._base import control
from jaxstep._base.layout import is_variable, partition
from jaxstep._base.result import Result
from jaxstep._base.vector import Vector, select, total
from jaxstep._drivers.native import solve_compiled
from jaxstep._implicit.faces import find_face
from jaxstep._implicit.linear import once_only, tied
from jaxstep._implicit.soundness import prepare
from jaxstep._implicit.system import Changes, System, hessian_times
from jaxstep._iteration.objective import Objective
from jaxstep._iteration.task import Task


def _nan_unless(valid: Array, tangent: Array) -> Array:
    """0 if `valid` or for a tangent of 0, and otherwise NaN. It transposes to itself."""

    def spoil(_: Any, array: Array) -> Array:
        return jnp.where(valid | (array == 0), jnp.zeros_like(array), jnp.nan)

    tangent = control.vary(tangent, control.varying_axes(valid))
    return jax.lax.custom_linear_solve(lambda array: array, tangent, spoil, symmetric=True)


def _guarded(valid: Array, moved: Changes, tangents: Any) -> Any:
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


def _masked(valid: Array, tangent: Array) -> Array:
    """The tangent if `valid`, and otherwise 0."""
    if control.varying_axes(valid) - control.varying_axes(tangent):
        # Inside `shard_map`, `f` was traced for a constant that devices share, so it must stay so.
        return tangent
    return jnp.where(valid, tangent, 0)


def _real_parts(moved: Changes) -> Iterator[Array]:
    for tangent in jax.tree.leaves(moved):
        parts = (tangent.real, tangent.imag) if jnp.iscomplexobj(tangent) else (tangent,)
        yield from (part.astype(jnp.result_type(float)) for part in parts)


@jax.custom_jvp
def solve_differentiable(task: Task, x0: list[Array]) -> Result:
    """`solve_compiled`, with derivatives in the objective's constants and the space."""
    return solve_compiled(task, x0)


def _moved(tangents: list[Any]) -> dict[int, Array]:
    return {
        index: tangent
        for index, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def _feasible_set(task: Task) -> Any:
    return dataclasses.replace(task.space, preconditioner=None)


def _outputs(objective: Objective, x: Vector) -> list[Array]:
    return partition(objective(x)[1], is_variable)[0]


def _aux_tangents(system: System, tangents: Changes, dx: Vector, aux: Any) -> list[Array]:
    """Those of the floating leaves."""
    return system.change(_outputs, tangents, dx) if partition(aux, is_variable)[0] else []


def _tangents(primals: Any, tangents: Any) -> tuple[Result, Result]:
    result = solve_differentiable(*primals)
    zeros = jax.tree.map(lambda leaf: zero_from_primal(leaf, symbolic_zeros=True), result)
    task, success = primals[0], result.success
    moved = Changes(
        _moved(tangents[0].objective.constants), _moved(jax.tree.leaves(_feasible_set(tangents[0])))
    )
    if not jax.tree.leaves(moved):
        return result, zeros

    objective, space = task.objective, _feasible_set(task)
    x = objective.layout.pack(result.x)
    if not objective.has_hessian:
        objective, x = once_only((objective, x))
    at = objective, space, x, objective.gradient(x)
    fixed_objective, fixed_space, fixed_x, fixed_grad = jax.lax.stop_gradient(at)
    hessian = hessian_times(fixed_objective, fixed_x)
    face = find_face(fixed_space, fixed_x, fixed_grad, hessian, task.limits.gtol)
    fixed = System(fixed_objective, fixed_space, face, fixed_x, fixed_grad)
    solver = prepare(fixed, hessian, jax.lax.stop_gradient(result.value), moved)

    # A failed run's Jacobians may hold NaN, which in reverse mode must not reach shared constants.
    masked = jax.tree.map(lambda tangent: _masked(success, tangent), moved)
    system = System(objective, space, face, x, at[3])
    shift, regular = system.shift(masked), success & solver.exists
    target = tied(select(regular, system.target(masked, shift), x.zeros_like()))
    # Only higher derivatives use the matrix, and where it comes from differences they are refused.
    times = system.matrix(lambda v: objective.hessian_times(x, v) if objective.has_hessian else v)
    dx = system.along(
        jax.lax.custom_linear_solve(times, target, lambda _, v: solver(v), symmetric=True)
    )
    dx = _guarded(regular, moved, dx if shift is None else dx + shift)

    # The value is stationary along the face, so it needs no solve.
    dvalue = system.change(lambda objective, x: objective(x)[0], masked, None)
    dvalue = dvalue if shift is None else dvalue + system.grad @ shift
    daux = _aux_tangents(system, masked, select(success, dx, x.zeros_like()), result.aux)
    dvalue, daux = _guarded(success, moved, (dvalue.astype(result.value.dtype), daux))
    supply = iter(daux)
    daux = jax.tree.map(
        lambda leaf, zero: next(supply) if is_variable(leaf) else zero, result.aux, zeros.aux
    )
    return result, zeros.replace(x=objective.layout.unpack(dx), value=dvalue, aux=daux)


solve_differentiable.defjvp(_tangents, symbolic_zeros=True)
