"""Gradient descent with steps that need little or no search."""

from jaxstep import searches, stepsizes
from jaxstep._method import Method

from ._registry import preset


@preset
def adaptive_gradient(*, initial: float | None = None) -> Method:
    """Malitsky and Mishchenko's method: `stepsizes.adaptive_gradient`, with no search."""
    return Method(stepsize=stepsizes.adaptive_gradient(initial=initial), search=None)


@preset
def polyak(
    *, minimum: float = 0.0, max_step: float = float("inf"), safeguard: bool = True
) -> Method:
    """Polyak's step `(f - minimum) / g.g`.

    Args:
        minimum: The least value of `f`.
        max_step: The longest step.
        safeguard: Add a nonmonotone Armijo search, so that a wrong `minimum` only costs time.
    """
    search = searches.armijo(strategy=searches.interpolation(), reference=searches.recent_max())
    stepsize = stepsizes.polyak(minimum=minimum, max_step=max_step)
    return Method(stepsize=stepsize, search=search if safeguard else None)


@preset
def cbb(*, safeguard: bool = True) -> Method:
    """Raydan and Svaiter's method: each Cauchy step `g.g / g.Hg` is used for two iterations.

    Args:
        safeguard: Halve a step that would end above the largest of the last 20 values. The method
            was made for quadratics, and without this it can diverge on other functions.

    References:
        As described by Shi and Shen (2005).
    """
    search = searches.decrease(reference=searches.recent_max(20))
    return Method(stepsize=stepsizes.cauchy(repeats=2), search=search if safeguard else None)
