"""Derivatives of a solution, by the implicit function theorem.

The gradient is 0 at a minimiser whatever the constants `c` of `f` are, so `H dx = -(dg/dc) dc`.
`faces` extends that to constraints. A derivative that does not exist is NaN. A tangent or cotangent
of 0 still gives 0, so that a failed lane of a batch can be masked out.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxstep._core import control
from jaxstep._core.layout import is_variable, partition
from jaxstep._core.result import Result
from jaxstep._core.vector import Vector, full_precision, select, total
from jaxstep._drivers.certified import minimise
from jaxstep._iteration.task import Task
from jaxstep._problem.problem import Problem
from jaxstep._sensitivity.faces import find_face
from jaxstep._sensitivity.linear import once_only, tied
from jaxstep._sensitivity.soundness import prepare
from jaxstep._sensitivity.system import Changes, System, hessian_times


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


@jax.custom_jvp
def solve_differentiable(task: Task, x0: list[Array]) -> Result:
    """`minimise`, with derivatives in the problem's constants and its feasible set."""
    return minimise(task, x0)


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


def _outputs(problem: Problem, x: Vector) -> list[Array]:
    return partition(problem(x)[1], is_variable)[0]


def _aux_tangents(system: System, tangents: Changes, dx: Vector, aux: Any) -> list[Array]:
    """Those of the floating leaves."""
    return system.change(_outputs, tangents, dx) if partition(aux, is_variable)[0] else []


def _tangents(primals: Any, tangents: Any) -> tuple[Result, Result]:
    result = solve_differentiable(*primals)
    zeros = jax.tree.map(lambda leaf: zero_from_primal(leaf, symbolic_zeros=True), result)
    task, success = primals[0], result.success
    moved = Changes(
        moved_among(tangents[0].problem.constants),
        moved_among(jax.tree.leaves(tangents[0].problem.feasible)),
    )
    if not jax.tree.leaves(moved):
        return result, zeros

    problem, feasible = task.problem, task.problem.feasible
    x = problem.layout.pack(result.x)
    if not problem.has_hessian:
        problem, x = once_only((problem, x))
    at = problem, feasible, x, problem.gradient(x)
    fixed_problem, fixed_feasible, fixed_x, fixed_grad = jax.lax.stop_gradient(at)
    hessian = hessian_times(fixed_problem, fixed_x)
    face = find_face(fixed_feasible, fixed_x, fixed_grad, hessian, task.limits.gtol)
    fixed = System(fixed_problem, fixed_feasible, face, fixed_x, fixed_grad)
    solver = prepare(fixed, hessian, jax.lax.stop_gradient(result.value), moved)

    # A failed run's Jacobians may hold NaN, which in reverse mode must not reach shared constants.
    masked = jax.tree.map(lambda tangent: zero_unless(success, tangent), moved)
    system = System(problem, feasible, face, x, at[3])
    shift, regular = system.shift(masked), success & solver.exists
    target = tied(select(regular, system.target(masked, shift), x.zeros_like()))
    # Only higher derivatives use the matrix, and where it comes from differences they are refused.
    matvec = system.matrix(lambda v: problem.hessian_times(x, v) if problem.has_hessian else v)
    dx = system.along(
        jax.lax.custom_linear_solve(matvec, target, lambda _, v: solver(v), symmetric=True)
    )
    dx = guarded(regular, moved, dx if shift is None else dx + shift)

    # The value is stationary along the face, so it needs no solve.
    dvalue = system.change(lambda problem, x: problem(x)[0], masked, None)
    dvalue = dvalue if shift is None else dvalue + system.grad @ shift
    daux = _aux_tangents(system, masked, select(success, dx, x.zeros_like()), result.aux)
    dvalue, daux = guarded(success, moved, (dvalue.astype(result.value.dtype), daux))
    daux = among_zeros(result.aux, daux, zeros.aux)
    return result, zeros.replace(x=problem.layout.unpack(dx), value=dvalue, aux=daux)


@functools.partial(solve_differentiable.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> tuple[Result, Result]:
    with full_precision():
        return _tangents(primals, tangents)
