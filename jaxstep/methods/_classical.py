"""Steepest descent under the classical searches."""

from jaxstep import searches, stepsizes
from jaxstep._method import Method

from ._registry import preset


@preset
def armijo(*, lipschitz: float = 1.0, decrease: float = 1e-4, shrink: float = 0.5) -> Method:
    """Steepest descent, backtracking from `1 / lipschitz` until Armijo's condition holds.

    References:
        Shi and Shen (2005), rule (c).
    """
    search = searches.armijo(decrease=decrease, strategy=searches.backtracking(shrink))
    return Method(stepsize=stepsizes.lipschitz_known(lipschitz), search=search)


@preset
def goldstein(*, decrease: float = 0.25) -> Method:
    """Steepest descent with `searches.goldstein`.

    References:
        Shi and Shen (2005), rule (e).
    """
    search = searches.goldstein(decrease=decrease)
    return Method(stepsize=stepsizes.previous_decrease(), search=search)


@preset
def strong_wolfe(*, decrease: float = 1e-4, curvature: float = 0.9) -> Method:
    """Steepest descent with `searches.strong_wolfe`.

    References:
        Shi and Shen (2005), rule (f).
    """
    search = searches.strong_wolfe(decrease=decrease, curvature=curvature)
    return Method(stepsize=stepsizes.previous_decrease(), search=search)


@preset
def wolfe(*, decrease: float = 1e-4, curvature: float = 0.9) -> Method:
    """Steepest descent with `searches.wolfe`.

    References:
        Shi and Shen (2005), rule (g).
    """
    search = searches.wolfe(decrease=decrease, curvature=curvature)
    return Method(stepsize=stepsizes.previous_decrease(), search=search)
