"""A method for minibatches."""

from jaxstep import searches, stepsizes
from jaxstep._method import Method

from ._registry import preset


@preset
def stochastic_armijo(*, decrease: float = 0.1, growth: float = 1.05) -> Method:
    """Armijo's search on the current minibatch, from a first trial that can grow again."""
    return Method(stepsize=stepsizes.growing(growth), search=searches.armijo(decrease=decrease))
