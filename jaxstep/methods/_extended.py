"""A memory direction that needs no search after its first step."""

from collections.abc import Callable

from jax import Array

from jaxstep import directions, searches, stepsizes
from jaxstep._core.checks import check_range
from jaxstep._method import Method

from ._registry import preset


@preset
def extended_descent(
    *,
    lipschitz: float | None = None,
    weight: float = 0.5,
    phi: str | Callable[[Array], Array] = "linear",
    sign: int = -1,
    decrease: float = 1e-4,
    curvature: float = 0.9,
) -> Method:
    """`directions.extended_descent`: a Wolfe search once, then the step `-g.d / (L |d|^2)`.

    Args:
        lipschitz: A constant `L`. The paper takes 100, which diverges wherever the curvature is
            much greater. By default `L` is the latest `y.y / s.y`.
        weight: The paper's rho.
        phi: `"linear"`, `"quadratic"`, `"cubic"` or a function, for the direction.
        sign: Of the last direction's term: -1 or 1.
        decrease: The paper's mu_1, below 0.5, for the first step.
        curvature: The paper's mu_2, above 0.5.

    References:
        Chen, Luo, Han and Chen (2018), Algorithm 2.1, and with `phi` or `sign` Algorithm 3.1.
    """
    check_range("decrease", decrease, 0, 0.5)
    check_range("curvature", curvature, 0.5, 1)
    estimate = stepsizes.lipschitz("bb2", can_fall=True)
    return Method(
        direction=directions.extended_descent(weight=weight, phi=phi, sign=sign),
        stepsize=estimate if lipschitz is None else stepsizes.lipschitz_known(lipschitz),
        search=searches.at_start(searches.wolfe(decrease=decrease, curvature=curvature)),
    )
