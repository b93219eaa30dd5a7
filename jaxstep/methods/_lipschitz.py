"""Gradient descent with a step from a Lipschitz estimate."""

from typing import Any

from jaxstep import searches, stepsizes
from jaxstep._method import Method
from jaxstep.rules import StepSize

from ._registry import preset


def _descent(stepsize: StepSize, safeguard: bool) -> Method:
    return Method(stepsize=stepsize, search=searches.decrease() if safeguard else None)


@preset
def lipschitz_bb1(*, safeguard: bool = True, **options: Any) -> Method:
    """The step `1 / L`, where `L` is the largest `s.y / s.s` so far.

    Args:
        safeguard: Halve each step until `f` falls. Without it, gradients alone are needed.
        **options: For `stepsizes.lipschitz`. `can_fall=True` is usually much faster.

    References:
        Shi and Shen (2005), A1: (44).
    """
    return _descent(stepsizes.lipschitz("bb1", **options), safeguard)


@preset
def lipschitz_bb2(*, safeguard: bool = True, **options: Any) -> Method:
    """`lipschitz_bb1` with the estimate `y.y / s.y`.

    References:
        Shi and Shen (2005), A2: (45).
    """
    return _descent(stepsizes.lipschitz("bb2", **options), safeguard)


@preset
def lipschitz_ratio(*, safeguard: bool = True, **options: Any) -> Method:
    """`lipschitz_bb1` with the estimate `norm(y) / norm(s)`.

    References:
        Shi and Shen (2005), A3: (46).
    """
    return _descent(stepsizes.lipschitz("ratio", **options), safeguard)


@preset
def lipschitz_interpolation(
    *, safeguard: bool = True, can_fall: bool = True, **options: Any
) -> Method:
    """`lipschitz_bb1` with the latest estimate `2 (f - f_previous - g_previous.s) / s.s`.

    References:
        Shi and Shen (2005), A4: (47).
    """
    return _descent(stepsizes.lipschitz("interpolation", can_fall=can_fall, **options), safeguard)


@preset
def lipschitz_hessian(*, safeguard: bool = True, **options: Any) -> Method:
    """`lipschitz_bb1` with the Hessian's norm, from Hessian-vector products.

    References:
        Shi and Shen (2005), (21).
    """
    return _descent(stepsizes.lipschitz("hessian", **options), safeguard)


@preset
def lipschitz_known(
    lipschitz: float = 1.0, *, factor: float = 1.0, safeguard: bool = True
) -> Method:
    """The fixed step `factor / lipschitz`, halved until `f` falls if there is a `safeguard`."""
    return _descent(stepsizes.lipschitz_known(lipschitz, factor=factor), safeguard)
