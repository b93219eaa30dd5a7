"""What a fit returns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._core.parameters import correlation_of, entries, estimates
from jaxstep._core.result import Result
from jaxstep._core.status import Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Fit(Result):
    """The `Result` of `least_squares`, whose `value` is half the sum of the squares or losses.

    Attributes:
        residuals: What the function returned at `x`.
        covariance: That of the estimates, with a row for each number in `x`, leaf after leaf. It
            is `None` if the Jacobian is too large to hold.
        standard_errors: The roots of its diagonal, shaped like `x`, or `None` if the Jacobian is
            too large and not sparse. What the data leave undetermined has an infinite error, and
            what is frozen has 0.
    """

    residuals: Any
    covariance: Array | None
    standard_errors: Any

    def _explain(self, status: Status) -> str:
        info = jnp.finfo(self.value.dtype)
        values = np.asarray(self.value)[np.asarray(self.status) == status]
        if status == Status.ILL_CONDITIONED and np.all(values < info.tiny / info.eps):
            return "The residuals are so small that their squares underflow. Scale them up."
        return status.message

    def _evidence(self) -> str:
        if self.status == Status.NON_FINITE_START.value and (found := first_not_finite(self)):
            return (
                f"Here a residual is not finite: {found}. Look for a NaN in the data, or a "
                "division by an uncertainty of 0."
            )
        return super()._evidence()

    def __repr__(self) -> str:
        text = super().__repr__()
        single = text.startswith(f"{type(self).__name__}: ") and np.ndim(self.status) == 0
        if not single or self.standard_errors is None:
            return text
        lines = text.splitlines()
        row = next(number for number, line in enumerate(lines) if line.startswith("  x "))
        lines[row : row + 1] = (
            f"  {line}" for line in estimates(self.x, self.standard_errors, self.covariance)
        )
        return "\n".join(lines)

    @property
    def correlation(self) -> Array | None:
        """The covariance, divided by the errors of each row and column."""
        return correlation_of(self.covariance)


def first_not_finite(result: Any) -> str | None:
    """Names such a residual, unless `x` is to blame."""
    if not any(entries("x", result.x, only_unfit=True)):
        for name, number in entries("residuals", result.residuals, only_unfit=True):
            return f"{name} is {number}"
    return None
