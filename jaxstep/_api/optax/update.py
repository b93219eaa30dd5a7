"""One update: a search and a move, as in `solve`, with the point supplied by the caller."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxstep._api.bounds import bound_leaves
from jaxstep._core import control
from jaxstep._core.layout import Layout
from jaxstep._core.vector import Vector
from jaxstep._iteration.search import run_search
from jaxstep._method import Method, is_guarded, needs_hessian, needs_scales
from jaxstep._problem.point import Point
from jaxstep._problem.scaling import measure

from .arguments import (
    Loss,
    Variables,
    is_masked,
    require,
    require_params_for_bounds,
    scalar,
    warn_if_misspelt,
)
from .bookkeeping import (
    Inputs,
    Opening,
    begin,
    compiled_begin,
    current_x,
    domain_of,
    finish,
    previous_x,
)
from .state import OptaxState, has_variables


class Settings(NamedTuple):
    """What a transformation was made with."""

    method: Method
    same_batch: bool
    lower: Any = None
    upper: Any = None


def _scales(loss: Loss, state: OptaxState, inputs: Inputs) -> Vector:
    """Measures the scales, if the rules are about to start afresh."""
    layout = loss.variables.layout

    def measured() -> Vector:
        point, domain = loss.evaluate(current_x(layout, inputs)), domain_of(layout, inputs)
        curvature = measure(domain, point, loss.hessian_at(point, domain), 0.0)
        return point.x.zeros_like() + curvature.inverse_diagonal()

    # Any vector will do for rules that are not fresh, and this one costs nothing.
    return control.cond(state.step == 0, measured, lambda: state.past.previous_x)


def _begin(
    loss: Loss, method: Method, state: OptaxState, inputs: Inputs, previous: Point | None
) -> Opening:
    layout = loss.variables.layout
    scales = _scales(loss, state, inputs) if needs_scales(method) else None
    if not needs_hessian(method):
        return compiled_begin(layout, method, state, inputs, previous, scales)
    matvec = loss.hessian_at(loss.evaluate(current_x(layout, inputs)), domain_of(layout, inputs))
    # Outside `jit`, a rule's own loop over the products would compile at every update.
    traced = control.any_traced((method, state, inputs))
    with contextlib.nullcontext() if traced else jax.disable_jit():
        return begin(layout, method, state, inputs, previous, scales, matvec)


def update(
    settings: Settings,
    updates: Any,
    state: OptaxState,
    params: Any,
    value: Any,
    grad: Any,
    value_fn: Callable[..., Any] | None,
    keywords: dict[str, Any],
) -> tuple[Any, OptaxState]:
    warn_if_misspelt(keywords, params=params, value=value, grad=grad, value_fn=value_fn)
    method, same_batch = settings.method, settings.same_batch
    searches = method.search is not None
    needs_value = method.direction.needs_value or method.stepsize.needs_value
    if searches or same_batch or needs_hessian(method):
        require(params=params, value=value, grad=grad, value_fn=value_fn)
    else:
        if needs_value:
            require(value=value)
        # The loss is optional here, and cannot be called with only some of its parameters.
        value_fn = None if is_masked(updates) else value_fn
    if not has_variables(state.grad):
        return updates, state

    lower = bound_leaves("lower", settings.lower, state.grad)
    upper = bound_leaves("upper", settings.upper, state.grad)
    if lower is not None or upper is not None:
        require_params_for_bounds(params)
    cached, structure = jax.tree.flatten(state.grad)
    state, layout = state._replace(grad=cached), Layout.of(cached)
    variables = Variables(updates, layout)
    loss = None
    if not (params is None or value is None or grad is None or value_fn is None):
        loss = Loss(value_fn, keywords, params, variables)
    inputs = Inputs(
        updates=variables.take("updates", updates),
        params=None if params is None else variables.take("params", params),
        value=scalar("value", value) if loss or needs_value else None,
        grad=variables.take("grad", grad) if loss else None,
        lower=lower,
        upper=upper,
    )

    search = reached = None
    if loss is None:
        opening = compiled_begin(layout, method, state, inputs, None, None)
    else:
        previous = loss.evaluate(previous_x(layout, state, inputs)) if same_batch else None
        opening = _begin(loss, method, state, inputs, previous)
        if searches or not same_batch:
            search, reached = run_search(loss, opening.path, opening.wanted)

    # What holds on this batch is of no use on the next.
    kept = None if same_batch else reached
    change, state = finish(is_guarded(method), state, inputs, opening, search, kept)
    state = state._replace(grad=jax.tree.unflatten(structure, state.grad))
    return variables.put(updates, change), state
