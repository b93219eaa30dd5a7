"""SciPy's callback, which needs a run that is stepped by hand."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstep._api.options import Settings
from jaxstep._api.stepper import Stepper
from jaxstep._core.control import any_traced
from jaxstep._core.result import Result
from jaxstep._core.status import Status

from ._result import convert


class _Stepper(Stepper):
    def __init__(self, settings: Settings) -> None:
        self._settings = settings


def step_through(settings: Settings, x0: Any, callback: Callable[..., Any]) -> Result:
    """Runs to the end. If the callback stops the run, its status is `RUNNING`."""
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in functions have no signature.
        wants_result = False
    stepper, to_numpy = _Stepper(settings), not isinstance(x0, jax.Array)
    if any_traced(state := stepper.init(x0)):
        raise ValueError("`callback` cannot run under `jit` or `vmap`. Leave it out there.")
    while not state.done:
        before, state = state, stepper.step(state)
        if state.iterations == before.iterations:
            continue
        try:
            if wants_result:
                callback(intermediate_result=convert(stepper.result(state), to_numpy))
            else:
                callback(np.array(state.x) if to_numpy else state.x)
        except StopIteration:
            return stepper.result(state).replace(status=jnp.int32(Status.RUNNING))
    return stepper.result(state)
