"""SciPy's callback and its tests on the last step, which need a run that is stepped by hand."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._api.stepper import State, Stepper
from jaxstep._core.result import Result
from jaxstep._core.status import Status

from ._arguments import holds_tracer
from ._result import convert


class Stops(NamedTuple):
    """The options that `solve` lacks, under SciPy's names."""

    ftol: Any = None
    xtol: Any = None
    maxgrad: Any = None


@jax.jit
def _judge(stops: Stops, before: State, after: State) -> Array:
    """The status that the step from one state to the next earns under `stops`."""
    small = jnp.array(False)
    if stops.ftol is not None:
        size = jnp.maximum(jnp.maximum(abs(before.value), abs(after.value)), 1)
        small |= abs(before.value - after.value) <= stops.ftol * size
    if stops.xtol is not None:
        small |= jnp.mean(abs(after.x - before.x)) <= stops.xtol
    spent = stops.maxgrad is not None and after.run.gradient_evaluations >= stops.maxgrad
    status = jnp.where(spent, Status.MAX_EVALUATIONS.value, Status.RUNNING.value)
    status = jnp.where(small, Status.CONVERGED.value, status)
    return jnp.where(after.done, after.run.status, status)


def _notify(callback: Callable[..., Any], stepper: Stepper, state: State, to_numpy: bool) -> None:
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in functions have no signature.
        wants_result = False
    if wants_result:
        callback(intermediate_result=convert(stepper.result(state), to_numpy))
    else:
        callback(np.array(state.x) if to_numpy else state.x)


def step_through(
    stepper: Stepper, x0: Any, stops: Stops, callback: Callable[..., Any] | None
) -> Result:
    """Runs to the end. If the callback stops the run, its status is `RUNNING`."""

    def advance(state: State) -> tuple[State, Array]:
        after = stepper.step(state)
        return after, _judge(stops, state, after)

    def goes_on(carry: tuple[State, Array]) -> Array:
        return carry[1] == Status.RUNNING.value

    state = stepper.init(x0)
    status = state.run.status
    if holds_tracer((state, stops)):
        if callback is not None:
            raise ValueError("`callback` cannot run under `jit` or `vmap`. Leave it out there.")
        state, status = jax.lax.while_loop(goes_on, lambda c: advance(c[0]), (state, status))
        return stepper.result(state).replace(status=status)

    while goes_on((state, status)):
        before, (state, status) = state, advance(state)
        if callback is not None and state.iterations > before.iterations:
            try:
                _notify(callback, stepper, state, not isinstance(x0, jax.Array))
            except StopIteration:
                status = jnp.int32(Status.RUNNING)
                break
    return stepper.result(state).replace(status=status)
