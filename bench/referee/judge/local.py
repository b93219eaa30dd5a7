"""SciPy's local minimisers and the Hessian, in scaled variables and by differences."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

from bench.referee.family import Array
from bench.referee.problem import Problem

# These start beside a minimum or need only show that there is a way down.
_ITERATIONS = 60
# A few roundings of float64, so that each goes on for as long as it gains anything. BFGS tests
# the gradient, whose square is the gain.
_FINEST = 1e-15
# Second differences are most accurate at about the fourth root of the precision.
_CURVATURE_STEP = 1e-4


def route(problem: Problem, p: np.ndarray, held: int | None = None) -> list[np.ndarray]:
    """The iterates from `p`, which comes first, with one variable `held` if it is given."""
    free = np.arange(p.size) != held
    scale = (np.abs(p) + problem.size)[free]
    points = [p]

    def point(z: np.ndarray) -> np.ndarray:
        moved = p.copy()
        moved[free] += scale * z
        return problem.clip(moved)

    def scaled(function: Callable[[np.ndarray], Array], unit: Array) -> Callable[..., Array]:
        return lambda z: function(point(z)) / unit

    def record(z: np.ndarray) -> None:
        points.append(point(z))

    if not free.any() or not np.isfinite(problem.value(p)):
        return points
    box = scipy.optimize.Bounds(
        *((side - p)[free] / scale for side in (problem.lower, problem.upper))
    )
    origin, here = np.zeros(free.sum()), problem.value(p)
    options: dict[str, Any] = {"jac": "3-point", "callback": record}
    # SciPy refuses derivatives that are not finite, and the route then ends where it is.
    with contextlib.suppress(ValueError, np.linalg.LinAlgError):
        if problem.family.kind == "fit":
            residuals = scaled(problem.outputs, problem.depth**0.5)
            options |= {"ftol": _FINEST, "xtol": _FINEST, "gtol": None, "max_nfev": _ITERATIONS}
            record(scipy.optimize.least_squares(residuals, origin, bounds=box, **options).x)
            return points
        options |= {"method": "BFGS", "tol": _FINEST**0.5, "options": {"maxiter": _ITERATIONS}}
        if problem.family.is_constrained or problem.family.is_bounded:
            kinds = {"eq": problem.equalities, "ineq": problem.inequalities}
            rows = [{"type": k, "fun": scaled(c, 1)} for k, c in kinds.items() if c(p).size]
            options |= {"method": "SLSQP", "tol": _FINEST, "bounds": box, "constraints": rows}
        value = scaled(lambda q: problem.value(q) - here, problem.depth)
        record(scipy.optimize.minimize(value, origin, **options).x)
    return points


def hessian(problem: Problem, p: np.ndarray) -> np.ndarray:
    """Its lower triangle, up to a factor, with 0 for an entry that is not finite."""
    steps, value = np.diag(_CURVATURE_STEP * problem.size), problem.value
    found = np.zeros_like(steps)
    for i, j in zip(*np.tril_indices(p.size), strict=True):
        both, across = steps[i] + steps[j], steps[i] - steps[j]
        found[i, j] = value(p + both) + value(p - both) - value(p + across) - value(p - across)
    return np.where(np.isfinite(found), found, 0)
