"""One run of any kind of problem, as the drivers see it."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
from jax import Array

from jaxstep._core.result import History
from jaxstep._iteration.task import Options
from jaxstep._problem.problem import Problem

State = Any  # A pytree whose first leaf is its phase.
# From a job, its state and the last point tried, to the next of both.
Step = Callable[[Any, State, Any], tuple[State, Any]]
Solver = Callable[[Any], Any]  # From a job to its result.


@dataclasses.dataclass(frozen=True)
class Job(abc.ABC):
    """A `task`, which has a `problem`, `limits` and `options`, and its start.

    A state's phase is the number of what comes next: a measurement if this kind `measures`, then
    each of its `steps`, and then the end.
    """

    task: Any
    x0: Any

    measures = False
    # Whether native code takes the long stretches of a run that has to go to XLA.
    is_split = False

    @staticmethod
    @abc.abstractmethod
    def steps() -> list[Step]:
        """The last of them may move to a new iterate."""

    @abc.abstractmethod
    def begin(self) -> State: ...

    @abc.abstractmethod
    def iterate(self, state: State) -> State:
        """The steps up to and with the last, in the form that XLA runs best."""

    @abc.abstractmethod
    def finish(self, state: State) -> Any:
        """The result, with no history."""

    @abc.abstractmethod
    def row(self, state: State) -> History: ...

    @abc.abstractmethod
    def iterations(self, state: State) -> Array: ...

    @abc.abstractmethod
    def certified(self, solver: Solver) -> Any:
        """The result of as many runs by `solver` as the certificate asks for."""

    def measure(self, state: State) -> State:
        """The costly work that a run needs only now and then."""
        return state

    def trial(self, state: State) -> Any:
        """Something with the types of what one step hands to the next."""
        return ()

    def costliest(self, state: State) -> Any:
        """The work that takes the most memory."""
        return self.iterate(state)

    @property
    def obstacle(self) -> str | None:
        """To native code, beyond those of any problem."""
        return None

    @property
    def runs_in_turn(self) -> bool:
        return self.problem.runs_in_turn

    @property
    def lanes_on_cpu(self) -> int | str:
        return 1

    @property
    def problem(self) -> Problem:
        return self.task.problem

    @property
    def options(self) -> Options:
        return self.task.options

    @property
    def end(self) -> int:
        return self.measures + len(self.steps())

    def with_task(self, **changes: Any) -> Self:
        return dataclasses.replace(self, task=dataclasses.replace(self.task, **changes))

    def with_options(self, **changes: Any) -> Self:
        return self.with_task(options=dataclasses.replace(self.options, **changes))


def phase_of(state: State) -> Array:
    return jax.tree.leaves(state)[0]


def with_phase(state: State, phase: Array) -> State:
    leaves, structure = jax.tree.flatten(state)
    return jax.tree.unflatten(structure, [phase, *leaves[1:]])
