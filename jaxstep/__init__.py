"""Smooth minimisation in JAX, built from step-size rules."""

from jaxstep import directions, methods, problems, rules, searches, stepsizes
from jaxstep._method import Method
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
    "best",
    "directions",
    "methods",
    "problems",
    "rules",
    "searches",
    "solve",
    "solve_batch",
    "stepsizes",
]
