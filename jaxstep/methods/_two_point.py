"""Two-point steps under a nonmonotone search."""

from jaxstep import searches, stepsizes
from jaxstep._method import Method
from jaxstep.rules import StepSize

from ._registry import preset


def _nonmonotone(stepsize: StepSize, memory: int, decrease: float) -> Method:
    search = searches.armijo(
        decrease=decrease,
        strategy=searches.quadratic_backtracking(),
        reference=searches.recent_max(memory),
    )
    return Method(stepsize=stepsize, search=search)


@preset
def spg2(*, memory: int = 10, decrease: float = 1e-4) -> Method:
    """The spectral gradient method: the step `s.s / s.y`, under a nonmonotone Armijo search.

    Args:
        memory: A trial must improve on the largest of this many recent values.
        decrease: Armijo's constant.

    References:
        Dai, Yuan and Yuan (2002), (1.5) with Steps 3 and 4 of Algorithm 3.1.
    """
    return _nonmonotone(stepsizes.barzilai_borwein(), memory, decrease)


@preset
def dai_yuan_quadratic(*, memory: int = 10, decrease: float = 1e-4) -> Method:
    """`spg2` with the step of `stepsizes.dai_yuan("quadratic")`.

    References:
        Dai, Yuan and Yuan (2002), Algorithm 3.1.
    """
    return _nonmonotone(stepsizes.dai_yuan("quadratic"), memory, decrease)


@preset
def dai_yuan_cubic(*, memory: int = 10, decrease: float = 1e-4) -> Method:
    """`spg2` with the step of `stepsizes.dai_yuan("cubic")`.

    References:
        Dai, Yuan and Yuan (2002), Algorithm 3.2.
    """
    return _nonmonotone(stepsizes.dai_yuan("cubic"), memory, decrease)


@preset
def abb(*, threshold: float = 0.8, memory: int = 10, decrease: float = 1e-4) -> Method:
    """ABBmin: `spg2` with the step of `stepsizes.adaptive_barzilai_borwein`."""
    return _nonmonotone(stepsizes.adaptive_barzilai_borwein(threshold=threshold), memory, decrease)
