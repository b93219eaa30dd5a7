"""A search that is used for the first step alone."""

from typing import Any

import jax.numpy as jnp

from jaxstep._core.checks import check_kind
from jaxstep.rules import Decision, Line, Search, Trial


class AtStart(Search):
    search: Search

    tests_every_step = False

    @property
    def max_trials(self) -> int:  # type: ignore[override]
        return self.search.max_trials

    def start(self, line: Line) -> Any:
        return self.search.start(line)

    def update(self, state: Any, line: Line, trial: Trial) -> tuple[Decision, Any]:
        decision, state = self.search.update(state, line, trial)
        step = jnp.where(line.fresh, decision.step, trial.step / 2)
        return Decision(decision.accept | ~line.fresh, step, decision.fail & line.fresh), state


def at_start(search: Search) -> Search:
    """Uses `search` at the first iteration and after a restart, and tests no other step.

    References:
        Chen, Luo, Han and Chen (2018), Step 4 of Algorithm 2.1.
    """
    check_kind("search", search, Search, "searches.wolfe()")
    return AtStart(search)
