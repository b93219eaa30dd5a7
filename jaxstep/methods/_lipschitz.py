"""Gradient descent with a step from a Lipschitz estimate."""

import math

from jaxstep import searches, stepsizes
from jaxstep._method import Method
from jaxstep.rules import StepSize

from ._registry import preset


def _descent(stepsize: StepSize, safeguard: bool) -> Method:
    return Method(stepsize=stepsize, search=searches.decrease() if safeguard else None)


def _estimated(
    estimate: str,
    initial: float | None,
    factor: float,
    limit: float,
    can_fall: bool,
    safeguard: bool,
) -> Method:
    stepsize = stepsizes.lipschitz(
        estimate, initial=initial, factor=factor, limit=limit, can_fall=can_fall
    )
    return _descent(stepsize, safeguard)


@preset
def lipschitz_bb1(
    *,
    initial: float | None = None,
    factor: float = 1.0,
    limit: float = 1e8,
    can_fall: bool = False,
    safeguard: bool = True,
) -> Method:
    """The step `factor / L`, where `L` is the largest `s.y / s.s` so far.

    Args:
        initial: `L` at the start, which the paper leaves open. By default a short first step
            measures it.
        factor: The paper's delta, in (0, 2).
        limit: The most that `L` can be: the paper's M.
        can_fall: Use the latest estimate, not the largest. That is usually much faster.
        safeguard: Halve each step until `f` falls. Without it, gradients alone are needed.

    References:
        Shi and Shen (2005), A1: (44).
    """
    return _estimated("bb1", initial, factor, limit, can_fall, safeguard)


@preset
def lipschitz_bb2(
    *,
    initial: float | None = None,
    factor: float = 1.0,
    limit: float = 1e8,
    can_fall: bool = False,
    safeguard: bool = True,
) -> Method:
    """`lipschitz_bb1` with the estimate `y.y / s.y`.

    References:
        Shi and Shen (2005), A2: (45).
    """
    return _estimated("bb2", initial, factor, limit, can_fall, safeguard)


@preset
def lipschitz_ratio(
    *,
    initial: float | None = None,
    factor: float = 1.0,
    limit: float = 1e8,
    can_fall: bool = False,
    safeguard: bool = True,
) -> Method:
    """`lipschitz_bb1` with the estimate `norm(y) / norm(s)`.

    References:
        Shi and Shen (2005), A3: (46).
    """
    return _estimated("ratio", initial, factor, limit, can_fall, safeguard)


@preset
def lipschitz_interpolation(
    *,
    initial: float | None = None,
    factor: float = 1.0,
    limit: float = 1e8,
    can_fall: bool = True,
    safeguard: bool = True,
) -> Method:
    """`lipschitz_bb1` with the latest estimate `2 (f - f_previous - g_previous.s) / s.s`.

    References:
        Shi and Shen (2005), A4: (47).
    """
    return _estimated("interpolation", initial, factor, limit, can_fall, safeguard)


@preset
def lipschitz_hessian(
    *,
    initial: float | None = None,
    factor: float = 1.0,
    limit: float = math.inf,
    can_fall: bool = False,
    safeguard: bool = True,
) -> Method:
    """`lipschitz_bb1` with the Hessian's norm, from five Hessian-vector products an iteration.

    References:
        Shi and Shen (2005), (21).
    """
    return _estimated("hessian", initial, factor, limit, can_fall, safeguard)


@preset
def lipschitz_known(
    lipschitz: float = 1.0, *, factor: float = 1.0, safeguard: bool = True
) -> Method:
    """The fixed step `factor / lipschitz`, halved until `f` falls if there is a `safeguard`.

    References:
        Shi and Shen (2005), Algorithm (A) with a constant `L`.
    """
    return _descent(stepsizes.lipschitz_known(lipschitz, factor=factor), safeguard)
