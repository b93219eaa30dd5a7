"""Derivatives of a minimum, by the implicit function theorem.

The gradient is 0 at a minimiser whatever the constants `c` of `f` are, so `H dx = -(dg/dc) dc`.
`faces` extends that to constraints.
"""

from typing import Any

import jax
from jax import Array

from jaxstep._core.layout import is_variable, partition
from jaxstep._core.result import Result
from jaxstep._core.vector import Vector, select
from jaxstep._drivers.minimisation import Minimisation
from jaxstep._iteration.task import Task
from jaxstep._problem.problem import Problem
from jaxstep._sensitivity.faces import find_face
from jaxstep._sensitivity.implicit import (
    among_zeros,
    guarded,
    moved_among,
    solver_with,
    zero_unless,
)
from jaxstep._sensitivity.linear import once_only, tied
from jaxstep._sensitivity.soundness import prepare
from jaxstep._sensitivity.system import Changes, System, hessian_times


def _outputs(problem: Problem, x: Vector) -> list[Array]:
    return partition(problem(x)[1], is_variable)[0]


def _aux_tangents(system: System, tangents: Changes, dx: Vector, aux: Any) -> list[Array]:
    """Those of the floating leaves."""
    return system.change(_outputs, tangents, dx) if partition(aux, is_variable)[0] else []


def _tangent(job: Minimisation, tangent: Task, result: Result, zeros: Result) -> Result:
    task, success = job.task, result.success
    moved = Changes(
        moved_among(tangent.problem.constants),
        moved_among(jax.tree.leaves(tangent.problem.feasible)),
    )
    if not jax.tree.leaves(moved):
        return zeros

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
    masked = jax.tree.map(lambda each: zero_unless(success, each), moved)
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
    return zeros.replace(x=problem.layout.unpack(dx), value=dvalue, aux=daux)


_solve = solver_with(_tangent)


def solve_differentiable(task: Task, x0: list[Array]) -> Result:
    """With derivatives in the problem's constants and its feasible set."""
    return _solve(Minimisation(task, x0))
