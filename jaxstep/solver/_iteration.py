"""One iteration, in the three parts that every driver of `solve` is made of.

`begin` opens a search, `try_step` makes one trial, and `advance` moves, decides whether to stop and
asks the rules for the next line. The start is an iteration too, a forced step of 0, so it needs no
copy of the objective of its own.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep import _loops
from jaxstep._method import Memory, init_memory, is_guarded, needs_hessian, propose
from jaxstep._status import Status
from jaxstep._vector import Vector, select
from jaxstep.rules import Iterate, Line, Trial

from ._attempt import ACCEPTED, FAILED, FORCED, Attempt, judge, make_trial, open_attempt, search_of
from ._objective import Point
from ._stopping import Monitor, decide, gradient_norm, horizon, level, magnitude, observe
from ._task import Task


class Run(NamedTuple):
    """All that is carried from one iteration to the next."""

    point: Point
    direction: Vector
    line: Line
    memory: Memory
    monitor: Monitor
    best_x: Vector
    step: Array
    status: Array
    failures: Array  # Searches in a row that led nowhere.
    iterations: Array  # -1 until the start is evaluated.
    evaluations: Array
    gradient_evaluations: Array

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING.value


class Hunt(NamedTuple):
    """A search, and what is worth keeping if it fails: its lowest trial, and the noise it met."""

    attempt: Attempt
    lowest_step: Array
    lowest_value: Array
    jitter: Array


def _trials_have_gradients(task: Task) -> bool:
    # Beside a Hessian-vector product, a separate value would be a fourth copy of the objective.
    return search_of(task.method).needs_slope or needs_hessian(task.method)


def _position(task: Task, run: Run, step: Array) -> Vector:
    return task.objective.layout.round(run.point.x + step * run.direction)


def start(task: Task, x: Vector) -> Run:
    zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
    # `f` may ignore a NaN in x, so this value carries the news to `advance`.
    value = jnp.where(jnp.isfinite(x.max_abs()), zero, jnp.nan)
    return Run(
        point=task.objective.blank(x)._replace(x=x, value=value),
        direction=x.zeros_like(),
        line=Line(zero, zero, zero, zero, zero, zero, jnp.array(True)),
        memory=init_memory(task.method, x),
        monitor=Monitor(zero, zero, zero, zero, zero, zero, zero),
        best_x=x,
        step=zero,
        status=jnp.int32(Status.RUNNING),
        failures=count,
        iterations=count - 1,
        evaluations=count,
        gradient_evaluations=count,
    )


def begin(task: Task, run: Run) -> Hunt:
    attempt = open_attempt(search_of(task.method), run.line)
    phase = jnp.where(run.iterations < 0, FORCED, attempt.phase)
    zero = jnp.zeros_like(run.line.step)
    return Hunt(attempt._replace(phase=phase), zero, run.line.value - run.line.noise, zero)


def _jitter(task: Task, run: Run, trial: Trial) -> Array:
    """The change in `f` if it is small, yet far more than the slopes explain, and otherwise 0."""
    change = jnp.abs(trial.value - run.line.value)
    explained = trial.step * jnp.fmax(-run.line.slope, jnp.abs(trial.slope))
    most = task.objective.eps ** (1 / 3) * magnitude(run.line.value, run.monitor.start_value)
    return jnp.where((change > 100 * explained) & (change < most), change, 0)


def try_step(task: Task, run: Run, hunt: Hunt) -> tuple[Hunt, Point | None]:
    """Makes the pending trial. The point is `None` if its gradient was not computed."""
    step = hunt.attempt.step
    x = _position(task, run, step)
    if _trials_have_gradients(task):
        point = task.objective.evaluate(x)
        trial = make_trial(step, point.value, point.grad @ run.direction)
    else:
        point, trial = None, make_trial(step, task.objective(x)[0], None)
    judged = judge(search_of(task.method), hunt.attempt, run.line, trial)

    lowest_step = jnp.where(trial.value < hunt.lowest_value, step, hunt.lowest_step)
    forced = hunt.attempt.phase == FORCED
    take = forced | (run.monitor.start_value - trial.value > horizon(run.monitor))
    salvage = (judged.phase == FAILED) & (lowest_step > 0)
    phase = jnp.where(take, ACCEPTED, jnp.where(salvage, FORCED, judged.phase))
    spent = judged.trials >= task.limits.max_evaluations - run.evaluations
    attempt = judged._replace(
        phase=jnp.where(spent & (phase <= FORCED), FAILED, phase),
        step=jnp.where(take, step, jnp.where(salvage, lowest_step, judged.step)),
    )
    lowest_value = jnp.minimum(trial.value, hunt.lowest_value)
    jitter = jnp.maximum(hunt.jitter, _jitter(task, run, trial))
    return Hunt(attempt, lowest_step, lowest_value, jitter), point


def advance(task: Task, run: Run, hunt: Hunt, trial: Point | None) -> Run:
    """Ends an iteration. A search that leads nowhere restarts the rules, and a third stalls."""
    objective, old, starting = task.objective, run.point, run.iterations < 0
    attempt = hunt.attempt
    accepted = attempt.phase == ACCEPTED
    gradients = attempt.trials
    if trial is None:
        trial = objective.evaluate(_position(task, run, jnp.where(accepted, attempt.step, 0)))
        gradients = jnp.int32(1)
    norm = gradient_norm(trial.grad, task.options.norm)
    finite = jnp.isfinite(trial.value) & jnp.isfinite(norm) & jnp.isfinite(old.value)
    changed = (trial.value != old.value) | (norm != run.monitor.grad_norm)
    moved = accepted & finite & changed & ~starting
    taken = moved | starting

    point = select(taken, trial, old)
    norm = jnp.where(taken, norm, run.monitor.grad_norm)
    jitter = jnp.where(taken, 0, hunt.jitter)
    monitor = observe(task, run.monitor, starting, point.value, norm, jitter, attempt.trials)
    iterations, evaluations = (
        run.iterations + taken.astype(jnp.int32),
        run.evaluations + attempt.trials,
    )
    # A search that sees values alone can accept a point whose gradient is not finite.
    too_long = accepted & ~finite
    failures = jnp.where(taken | too_long | (jitter > run.line.noise), 0, run.failures + 1)
    status = decide(task, monitor, point.value, iterations, evaluations, failures >= 3)
    status = jnp.where(starting & ~finite, Status.NON_FINITE_START.value, status)

    step = jnp.where(moved, attempt.step, run.step)
    iterate = Iterate(
        x=point.x,
        value=point.value,
        grad=point.grad,
        s=point.x - old.x,
        y=point.grad - old.grad,
        previous_value=old.value,
        previous_step=step,
        fresh=~moved,
        guarded=is_guarded(task.method),
        same_batch=False,
        hessian_times=functools.partial(objective.hessian_times, point.x),
    )
    noise = level(task, monitor, point.value)
    direction, line, memory = propose(task.method, run.memory, iterate, noise)
    line = line._replace(
        step=jnp.where(too_long, jnp.minimum(line.step, attempt.step / 2), line.step)
    )
    return Run(
        point=point,
        direction=direction,
        line=line,
        memory=memory,
        monitor=monitor,
        best_x=select(point.value <= monitor.best_value, point.x, run.best_x),
        step=step,
        status=status,
        failures=failures,
        iterations=iterations,
        evaluations=evaluations,
        gradient_evaluations=run.gradient_evaluations + gradients,
    )


def iterate(task: Task, run: Run) -> Run:
    """One whole iteration, with the search as a loop."""
    blank = task.objective.blank(run.point.x) if _trials_have_gradients(task) else None
    hunt, trial = _loops.while_loop(
        # Under `vmap`, a run that has ended must not hold up the others.
        lambda carry: carry[0].attempt.pending & run.running,
        lambda carry: try_step(task, run, carry[0]),
        (begin(task, run), blank),
    )
    return advance(task, run, hunt, trial)
