"""A search made of a condition, a strategy and a reference."""

import jax.numpy as jnp

from jaxstep._core.checks import check_count, check_kind
from jaxstep._core.vector import select
from jaxstep.rules import Bracket, Condition, Decision, Line, Reference, Search, Strategy, Trial

from ._interpolation import interpolation

# A smooth slope changes little within a bracket whose ends have this ratio.
_NARROW = 0.9


class LineSearch(Search):
    condition: Condition
    strategy: Strategy
    reference: Reference = Reference()
    max_trials: int = 100

    @property
    def needs_slope(self) -> bool:  # type: ignore[override]
        return self.condition.needs_slope

    def start(self, line: Line) -> Bracket:
        zero, infinity = jnp.zeros_like(line.step), jnp.full_like(line.step, jnp.inf)
        return Bracket(Trial(zero, line.value, line.slope), Trial(infinity, infinity, infinity))

    def update(self, state: Bracket, line: Line, trial: Trial) -> tuple[Decision, Bracket]:
        too_long = self.condition.too_long(line, trial) | jnp.isinf(trial.value)
        accept = ~(too_long | self.condition.too_short(line, trial))
        low = select(too_long, state.low, trial) if self.condition.rejects_short else state.low
        bracket = Bracket(low, select(too_long, trial, state.high))
        step = self.strategy.next_step(line, bracket, state)
        high = bracket.high
        collapsed = ~((low.step < step) & (step < high.step))
        narrow = low.step > _NARROW * high.step
        # If f is only noise there, the bracket holds a jump due to rounding, and no minimum.
        blurred = narrow & (high.step * -line.slope < line.noise)
        if not self.condition.crosses_jumps:
            return Decision(accept, step, collapsed | blurred), bracket
        low_enough = ~self.condition.too_long(line, trial._replace(slope=0 * trial.slope))
        crosses = narrow & (trial.slope > 0) & low_enough
        return Decision(accept | crosses, step, collapsed | (blurred & too_long)), bracket


def line_search(
    condition: Condition,
    *,
    strategy: Strategy | None = None,
    reference: Reference | None = None,
    max_trials: int = 100,
) -> Search:
    """A search that narrows a bracket until a step is neither too long nor too short.

    A trial that is not finite is too long. The search fails if the bracket closes.

    Args:
        condition: The inequalities to meet.
        strategy: The way to the next trial. The default is `interpolation()`.
        reference: `recent_max()` or `averaged()` makes the search nonmonotone.
        max_trials: The search fails after this many.
    """
    strategy = interpolation() if strategy is None else strategy
    reference = Reference() if reference is None else reference
    check_kind("condition", condition, Condition, "a subclass of rules.Condition")
    check_kind("strategy", strategy, Strategy, "searches.interpolation()")
    check_kind("reference", reference, Reference, "searches.recent_max()")
    check_count("max_trials", max_trials)
    if condition.rejects_short and not strategy.can_grow:
        raise ValueError(
            f"`strategy` {strategy} only shrinks the step, but {condition} can need a longer one. "
            "Use `searches.bisection()` or `searches.interpolation()`."
        )
    return LineSearch(condition, strategy, reference, max_trials)
