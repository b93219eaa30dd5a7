"""Conditions whose required decrease is quadratic in a short step."""

import jax.numpy as jnp
from jax import Array

from jaxstep._core.checks import check_range
from jaxstep.rules import Condition, Line, Reference, Search, Strategy, Trial

from ._classical import Goldstein, check_wolfe
from ._line_search import line_search
from ._rounding import rise
from ._strategies import backtracking, bisection


class ModifiedArmijo(Condition):
    decrease: float

    def too_long(self, line: Line, trial: Trial) -> Array:
        rate = jnp.minimum(trial.step * line.length_squared / 2, -line.slope)
        return rise(line, trial, line.reference) > -self.decrease * trial.step * rate


def modified_armijo(
    *,
    decrease: float = 0.38,
    strategy: Strategy | None = None,
    reference: Reference | None = None,
    max_trials: int = 1000,
) -> Search:
    """Shrinks the step by 0.87 until `R - f(a) >= decrease a min(a |d|^2 / 2, -f'(0))`.

    It accepts every step that `armijo` does. The other options are those of `line_search`.

    References:
        Shi, Kendricks, Xu and Tang (2013), (10) and (11).
    """
    check_range("decrease", decrease, 0, 0.5)
    condition, strategy = ModifiedArmijo(decrease), strategy or backtracking(0.87)
    return line_search(condition, strategy=strategy, reference=reference, max_trials=max_trials)


class ModifiedGoldstein(ModifiedArmijo):
    rejects_short = True

    def too_short(self, line: Line, trial: Trial) -> Array:
        return Goldstein(self.decrease).too_short(line, trial)


def modified_goldstein(
    *,
    decrease: float = 0.38,
    strategy: Strategy | None = None,
    reference: Reference | None = None,
    max_trials: int = 100,
) -> Search:
    """Bisects for `modified_armijo`'s decrease and `f(a) >= f(0) + (1 - decrease) a f'(0)`.

    The other options are those of `line_search`.

    References:
        Shi, Kendricks, Xu and Tang (2013), (12) and Procedure 5.1.
    """
    check_range("decrease", decrease, 0, 0.5)
    condition, strategy = ModifiedGoldstein(decrease), strategy or bisection()
    return line_search(condition, strategy=strategy, reference=reference, max_trials=max_trials)


class ModifiedWolfe(ModifiedArmijo):
    curvature: float

    needs_slope = True
    rejects_short = True

    def too_short(self, line: Line, trial: Trial) -> Array:
        return trial.slope < self.curvature * line.slope


def modified_wolfe(
    *,
    decrease: float = 0.38,
    curvature: float = 0.618,
    strategy: Strategy | None = None,
    reference: Reference | None = None,
    max_trials: int = 100,
) -> Search:
    """Bisects for `modified_armijo`'s decrease and `f'(a) >= curvature f'(0)`.

    The other options are those of `line_search`.

    References:
        Shi, Kendricks, Xu and Tang (2013), (13), (14) and Procedure 5.2.
    """
    check_wolfe(decrease, curvature, 0.5)
    condition, strategy = ModifiedWolfe(decrease, curvature), strategy or bisection()
    return line_search(condition, strategy=strategy, reference=reference, max_trials=max_trials)


class WolfeType(Condition):
    decrease: float
    curvature: float

    needs_slope = True
    rejects_short = True

    def too_long(self, line: Line, trial: Trial) -> Array:
        distance_squared = trial.step * (trial.step * line.length_squared)
        return rise(line, trial, line.reference) > -self.decrease * distance_squared

    def too_short(self, line: Line, trial: Trial) -> Array:
        return trial.slope < -2 * self.curvature * trial.step * line.length_squared


def wolfe_type(
    *,
    decrease: float = 1e-4,
    curvature: float = 0.9,
    strategy: Strategy | None = None,
    reference: Reference | None = None,
    max_trials: int = 100,
) -> Search:
    """Bisects for `R - f(a) >= decrease a^2 |d|^2` and `f'(a) >= -2 curvature a |d|^2`.

    The other options are those of `line_search`.

    References:
        Ju, Pang and Du (2014), (2) and (3).
    """
    check_wolfe(decrease, curvature)
    condition, strategy = WolfeType(decrease, curvature), strategy or bisection()
    return line_search(condition, strategy=strategy, reference=reference, max_trials=max_trials)
