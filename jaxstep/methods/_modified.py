"""Steepest descent under the modified and Wolfe-type searches."""

from jaxstep import searches, stepsizes
from jaxstep._method import Method
from jaxstep.rules import Search

from ._registry import preset


def _from_estimate(search: Search, estimate: str, initial: float | None) -> Method:
    stepsize = stepsizes.lipschitz(estimate, initial=initial, can_fall=True)
    return Method(stepsize=stepsize, search=search)


@preset
def modified_armijo(
    *,
    estimate: str = "bb1_absolute",
    initial: float | None = 1.0,
    decrease: float = 0.38,
    shrink: float = 0.87,
) -> Method:
    """Steepest descent with `searches.modified_armijo`, from a first trial of `1 / L`.

    Args:
        estimate: Of `L`: `"bb1_absolute"` is (43), and `"ratio"` is (44).
        initial: `L` at the start.
        decrease: The paper's sigma.
        shrink: The paper's beta.

    References:
        Shi, Kendricks, Xu and Tang (2013), NA.
    """
    search = searches.modified_armijo(decrease=decrease, strategy=searches.backtracking(shrink))
    return _from_estimate(search, estimate, initial)


@preset
def modified_goldstein(
    *, estimate: str = "bb1_absolute", initial: float | None = 1.0, decrease: float = 0.38
) -> Method:
    """`modified_armijo` with `searches.modified_goldstein`.

    References:
        Shi, Kendricks, Xu and Tang (2013), NG.
    """
    return _from_estimate(searches.modified_goldstein(decrease=decrease), estimate, initial)


@preset
def modified_wolfe(
    *,
    estimate: str = "bb1_absolute",
    initial: float | None = 1.0,
    decrease: float = 0.38,
    curvature: float = 0.618,
) -> Method:
    """`modified_armijo` with `searches.modified_wolfe`.

    References:
        Shi, Kendricks, Xu and Tang (2013), NW.
    """
    search = searches.modified_wolfe(decrease=decrease, curvature=curvature)
    return _from_estimate(search, estimate, initial)


@preset
def wolfe_type(*, decrease: float = 1e-4, curvature: float = 0.9) -> Method:
    """Steepest descent with `searches.wolfe_type`.

    References:
        Ju, Pang and Du (2014), Algorithm 2.2.
    """
    search = searches.wolfe_type(decrease=decrease, curvature=curvature)
    return Method(stepsize=stepsizes.previous_decrease(), search=search)
