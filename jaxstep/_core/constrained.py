"""What `solve` returns under general constraints."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxstep._core.result import Result
from jaxstep._core.status import Status

# More names than this would not fit on a line.
_MOST_NAMED = 6
_MESSAGES = {
    Status.CONVERGED: "This is a feasible minimum, and the Lagrangian's gradient meets `gtol`.",
    Status.CONVERGED_TO_PRECISION: (
        "This is a feasible minimum as closely as the floating-point precision can tell."
    ),
    Status.NON_FINITE_START: (
        "x0, or f or a constraint or one of their derivatives there, is not finite. Start from "
        "another point, and look for a log, root or norm taken at 0."
    ),
    Status.STALLED: (
        "No step makes progress, and this is not known to be a minimum. Look for a kink, such as "
        "an `abs` or a `max`, and write it as several constraints. Or try other starts or float64."
    ),
    Status.MAX_ITERATIONS: "The iteration limit was reached. Raise `max_iterations`.",
    Status.MAX_EVALUATIONS: "The evaluation limit was reached. Raise `max_evaluations`.",
}


class PerConstraint(NamedTuple):
    """Each is shaped like what that function returns, or is `None` if there was none."""

    equalities: Any
    inequalities: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class ConstrainedResult(Result):
    """The `Result` of `solve` with `equalities` or `inequalities`.

    Its `grad` is that of `f`, and its `grad_norm` the largest entry of the Lagrangian's, projected
    onto the bounds. Each of the last three fields has `equalities` and `inequalities`.

    Attributes:
        violation: The most by which any constraint is missed at `x`, in its own units.
        constraints: What the functions returned at `x`.
        multipliers: The `y` in `grad f = sum(y * grad c)`, and so the rise in `value` for each unit
            that a constraint is asked to be above 0. An inequality's is 0 or more.
        active: Which constraints bind, or after `INFEASIBLE` are in conflict.
    """

    violation: Array
    constraints: PerConstraint
    multipliers: PerConstraint
    active: PerConstraint

    def _explain(self, status: Status) -> str:
        return _MESSAGES.get(status, status.message)

    def _evidence(self) -> str:
        if self.status == Status.NON_FINITE_START.value:
            unfit = jax.tree.map(lambda leaf: ~np.isfinite(leaf), self.constraints)
            if np.isfinite(self.value) and (names := _names(unfit)):
                return f"Here these are not: {names}."
        if self.status == Status.INFEASIBLE.value:
            bounds = ", with the bounds" if self.active_bounds else ""
            return f"In conflict: {_names(self.active)}{bounds}. {super()._evidence()}"
        return super()._evidence()

    def _shortfall(self) -> str:
        return f"the value is {float(self.value):.7g} and the violation {float(self.violation):.3g}"

    def _measures(self) -> dict[str, str]:
        rows = {"value": f"{float(self.value):.7g}", "violation": f"{float(self.violation):.2g}"}
        return rows | {"active": _names(self.active) or "none"}


def _names(chosen: PerConstraint) -> str:
    names = []
    for path, leaf in jax.tree.leaves_with_path(chosen):
        name, leaf = jax.tree_util.keystr(path)[1:], np.asarray(leaf)
        if leaf.size > 2 and leaf.all():
            names.append(f"all of {name}")
        else:
            names += [f"{name}{index or ''}" for index in np.argwhere(leaf).tolist()]
    rest = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + rest
