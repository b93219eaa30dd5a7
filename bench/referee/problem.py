"""One member of a family as the judge sees it: in NumPy, in float64 and in its natural units."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bench.referee.family import Array, Family, Model

# A move of this share of each variable's size stays within a basin.
_MODEST = 0.3
# The median of so many is not swayed by one that meets a pole.
_MOVES = 9


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Overflow is expected far from a solution, and is dealt with where it shows."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@dataclass(frozen=True)
class Problem:
    """Each function computes in the dtype of its argument, and returns float64."""

    family: Family
    data: tuple[np.ndarray, ...]
    start: np.ndarray
    # A solution, or if there is none, an ordinary point.
    reference: np.ndarray
    size: np.ndarray

    def _call(self, function: Model | None, p: np.ndarray) -> np.ndarray:
        if function is None:
            return np.zeros(0)
        data = (array.astype(p.dtype, copy=False) for array in self.data)
        return np.asarray(function(np, p, *data), float).ravel()

    def outputs(self, p: np.ndarray) -> np.ndarray:
        """The residuals, or for a plain minimum the value alone."""
        found = self._call(self.family.model, p)
        return found - p if self.family.kind == "fixed point" else found

    def value(self, p: np.ndarray) -> float:
        """It is infinite outside the domain."""
        found = self.outputs(p)
        value = found[0] if self.family.kind == "minimum" else found @ found / 2
        return np.inf if np.isnan(value) else float(value)

    def equalities(self, p: np.ndarray) -> np.ndarray:
        return self._call(self.family.equalities, p)

    def inequalities(self, p: np.ndarray) -> np.ndarray:
        return self._call(self.family.inequalities, p)

    def constraints(self, p: np.ndarray) -> np.ndarray:
        return np.concatenate([self.equalities(p), self.inequalities(p)])

    def misses(self, p: np.ndarray) -> np.ndarray:
        """The constraints, with 0 for each inequality that is met."""
        return np.concatenate([self.equalities(p), np.minimum(self.inequalities(p), 0)])

    def clip(self, p: Array) -> np.ndarray:
        return np.clip(p, self.lower, self.upper)

    @cached_property
    def lower(self) -> np.ndarray:
        return np.broadcast_to(self.family.lower, self.start.shape)

    @cached_property
    def upper(self) -> np.ndarray:
        return np.broadcast_to(self.family.upper, self.start.shape)

    @cached_property
    def least(self) -> float:
        return self.value(self.reference)

    @cached_property
    def depth(self) -> float:
        """An ordinary change in value: that from the start, or over a modest move if it is less."""
        shares = np.random.default_rng(0).uniform(-1, 1, (_MOVES, self.size.size))
        moved = map(self.value, self.clip(self.reference + _MODEST * shares * self.size))
        typical = np.median([abs(value - self.least) for value in moved])
        from_start = abs(self.value(self.start) - self.least)
        # Most moves change nothing where the minimum is in a corner of the bounds.
        return float(min(from_start, typical or np.inf))
