"""A call as its compiled program sees it: functions of lists of leaves."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxstep._core.result import Result
from jaxstep._core.traced import Traced
from jaxstep._core.vector import Vector
from jaxstep._iteration.task import Limits, Options, Task
from jaxstep._method import Method, is_built_in, suited_to
from jaxstep._problem.feasible import ConvexSet, FeasibleSet
from jaxstep._problem.gradients import differentiate
from jaxstep._problem.problem import Problem
from jaxstep._tracing.effects import has_checks, trace_purely
from jaxstep._tracing.sharding import trace_per_device, without_explicit_axes

Leaves = list[Array]


def _show_to_checkify(task: Task, x: Leaves) -> None:
    """`checkify` cannot see into a run, so `f` is called once outside, as dead code."""
    if has_checks(task.problem.jaxpr):
        problem, x = jax.lax.stop_gradient((task.problem, x))
        problem(problem.feasible.nearest(problem.layout.pack(x)))


class FlatCall(NamedTuple):
    """A call whose `args` and frozen values are bound, and whose pytrees are lists of leaves.

    Attributes:
        f: Takes the variables' leaves, and returns what the caller's `f` does.
        x0: The variables' leaves, with 0 in each frozen entry.
        gradient: The name of a mode, or a function from leaves to leaves.
        masks: For each leaf its frozen entries, or `None`.
        bounds: `None`, or a pytree that gives a `Box` when it is called with a `Layout`.
        project: `None`, or a function from leaves to leaves.
        precondition: `None`, or a function from the leaves of a point and of a vector to leaves.
    """

    f: Callable[[Leaves], Any]
    x0: Leaves
    method: Method
    limits: Limits
    options: Options
    gradient: str | Callable[[Leaves], Leaves] = "auto"
    masks: list[Any] | None = None
    bounds: Any = None
    project: Callable[[Leaves], Leaves] | None = None
    precondition: Callable[[Leaves, Leaves], Leaves] | None = None

    def with_task(self, driver: Callable[..., Any], *extra: Any) -> Any:
        """Traces the functions, and calls `driver(task, x0, *extra)`."""
        settings = (self.method, self.limits, self.bounds)
        problem, x0 = trace_per_device(self.f, self.x0, self.options.has_aux, settings)
        given = self.gradient
        gradient = given if isinstance(given, str) else trace_purely(given, "gradient", x0)

        def with_problem(
            problem: Problem, gradient: Any, x0: Leaves, settings: Any, extra: Any
        ) -> Any:
            *numbers, bounds = settings
            method, limits = suited_to(numbers, problem.layout)
            if self._may_repack(x0):
                problem = dataclasses.replace(problem, layout=problem.layout.compact())
            problem = self._constrained(differentiate(problem, gradient), x0, bounds)
            task = Task(problem, method, limits, self.options)
            output = driver(task, x0, *extra)
            _show_to_checkify(task, output.x if isinstance(output, Result) else x0)
            return output

        return without_explicit_axes(with_problem, problem, gradient, x0, settings, extra)

    def _may_repack(self, x0: Leaves) -> bool:
        """Whether nothing outside relies on each large leaf being a block of its own."""
        on_mesh = any(not jax.typeof(leaf).sharding.mesh.empty for leaf in x0)
        return not (self.options.stored or on_mesh) and is_built_in(self.method)

    def _constrained(self, problem: Problem, x0: Leaves, bounds: Any) -> Problem:
        layout = problem.layout

        def traced(function: Callable[..., Leaves], name: str, count: int) -> Traced:
            def of_vectors(*vectors: Vector) -> Vector:
                return layout.pack(function(*map(layout.unpack, vectors)))

            return trace_purely(of_vectors, name, *[jax.eval_shape(layout.pack, x0)] * count)

        feasible = FeasibleSet() if bounds is None else bounds(layout)
        if self.project is not None:
            feasible = ConvexSet(projection=traced(self.project, "project", 1))
        preconditioner = self.precondition and traced(self.precondition, "precondition", 2)
        return dataclasses.replace(problem, feasible=feasible, preconditioner=preconditioner)
