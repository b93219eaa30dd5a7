"""Whether a point is a local minimum."""

import numpy as np

from bench.referee.judge import local
from bench.referee.judge.descent import Descent
from bench.referee.judge.precision import Precision, change
from bench.referee.problem import Problem

# At a true minimum, a move of this share of a variable raises the value far beyond its noise.
_PUSH = 0.1
# A curvature below this share of the largest is within the error of second differences.
_FLAT = 1e-5
# A gradient has to miss its `gtol` by this factor, so that a near miss is no lie.
_GTOL_MARGIN = 2
# A complex step has no cancellation, so it can be as short as the range allows.
_COMPLEX_STEP = 1e-100


def allowance(problem: Problem, p: np.ndarray, precision: Precision) -> float:
    """How far above a minimum the value may be."""
    # The depth stands in where the value holds a large constant, and its square where it is 0.
    share = precision.tolerance
    material = share * min(abs(problem.value(p)), problem.depth) + share**2 * problem.depth
    return material + float(precision.excused(problem, problem.value, p))


def room(problem: Problem, p: np.ndarray, precision: Precision) -> np.ndarray:
    """How far each constraint may be missed."""
    moves = precision.tolerance * problem.size
    material = change(problem, problem.constraints, problem.reference, moves)
    return material + precision._replace(constant=0.0).excused(problem, problem.constraints, p)


def fault(problem: Problem, p: np.ndarray, precision: Precision) -> str | None:
    """Why `p` is no minimum, or None if it is one."""
    family, value = problem.family, problem.value(p)
    if not np.isfinite(value):
        return "not finite: the value"
    if family.is_constrained and not np.all(
        np.abs(problem.misses(p)) <= room(problem, p, precision)
    ):
        return f"infeasible: by {np.max(np.abs(problem.misses(p))):.3g}"
    allowed, excess = allowance(problem, p, precision), value - problem.least
    if abs(excess) <= allowed or (family.unique and excess < 0):
        return None
    if family.unique:
        return f"not a minimum: {excess:.3g} above the only one, with {allowed:.3g} allowed"
    return local_fault(problem, p, precision)


def local_fault(problem: Problem, p: np.ndarray, precision: Precision) -> str | None:
    """The same, for a feasible point, with no trust in the reference."""
    allowed = allowance(problem, p, precision)
    descent = Descent(problem, p, problem.value(p) - allowed)
    if descent.finds_witness():
        return f"not a minimum: the value falls by over {allowed:.3g}, on to {descent.point}"
    # A bound or a constraint may rightly leave another variable with no effect.
    q, near = descent.point, precision.tolerance * problem.size
    if np.any(np.minimum(q - problem.lower, problem.upper - q) <= near):
        return None
    if problem.family.equalities or np.any(problem.inequalities(q) <= room(problem, q, precision)):
        return None
    if symmetries := problem.family.symmetries:
        curvatures = np.linalg.eigvalsh(local.hessian(problem, q))
        flat = int(np.sum(curvatures <= _FLAT * curvatures[-1]))
        return f"plateau: {flat} flat directions, not {symmetries}" if flat > symmetries else None
    for i in range(p.size):
        if _is_flat(descent, i):
            return f"plateau: variable {i} can go on from {p[i]:.3g} with no rise"
    return None


def _is_flat(descent: Descent, i: int) -> bool:
    """Whether variable `i` can move away from the reference at no cost, if the others follow."""
    problem, pushed = descent.problem, descent.point.copy()
    away = pushed[i] - problem.reference[i]
    pushed[i] += _PUSH * (away + np.copysign(problem.size[i], away))
    if not problem.lower[i] <= pushed[i] <= problem.upper[i]:
        return False

    def is_level(p: np.ndarray) -> bool:
        # A point that is much lower lies in another basin.
        level = descent.goal <= problem.value(p) <= descent.value + descent.jitter
        return level and descent.is_feasible(p)

    return is_level(pushed) or is_level(local.route(problem, pushed, held=i)[-1])


def gradient_fault(problem: Problem, p: np.ndarray, gtol: float) -> str | None:
    """Whether the gradient in extended precision misses `gtol`."""
    points = p.astype(np.clongdouble) + 1j * _COMPLEX_STEP * np.eye(p.size)
    slopes = [problem.family.model(np, q, *problem.data).imag / _COMPLEX_STEP for q in points]
    largest = float(np.max(np.abs(slopes)))
    return None if largest <= _GTOL_MARGIN * gtol else f"gtol missed: the gradient is {largest:.3g}"
