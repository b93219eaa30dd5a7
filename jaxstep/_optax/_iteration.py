"""The parts of an update that do not call the loss.

Each is compiled on its own, so that outside `jit` a new `value_fn` compiles nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._layout import Layout
from jaxstep._method import Method, in_dtype, is_guarded, propose
from jaxstep._status import Status
from jaxstep._vector import Vector, cast_like
from jaxstep.rules import Direction, Iterate, Line, Search
from jaxstep.solver._attempt import (
    ACCEPTED,
    FAILED,
    Attempt,
    judge,
    make_trial,
    open_attempt,
    search_of,
)
from jaxstep.solver._objective import value_eps
from jaxstep.solver._stopping import noise

from ._state import OptaxState, Past, recall


class Given(Direction):
    """The direction that an earlier member of the chain chose."""

    direction: Any = None

    def propose(self, state: Any, iterate: Iterate) -> tuple[Vector, Any]:
        return self.direction, state


class Inputs(NamedTuple):
    """The arguments of one update, as leaves. Those that it does without are `None`."""

    params: list[Array] | None
    updates: list[Array]
    value: Array | None
    grad: list[Array] | None


class Sample(NamedTuple):
    """The loss at one point. The gradient is as `jax.grad` gives it, so not conjugated."""

    value: Array
    grad: list[Array] | None


class Ray(NamedTuple):
    """All that a search needs, and the state that follows whatever it finds."""

    x: Vector
    direction: Vector
    line: Line
    search: Search
    status: Array  # `RUNNING`, or the reason why there is nothing to search.
    past: Past


def conjugate(leaves: list[Array]) -> list[Array]:
    return [jnp.conj(leaf) if jnp.iscomplexobj(leaf) else leaf for leaf in leaves]


def _where(condition: Array, vector: Vector, otherwise: float) -> Vector:
    return vector.map(lambda block: jnp.where(condition, block, otherwise))


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def begin(
    layout: Layout,
    method: Method,
    state: OptaxState,
    inputs: Inputs,
    previous: Sample | None,
    hessian_times: Callable[[Vector], Vector] | None = None,
) -> tuple[Ray, Attempt]:
    """Asks the rules for a ray. `previous` is the last point's loss on this batch, if wanted."""
    method, past = in_dtype(method, layout.dtype), state.past
    grad = updates = layout.pack(inputs.updates)
    true_grad = updates if inputs.grad is None else layout.pack(inputs.grad)
    if isinstance(method.direction, Given):
        method = Method(direction=Given(updates), stepsize=method.stepsize, search=method.search)
        grad = true_grad
    x = grad.zeros_like() if inputs.params is None else layout.pack(inputs.params)
    value = jnp.asarray(jnp.nan if inputs.value is None else inputs.value, layout.dtype)

    largest = grad.max_abs()
    finite = jnp.isfinite(largest) & jnp.isfinite(x.max_abs())
    if inputs.value is not None:
        finite &= jnp.isfinite(value)
        value = _finite(value)
    status = jnp.where(largest > 0, jnp.int32(Status.RUNNING), jnp.int32(Status.CONVERGED))
    status = jnp.where(finite, status, Status.NON_FINITE_START.value)
    usable = status == Status.RUNNING.value
    fresh = ~usable | (state.step == 0)

    if previous is None:
        previous_value, y = past.previous_value, grad - past.previous_grad
    else:
        previous_value = previous.value.astype(layout.dtype)
        y = (true_grad - layout.pack(conjugate(previous.grad or []))).map(_finite)
    if method.search is None:
        # To restart at the rounding floor would throw the parameters off it, with nothing to check.
        resting = (state.status == Status.PRECISION_LIMIT.value) & (y.max_abs() == 0)
        status = jnp.where(usable & resting & (previous is None), state.status, status)

    # Rules restart on harmless stand-ins, which is cheaper than to keep their states from harm.
    iterate = Iterate(
        x=_where(finite, x, 0),
        value=value,
        grad=_where(usable, grad, 1),
        s=_where(~fresh, x - past.previous_x, 0),
        y=_where(~fresh, y, 0),
        previous_value=previous_value,
        previous_step=state.step,
        fresh=fresh,
        guarded=is_guarded(method),
        same_batch=previous is not None,
        hessian_times=hessian_times or _no_hessian,
    )
    start_value = jnp.where(past.has_moved, past.start_value, _finite(value))
    eps = value_eps(layout.dtype if inputs.value is None else inputs.value.dtype, layout)
    level = noise(eps, value, start_value)
    direction, line, memory = propose(method, recall(method, past), iterate, level)
    line = line._replace(
        # Earlier members of a chain may have changed the gradient that the rules saw.
        slope=line.slope if inputs.grad is None else true_grad @ direction,
        step=jnp.where(past.ceiling > 0, jnp.minimum(line.step, past.ceiling), line.step),
        reference=line.reference if previous is None else value,
    )

    search = search_of(method)
    attempt = open_attempt(search, line)
    phase = jnp.where(status == Status.RUNNING.value, attempt.phase, FAILED)
    past = past._replace(
        previous_x=iterate.x,
        previous_grad=iterate.grad if previous is None else None,
        previous_value=_finite(value),
        start_value=start_value,
        memory=tuple(jax.tree.leaves(memory)),
    )
    return Ray(iterate.x, direction, line, search, status, past), attempt._replace(phase=phase)


def _no_hessian(vector: Vector) -> Vector:
    raise TypeError("A rule that calls `hessian_times` must set `needs_hessian = True`.")


compiled_begin = jax.jit(begin, static_argnums=0)


def _position(layout: Layout, x: Vector, direction: Vector, step: Array) -> Vector:
    # Rounded twice, as the update is, and then its sum with the parameters.
    return layout.round(x + layout.round(step * direction))


@functools.partial(jax.jit, static_argnums=0)
def position(layout: Layout, x: Vector, direction: Vector, step: Array) -> list[Array]:
    return layout.unpack(_position(layout, x, direction, step))


@functools.partial(jax.jit, static_argnums=0)
def tell(
    layout: Layout, search: Search, line: Line, direction: Vector, attempt: Attempt, sample: Sample
) -> Attempt:
    """Tells the search the loss at its pending trial."""
    slope = None if sample.grad is None else layout.pack(conjugate(sample.grad)) @ direction
    trial = make_trial(attempt.step, sample.value.astype(layout.dtype), slope)
    return judge(search, attempt, line, trial)


@functools.partial(jax.jit, static_argnums=(0, 1))
def finish(
    layout: Layout,
    guarded: bool,
    state: OptaxState,
    inputs: Inputs,
    ray: Ray,
    attempt: Attempt,
    reached: Sample | None,
) -> tuple[list[Array], OptaxState]:
    """Returns the update and the next state. `reached` is kept in it, if it has a gradient."""
    change = _position(layout, ray.x, ray.direction, attempt.step) - ray.x
    distance = change.max_abs()
    finite, accepted = jnp.isfinite(distance), attempt.phase == ACCEPTED
    if reached is not None and not ray.search.needs_slope:
        # A search that sees values alone can accept a point whose gradient is not finite, or
        # creep up a wrong gradient in steps that it takes for rounding.
        rise = reached.value - ray.line.reference
        creeps = (rise > 0) & (rise <= ray.line.noise)
        if reached.grad is not None:
            slope = layout.pack(conjugate(reached.grad)) @ ray.direction
            finite &= jnp.isfinite(slope)
            creeps &= slope <= ray.line.slope
        accepted &= ~creeps
    moved = accepted & finite & (distance > 0)

    rounded_away = accepted & (distance == 0) & (not guarded)
    status = jnp.where(rounded_away, Status.PRECISION_LIMIT.value, Status.SEARCH_FAILED.value)
    status = jnp.where(moved | (ray.status != Status.RUNNING.value), ray.status, status)
    change = _where(moved, change, 0)
    past = ray.past._replace(
        # Without `params` each point is the origin, and the last one lies a step behind it.
        previous_x=-change if inputs.params is None else ray.past.previous_x,
        has_moved=ray.past.has_moved | moved,
        ceiling=jnp.where(accepted & ~finite, attempt.step / 2, 0),
    )

    value, grad = jnp.asarray(jnp.inf), state.grad
    if reached is not None and reached.grad is not None:
        known = ray.status != Status.NON_FINITE_START.value
        value = jnp.where(moved, reached.value.astype(layout.dtype), ray.line.value)
        value = jnp.where(known, value, jnp.inf)
        grad = [
            jnp.where(moved, new, jnp.where(known, jnp.asarray(old, new.dtype), 0))
            for new, old in zip(reached.grad, conjugate(inputs.grad or []), strict=True)
        ]
    step = jnp.where(moved, attempt.step, 0)
    following = OptaxState(value, grad, status, step, attempt.trials, past)
    return layout.unpack(change), cast_like(following, state)
