"""The tests that a caller can choose between."""

import dataclasses
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from jaxstep._core.rounding import negligible_share
from jaxstep._problem import noise
from jaxstep._problem.domain import Domain
from jaxstep.rules import Iterate, Line

from .margins import ARRIVAL


class Termination(Protocol):
    """What the iteration asks of a test.

    Attributes:
        by_curvature: Whether the second-order check can declare a success, or only name a failure.
        patience: A factor on the evaluations that may pass without progress.
        restarts: How many in a row may gain nothing.
    """

    by_curvature: bool
    patience: int
    restarts: int

    def tolerance(self, start_norm: Array) -> Array | None:
        """The gradient's norm for a result to report."""

    def is_met(self, norm: Array, start_norm: Array) -> Array:
        """Whether the run has succeeded, by the gradient's norm alone."""

    def is_progress(self, norm: Array, least_norm: Array) -> Array | bool:
        """Whether the gradient's norm shows progress that the value may not."""

    def has_arrived(
        self, domain: Domain, iterate: Iterate, line: Line, measured: Array, fall: Array
    ) -> Array | bool:
        """Whether the next step promises so little that the second-order check is due."""


@dataclasses.dataclass
class GradientNorm:
    """`norm(g) <= max(gtol, rtol * norm(g0))`."""

    gtol: Any
    rtol: Any

    # To stop is to fail, and the gradient's noise may yet dip low enough.
    by_curvature, patience, restarts = False, 2, 3

    def tolerance(self, start_norm: Array) -> Array:
        return jnp.maximum(self.gtol, self.rtol * start_norm)

    def is_met(self, norm: Array, start_norm: Array) -> Array:
        return norm <= self.tolerance(start_norm)

    def is_progress(self, norm: Array, least_norm: Array) -> Array:
        return norm < least_norm

    def has_arrived(self, *_: Any, **__: Any) -> bool:
        return False


@dataclasses.dataclass
class PredictedDecrease:
    """`g.H^-1 g / 2` is lost in rounding, or `norm(g) <= rtol * norm(g0)` if `rtol` is given."""

    rtol: Any

    by_curvature, patience, restarts = True, 1, 0

    def tolerance(self, start_norm: Array) -> None:
        return None

    def is_met(self, norm: Array, start_norm: Array) -> Array:
        # With no `rtol` not even a gradient of 0 is enough, since a saddle has one.
        return (norm <= self.rtol * start_norm) & (self.rtol * start_norm > 0)

    def is_progress(self, norm: Array, least_norm: Array) -> bool:
        return False

    def has_arrived(
        self, domain: Domain, iterate: Iterate, line: Line, measured: Array, fall: Array
    ) -> Array:
        unseen = noise.from_value(domain, iterate.value) + measured
        unseen += negligible_share(domain.eps) ** 2 * fall
        least = ARRIVAL * unseen + noise.from_position(domain, iterate.x, iterate.grad)
        return -line.slope * line.step <= least
