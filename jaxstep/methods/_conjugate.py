"""Conjugate gradients."""

from jaxstep import directions, searches, stepsizes
from jaxstep._method import Method

from ._registry import preset


def _with_wolfe(formula: str, restart: int | None, decrease: float, curvature: float) -> Method:
    return Method(
        direction=directions.conjugate_gradient(formula, restart=restart),
        stepsize=stepsizes.previous_decrease(),
        search=searches.wolfe(decrease=decrease, curvature=curvature),
    )


@preset
def cg_fletcher_reeves(
    *, restart: int | None = None, decrease: float = 0.125, curvature: float = 0.75
) -> Method:
    """Fletcher and Reeves's conjugate gradients, with restarts and a Wolfe search.

    References:
        Shi and Shen (2005), (48).
    """
    return _with_wolfe("fletcher_reeves", restart, decrease, curvature)


@preset
def cg_polak_ribiere(
    *, restart: int | None = None, decrease: float = 0.125, curvature: float = 0.75
) -> Method:
    """`cg_fletcher_reeves` with Polak and Ribière's formula."""
    return _with_wolfe("polak_ribiere", restart, decrease, curvature)


@preset
def cg_hestenes_stiefel(
    *, restart: int | None = None, decrease: float = 0.125, curvature: float = 0.75
) -> Method:
    """`cg_fletcher_reeves` with Hestenes and Stiefel's formula."""
    return _with_wolfe("hestenes_stiefel", restart, decrease, curvature)


@preset
def cg_hager_zhang(
    *, restart: int | None = None, decrease: float = 0.1, curvature: float = 0.2
) -> Method:
    """Hager and Zhang's conjugate gradients, with the approximate Wolfe search.

    Their own search starts from an interpolated step and takes a `curvature` of 0.9. This one gets
    a like accuracy from a tighter `curvature`.

    References:
        Hager and Zhang (2005), as cited by Shi, Kendricks, Xu and Tang (2013).
    """
    return Method(
        direction=directions.conjugate_gradient("hager_zhang", restart=restart),
        stepsize=stepsizes.previous_decrease(),
        search=searches.approximate_wolfe(decrease=decrease, curvature=curvature),
    )
