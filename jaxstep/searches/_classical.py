"""The conditions of Armijo, Goldstein and Wolfe."""

from jax import Array

from jaxstep._core.checks import check_less, check_range
from jaxstep.rules import Condition, Line, Reference, Search, Strategy, Trial, static

from ._line_search import line_search
from ._rounding import rise
from ._strategies import backtracking, bisection


class Decrease(Condition):
    def too_long(self, line: Line, trial: Trial) -> Array:
        return rise(line, trial, line.reference) >= 0


def decrease(
    *, strategy: Strategy | None = None, reference: Reference | None = None, max_trials: int = 200
) -> Search:
    """Halves the step until `f(a) < R`. The options are those of `line_search`.

    References:
        The safeguard in Section 5 of Shi and Shen (2005).
    """
    strategy = strategy or backtracking()
    return line_search(Decrease(), strategy=strategy, reference=reference, max_trials=max_trials)


class Armijo(Condition):
    decrease: float

    def too_long(self, line: Line, trial: Trial) -> Array:
        return rise(line, trial, line.reference) > self.decrease * trial.step * line.slope


def armijo(
    *,
    decrease: float = 1e-4,
    strategy: Strategy | None = None,
    reference: Reference | None = None,
    max_trials: int = 200,
) -> Search:
    """Halves the step until `f(a) <= R + decrease a f'(0)`.

    It computes no gradient at a rejected trial. The other options are those of `line_search`.
    """
    check_range("decrease", decrease, 0, 1)
    condition, strategy = Armijo(decrease), strategy or backtracking()
    return line_search(condition, strategy=strategy, reference=reference, max_trials=max_trials)


class Goldstein(Armijo):
    rejects_short = True

    def too_short(self, line: Line, trial: Trial) -> Array:
        return rise(line, trial, line.value) < (1 - self.decrease) * trial.step * line.slope


def goldstein(
    *,
    decrease: float = 0.25,
    strategy: Strategy | None = None,
    reference: Reference | None = None,
    max_trials: int = 100,
) -> Search:
    """Bisects for `f(0) + (1 - decrease) a f'(0) <= f(a) <= R + decrease a f'(0)`.

    It computes no gradient at a rejected trial. The other options are those of `line_search`.
    """
    check_range("decrease", decrease, 0, 0.5)
    condition, strategy = Goldstein(decrease), strategy or bisection()
    return line_search(condition, strategy=strategy, reference=reference, max_trials=max_trials)


class Wolfe(Condition):
    decrease: float
    curvature: float
    strong: bool = static(default=False)

    needs_slope = True
    rejects_short = True

    def too_long(self, line: Line, trial: Trial) -> Array:
        too_long = Armijo(self.decrease).too_long(line, trial)
        return too_long | (trial.slope > -self.curvature * line.slope) if self.strong else too_long

    def too_short(self, line: Line, trial: Trial) -> Array:
        return trial.slope < self.curvature * line.slope


def check_wolfe(decrease: float, curvature: float, most_decrease: float = 1.0) -> None:
    check_range("decrease", decrease, 0, most_decrease)
    check_range("curvature", curvature, 0, 1)
    check_less("decrease", decrease, "curvature", curvature)


def wolfe(
    *,
    decrease: float = 1e-4,
    curvature: float = 0.9,
    strategy: Strategy | None = None,
    reference: Reference | None = None,
    max_trials: int = 60,
) -> Search:
    """Interpolates for `f(a) <= R + decrease a f'(0)` and `f'(a) >= curvature f'(0)`.

    The other options are those of `line_search`.
    """
    check_wolfe(decrease, curvature)
    condition = Wolfe(decrease, curvature)
    return line_search(condition, strategy=strategy, reference=reference, max_trials=max_trials)


def strong_wolfe(
    *,
    decrease: float = 1e-4,
    curvature: float = 0.9,
    strategy: Strategy | None = None,
    reference: Reference | None = None,
    max_trials: int = 60,
) -> Search:
    """Interpolates for `f(a) <= R + decrease a f'(0)` and `|f'(a)| <= curvature |f'(0)|`.

    The other options are those of `line_search`.
    """
    check_wolfe(decrease, curvature)
    condition = Wolfe(decrease, curvature, strong=True)
    return line_search(condition, strategy=strategy, reference=reference, max_trials=max_trials)
