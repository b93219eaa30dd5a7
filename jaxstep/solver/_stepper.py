"""Stepping by hand."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep import _loops
from jaxstep._layout import split_variables
from jaxstep._method import Method
from jaxstep._result import Result
from jaxstep._status import Status
from jaxstep.methods._registry import resolve

from ._conclusion import conclude
from ._iteration import Run, iterate, start
from ._program import Call, dress
from ._stopping import decide
from ._task import Task, make_limits, make_options


class State(NamedTuple):
    """A run between iterations. It is a pytree that flax and orbax can save.

    Attributes:
        x: The current point, shaped like `x0`. It is for reading: to move it, call `init`.
        run: The solver's own state, which is not public.
    """

    x: Any
    run: Run

    @property
    def value(self) -> Array:
        """`f` at `x`."""
        return self.run.point.value

    @property
    def aux(self) -> Any:
        """The second output of `f` at `x`."""
        return self.run.point.aux

    @property
    def grad_norm(self) -> Array:
        """The norm of the gradient at `x`."""
        return self.run.monitor.grad_norm

    @property
    def iterations(self) -> Array:
        """The steps taken."""
        return self.run.iterations

    @property
    def evaluations(self) -> Array:
        """The points at which `f` was computed."""
        return self.run.evaluations

    @property
    def done(self) -> Array:
        """Whether the run has ended. `Stepper.result` says how."""
        return ~self.run.running


def _init(task: Task, x0: list[Array]) -> tuple[list[Array], Run]:
    return x0, iterate(task, start(task, task.objective.layout.pack(x0)))


def _step(task: Task, _: list[Array], run: Run) -> tuple[list[Array], Run]:
    # A run that met another stepper's limits may not have met this one's.
    limited = (Status.CONVERGED, Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.RUNNING)
    anew = decide(task, run.monitor, run.point.value, run.iterations, run.evaluations, False)
    run = run._replace(status=jnp.where(jnp.isin(run.status, jnp.int32(limited)), anew, run.status))
    first = run.iterations
    run = _loops.while_loop(
        lambda run: run.running & (run.iterations == first), lambda run: iterate(task, run), run
    )
    return task.objective.layout.unpack(run.point.x), run


def _result(task: Task, _: list[Array], run: Run) -> Result:
    return conclude(task, run)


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
        gtol: float | None = None,
        rtol: float = 0.0,
        norm: float = jnp.inf,
        max_iterations: int = 10_000,
        max_evaluations: int | None = None,
    ) -> None:
        limits = make_limits(gtol, rtol, max_iterations, max_evaluations)
        self._call = Call(f, args, resolve(method), limits, make_options(has_aux, norm))

    def init(self, x0: Any) -> State:
        """Evaluates the start."""
        leaves, variables = split_variables(x0)
        leaves, run = self._call.run(_init, leaves, variables)
        return State(variables.fill(leaves), run)

    def step(self, state: State) -> State:
        """Takes one step, unless the run has ended."""
        leaves, variables = split_variables(state.x)
        leaves, run = self._call.run(_step, leaves, variables, state.run)
        return State(variables.fill(leaves), run)

    def result(self, state: State) -> Result:
        """What `solve` would return. Before the run ends, its status is `RUNNING`."""
        leaves, variables = split_variables(state.x)
        return dress(self._call.run(_result, leaves, variables, state.run), variables)
