"""Smooth minimisation in JAX, built from step-size rules."""

from jaxstep import directions, methods, plot, problems, rules, searches, stepsizes
from jaxstep._complementarity import solve_complementarity
from jaxstep._method import Method
from jaxstep._optax._transformations import as_optax, scale_by_search
from jaxstep._result import History, Result, best
from jaxstep._status import Status
from jaxstep.solver._multistart import solve_batch
from jaxstep.solver._solve import solve
from jaxstep.solver._stepper import State, Stepper

__all__ = [
    "History",
    "Method",
    "Result",
    "State",
    "Status",
    "Stepper",
    "as_optax",
    "best",
    "directions",
    "methods",
    "plot",
    "problems",
    "rules",
    "scale_by_search",
    "searches",
    "solve",
    "solve_batch",
    "solve_complementarity",
    "stepsizes",
]
