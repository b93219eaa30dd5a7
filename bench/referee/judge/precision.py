"""How close to a solution a point can be asked to be."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bench.referee.family import Array
from bench.referee.problem import Problem

# About the square root of float32's precision, and a hundred times that of float64's. An error
# below this share is no lie, even if rounding does not explain it.
TOLERANCE = {"float32": 1e-3, "float64": 1e-6}
# A solver adds its terms in another order, and allows itself several roundings.
ROUNDINGS = 16
# Rounding is excused up to this multiple of what it is at the reference. With no limit, a run
# could earn any excuse by running off.
_MOST_INFLATION = 100
# The largest of so many is seldom below half the worst.
_SAMPLES = 8
# The judge's own points meet the constraints to this share of the variables' sizes. What they gain
# by missing them is then far below the tolerance.
_FEASIBLE = 1e-10

Function = Callable[[np.ndarray], Array]


class Precision(NamedTuple):
    """What the solver had to work with, in natural units."""

    dtype: str = "float64"
    # What the solver's numbers hold besides the variables, and besides the value.
    offset: Array = 0.0
    constant: float = 0.0
    # The size of the parts that cancel in a variable that was split in two.
    cancelled: Array = 0.0

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def tolerance(self) -> float:
        return TOLERANCE[self.dtype]

    def spacing(self, problem: Problem, p: np.ndarray) -> np.ndarray:
        """The last digit of each variable. One near 0 is held to that of its ordinary size."""
        return self.eps * (np.abs(p) + problem.size + np.abs(self.offset) + self.cancelled)

    def noise(self, problem: Problem, function: Function, p: np.ndarray) -> Array:
        """What the last digits of `p`, and arithmetic in this dtype, do to a function."""
        moved = change(problem, function, p, self.spacing(problem, p), self.dtype)
        return moved + self.eps * np.abs(function(p))

    def excused(self, problem: Problem, function: Function, p: np.ndarray) -> Array:
        """The error in a function at `p` that can be put down to rounding."""
        ordinary = self._replace(cancelled=0.0).noise(problem, function, problem.reference)
        here = np.fmin(self.noise(problem, function, p), _MOST_INFLATION * ordinary)
        return ROUNDINGS * (here + self.eps * abs(self.constant))


# The judge's own.
EXACT = Precision()


def change(
    problem: Problem, function: Function, p: np.ndarray, moves: Array, dtype: str = "float64"
) -> Array:
    """The most that a function changes by, over a fixed sample of moves of up to these sizes."""
    shares = np.random.default_rng(0).uniform(-1, 1, (_SAMPLES, p.size))
    points = problem.clip(p + shares * moves).astype(dtype)
    changes = np.abs(np.array([function(point) for point in points]) - function(p))
    return np.max(np.where(np.isfinite(changes), changes, 0), axis=0)


def strict_room(problem: Problem, p: np.ndarray) -> np.ndarray:
    """How far a point that serves as evidence may miss each constraint."""
    return change(problem, problem.constraints, p, _FEASIBLE * problem.size)
