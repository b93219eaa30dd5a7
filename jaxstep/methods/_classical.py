"""Steepest descent under the classical searches."""

from jaxstep import searches, stepsizes
from jaxstep._method import Method

from ._registry import preset


@preset
def exact(*, span: float = 64.0, growth: float = 1.25) -> Method:
    """Steepest descent to the lowest minimum along each line, with `searches.exact`.

    References:
        Shi and Shen (2005), rule (a).
    """
    search = searches.exact(span=span, growth=growth)
    return Method(stepsize=stepsizes.previous_decrease(), search=search)


@preset
def first_minimum(*, span: float = 64.0, growth: float = 1.25) -> Method:
    """Steepest descent to the nearest minimum along each line, with `searches.first_minimum`.

    References:
        Shi and Shen (2005), rule (b).
    """
    search = searches.first_minimum(span=span, growth=growth)
    return Method(stepsize=stepsizes.previous_decrease(), search=search)


@preset
def limited_exact(*, lipschitz: float = 1.0, span: float = 64.0, growth: float = 1.25) -> Method:
    """Steepest descent to the lowest point within a step of `1 / lipschitz`.

    References:
        Shi and Shen (2005), rule (d).
    """
    search = searches.limited_exact(span=span, growth=growth)
    return Method(stepsize=stepsizes.lipschitz_known(lipschitz), search=search)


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

    The first trial is `norm(s) / norm(y)`, which stays sound once the values cannot judge it.

    References:
        Shi and Shen (2005), rule (e).
    """
    search = searches.goldstein(decrease=decrease)
    return Method(stepsize=stepsizes.lipschitz("ratio", can_fall=True), search=search)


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
