"""From an update's arguments to the shared iteration, and from its outcome back to the state.

Nothing here calls the loss. Each half is compiled on its own, so that outside `jit` a new
`value_fn` compiles nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._api.bounds import make_box
from jaxstep._core.layout import Layout
from jaxstep._core.status import Status
from jaxstep._core.vector import Vector, cast_like, finite, select
from jaxstep._iteration.direction import compute_direction, describe
from jaxstep._iteration.search import ACCEPTED, Progress, SearchPath, descends, search_of
from jaxstep._method import Method, suited_to
from jaxstep._problem.domain import Domain
from jaxstep._problem.feasible import FeasibleSet
from jaxstep._problem.point import Point
from jaxstep._problem.problem import value_eps
from jaxstep.rules import Direction, Iterate

from .arguments import conjugate
from .state import OptaxState, Past, recall, remember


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
    lower: list[Any] | None
    upper: list[Any] | None


class Opening(NamedTuple):
    """The path to search, and the state that follows whatever is found on it."""

    path: SearchPath
    status: Array  # `RUNNING`, or the reason why there is nothing to search.
    past: Past

    @property
    def wanted(self) -> Array:
        return self.status == Status.RUNNING.value


def domain_of(layout: Layout, inputs: Inputs) -> Domain:
    dtype = layout.dtype if inputs.value is None else inputs.value.dtype
    bounded = inputs.lower is not None or inputs.upper is not None
    feasible = make_box(layout, inputs.lower, inputs.upper) if bounded else FeasibleSet()
    return Domain(feasible, layout, value_eps(dtype, layout))


@functools.partial(jax.jit, static_argnums=0, inline=True)
def current_x(layout: Layout, inputs: Inputs) -> Vector:
    """The parameters, within their bounds."""
    return domain_of(layout, inputs).feasible.nearest(layout.pack(inputs.params or []))


@functools.partial(jax.jit, static_argnums=0, inline=True)
def previous_x(layout: Layout, state: OptaxState, inputs: Inputs) -> Vector:
    """The last update's parameters, or with none to compare, these. Bounds may have moved since."""
    x = select(state.step == 0, layout.pack(inputs.params or []), state.past.previous_x)
    return domain_of(layout, inputs).feasible.nearest(x)


def _where(condition: Array, vector: Vector, otherwise: float) -> Vector:
    return vector.map(lambda block: jnp.where(condition, block, otherwise))


def begin(
    layout: Layout,
    method: Method,
    state: OptaxState,
    inputs: Inputs,
    previous: Point | None,
    scales: Vector | None,
    hessian_times: Callable[[Vector], Vector] | None = None,
) -> Opening:
    """Asks the rules for a path. `previous` is the last point's loss on this batch, if wanted."""
    method, past = suited_to(method, layout), state.past
    grad = updates = layout.pack(inputs.updates)
    true_grad = updates if inputs.grad is None else layout.pack(inputs.grad)
    if isinstance(method.direction, Given):
        method = Method(direction=Given(updates), stepsize=method.stepsize, search=method.search)
        grad = true_grad
    x = grad.zeros_like() if inputs.params is None else layout.pack(inputs.params)
    value = jnp.asarray(jnp.nan if inputs.value is None else inputs.value, layout.dtype)

    domain = domain_of(layout, inputs)
    feasible = domain.feasible
    largest = feasible.reduced(x, grad).max_abs()
    is_finite = jnp.isfinite(largest) & jnp.isfinite(x.max_abs())
    if inputs.value is not None:
        is_finite &= jnp.isfinite(value)
        value = finite(value)
    status = jnp.where(largest > 0, jnp.int32(Status.RUNNING), jnp.int32(Status.CONVERGED))
    status = jnp.where(is_finite, status, Status.NON_FINITE_START.value)
    if feasible.room(x) is not None:
        # The caller's value and gradient belong to no feasible point, so this update only moves in.
        outside = (feasible.nearest(x) - x).max_abs() > 0
        status = jnp.where(outside, Status.NON_FINITE_START.value, status)
        status = jnp.where(feasible.is_empty(), Status.INVALID_BOUNDS.value, status)
    usable = status == Status.RUNNING.value
    fresh = ~usable | (state.step == 0)

    if previous is None:
        previous_value, y = past.previous_value, grad - past.previous_grad
    else:
        previous_value = previous.value
        y = (true_grad - previous.grad).map(finite)
    if method.search is None:
        # To restart at the rounding floor would throw the parameters off it, with nothing to check.
        resting = (state.status == Status.PRECISION_LIMIT.value) & (y.max_abs() == 0)
        status = jnp.where(usable & resting & (previous is None), state.status, status)

    # Rules restart on harmless stand-ins, which is cheaper than to keep their states from harm.
    point = Point(feasible.nearest(_where(is_finite, x, 0)), value, _where(usable, grad, 1), None)
    iterate = describe(
        domain,
        method,
        point,
        s=_where(~fresh, x - past.previous_x, 0),
        y=_where(~fresh, y, 0),
        previous_value=previous_value,
        previous_step=state.step,
        fresh=fresh,
        hessian_times=hessian_times or _no_hessian,
        same_batch=previous is not None,
        scales=scales and _where(usable, scales, 1),
    )
    direction, line, memory = compute_direction(domain, method, recall(method, past), iterate, 0.0)
    line = line._replace(
        # Earlier members of a chain may have changed the gradient that the rules saw.
        slope=line.slope if inputs.grad is None else feasible.reduced(x, true_grad) @ direction,
        step=jnp.where(past.ceiling > 0, jnp.minimum(line.step, past.ceiling), line.step),
        reference=line.reference if previous is None else value,
    )
    past = past._replace(
        previous_x=point.x,
        previous_grad=point.grad if previous is None else None,
        previous_value=finite(value),
        start_value=jnp.where(past.has_moved, past.start_value, finite(value)),
        memory=remember(memory),
    )
    unlimited = jnp.int32(jnp.iinfo(jnp.int32).max)
    path = SearchPath(
        domain, search_of(method), point.x, direction, line, past.start_value, unlimited
    )
    return Opening(path, status, past)


def _no_hessian(vector: Vector) -> Vector:
    raise TypeError("A rule that calls `hessian_times` must set `needs_hessian = True`.")


compiled_begin = jax.jit(begin, static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
def finish(
    guarded: bool,
    state: OptaxState,
    inputs: Inputs,
    opening: Opening,
    search: Progress | None,
    reached: Point | None,
) -> tuple[list[Array], OptaxState]:
    """Returns the update and the next state, in which `reached` is kept.

    With no `search`, the first trial is taken unseen.
    """
    path, layout = opening.path, opening.path.domain.layout
    if search is None:
        accepted, step, trials = opening.wanted & descends(path.line), path.line.step, jnp.int32(0)
    else:
        accepted, step, trials = search.phase == ACCEPTED, search.step, search.trials
    target = path.domain.position(path.x, path.direction, step)
    change = target - path.x
    distance = change.max_abs()
    is_finite = jnp.isfinite(distance)
    moved = accepted & is_finite & (distance > 0)

    rounded_away = accepted & (distance == 0) & (not guarded)
    status = jnp.where(rounded_away, Status.PRECISION_LIMIT.value, Status.SEARCH_FAILED.value)
    status = jnp.where(moved | ~opening.wanted, opening.status, status)
    change = _where(moved, change, 0)
    past = opening.past._replace(
        # Without `params` each point is the origin, and the last one lies a step behind it.
        previous_x=-change if inputs.params is None else opening.past.previous_x,
        has_moved=opening.past.has_moved | moved,
        ceiling=jnp.where(accepted & ~is_finite, step / 2, 0),
    )

    value, grad = jnp.asarray(jnp.inf), state.grad
    if reached is not None:
        known = opening.status != Status.NON_FINITE_START.value
        value = jnp.where(known, jnp.where(moved, reached.value, path.line.value), jnp.inf)
        pairs = zip(layout.unpack(reached.grad), inputs.grad or [], strict=True)
        grad = conjugate(
            [
                jnp.where(moved, new, jnp.where(known, jnp.asarray(old, new.dtype), 0))
                for new, old in pairs
            ]
        )
    following = OptaxState(value, grad, status, jnp.where(moved, step, 0), trials, past)
    updates = layout.unpack(change)
    if inputs.lower is not None or inputs.upper is not None:
        x = layout.pack(inputs.params or [])
        updates, following = _land(path.domain, x, select(moved, target, x), following)
    return updates, cast_like(following, state)


def _land(
    domain: Domain, x: Vector, target: Vector, state: OptaxState
) -> tuple[list[Array], OptaxState]:
    """The update whose rounded sum with `x` is within the bounds, and nearest to `target`.

    From 1 no float32 update reaches a bound of 1e-12. This one stops short, and the next goes on.
    """
    layout, feasible = domain.layout, domain.feasible
    target = feasible.nearest(target)
    valid = jnp.isfinite((target - x).max_abs()) & ~feasible.is_empty()
    change = layout.round(_where(valid, target - x, 0))
    landed = layout.round(x + change)
    inward = _where(valid, feasible.nearest(landed) - landed, 0).map(jnp.sign)
    updates = [
        leaf if jnp.iscomplexobj(leaf) else _next_towards(leaf, sign)
        for leaf, sign in zip(layout.unpack(change), layout.unpack(inward), strict=True)
    ]
    on_target = (landed - target).max_abs() == 0
    return updates, state._replace(
        value=jnp.where(valid & on_target, state.value, jnp.inf),
        status=jnp.where(change.max_abs() > 0, Status.RUNNING.value, state.status),
    )


def _next_towards(leaf: Array, sign: Array) -> Array:
    fixed = jax.lax.stop_gradient(leaf)
    beyond = jnp.nextafter(fixed, jnp.where(sign > 0, jnp.inf, -jnp.inf).astype(leaf.dtype))
    return jnp.where(sign == 0, leaf, leaf + (beyond - fixed))
