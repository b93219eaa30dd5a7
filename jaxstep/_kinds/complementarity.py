"""Nonlinear complementarity problems, as the minimisation of a merit function."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._core.layout import Layout
from jaxstep._core.result import Result
from jaxstep._core.status import Status
from jaxstep._core.vector import Vector, scattered, select, total
from jaxstep._iteration.task import Task
from jaxstep._kinds.equations import Equations
from jaxstep._kinds.fischer_burmeister import fischer_burmeister, without_scales
from jaxstep._linalg.sparse import Pattern
from jaxstep._sensitivity.derivatives import solve_differentiable
from jaxstep._tracing.flat_call import FlatCall

_NEWTON_LIMIT = 2000
# With fewer random probes, some row among a thousand is likely to cancel in them all.
_PROBES = 8

# Any other end of the minimisation is a stationary point, as far as the precision can tell.
_KEPT = (Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.NON_FINITE_START, Status.DIVERGED)
# Newton's method halves the smoothing until it is this share of the first, and then removes it.
# Without it, the edge of a contact region would move by one grid point a step.
_LEAST_SMOOTHING = 1e-6

_MESSAGES = {
    Status.CONVERGED: "The residual meets the tolerance.",
    Status.CONVERGED_TO_PRECISION: "This is a solution as closely as the precision can tell.",
    Status.NON_FINITE_START: "x0, or F or its Jacobian there, is not finite. Try another start.",
    Status.PRECISION_LIMIT: (
        "The residual is small, but the floating-point precision ran out before it met the "
        "tolerance. Loosen `tol`, or use float64."
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class ComplementarityResult(Result):
    """A `Result` whose `value` and `grad` are the merit function's, and whose `aux` is `F(x)`.

    Attributes:
        residual: `max|min(x, F(x))|`, which is 0 exactly at a solution.
    """

    residual: Array

    def _shortfall(self) -> str:
        return f"the residual is {float(self.residual):.3g}"

    def _explain(self, status: Status) -> str:
        return _MESSAGES.get(status, status.message)


def _checked(output: Any, x: list[Array], structure: Any) -> list[Array]:
    """The leaves of what `F` returned, which must match those of `x`."""
    if structure.num_nodes == 1 and isinstance(output, list | tuple):
        output = jnp.asarray(output)
    leaves = jax.tree.leaves(output)
    shapes, expected = list(map(jnp.shape, leaves)), [leaf.shape for leaf in x]
    if shapes != expected:
        raise TypeError(
            f"`F` must return one number for each variable, in arrays shaped like those of `x0`, "
            f"{expected}, not {shapes}."
        )
    if not all(jnp.issubdtype(jnp.result_type(leaf), jnp.floating) for leaf in leaves):
        raise TypeError("`F` must return real floating-point numbers.")
    return leaves


def _row_sizes(F: Callable[[Vector], Vector], x: Vector) -> Vector:
    """About how far each `F_i` can move if every variable moves by 1."""
    # Transposed twice, since a `custom_vjp` has no forward mode.
    value, backward = jax.vjp(F, jax.lax.stop_gradient(x))
    forward = jax.vjp(backward, value)[1]
    images = jax.vmap(lambda number: forward((scattered(x, number),))[0])(jnp.arange(_PROBES))
    return jax.lax.stop_gradient(images.map(lambda block: jnp.max(jnp.abs(block), axis=0)))


def _residual(x: Vector, value: Vector) -> Array:
    return x.map(jnp.minimum, value).max_abs()


def _distance(F: Callable[[Vector], Vector], x: Vector, value: Vector) -> Array:
    """The residual with each `F_i` in the units of `x`, so that rounding treats all rows alike."""
    sizes = _row_sizes(F, x)
    return _residual(x, value.map(lambda a, size: jnp.where(a == 0, 0, a / size), sizes))


def with_smoothing(pattern: Pattern) -> Pattern | None:
    """The pattern of the smoothed equations, from that of `F`."""
    from scipy import sparse

    size = pattern.shape[0]
    own = sparse.csr_array(
        (np.ones(len(pattern.rows)), (pattern.rows, pattern.columns)), pattern.shape
    )
    blocks = [[own + sparse.eye_array(size), np.ones((size, 1))], [None, np.ones((1, 1))]]
    return Pattern.of(sparse.block_array(blocks, format="csr"), size + 1)


@dataclasses.dataclass(frozen=True)
class Complementarity:
    """The body of the compiled program."""

    structure: Any
    is_auto: bool

    def __call__(self, call: FlatCall, tol: Any, pattern: Any = None) -> ComplementarityResult:
        # As the aux of an objective, F is traced once, and meshes are dealt with as in `solve`.
        def as_aux(x: list[Array]) -> tuple[Array, list[Array]]:
            leaves = _checked(call.f(x), x, self.structure)
            return total(map(jnp.sum, leaves)), leaves

        return call._replace(f=as_aux).with_task(self._solve, tol, pattern)

    def _solve(self, task: Task, x0: list[Array], tol: Any, pattern: Any) -> ComplementarityResult:
        layout = task.problem.layout
        newton = self.is_auto and (pattern is not None or layout.size <= _NEWTON_LIMIT)

        def F(x: Vector) -> Vector:
            return layout.pack(task.problem(x)[1])

        start = jax.lax.stop_gradient(layout.pack(x0))
        first = jax.lax.stop_gradient(F(start))
        # The rows get one size, whatever their units. Smoothing needs far fewer steps if that is
        # large, since it then spreads over many variables.
        common = 4 * start.size if newton else 4
        weights = _row_sizes(F, start).map(lambda size: common / jnp.where(size > 0, size, common))
        # A solution at 0 is never reached to a relative accuracy.
        least = layout.eps**0.5 * jnp.minimum(start.max_abs(), 1)

        most = 0.1 * start.map(fischer_burmeister, weights * first).max_abs()

        def equations(leaves: list[Array]) -> tuple[list[Array], Any]:
            x, smoothing = layout.pack(leaves[: len(x0)]), leaves[len(x0) :]
            value = F(x)
            if tol is None:
                solved = _distance(F, x, value) <= 2 * layout.eps * jnp.maximum(x.max_abs(), least)
            else:
                solved = _residual(x, value) <= tol
            left = [jnp.where(solved, 0, mu) for mu in smoothing]
            rows = layout.unpack(
                x.map(lambda a, b: fischer_burmeister(a, b, *left), weights * value)
            )
            rows += [mu * (abs(mu) + _LEAST_SMOOTHING * most) for mu in smoothing]
            # Residuals of exactly 0 end the run, and their derivatives are still a solution's.
            zeros = [row - jax.lax.stop_gradient(row) for row in rows]
            return select(solved, zeros, rows), (value, solved)

        def merit(leaves: list[Array]) -> tuple[Array, Any]:
            rows, aux = equations(leaves)
            return total(jnp.sum(row.astype(layout.dtype) ** 2) for row in rows) / 2, aux

        call = FlatCall(merit, x0, without_scales(task.method), task.limits, task.options)
        if newton:
            call = call._replace(f=equations, x0=[*x0, most], masks=[None] * (len(x0) + 1))
            found = Equations("newton", "F")(
                call._replace(limits=task.limits._replace(gtol=None)), pattern
            )
        else:
            found = call.with_task(solve_differentiable)
        return self._report(F, layout, found, tol is None, newton)

    def _report(
        self,
        F: Callable[[Vector], Vector],
        layout: Layout,
        found: Result,
        to_precision: bool,
        newton: bool,
    ) -> ComplementarityResult:
        """Judges the run by its residual, and describes it without weights or smoothing."""
        count = len(layout.shapes)
        x, (value, solved) = layout.pack(found.x[:count]), found.aux

        def merit(x: Vector) -> Array:
            rows = x.map(fischer_burmeister, F(x))
            return rows @ rows / 2

        # Newton's method stalls only at the rounding of F, whose terms may be far larger than x.
        size = jnp.maximum(x.max_abs(), 1 if newton else 0)
        distance = _distance(F, x, value)
        status = jnp.int32(Status.NOT_A_SOLUTION)
        status = jnp.where(distance <= layout.eps**0.5 * size, Status.PRECISION_LIMIT.value, status)
        if to_precision:
            close = distance <= 16 * layout.eps * size
            status = jnp.where(close, Status.CONVERGED_TO_PRECISION.value, status)
        status = jnp.where(jnp.isin(found.status, np.array(_KEPT, "int32")), found.status, status)

        history = found.history
        if history is not None and history.x is not None:
            history = history._replace(x=history.x[:count])
        plain, grad = jax.value_and_grad(merit)(x)
        report = found.replace(
            x=found.x[:count],
            value=plain,
            grad=layout.unpack(grad),
            aux=layout.unpack(value),
            status=jnp.where(solved & jnp.isfinite(plain), Status.CONVERGED.value, status),
            history=history,
        )
        fields = {field.name: getattr(report, field.name) for field in dataclasses.fields(Result)}
        return ComplementarityResult(**fields, residual=_residual(x, value))
