"""From a point to the next search path: the one place where the rules are consulted."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import Vector, cast_like, masked
from jaxstep._method import Memory, Method, is_built_in, is_guarded, reference_of
from jaxstep._problem import noise
from jaxstep._problem.domain import Domain
from jaxstep._problem.point import Point
from jaxstep.rules import Direction, Iterate, Line


def describe(
    domain: Domain,
    method: Method,
    point: Point,
    *,
    s: Vector,
    y: Vector,
    fresh: Any,
    same_batch: bool = False,
    **known: Any,
) -> Iterate:
    """What the rules are told of a point. The keywords are fields of `Iterate`."""
    feasible = domain.feasible
    free = feasible.free(point.x, point.grad)
    if free is not None:
        y = y.map(lambda y, s, free: jnp.where((free | (s != 0)) & jnp.isfinite(y), y, 0), s, free)
    return Iterate(
        x=point.x,
        value=point.value,
        grad=masked(point.grad, free),
        s=s,
        y=y,
        fresh=jnp.asarray(fresh),
        guarded=is_guarded(method),
        same_batch=same_batch,
        free=free,
        precondition=domain.preconditioner and functools.partial(domain.preconditioner, point.x),
        aux=point.aux,
        room=feasible.room(point.x),
        **known,
    )


def line_along(
    domain: Domain,
    point: Point,
    direction: Vector,
    step: Any,
    reference: Array,
    fresh: Any,
    measured: Array | float,
) -> Line:
    x, value, grad = point.x, point.value, point.grad
    return Line(
        value=value,
        slope=grad @ direction,
        step=jnp.asarray(step, x.dtype),
        reference=jnp.asarray(reference, x.dtype),
        length_squared=direction @ direction,
        noise=noise.for_searches(domain, value, measured) + noise.from_position(domain, x, grad),
        fresh=jnp.asarray(fresh),
    )


def _propose(rule: Direction, state: Any, iterate: Iterate) -> tuple[Vector, Any]:
    """A caller's own rule may take the presence of scales to mean that it is to start afresh."""
    if iterate.scales is None or is_built_in(rule):
        return rule.propose(state, iterate)

    def propose(iterate: Iterate) -> tuple[Vector, Any]:
        return cast_like(rule.propose(state, iterate), (iterate.x, state))

    bare = dataclasses.replace(iterate, scales=None, inverse_hessian=None)
    return control.cond(iterate.fresh, lambda: propose(iterate), lambda: propose(bare))


def compute_direction(
    domain: Domain, method: Method, memory: Memory, iterate: Iterate, measured: Array | float
) -> tuple[Vector, Line, Memory]:
    """Asks the rules for a direction and a first trial. `measured` is the noise met so far."""
    x, value, grad = iterate.x, iterate.value, iterate.grad
    direction, direction_state = _propose(method.direction, memory.direction, iterate)
    direction = cast_like(direction, x)
    step, stepsize_state = method.stepsize.propose(memory.stepsize, iterate, direction)
    if method.stepsize.is_inverse_curvature and not method.direction.is_steepest:
        step = step * (-(grad @ direction) / (direction @ direction))
    direction, step = domain.feasible.confine(x, grad, direction, jnp.asarray(step, x.dtype))
    reference, reference_state = reference_of(method).update(memory.reference, value, iterate.fresh)
    point = Point(x, value, grad, None)
    line = line_along(domain, point, direction, step, reference, iterate.fresh, measured)
    updated = Memory(direction_state, stepsize_state, reference_state)
    return direction, line, cast_like(updated, memory)
