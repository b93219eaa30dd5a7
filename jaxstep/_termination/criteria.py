"""The tests that a caller can choose between."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxstep._problem import noise
from jaxstep._problem.domain import Domain
from jaxstep.rules import Iterate, Line

from .margins import ARRIVAL, negligible_share


class Termination(Protocol):
    """What the iteration asks of a test."""

    @property
    def by_curvature(self) -> bool:
        """Whether the second-order check can declare a success. If not, it only names a failure."""

    @property
    def patience(self) -> int:
        """A factor on the evaluations that may pass without progress."""

    @property
    def restarts(self) -> int:
        """How many in a row may gain nothing."""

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


class GradientNorm(NamedTuple):
    """`norm(g) <= max(gtol, rtol * norm(g0))`."""

    gtol: Any
    rtol: Any

    @property
    def by_curvature(self) -> bool:
        return False

    # To stop is to fail, and the gradient's noise may yet dip low enough.
    @property
    def patience(self) -> int:
        return 2

    @property
    def restarts(self) -> int:
        return 3

    def tolerance(self, start_norm: Array) -> Array:
        return jnp.maximum(self.gtol, self.rtol * start_norm)

    def is_met(self, norm: Array, start_norm: Array) -> Array:
        return norm <= self.tolerance(start_norm)

    def is_progress(self, norm: Array, least_norm: Array) -> Array:
        return norm < least_norm

    def has_arrived(self, *_: Any, **__: Any) -> bool:
        return False


class PredictedDecrease(NamedTuple):
    """`g.H^-1 g / 2` is lost in rounding, or `norm(g) <= rtol * norm(g0)` if `rtol` is given."""

    rtol: Any

    @property
    def by_curvature(self) -> bool:
        return True

    @property
    def patience(self) -> int:
        return 1

    @property
    def restarts(self) -> int:
        return 0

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
