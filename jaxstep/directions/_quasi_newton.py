"""The choice between dense and limited-memory BFGS."""

from typing import Any

from jaxstep._core.checks import check_count
from jaxstep.rules import Direction, Iterate, Vector, static

from ._bfgs import bfgs
from ._lbfgs import lbfgs

# Beyond this many variables, reading the pairs is most of an iteration's time.
_MANY = 100_000
# The usual number of pairs, and the number that is then fastest to a tolerance.
_PAIRS, _PAIRS_FOR_MANY = 10, 5


class BySize(Direction):
    small: Direction
    large: Direction
    limit: int = static()

    needs_scales = True

    def _choose(self, x: Vector) -> Direction:
        return self.small if x.size <= self.limit else self.large

    def init(self, x: Vector) -> Any:
        return self._choose(x).init(x)

    def propose(self, state: Any, iterate: Iterate) -> tuple[Vector, Any]:
        return self._choose(iterate.x).propose(state, iterate)


def quasi_newton(*, dense_limit: int = 200, memory: int | None = None) -> Direction:
    """`bfgs` for few variables and `lbfgs` for many.

    Args:
        dense_limit: The most variables for which the matrix is dense.
        memory: The number of pairs that L-BFGS keeps. The default is 10, and 5 beyond 100,000
            variables, where reading the pairs is most of an iteration's time.
    """
    check_count("dense_limit", dense_limit, least=0)
    if memory is not None:
        return BySize(bfgs(), lbfgs(memory=memory), dense_limit)
    limited = BySize(lbfgs(memory=_PAIRS), lbfgs(memory=_PAIRS_FOR_MANY), _MANY)
    return BySize(bfgs(), limited, dense_limit)
