"""When a run ends, judged from scalars alone."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._status import Status
from jaxstep._vector import Vector, safe_norm

from ._task import Task


class Monitor(NamedTuple):
    start_value: Array
    start_norm: Array
    grad_norm: Array
    best_value: Array
    least_norm: Array
    idle: Array  # Evaluations since the value or the norm set a record.
    jitter: Array  # The rounding error in `f` that failed searches have met hereabouts.


def gradient_norm(grad: Vector, norm: float) -> Array:
    return safe_norm(grad) if norm == 2 else grad.max_abs()


def magnitude(value: Array, start_value: Array) -> Array:
    """The likely size of the terms in a value, which may have cancelled to near 0."""
    return jnp.abs(value) + jnp.minimum(jnp.abs(start_value), 1)


def noise(eps: float, value: Array, start_value: Array) -> Array:
    """A generous bound on the rounding error in a value."""
    return eps ** (2 / 3) * magnitude(value, start_value)


def level(task: Task, monitor: Monitor, value: Array) -> Array:
    """`noise`, or more if `f` has been seen to be rougher than that."""
    return jnp.maximum(noise(task.objective.eps, value, monitor.start_value), 4 * monitor.jitter)


def observe(
    task: Task,
    monitor: Monitor,
    starting: Array,
    value: Array,
    norm: Array,
    jitter: Array,
    trials: Array,
) -> Monitor:
    """Takes in the point at which an iteration ended."""
    rise = value - monitor.best_value
    record = starting | (rise < 0) | (norm < monitor.least_norm)
    # A nonmonotone method may rightly spend long far above its best value.
    quiet = rise <= level(task, monitor, value)
    # One long search must not use up the patience before the rules have restarted.
    counted = jnp.clip(trials, 1, 6 if task.limits.gtol is None else 16)
    wasted = counted.astype(value.dtype) * jnp.where(quiet, 1, 0.02)
    return Monitor(
        jnp.where(starting, value, monitor.start_value),
        jnp.where(starting, norm, monitor.start_norm),
        norm,
        jnp.where(starting, value, jnp.minimum(value, monitor.best_value)),
        jnp.where(starting, norm, jnp.minimum(norm, monitor.least_norm)),
        jnp.where(record, 0, monitor.idle + wasted),
        jnp.where(-rise > 100 * monitor.jitter, jitter, jnp.maximum(jitter, monitor.jitter)),
    )


def tolerance(task: Task, monitor: Monitor) -> Array:
    gtol = task.limits.gtol
    if gtol is None:
        # It shrinks with a small objective, whose start would otherwise pass at once.
        scale = jnp.minimum(jnp.maximum(monitor.start_norm, jnp.abs(monitor.start_value)), 1)
        gtol = (1e-9 if task.objective.eps < 1e-10 else 1e-7) * scale
    return jnp.maximum(gtol, task.limits.rtol * monitor.start_norm)


def horizon(monitor: Monitor) -> Array:
    """A change in the value so vast that the run must have left any minimum behind."""
    info = jnp.finfo(monitor.start_value.dtype)
    scale = 1 + jnp.abs(monitor.start_value) + monitor.start_norm
    return min(float(info.eps) ** -2, 1e20) * scale


def decide(
    task: Task, monitor: Monitor, value: Array, iterations: Array, evaluations: Array, stuck: Any
) -> Array:
    """The status after an iteration. `conclude` looks further into `STALLED`."""
    rise = value - monitor.start_value
    stationary = monitor.grad_norm <= tolerance(task, monitor)
    above_start = rise > level(task, monitor, value)
    patience = jnp.minimum(16 + iterations.astype(value.dtype) / 4, 100)
    if task.limits.gtol is not None:
        # Stopping here would be a failure, and the gradient's noise may yet dip low enough.
        patience = jnp.where(iterations < task.limits.max_iterations, 8 * patience, patience)
    verdicts = [
        (stationary & ~above_start, Status.CONVERGED),
        (stationary | (rise > horizon(monitor)), Status.DIVERGED),
        (-rise > horizon(monitor), Status.UNBOUNDED),
        (evaluations >= task.limits.max_evaluations, Status.MAX_EVALUATIONS),
        (stuck | (monitor.idle > patience), Status.STALLED),
        (iterations >= task.limits.max_iterations, Status.MAX_ITERATIONS),
    ]
    status = jnp.int32(Status.RUNNING)
    for holds, verdict in reversed(verdicts):
        status = jnp.where(holds, jnp.int32(verdict), status)
    return status
