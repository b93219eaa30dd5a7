"""Whether a point is a fair place to give up on the constraints."""

import contextlib
from collections.abc import Iterator

import numpy as np
import scipy.optimize

from bench.referee.judge.minima import room
from bench.referee.judge.precision import EXACT
from bench.referee.problem import Problem

# Close together at first, where a local minimum of the violations would show as a rise.
_SHARES = np.concatenate([np.geomspace(1e-6, 0.05, 16), np.linspace(0.1, 1, 19)])


def is_escapable(problem: Problem, p: np.ndarray) -> bool:
    """Whether a straight path leads from `p` to a feasible point with no violation growing.

    Then `p` is no local minimum of the violations, however they are weighted.
    """
    slack = room(problem, problem.reference, EXACT)
    here = np.abs(problem.misses(p))
    for target in _feasible_points(problem, p):
        path = np.abs([problem.misses(p + share * (target - p)) for share in _SHARES[:-1]])
        if np.all(np.abs(problem.misses(target)) <= slack) and np.all(path <= here + slack):
            return True
    return False


def _feasible_points(problem: Problem, p: np.ndarray) -> Iterator[np.ndarray]:
    yield problem.reference
    # SciPy refuses a start at which the constraints are not finite.
    with contextlib.suppress(ValueError):
        bounds = (problem.lower, problem.upper)
        yield scipy.optimize.least_squares(problem.misses, p, bounds=bounds, x_scale=problem.size).x
