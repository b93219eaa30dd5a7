"""The Wolfe search of the default method, which outlasts the precision of `f`."""

import jax.numpy as jnp
from jax import Array

from jaxstep._core.checks import check_less, check_range
from jaxstep.rules import Condition, Line, Reference, Search, Strategy, Trial

from ._classical import check_wolfe
from ._line_search import line_search


class ApproximateWolfe(Condition):
    decrease: float
    curvature: float
    first_curvature: float

    needs_slope = True
    rejects_short = True
    crosses_jumps = True

    def _flat(self, line: Line) -> Array:
        return jnp.where(line.fresh, self.first_curvature, self.curvature) * -line.slope

    def too_long(self, line: Line, trial: Trial) -> Array:
        bound = line.reference + self.decrease * trial.step * line.slope
        # On a quadratic this test of the slope is the same as that of the value.
        by_slope = trial.slope <= (2 * self.decrease - 1) * line.slope
        too_high = trial.value > jnp.where(by_slope, bound + line.noise, bound)
        return too_high | (trial.slope > self._flat(line))

    def too_short(self, line: Line, trial: Trial) -> Array:
        return trial.slope < -self._flat(line)


def approximate_wolfe(
    *,
    decrease: float = 1e-4,
    curvature: float = 0.9,
    first_curvature: float | None = None,
    strategy: Strategy | None = None,
    reference: Reference | None = None,
    max_trials: int = 40,
) -> Search:
    """`strong_wolfe` that keeps working where differences in `f` drown in rounding.

    After Hager and Zhang, a value may miss the decrease by the noise in `f` if the slope shows it:
    `f'(a) <= (2 decrease - 1) f'(0)`. Where rounding or a kink makes the slope jump past every
    acceptable value within a tenth of the step, a step beyond the jump is taken if `f` is lower.

    `first_curvature` replaces `curvature` at the start and after a restart. The other options are
    those of `line_search`.
    """
    check_wolfe(decrease, curvature, 0.5)
    first_curvature = curvature if first_curvature is None else first_curvature
    check_range("first_curvature", first_curvature, 0, 1)
    check_less("decrease", decrease, "first_curvature", first_curvature)
    condition = ApproximateWolfe(decrease, curvature, first_curvature)
    return line_search(condition, strategy=strategy, reference=reference, max_trials=max_trials)
