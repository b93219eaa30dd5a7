"""The state of a run, and the result made from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core.result import Result
from jaxstep._core.status import Status, is_success
from jaxstep._core.vector import Vector, safe_norm
from jaxstep._iteration.task import Task
from jaxstep._method import Memory, init_memory
from jaxstep._problem.problem import Point
from jaxstep._problem.scaling import coordinates
from jaxstep.rules import Line


class Records(NamedTuple):
    """What every iteration keeps up to date, to see whether the run still makes progress."""

    best_x: Vector
    best_value: Array
    grad_norm: Array
    least_norm: Array
    idle: Array  # Evaluations since the last record.


class Landmarks(NamedTuple):
    """What only a review changes."""

    origin: Array  # The `coordinates` of the start.
    start_value: Array
    start_norm: Array
    reviewed_value: Array
    reviewed_norm: Array
    noise: Array  # As the last review measured it.
    futile: Array  # Reviews in a row with nothing gained before them.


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
    grad = task.feasible.projected_gradient(point.x, point.grad)
    return safe_norm(grad) if task.options.norm == 2 else grad.max_abs()


def tolerance(task: Task, run: Run) -> Array:
    """The gradient's norm that the caller asked for, which is 0 by default."""
    relative = task.limits.rtol * run.landmarks.start_norm
    return relative if task.limits.gtol is None else jnp.maximum(task.limits.gtol, relative)


def new_run(task: Task, x0: list[Array]) -> Run:
    """A run before its first review, which evaluates the start."""
    layout = task.problem.layout
    x = task.feasible.nearest(layout.pack(x0))
    zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
    return Run(
        point=task.problem.blank(x)._replace(x=x),
        direction=x.zeros_like(),
        line=Line(zero, zero, zero, zero, zero, zero, jnp.array(True)),
        memory=init_memory(task.method, x),
        records=Records(x, zero, zero, zero, zero),
        landmarks=Landmarks(coordinates(layout, x), zero, zero, zero, zero, zero, count),
        step=zero,
        status=jnp.int32(Status.RUNNING),
        needs_review=jnp.array(True),
        iterations=count - 1,
        evaluations=count,
        gradient_evaluations=count,
    )


def report(task: Task, run: Run) -> Result:
    """The result of a run, with `x` and `grad` as lists of leaves."""
    problem, point = task.problem, run.point
    return Result(
        x=problem.layout.unpack(point.x),
        value=point.value.astype(problem.value_dtype),
        grad=[leaf.conj() for leaf in problem.layout.unpack(point.grad)],
        aux=problem.reported(point),
        status=run.status,
        iterations=run.iterations,
        evaluations=run.evaluations,
        gradient_evaluations=run.gradient_evaluations,
        history=None,
        tolerance=None if task.limits.gtol is None else tolerance(task, run),
        grad_norm=run.records.grad_norm,
        active_bounds=task.feasible.count_active(point.x),
    )
