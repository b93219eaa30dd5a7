"""One update: every call of the loss, and the loop of the search."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._layout import Layout
from jaxstep._loops import while_loop
from jaxstep._method import Method, is_guarded, needs_hessian
from jaxstep._vector import Vector
from jaxstep.solver._attempt import ACCEPTED, Attempt

from ._arguments import Loss, Variables, require, scalar
from ._iteration import (
    Inputs,
    Ray,
    Sample,
    begin,
    compiled_begin,
    conjugate,
    finish,
    position,
    tell,
)
from ._state import OptaxState, has_variables


def _is_traced(array: Any) -> bool:
    return isinstance(array, jax.core.Tracer)


def _sample(loss: Loss, leaves: list[Array], with_grad: bool = True) -> Sample:
    value, grad = jax.value_and_grad(loss)(leaves) if with_grad else (loss(leaves), None)
    return Sample(jnp.asarray(value, loss.variables.layout.dtype), grad)


def _begin_with_hessian(
    loss: Loss, method: Method, state: OptaxState, inputs: Inputs, previous: Sample | None
) -> tuple[Ray, Attempt]:
    layout = loss.variables.layout
    leaves = layout.unpack(layout.pack(inputs.params or []))

    def hessian_times(vector: Vector) -> Vector:
        _, product = jax.jvp(jax.grad(loss), (leaves,), (layout.unpack(vector),))
        return layout.pack(conjugate(product))

    # Outside `jit`, a rule's own loop over the products would compile at every update.
    traced = any(map(_is_traced, jax.tree.leaves((method, state, inputs))))
    with contextlib.nullcontext() if traced else jax.disable_jit():
        return begin(layout, method, state, inputs, previous, hessian_times)


def _search(loss: Loss, ray: Ray, attempt: Attempt) -> tuple[Attempt, Sample]:
    layout, with_grad = loss.variables.layout, ray.search.needs_slope

    def try_step(carry: tuple[Attempt, Sample]) -> tuple[Attempt, Sample]:
        attempt, _ = carry
        sample = _sample(loss, position(layout, ray.x, ray.direction, attempt.step), with_grad)
        return tell(layout, ray.search, ray.line, ray.direction, attempt, sample), sample

    blank = layout.unpack(ray.x.zeros_like()) if with_grad else None
    carry = attempt, Sample(ray.line.value, blank)
    # Outside `jit` the loop runs in Python, since `while_loop` would compile each new closure.
    while not _is_traced(pending := carry[0].pending):
        if not pending:
            return carry
        carry = try_step(carry)
    return while_loop(lambda carry: carry[0].pending, try_step, carry)


def update(
    method: Method,
    same_batch: bool,
    updates: Any,
    state: OptaxState,
    params: Any,
    value: Any,
    grad: Any,
    value_fn: Callable[..., Any] | None,
    keywords: dict[str, Any],
) -> tuple[Any, OptaxState]:
    searches = method.search is not None
    needs_value = method.direction.needs_value or method.stepsize.needs_value
    if searches or same_batch or needs_hessian(method):
        require(params=params, value=value, grad=grad, value_fn=value_fn)
    elif needs_value:
        require(value=value)
    if not has_variables(state.grad):
        return updates, state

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
    )

    previous = None
    if loss and same_batch:
        previous = _sample(loss, layout.unpack(state.past.previous_x))
    if loss and needs_hessian(method):
        ray, attempt = _begin_with_hessian(loss, method, state, inputs, previous)
    else:
        ray, attempt = compiled_begin(layout, method, state, inputs, previous)

    reached = None
    if loss is None or (same_batch and not searches):
        attempt = attempt._replace(phase=jnp.where(attempt.pending, ACCEPTED, attempt.phase))
    else:
        attempt, reached = _search(loss, ray, attempt)
        if same_batch:
            # What holds on this batch is of no use on the next.
            reached = reached._replace(grad=None)
        elif reached.grad is None:
            step = jnp.where(attempt.phase == ACCEPTED, attempt.step, 0)
            reached = _sample(loss, position(layout, ray.x, ray.direction, step))

    change, state = finish(layout, is_guarded(method), state, inputs, ray, attempt, reached)
    state = state._replace(grad=jax.tree.unflatten(structure, state.grad))
    return variables.put(updates, change), state
