"""What a driver is asked to do."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax

from jaxstep._method import Method
from jaxstep._problem.domain import Domain
from jaxstep._problem.problem import Problem
from jaxstep._termination.criteria import GradientNorm, PredictedDecrease, Termination


class Limits(NamedTuple):
    """When to stop. These are traced, so new values compile nothing."""

    gtol: Any  # `None` for the default.
    rtol: Any
    max_iterations: Any
    max_evaluations: Any
    stops: Any = None  # A pytree to call with the run before and after a step, for a status.


@dataclasses.dataclass(frozen=True)
class Options:
    """The settings that shape the compiled program."""

    has_aux: bool = False
    norm: float = math.inf
    history_rows: int = 0
    history_iterates: bool = False
    lanes: int | str | None = None
    progress: bool = False
    compiler: str = "auto"
    debugging: str | None = None  # The debugging mode of JAX's that is on.
    threads: int | None = None  # The most, which native code has compiled in.
    stored: bool = False  # Whether the caller keeps the run's state, which fixes its layout.
    screens_only: bool = False  # Whether a result that needs more of the certificate is `RUNNING`.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    problem: Problem
    method: Method
    limits: Limits
    options: Options = dataclasses.field(metadata={"static": True})

    @property
    def domain(self) -> Domain:
        return self.problem.domain

    @property
    def termination(self) -> Termination:
        gtol, rtol = self.limits.gtol, self.limits.rtol
        return PredictedDecrease(rtol) if gtol is None else GradientNorm(gtol, rtol)
