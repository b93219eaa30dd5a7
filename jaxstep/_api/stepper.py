"""Stepping by hand."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxstep._api.options import check_settings
from jaxstep._api.state import State
from jaxstep._core import control
from jaxstep._core.result import Result
from jaxstep._core.status import Status, is_success
from jaxstep._core.vector import select
from jaxstep._drivers.minimisation import with_verdict
from jaxstep._drivers.native import obstacle_to
from jaxstep._iteration.loop import advance, begin, resume
from jaxstep._iteration.run import Run, gradient_norm, origin_of, report
from jaxstep._iteration.scalars import SEARCH
from jaxstep._iteration.stopping import limit_status, settle
from jaxstep._iteration.task import Task
from jaxstep._method import Method
from jaxstep._native.parts import compiled
from jaxstep._tracing.flat_call import FlatCall


def _init(task: Task, x0: list[Array]) -> tuple[list[Array], Run]:
    first = begin(task, x0)
    run = control.while_loop(
        lambda at: at.purpose != SEARCH, lambda at: advance(task, at), first
    ).run
    return task.problem.layout.unpack(run.point.x), run


def _reopen(task: Task, run: Run) -> Run:
    """Lets a run go on that met another stepper's limits, if it has not met this one's."""
    limited = jnp.isin(run.status, jnp.int32([Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS]))
    by_check = run.needs_review & task.termination.by_curvature
    reopens = limited | (is_success(run.status) & ~by_check)
    reopened = run._replace(status=jnp.where(reopens, Status.RUNNING.value, run.status))
    spent = limit_status(task, run)
    ended = limited & (spent != Status.RUNNING.value)
    return run._replace(status=jnp.where(ended, run.status, settle(task, reopened).status))


def _step(task: Task, _: list[Array], run: Run) -> tuple[list[Array], Run]:
    first = run.iterations
    run = control.while_loop(
        lambda at: at.run.running & (at.run.iterations == first),
        lambda at: advance(task, at),
        resume(task, _reopen(task, run)),
    ).run
    return task.problem.layout.unpack(run.point.x), run


def _result(task: Task, _: list[Array], run: Run) -> Result:
    best, returns = task.problem.evaluate(run.records.best_x), run.failed_above_best
    returned = run._replace(
        point=best,
        records=run.records._replace(grad_norm=gradient_norm(task, best)),
        gradient_evaluations=run.gradient_evaluations + 1,
    )
    return report(task, select(returns, returned, run))


def _judged_result(call: FlatCall, run: Run) -> Result:
    def judge(task: Task, _: list[Array], result: Result, run: Run) -> Result:
        return with_verdict(task, task.problem.layout.unpack(origin_of(task, run, None)), result)

    options = dataclasses.replace(call.options, stored=True)
    return call._replace(options=options).with_task(judge, _WithTask(_result)(call, run), run)


@dataclasses.dataclass(frozen=True)
class _WithTask:
    driver: Callable[..., Any]

    def __call__(self, call: FlatCall, *extra: Any) -> Any:
        options = dataclasses.replace(call.options, stored=True)

        def driver(task: Task, *rest: Any) -> Any:
            return compiled("step", self.driver, obstacle_to(task.problem, options))(task, *rest)

        return call._replace(options=options).with_task(driver, *extra)


class Stepper:
    """`solve`, one iteration at a time: for custom stopping, logging and checkpoints.

    The arguments are those of `solve`. The methods are compiled, and work under `jit`, `vmap` and
    `scan`. A stepper with tighter tolerances or larger budgets can carry on another's state, with
    all that its rules have learnt.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstep
        >>> stepper = jaxstep.Stepper(lambda x: jnp.sum((x - 1) ** 4))
        >>> state = stepper.init(jnp.array([3.0, -2.0]))
        >>> while not state.done and state.value > 1e-3:
        ...     state = stepper.step(state)
        >>> bool(stepper.result(state).value <= 1e-3)
        True
    """

    def __init__(
        self,
        f: Callable[..., Any],
        method: str | Method = "auto",
        *,
        args: tuple[Any, ...] = (),
        has_aux: bool = False,
        gradient: str | Callable[..., Any] = "auto",
        frozen: Any = None,
        lower: Any = None,
        upper: Any = None,
        project: Callable[[Any], Any] | None = None,
        precondition: Callable[..., Any] | None = None,
        gtol: float | None = None,
        rtol: float = 0.0,
        norm: float = jnp.inf,
        max_iterations: int = 10_000,
        max_evaluations: int | None = None,
    ) -> None:
        self._settings = check_settings(
            f,
            method,
            args=args,
            has_aux=has_aux,
            gradient=gradient,
            frozen=frozen,
            lower=lower,
            upper=upper,
            project=project,
            precondition=precondition,
            gtol=gtol,
            rtol=rtol,
            norm=norm,
            max_iterations=max_iterations,
            max_evaluations=max_evaluations,
        )

    def init(self, x0: Any) -> State:
        """Evaluates the start."""
        call = self._settings.call(x0)
        leaves, run = call.run(_WithTask(_init))
        return State(call.start.point(leaves), run)

    def step(self, state: State) -> State:
        """Takes one step, unless the run has ended."""
        call = self._settings.call(state.x)
        leaves, run = call.run(_WithTask(_step), state.run)
        return State(call.start.point(leaves), run)

    def result(self, state: State) -> Result:
        """What `solve` would return. Before the run ends, its status is `RUNNING`."""
        call = self._settings.call(state.x)
        return call.start.restructure(call.run(_judged_result, state.run))
