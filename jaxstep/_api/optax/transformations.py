"""Methods and searches as optax transformations."""

from typing import TYPE_CHECKING, Any

import jax

from jaxstep import searches, stepsizes
from jaxstep._api.bounds import check_bounds, constrained_method
from jaxstep._method import Method, refuse_jacobian
from jaxstep.rules import Search, StepSize

from .bookkeeping import Given
from .state import OptaxState, init_state
from .update import Settings, update

if TYPE_CHECKING:
    import optax


def _transformation(settings: Settings) -> "optax.GradientTransformationExtraArgs":
    # Imported late, so that users of `solve` alone do not wait for it.
    import optax

    if not isinstance(settings.same_batch, bool):
        raise TypeError(f"`same_batch` must be True or False, not {settings.same_batch!r}.")

    def init_fn(params: Any) -> OptaxState:
        state = init_state(settings.method, settings.same_batch, params)
        check_bounds(settings.lower, settings.upper, state.grad)
        return state

    def update_fn(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Any = None,
        **keywords: Any,
    ) -> tuple[Any, OptaxState]:
        # A NaN stands for a slope that was not computed, or a trial that went too far. As under
        # `jit`, neither is cause for alarm.
        with jax.debug_nans(False):
            return update(settings, updates, state, params, value, grad, value_fn, keywords)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def as_optax(
    method: str | Method = "auto", *, lower: Any = None, upper: Any = None, same_batch: bool = False
) -> "optax.GradientTransformationExtraArgs":
    """A method as an optax optimiser: it takes gradients, and each update takes one step.

    A method with no search, whose rules read neither values nor the Hessian, needs gradients
    alone, like `optax.adam`. Any other needs `params` and the keywords `value`, `grad` and
    `value_fn`. Further keywords go to `value_fn`, if it takes them.

    An update that finds no step is zero. The state's `status` says why, and the next update starts
    afresh. The state also holds `step`, `trials`, and the `value` and `grad` that
    `optax.value_and_grad_from_state` reads.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstep, optax
        >>> def loss(x):
        ...     return jnp.sum((x - 3) ** 2)
        >>> tx, x = jaxstep.as_optax("lbfgs"), jnp.zeros(2)
        >>> state = tx.init(x)
        >>> for _ in range(3):
        ...     value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        ...     updates, state = tx.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        ...     x = optax.apply_updates(x, updates)
        >>> print(jnp.allclose(x, 3))
        True

    Args:
        method: A preset's name, or a `Method`.
        lower: A lower bound: a number, or a prefix of the parameters. `None` is no bound. The
            update from parameters that lie outside only moves them in.
        upper: An upper bound, likewise. With either, `update` needs `params`.
        same_batch: Set it when the loss changes between updates, as on minibatches. No value or
            gradient is then carried over: a rule that compares two gradients gets both from
            `value_fn`, and a nonmonotone search becomes monotone.
    """
    method = constrained_method(method, lower is not None or upper is not None, False)
    refuse_jacobian(method)
    return _transformation(Settings(method, same_batch, lower, upper))


def scale_by_search(
    search: Search | None = None, *, stepsize: StepSize | None = None, same_batch: bool = False
) -> "optax.GradientTransformationExtraArgs":
    """Scales a descent direction, from earlier in an `optax.chain`, by a step that a search finds.

    The direction must already be negated. One that does not descend gives a zero update. The
    keywords of `update` and the state are those of `as_optax`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxstep, optax
        >>> def loss(x):
        ...     return jnp.sum((x - 3) ** 2)
        >>> search = jaxstep.scale_by_search(jaxstep.searches.armijo())
        >>> tx, x = optax.chain(optax.scale(-1.0), search), jnp.zeros(2)
        >>> value, grad = jax.value_and_grad(loss)(x)
        >>> print(tx.update(grad, tx.init(x), x, value=value, grad=grad, value_fn=loss)[0])
        [3. 3.]

    Args:
        search: The search. The default is `searches.approximate_wolfe()`.
        stepsize: The rule for its first trial. The default is a step of 1.
        same_batch: As in `as_optax`.
    """
    method = Method(
        direction=Given(),
        stepsize=stepsizes.constant() if stepsize is None else stepsize,
        search=searches.approximate_wolfe() if search is None else search,
    )
    return _transformation(Settings(method, same_batch))
