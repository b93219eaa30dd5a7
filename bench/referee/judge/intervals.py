"""Whether an end of a profile interval is right."""

import numpy as np
import scipy.stats

from bench.referee.judge.precision import ROUNDINGS, Precision
from bench.referee.problem import Problem

LEVEL = 0.95
# The rise at an end may be off by this share, which is 1% of the interval's width.
_RISE_ERROR = 0.02
# Rounding of the value excuses no more than this factor in the rise, which is 2 in the width.
_MOST_BLUR = 4
# A profile that stays below the level for so many of a variable's sizes has no end.
_FAR = 1e6
# The profiles here are smooth, and cross the level at most twice on a side.
_SAMPLES = 12


def _rise(problem: Problem) -> float:
    if problem.family.kind == "minimum":
        return scipy.stats.chi2.ppf(LEVEL, 1) / 2
    freedom = problem.outputs(problem.reference).size - problem.reference.size
    return problem.least * scipy.stats.f.ppf(LEVEL, 1, freedom) / freedom


def fault(
    problem: Problem, i: int, side: int, end: float, status: str, precision: Precision
) -> str | None:
    """Why this is not the end of variable `i` on `side`, which is -1 or 1, or None if it is."""
    profile, centre, rise = problem.family.profile, problem.reference[i], _rise(problem)
    assert profile is not None

    def shares(distances: np.ndarray) -> np.ndarray:
        values = np.clip(centre + side * distances, problem.lower[i], problem.upper[i])
        return (np.array([profile(i, v, *problem.data) for v in values]) - problem.least) / rise

    blur = _RISE_ERROR + float(precision.excused(problem, problem.value, problem.reference)) / rise
    low, high = max(1 - blur, 1 / _MOST_BLUR), min(1 + blur, _MOST_BLUR)
    bound = (problem.upper if side > 0 else problem.lower)[i]
    if status == "UNBOUNDED":
        distances = problem.size[i] * np.geomspace(_RISE_ERROR, _FAR, 2 * _SAMPLES)
        is_open = np.isinf(bound) and not np.any(shares(distances) > high)
        return None if is_open else f"end is finite: variable {i}, side {side}"
    digits = ROUNDINGS * precision.spacing(problem, problem.reference)[i]
    distance = side * (end - centre)
    inner, outer = max(distance - digits, 0), max(distance + digits, 0)
    inside = shares(np.linspace(0, inner, _SAMPLES)[1:])
    if status == "AT_BOUND":
        has_arrived = abs(end - bound) <= digits
    else:
        has_arrived = not shares(np.array([outer]))[0] < low
    if np.isfinite(end) and has_arrived and not np.any(inside > high):
        return None
    return f"wrong end: variable {i} at {end:.6g} has {inside[-1]:.3g} of the rise"
