"""Derivatives of a solution, by the implicit function theorem.

The gradient is 0 at a minimiser whatever the constants `c` of `f` are, so `H dx = -(dg/dc) dc`. A
derivative that does not exist is NaN. A tangent or cotangent of 0 still gives 0, so that a failed
lane of a batch can be masked out.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxstep._result import Result
from jaxstep._vector import Vector, select

from ._batching import solve_batchable
from ._objective import Objective
from ._task import Task


class _Solving(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    error: Array  # The residual's squared norm.
    stiffest: Array
    definite: Array
    iterations: Array


def _conjugate_gradients(
    times: Callable[[Vector], Vector], target: Vector, eps: float, accuracy: float
) -> tuple[Vector, Array]:
    """Solves `H x = target`, and tells whether that worked and `H` looked positive definite."""
    scale = target.max_abs()
    target = target / jnp.where(scale > 0, scale, 1)
    size = target @ target
    limit = min(100 + 20 * target.size, 100_000)

    def unfinished(at: _Solving) -> Array:
        return at.definite & (at.error > accuracy**2 * size) & (at.iterations < limit)

    def improve(at: _Solving) -> _Solving:
        image = times(at.direction)
        curvature = at.direction @ image
        stiffness = curvature / (at.direction @ at.direction)
        step = at.error / curvature
        residual = at.residual - step * image
        error = residual @ residual
        return _Solving(
            at.solution + step * at.direction,
            residual,
            residual + (error / at.error) * at.direction,
            error,
            jnp.maximum(stiffness, at.stiffest),
            stiffness > 4 * eps * at.stiffest,
            at.iterations + 1,
        )

    zero = jnp.zeros_like(size)
    first = _Solving(target.zeros_like(), target, target, size, zero, jnp.array(True), jnp.int32(0))
    last = jax.lax.while_loop(unfinished, improve, first)
    return scale * last.solution, last.definite & (last.error <= accuracy**2 * size)


def _is_definite(objective: Objective, x: Vector) -> Array:
    """Solves for a random target, since the real one may miss a flat or downhill direction."""
    objective, x = jax.lax.stop_gradient((objective, x))
    keys = iter(jax.random.split(jax.random.key(0), len(x.blocks)))
    target = x.map(lambda b: jnp.zeros_like(b) + jax.random.normal(next(keys), b.shape, b.dtype))
    times = functools.partial(objective.hessian_times, x)
    return _conjugate_gradients(times, target, objective.eps, objective.eps**0.75)[1]


def _nan_unless(valid: Array, tangent: Any) -> Any:
    """The identity if `valid`, and otherwise NaN for all but 0. It transposes to itself."""

    def spoil(_: Any, array: Array) -> Array:
        return jnp.where(valid | (array == 0), array, jnp.nan)

    return jax.lax.custom_linear_solve(lambda array: array, tangent, spoil, symmetric=True)


def _zero_tangent(leaf: Array) -> Any:
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return jnp.zeros_like(leaf)
    return np.zeros(leaf.shape, jax.dtypes.float0)


@jax.custom_jvp
def solve_differentiable(task: Task, x0: list[Array]) -> Result:
    """`solve_batchable`, with derivatives with respect to the objective's constants."""
    return solve_batchable(task, x0)


def _tangents(primals: Any, tangents: Any) -> tuple[Result, Result]:
    result = solve_differentiable(*primals)
    zeros = jax.tree.map(_zero_tangent, result)
    objective: Objective = primals[0].objective
    moved = {
        index: tangent
        for index, tangent in enumerate(tangents[0].objective.constants)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    if not moved:
        return result, zeros

    def varied(changes: dict[int, Any]) -> Objective:
        constants = [changes.get(index, old) for index, old in enumerate(objective.constants)]
        return dataclasses.replace(objective, constants=constants)

    x, at = objective.layout.pack(result.x), {i: objective.constants[i] for i in moved}
    _, direct = jax.jvp(lambda changes: varied(changes).evaluate(x), (at,), (moved,))
    valid = result.success & _is_definite(objective, x)

    def invert(times: Callable[[Vector], Vector], target: Vector) -> Vector:
        solution, solved = _conjugate_gradients(times, target, objective.eps, 4 * objective.eps)
        solution = solution.map(lambda block: jnp.where(valid & solved, block, jnp.nan))
        return select(target.max_abs() == 0, target, solution)

    times = functools.partial(objective.hessian_times, x)
    dx = jax.lax.custom_linear_solve(times, -direct.grad, invert, symmetric=True)
    _, daux = jax.jvp(lambda changes, x: varied(changes)(x)[1], (at, x), (moved, dx))
    # The value is stationary in x, so it needs no solve, and exists where H is singular too.
    dvalue = _nan_unless(result.success, direct.value).astype(result.value.dtype)
    return result, zeros.replace(x=objective.layout.unpack(dx), value=dvalue, aux=daux)


solve_differentiable.defjvp(_tangents, symbolic_zeros=True)
