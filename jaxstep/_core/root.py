"""What `root` and `fixed_point` return."""

import dataclasses
from typing import Any

import jax

from jaxstep._core.fit import first_not_finite
from jaxstep._core.result import Result, largest_in
from jaxstep._core.status import Status

_MESSAGES = {
    Status.CONVERGED: "The residuals are 0, or meet the tolerance.",
    Status.CONVERGED_TO_PRECISION: "Every equation is 0 as closely as its rounding allows.",
    Status.MAX_ITERATIONS: "The iteration limit was reached. Raise `max_iterations`.",
    Status.MAX_EVALUATIONS: "The evaluation limit was reached. Raise `max_evaluations`.",
    Status.NON_FINITE_START: "x0, or a residual there, is not finite. Start from another point.",
    Status.PRECISION_LIMIT: (
        "This is a root as closely as rounding allows, but that is not within `tol`. Loosen it, "
        "leave it out, or use float64."
    ),
    Status.NOT_A_SOLUTION: (
        "No root was found: each attempt ended at a minimum of the residuals, a pole or an "
        "asymptote. Try other starts. If the equations hold only roughly, use `least_squares`."
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Root(Result):
    """The `Result` of `root` and `fixed_point`.

    Its `value` is half the sum of the squares of the residuals, and its `grad` is `None`.
    `gradient_evaluations` counts Jacobians, and a history's `grad_norm` is the largest residual.

    Attributes:
        residuals: What `F` returned at `x`, or `g(x) - x`.
    """

    residuals: Any

    def _explain(self, status: Status) -> str:
        return _MESSAGES.get(status, status.message)

    def _evidence(self) -> str:
        found = self.status == Status.NON_FINITE_START.value and first_not_finite(self)
        return f"Here {found}." if found else super()._evidence()

    def _shortfall(self) -> str:
        text = f"the largest residual is {largest_in(self.residuals):.3g}"
        return text if self.tolerance is None else f"{text}, against {float(self.tolerance):.3g}"

    def _other_ends(self, ends: list[tuple[float, int]]) -> dict[str, str]:
        return {"other roots": f"{len(ends)}, in starts.x"}

    def _measures(self) -> dict[str, str]:
        return {"max|F|": f"{largest_in(self.residuals):.2g}"}
