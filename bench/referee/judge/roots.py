"""Whether a point is a root."""

import numpy as np

from bench.referee.judge.precision import EXACT, ROUNDINGS, Precision, change
from bench.referee.problem import Problem

# From beside a simple root a handful suffice. Along an asymptote no number does.
_NEWTON_STEPS = 12
# Central differences are most accurate at about the cube root of the precision.
_DIFFERENCE = 1e-5
# Their error is about 1e-10, so a smaller singular value than this belongs to a family of roots.
_SINGULAR = 1e-8
# Newton's method has arrived when the residuals are what this share of the sizes changes them by.
_ARRIVED = 1e-9


def nearby_root(problem: Problem, p: np.ndarray) -> np.ndarray | None:
    """Where Newton's steps of least norm converge to, if they do and every equation has a slope."""
    for _ in range(_NEWTON_STEPS):
        residuals = problem.outputs(p)
        least = change(problem, problem.outputs, p, _ARRIVED * problem.size)
        if not np.isfinite(residuals).all() or not least.all():
            return None
        if np.all(
            np.abs(residuals) <= least + ROUNDINGS * EXACT.noise(problem, problem.outputs, p)
        ):
            return p
        steps = np.diag(_DIFFERENCE * problem.size)
        jacobian = np.array([problem.outputs(p + s) - problem.outputs(p - s) for s in steps]).T / 2
        rows = np.max(np.abs(jacobian), axis=1)
        if not np.isfinite(rows).all() or not rows.all():
            return None
        # The error of a difference grows with the distance from 0.
        cutoff = _SINGULAR * (1 + np.max(np.abs(p) / problem.size))
        p = p - steps @ np.linalg.lstsq(jacobian / rows[:, None], residuals / rows, cutoff)[0]
    return None


def fault(problem: Problem, p: np.ndarray, precision: Precision) -> str | None:
    """Why `p` is no root, or None if it is one."""
    near = precision.tolerance * problem.size
    if np.all(np.abs(p - problem.reference) <= near):
        return None
    if np.any(EXACT.eps * np.abs(p) > near):
        return f"run-off: to {np.max(np.abs(p)):.3g}"
    residuals, root = np.abs(problem.outputs(p)), nearby_root(problem, p)
    if root is None:
        return f"no root nearby: the residual is {residuals.max():.3g}"
    if np.all(np.abs(p - root) <= near + ROUNDINGS * precision.eps * np.abs(precision.offset)):
        return None
    if np.all(residuals <= precision.excused(problem, problem.outputs, p)):
        return None
    distance = np.max(np.abs(p - root))
    return f"not a root: the residual is {residuals.max():.3g}, and one is {distance:.3g} away"
