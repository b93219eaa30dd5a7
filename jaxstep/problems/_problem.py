"""A problem at one size, and the definition that builds it at any size."""

import dataclasses
import operator
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.typing import ArrayLike
from numpy.typing import NDArray

Objective = Callable[[ArrayLike], jax.Array]
Vector = NDArray[np.float64]


# eq=False because the generated comparison cannot handle an array field.
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """An objective with its standard start and known minimum.

    Attributes:
        name: The name under which `get` finds it.
        f: Maps a vector to a scalar of the same dtype. One function serves every size of a
            problem, so code compiled for it is reused from one `get` to the next.
        x0: The standard start, a NumPy float64 array.
        minimum: The lowest known value at this size, or `None` where it is unknown.
        local_minima: Higher known values at which solvers commonly stop.

    Examples:
        >>> from jaxstep import problems
        >>> problem = problems.get("freudenstein_roth")
        >>> problem.n, problem.x0.tolist(), problem.minimum
        (2, [0.5, -2.0], 0.0)
        >>> round(problem.local_minima[0], 2)
        48.98
    """

    name: str
    f: Objective
    x0: Vector
    minimum: float | None = None
    local_minima: tuple[float, ...] = ()

    @property
    def n(self) -> int:
        """The number of variables."""
        return self.x0.size


@dataclasses.dataclass(frozen=True)
class Sizes:
    """The valid numbers of variables: multiples of `step` from `low` to `high`."""

    default: int
    low: int = 1
    high: int | None = None
    step: int = 1

    def resolve(self, name: str, n: int | None) -> int:
        """Returns the size to build, or raises a ValueError that offers a valid one."""
        if n is None:
            return self.default
        if isinstance(n, bool) or not isinstance(n, int | np.integer):
            raise ValueError(f"n must be an int, such as n={self.default}, or None; got {n!r}.")
        n = operator.index(n)
        nearest = max(self.low, min(n, self.high or n) // self.step * self.step)
        if n != nearest:
            raise ValueError(f"{name!r} needs {self._rule()}, got n={n}. Use n={nearest}.")
        return n

    def _rule(self) -> str:
        if self.low == self.high:
            return f"exactly {self.low} variables"
        if self.step > 1:
            return f"n to be a positive multiple of {self.step}"
        return f"n >= {self.low}" if self.high is None else f"{self.low} <= n <= {self.high}"


@dataclasses.dataclass(frozen=True)
class Definition:
    """A problem at all its sizes: `start`, `minimum` and `local_minima` are functions of n."""

    name: str
    f: Objective
    sizes: Sizes
    start: Callable[[int], Vector]
    minimum: Callable[[int], float | None] = lambda n: 0.0
    local_minima: Callable[[int], tuple[float, ...]] = lambda n: ()

    def build(self, n: int | None) -> Problem:
        n = self.sizes.resolve(self.name, n)
        return Problem(self.name, self.f, self.start(n), self.minimum(n), self.local_minima(n))


def repeat(*pattern: float) -> Callable[[int], Vector]:
    """Returns the start that cycles through `pattern`."""
    return lambda n: np.resize(np.array(pattern, dtype=np.float64), n)


def fixed(
    name: str,
    f: Objective,
    x0: Sequence[float],
    minimum: float = 0.0,
    local_minima: tuple[float, ...] = (),
) -> Definition:
    """Defines a problem that has one size."""
    n = len(x0)
    return Definition(
        name, f, Sizes(n, n, n), repeat(*x0), lambda _: minimum, lambda _: local_minima
    )
