"""Smooth minimisation in JAX, built from step-size rules."""

from jaxstep import compat, directions, methods, plot, problems, rules, searches, stepsizes
from jaxstep._api import old_pickles as _old_pickles
from jaxstep._api.batch import solve_batch
from jaxstep._api.compilers import CompilerChoice, which_compiler
from jaxstep._api.complementarity import solve_complementarity
from jaxstep._api.least_squares import least_squares
from jaxstep._api.optax.transformations import as_optax, scale_by_search
from jaxstep._api.profile import contour, profile
from jaxstep._api.propagate import Propagated, propagate
from jaxstep._api.root import fixed_point, root
from jaxstep._api.solve import solve
from jaxstep._api.stepper import State, Stepper
from jaxstep._api.uncertainty import Uncertainty, uncertainty
from jaxstep._api.upgrade import upgrade
from jaxstep._core.constrained import ConstrainedResult
from jaxstep._core.fit import Fit
from jaxstep._core.intervals import Contour, Profile
from jaxstep._core.result import History, Result, Starts, best
from jaxstep._core.root import Root
from jaxstep._core.status import Status
from jaxstep._method import Method

__all__ = [
    "CompilerChoice",
    "ConstrainedResult",
    "Contour",
    "Fit",
    "History",
    "Method",
    "Profile",
    "Propagated",
    "Result",
    "Root",
    "Starts",
    "State",
    "Status",
    "Stepper",
    "Uncertainty",
    "as_optax",
    "best",
    "compat",
    "contour",
    "directions",
    "fixed_point",
    "least_squares",
    "methods",
    "plot",
    "problems",
    "profile",
    "propagate",
    "root",
    "rules",
    "scale_by_search",
    "searches",
    "solve",
    "solve_batch",
    "solve_complementarity",
    "stepsizes",
    "uncertainty",
    "upgrade",
    "which_compiler",
]

_old_pickles.find_old_modules()
