"""Ways to the next trial that the papers prescribe."""

import jax.numpy as jnp
from jax import Array

from jaxstep._core.checks import check_range
from jaxstep.rules import Bracket, Line, Strategy

from ._interpolation import quadratic_minimiser


class Backtracking(Strategy):
    shrink: float

    can_grow = False

    def next_step(self, line: Line, bracket: Bracket, before: Bracket) -> Array:
        return self.shrink * bracket.high.step


def backtracking(shrink: float = 0.5) -> Strategy:
    """Multiplies the step by `shrink`."""
    check_range("shrink", shrink, 0, 1)
    return Backtracking(shrink)


class QuadraticBacktracking(Strategy):
    can_grow = False

    def next_step(self, line: Line, bracket: Bracket, before: Bracket) -> Array:
        rejected = bracket.high.step
        step = rejected * quadratic_minimiser(bracket)
        return jnp.where((step >= 0.1 * line.step) & (step <= 0.9 * rejected), step, rejected / 2)


def quadratic_backtracking() -> Strategy:
    """The spectral gradient method's rule: interpolate a quadratic, or else halve.

    The quadratic's minimiser is taken if it is at least 0.1 of the first trial, and at most 0.9 of
    the rejected one.
    """
    return QuadraticBacktracking()


class Bisection(Strategy):
    grow: float
    shrink: float

    def next_step(self, line: Line, bracket: Bracket, before: Bracket) -> Array:
        low, high = bracket.low.step, bracket.high.step
        inside = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), self.shrink * high)
        return jnp.where(jnp.isinf(high), self.grow * low, inside)


def bisection(*, grow: float = 2.0, shrink: float = 0.5) -> Strategy:
    """Multiplies by `grow` or `shrink` until the step is bracketed, then takes geometric means.

    References:
        Shi, Kendricks, Xu and Tang (2013), Procedures 5.1 and 5.2, which take the square root of
        both factors once the step has moved both ways. They then seem to go back to the first
        trial, which can only repeat what is known, so this goes on from the bracket.
    """
    check_range("grow", grow, 1)
    check_range("shrink", shrink, 0, 1)
    return Bisection(grow, shrink)
