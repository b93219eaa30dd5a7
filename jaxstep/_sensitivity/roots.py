"""Derivatives of a root, by the implicit function theorem: `J dx = -(dF/dc) dc`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.layout import is_variable, partition
from jaxstep._core.root import Root
from jaxstep._core.vector import contract, ravel
from jaxstep._equations.jacobians import Dense, Sparse, kind_for
from jaxstep._equations.jobs import RootSearch
from jaxstep._equations.newton import NUDGE
from jaxstep._equations.rounding import Linearised
from jaxstep._equations.system import System, largest, norm
from jaxstep._linalg import sparse
from jaxstep._problem.residuals import columns_of
from jaxstep._sensitivity import linear
from jaxstep._sensitivity.implicit import (
    among_zeros,
    guarded,
    moved_among,
    solver_with,
    with_constants,
    zero_unless,
)

# GMRES has so many cycles of so many products to reach this share of the digits.
_CYCLES, _RESTART, _ACCURACY = 100, 40, 0.75
# A derivative that changes by this share over Newton's next step is that of a multiple root.
_DRIFT = 0.1
# A linear solve has failed if its residual keeps this share of the digits or fewer.
_FAILED = 0.25


def _dense_inverse(system: System, x: Array, free: Array) -> tuple[Any, Array]:
    """The map from a change in the residuals to that in the unknowns, and whether there is one."""
    residuals, columns, _ = columns_of(system, x, system.mode or "forward")
    at = jax.lax.stop_gradient(Linearised(x, residuals, Dense(columns), residuals))
    weights, scales = at.equilibrate(system, jnp.abs(at.x))

    def inverse_of(columns: Array) -> Array:
        # A row for each frozen unknown says that it stays.
        rows = columns.T * weights[:, None] * scales[None, :]
        orthogonal, triangle = jnp.linalg.qr(jnp.concatenate([rows, jnp.diag(1 - free)]))
        return jax.scipy.linalg.solve_triangular(triangle, orthogonal[: len(rows)].T)

    fixed = jax.lax.stop_gradient((system, columns, free))
    first = jax.lax.stop_gradient(inverse_of(fixed[1]))
    there = at.x - scales * contract(first, weights * at.residuals, 1)
    there = fixed[0].nearest(there + NUDGE * system.eps * jnp.abs(at.x))
    drift = (columns_of(fixed[0], there, system.mode or "forward")[1] - fixed[1]).T
    drift = contract(first, drift * weights[:, None] * scales[None, :], 1)
    exists = (largest(first) * system.eps < _DRIFT) & (largest(drift) < _DRIFT)
    exists &= largest(at.jacobian.columns) > 0
    stand_in = jnp.eye(x.size, residuals.size, dtype=x.dtype) / scales[:, None]
    inverse = inverse_of(jnp.where(exists, columns, stand_in))
    inverse = jnp.where(exists, inverse, 0)
    return lambda target: scales * contract(inverse, weights * target, 1), exists


def _large_inverse(system: System, x: Array) -> tuple[Any, Array]:
    fixed_system, fixed_x = jax.lax.stop_gradient((system, x))
    residuals, _, jacobian = kind_for(system, x).at(fixed_system, fixed_x)
    if residuals.size != x.size:
        raise TypeError("A large root has derivatives only with as many equations as unknowns.")
    weights, scales = Linearised(fixed_x, residuals, jacobian, residuals).equilibrate(
        fixed_system, abs(fixed_x)
    )

    def matvec(vector: Array) -> Array:
        return weights * jax.jvp(lambda x: system(x)[0], (x,), (scales * vector,))[1]

    def solve(transposed: bool, matvec: Any, target: Array) -> Array:
        if isinstance(jacobian, Sparse) and system.pattern is not None:
            values = system.pattern.scaled(jacobian.values, weights, scales)
            found = sparse.solve(system.pattern, values, target, transposed)
        else:
            tol, size = system.eps**_ACCURACY, jnp.maximum(largest(target), jnp.finfo(x.dtype).tiny)
            gmres = jax.scipy.sparse.linalg.gmres
            found = (
                size * gmres(matvec, target / size, tol=tol, restart=_RESTART, maxiter=_CYCLES)[0]
            )
        is_solved = norm(matvec(found) - target) <= system.eps**_FAILED * norm(target)
        return jnp.where(largest(target) == 0, 0, jnp.where(is_solved, found, jnp.nan))

    ways = [functools.partial(solve, transposed) for transposed in (False, True)]
    return (
        lambda target: scales * jax.lax.custom_linear_solve(matvec, weights * target, *ways),
        jnp.array(True),
    )


def _tangent(job: RootSearch, tangent: System, result: Root, zeros: Root) -> Root:
    system = job.task
    if not (moved := moved_among(tangent.problem.constants)):
        return zeros
    problem, x = system.problem, ravel(result.x).astype(job.x0.dtype)
    if not (modes := problem.modes):
        raise TypeError("JAX cannot differentiate these equations, so it cannot their root.")
    system = dataclasses.replace(system, mode="forward" if "forward" in modes else "reverse")

    def outputs(inputs: tuple[dict[int, Array], Array]) -> Any:
        changed = dataclasses.replace(system, problem=with_constants(problem, inputs[0]))
        residuals, output = changed(inputs[1])
        return residuals, partition(output.aux, is_variable)[0]

    change = linear.derivative(outputs, ({k: problem.constants[k] for k in moved}, x), system.eps)
    masked = jax.tree.map(lambda each: zero_unless(result.success, each), moved)
    is_dense = kind_for(system, x) is Dense
    invert, exists = (
        _dense_inverse(system, x, system.free(x)) if is_dense else _large_inverse(system, x)
    )
    valid = result.success & exists
    dx = -invert(linear.tied(jnp.where(valid, change((masked, jnp.zeros_like(x)))[0], 0)))
    has_aux = bool(partition(result.aux, is_variable)[0])
    dx, daux = guarded(valid, moved, (dx, change((masked, dx))[1] if has_aux else []))
    daux = among_zeros(result.aux, daux, zeros.aux)
    return zeros.replace(x=system.leaves(dx), aux=daux)


find_root = solver_with(_tangent)
