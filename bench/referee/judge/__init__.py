"""Rules on what a solver claims. It computes with NumPy and SciPy alone."""

from typing import NamedTuple

import numpy as np

from bench.referee.judge import feasibility, intervals, minima, roots
from bench.referee.judge.precision import EXACT, ROUNDINGS, Precision
from bench.referee.problem import Problem, quietly

SOLVED, FAILED = "solved", "failed"
FALSE_CLAIMS = FALSE_SUCCESS, FALSE_INFEASIBLE, FALSE_UNBOUNDED = (
    "false success",
    "false INFEASIBLE",
    "false UNBOUNDED",
)


class Claim(NamedTuple):
    """A solver's answer. `status` is "success", or the name of a failure."""

    status: str
    point: np.ndarray
    # For intervals, a row of lower ends and one of upper ends, and the names of their statuses.
    ends: np.ndarray | None = None
    end_statuses: np.ndarray | None = None


class Ruling(NamedTuple):
    verdict: str
    # A kind, and after a colon the evidence.
    reason: str = ""


@quietly()
def rule(problem: Problem, claim: Claim, precision: Precision = EXACT) -> Ruling:
    defect = problem.family.defect
    if claim.status == "UNBOUNDED" and defect not in ("unbounded", "no minimum"):
        return Ruling(FALSE_UNBOUNDED, "bounded below")
    is_doubtful = claim.status == "INFEASIBLE" and defect != "infeasible"
    if is_doubtful and feasibility.is_escapable(problem, problem.clip(claim.point)):
        return Ruling(FALSE_INFEASIBLE, "feasible: a straight path leads there")
    if claim.status != "success":
        return Ruling(FAILED, claim.status)
    if reason := defect or _fault(problem, claim.point, precision):
        return Ruling(FALSE_SUCCESS, reason)
    return _rule_on_ends(problem, claim, precision) if problem.family.profile else Ruling(SOLVED)


def _fault(problem: Problem, point: np.ndarray, precision: Precision) -> str | None:
    if not np.isfinite(point).all():
        return "not finite: the point"
    p = problem.clip(point)
    if np.any(np.abs(p - point) > ROUNDINGS * precision.spacing(problem, p)):
        return "infeasible: outside the bounds"
    if problem.family.gtol is not None:
        return minima.gradient_fault(problem, p, problem.family.gtol)
    return (roots if problem.family.is_equations else minima).fault(problem, p, precision)


def _rule_on_ends(problem: Problem, claim: Claim, precision: Precision) -> Ruling:
    assert claim.ends is not None and claim.end_statuses is not None
    p = problem.clip(claim.point)
    if problem.value(p) - problem.least > minima.allowance(problem, p, precision):
        return Ruling(FAILED, "another minimum: its profile is not known")
    ruling = Ruling(SOLVED)
    for (row, i), status in np.ndenumerate(claim.end_statuses):
        if status not in ("CONVERGED", "AT_BOUND", "UNBOUNDED"):
            ruling = Ruling(FAILED, str(status))
        elif reason := intervals.fault(
            problem, i, 2 * row - 1, float(claim.ends[row, i]), status, precision
        ):
            return Ruling(FALSE_UNBOUNDED if status == "UNBOUNDED" else FALSE_SUCCESS, reason)
    return ruling
