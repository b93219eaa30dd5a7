"""A method for minibatches."""

from jaxstep import directions, searches, stepsizes
from jaxstep._method import Method

from ._registry import preset


@preset
def stochastic_armijo(
    *, decrease: float = 0.35, growth: float = 1.01, momentum: float = 0.9
) -> Method:
    """Armijo's search on the current minibatch, with no learning rate to tune.

    It joins `directions.scaled_momentum`, `stepsizes.growing` and `searches.armijo`. Use it as
    `as_optax("stochastic_armijo", same_batch=True)`. On a fixed loss, `lbfgs` is much faster.

    Args:
        decrease: Armijo's constant.
        growth: The steady factor by which the step grows again.
        momentum: The decay of the running mean of gradients.
    """
    return Method(
        direction=directions.scaled_momentum(momentum=momentum),
        stepsize=stepsizes.growing(growth),
        search=searches.armijo(decrease=decrease),
    )
