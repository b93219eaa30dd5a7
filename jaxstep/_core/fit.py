"""What a fit returns."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxstep._core.result import Result
from jaxstep._core.status import Status

# The most parameters to print.
_MOST_ROWS = 20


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
        lines[row : row + 1] = (f"  {line}" for line in self._estimates())
        return "\n".join(lines)

    def _estimates(self) -> list[str]:
        values = dict(_entries("x", self.x))
        errors = list(_entries("x", self.standard_errors))
        width = max(12, *(len(name) for name, _ in errors[:_MOST_ROWS]))
        lines = [
            f"{name:{width}} {_with_error(values[name], e)}" for name, e in errors[:_MOST_ROWS]
        ]
        return lines + [f"... and {len(errors) - _MOST_ROWS:,} more"] * (len(errors) > _MOST_ROWS)


def _arrays(tree: Any) -> Iterator[tuple[Any, np.ndarray]]:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if isinstance(leaf, jax.Array | np.ndarray | np.number | float | complex):
            yield path, np.asarray(leaf)


def first_not_finite(result: Any) -> str | None:
    """Names such a residual, unless `x` is to blame."""
    if all(np.all(np.isfinite(array)) for _, array in _arrays(result.x)):
        for name, number in _entries("residuals", result.residuals, only_unfit=True):
            return f"{name} is {number}"
    return None


def _entries(name: str, tree: Any, only_unfit: bool = False) -> Iterator[tuple[str, Any]]:
    """The name and the value of each number, or of each that is not finite."""
    for path, array in _arrays(tree):
        for index in np.argwhere(~np.isfinite(array) | (not only_unfit)).tolist():
            yield f"{name}{jax.tree_util.keystr(path)}{index or ''}", array[tuple(index)].item()


def _with_error(value: Any, error: Any) -> str:
    """The error to two digits, and the value to the same place."""
    if isinstance(value, complex):
        real, imaginary = _with_error(value.real, error.real), _with_error(value.imag, error.imag)
        return f"({real}) + ({imaginary})j"
    if error == 0 or not math.isfinite(error + value):
        return f"{value:.7g} +/- {error:.2g}" + " (undetermined)" * (error == math.inf)
    places = math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error))
    return f"{_digits(value, min(places + 2, 15))} +/- {_digits(error, 2)}"


def _digits(number: float, count: int) -> str:
    return f"{number:#.{count}g}".replace(".e", "e").rstrip(".")
