"""Derivatives of a constrained minimum: its active constraints and bounds stay active.

So `[W J'; J 0] [dx; -dy]` is minus the change in `[grad L; c]`, and the value changes as `L` does.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._constrained import barrier
from jaxstep._constrained.job import ConstrainedMinimisation
from jaxstep._constrained.program import Program, Units
from jaxstep._core import control
from jaxstep._core.constrained import ConstrainedResult
from jaxstep._core.layout import is_variable, partition
from jaxstep._core.vector import ravel
from jaxstep._equations.system import norm
from jaxstep._sensitivity import linear
from jaxstep._sensitivity.implicit import (
    among_zeros,
    guarded,
    moved_among,
    solver_with,
    with_constants,
    zero_unless,
)

# The solves after the first remove the effect of the shift that passes redundant constraints.
_SOLVES = 3
# They have failed if the residual keeps this share of the digits or fewer.
_FAILED = 0.25


def _inverse(
    program: Program, x: Array, y: Array, units: Units, is_in: Array
) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """The product with the matrix of the variables and constraints that are in, and its solve."""
    count, (sizes, factors) = x.size, units
    y, held = y * factors[0] / factors[1:], ~is_in[:count]
    at = program.expand(x, units, jnp.concatenate([jnp.ones(1, x.dtype), -y]), held)
    duals = jnp.pad(y, (0, 2 * count))
    metric = barrier.metric_at(program, barrier.Iterate(x, duals, duals, held), at, units, False)
    scales = is_in * barrier.equilibrate(program, at.matrix, metric, held, jnp.zeros_like(y))[0]
    signs = jnp.where(jnp.arange(is_in.size) < count, 1, -1).astype(x.dtype)
    diagonal = signs * jnp.where(is_in, barrier.FLAT_ROUNDINGS * program.eps, 1)
    outward = jnp.concatenate([sizes, factors[1:] / factors[0]])

    def matvec(vector: Array) -> Array:
        below = at.matrix.transposed(program, jnp.where(signs < 0, vector, 0))
        return at.matrix.times(program, vector[:count]) + jnp.pad(below, (0, y.size))

    def solve(target: Array) -> Array:
        def refine(_: Array, found: Array) -> Array:
            rest = (target - matvec(found))[None, :]
            return found + program.solve(at.matrix, scales, diagonal, rest)[0][0]

        target = factors[0] * outward * target
        found = control.fori_loop(0, _SOLVES, refine, jnp.zeros_like(target))
        size, rest = (norm(scales * each) for each in (target, target - matvec(found)))
        found = jnp.where(rest <= program.eps**_FAILED * size, outward * found, jnp.nan)
        return jnp.where(jnp.all(target == 0), 0, found)

    return lambda vector: matvec(vector / outward) / outward / factors[0], solve


def _tangent(
    job: ConstrainedMinimisation,
    tangent: Program,
    result: ConstrainedResult,
    zeros: ConstrainedResult,
) -> ConstrainedResult:
    program = job.task
    moved = moved_among(tangent.problem.constants), moved_among([*tangent.bounds])
    if not jax.tree.leaves(moved):
        return zeros
    problem, (aux, units), success = program.problem, result.aux, result.success
    x = ravel(result.x).astype(job.x0.dtype)
    y, active = (
        ravel((x, each))[x.size :].astype(x.dtype) for each in (result.multipliers, result.active)
    )
    on_bounds = x <= program.lower, (x >= program.upper) & (x > program.lower)
    is_in = jnp.concatenate([~(on_bounds[0] | on_bounds[1]), active != 0])

    def conditions(inputs: tuple[dict[int, Array], Array]) -> Any:
        changed = dataclasses.replace(program, problem=with_constants(problem, inputs[0]))
        at, minus_y = jnp.split(inputs[1], [x.size])
        slope, numbers = changed.slope(at, jnp.concatenate([jnp.ones(1, x.dtype), minus_y]))
        floats = partition(changed.numbers(at)[1].aux, is_variable)[0]
        return jnp.concatenate([slope, numbers[1:]]), numbers[0], floats

    point = {k: problem.constants[k] for k in moved[0]}, jnp.concatenate([x, -y])
    change = linear.derivative(conditions, point, program.eps)
    masked, ends = jax.tree.map(lambda each: zero_unless(success, each), moved)
    shift = sum((jnp.where(on_bounds[k], end, 0) for k, end in ends.items()), jnp.zeros_like(x))
    shift = jnp.pad(shift, (0, y.size))
    target, dvalue, _ = change((masked, shift))
    dvalue -= jnp.sum(y * target[x.size :])

    stored, solve = _inverse(*jax.lax.stop_gradient((program, x, y, units, is_in)))

    def matvec(vector: Array) -> Array:
        # Only higher derivatives use this, and where it comes from differences they are refused.
        inside = jnp.where(is_in, vector, 0)
        if not program.is_exact:
            return jnp.where(is_in, stored(inside), vector)
        product = jax.jvp(lambda at: conditions((point[0], at))[0], (point[1],), (inside,))[1]
        return jnp.where(is_in, product, vector)

    target = linear.tied(jnp.where(is_in & success, -target, 0))
    found = jax.lax.custom_linear_solve(
        matvec, target, lambda _, v: solve(jnp.where(is_in, v, 0)), symmetric=True
    )
    found = shift + jnp.where(is_in, found, 0)
    rows, _, daux = change((masked, found))
    found, rows, dvalue, daux = guarded(success, moved, (found, rows, dvalue, daux))
    daux = among_zeros(aux, daux, zeros.aux[0])
    return zeros.replace(
        x=program.leaves(found[: x.size]),
        value=dvalue.astype(result.value.dtype),
        aux=(daux, zeros.aux[1]),
        constraints=program.per_constraint(rows[x.size :]),
        multipliers=program.per_constraint(-found[x.size :]),
    )


find_minimum = solver_with(_tangent)
