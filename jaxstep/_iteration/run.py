"""The state of a run, and the result made from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core.layout import Layout
from jaxstep._core.result import Result
from jaxstep._core.status import Status, first_that_holds, is_success
from jaxstep._core.vector import Vector, flatten, is_dense, safe_norm, unflatten
from jaxstep._iteration.task import Task
from jaxstep._method import Memory, init_memory
from jaxstep._problem.point import Point
from jaxstep._problem.residuals import Output
from jaxstep._termination import diagnosis
from jaxstep.rules import Line


class Records(NamedTuple):
    """What every iteration keeps up to date, to see whether the run still makes progress."""

    best_x: Vector
    best_value: Array
    grad_norm: Array
    least_norm: Array
    idle: Array  # Evaluations since the last record.


class Landmarks(NamedTuple):
    """What only a second-order check changes. The stored names call that a review."""

    origin: Array  # The `_coordinates` of the start.
    start_value: Array
    start_norm: Array
    reviewed_value: Array
    reviewed_norm: Array
    noise: Array  # As the last check measured it.
    futile: Array  # Checks in a row with nothing gained before them.


class Run(NamedTuple):
    """All that is carried from one iteration to the next."""

    point: Point
    direction: Vector
    line: Line
    memory: Memory
    records: Records
    landmarks: Landmarks
    step: Array
    status: Array
    needs_review: Array
    iterations: Array  # -1 until the start is evaluated.
    evaluations: Array
    gradient_evaluations: Array

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING.value

    @property
    def failed_above_best(self) -> Array:
        failed = ~self.running & ~is_success(self.status)
        return failed & (self.point.value > self.records.best_value)


def gradient_norm(task: Task, point: Point) -> Array:
    grad = task.domain.feasible.projected_gradient(point.x, point.grad)
    return safe_norm(grad) if task.options.norm == 2 else grad.max_abs()


def _coordinates(layout: Layout, x: Vector) -> Array:
    """Each variable, or for many the norm of each leaf."""
    if is_dense(x):
        return flatten(x)
    # The squares must neither overflow nor vanish.
    sizes = layout.leaf_sums(x.map(jnp.abs))
    shares = x * layout.spread_leaves(1 / jnp.where(sizes > 0, sizes, 1))
    return sizes * jnp.sqrt(layout.leaf_sums(shares * shares))


def origin_of(task: Task, run: Run, x0: list[Array] | None) -> Vector:
    """The start. Of many variables, a stored run has only their leaves' typical sizes."""
    x, layout = run.point.x, task.domain.layout
    if is_dense(x):
        return unflatten(run.landmarks.origin, x)
    if x0 is not None:
        return task.domain.feasible.nearest(layout.pack(x0))
    counts = jnp.maximum(layout.leaf_sums(x.map(jnp.ones_like)), 1)
    return layout.spread_leaves(run.landmarks.origin / jnp.sqrt(counts)).map(jnp.copysign, x)


def new_run(task: Task, x0: list[Array]) -> Run:
    """A run before its start is evaluated."""
    layout = task.problem.layout
    x = task.domain.feasible.nearest(layout.pack(x0))
    zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
    return Run(
        point=task.problem.blank(x)._replace(x=x),
        direction=x.zeros_like(),
        line=Line(zero, zero, zero, zero, zero, zero, jnp.array(True)),
        memory=init_memory(task.method, x),
        records=Records(x, zero, zero, zero, zero),
        landmarks=Landmarks(_coordinates(layout, x), zero, zero, zero, zero, zero, count),
        step=zero,
        status=jnp.int32(Status.RUNNING),
        needs_review=jnp.array(True),
        iterations=count - 1,
        evaluations=count,
        gradient_evaluations=count,
    )


def _diagnosed(task: Task, run: Run) -> Array:
    point, marks, domain = run.point, run.landmarks, task.domain
    size = jnp.max(jnp.abs(_coordinates(domain.layout, point.x)))
    projected = point._replace(grad=domain.feasible.projected_gradient(point.x, point.grad))
    cut_short = jnp.any(run.status == jnp.int32([Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS]))
    runaway = diagnosis.runs_away(projected, jnp.max(jnp.abs(marks.origin)), size, cut_short)
    # A smaller value may be the rounding of a large start, or belong to a cluster that has drifted.
    runaway &= -point.value > jnp.abs(marks.start_value)
    runaway &= ~task.termination.is_met(run.records.grad_norm, marks.start_norm)
    unchanged = run.running | (run.status == Status.NON_FINITE_START.value)
    cases = [(unchanged, run.status), (runaway, Status.UNBOUNDED)]
    if isinstance(point.aux, Output) and task.termination.by_curvature:
        underflows = diagnosis.squares_underflow(point.aux.residuals, marks.start_value, domain.eps)
        cases.append((underflows & is_success(run.status), Status.ILL_CONDITIONED))
    if domain.feasible.is_projected:
        # A step that would have changed `x` by its own size at the start.
        move = point.grad * (-safe_norm(point.x) / jnp.fmax(marks.start_norm, point.grad.max_abs()))
        cases.append((diagnosis.is_no_projection(domain, point.x, move), Status.BAD_PROJECTION))
    return first_that_holds(cases, run.status)


def report(task: Task, run: Run) -> Result:
    """The result of a run, with `x` and `grad` as lists of leaves."""
    problem, point = task.problem, run.point
    return Result(
        x=problem.layout.unpack(point.x),
        value=point.value.astype(problem.value_dtype),
        grad=[leaf.conj() for leaf in problem.layout.unpack(point.grad)],
        aux=point.aux,
        status=_diagnosed(task, run),
        iterations=run.iterations,
        evaluations=run.evaluations,
        gradient_evaluations=run.gradient_evaluations,
        history=None,
        tolerance=task.termination.tolerance(run.landmarks.start_norm),
        grad_norm=run.records.grad_norm,
        culprit=jnp.full(2, -1, jnp.int32) if task.termination.by_curvature else None,
        active_bounds=task.domain.feasible.count_active(point.x),
    )
