"""The iteration. Each step expands the program at one trial point, and chooses the next.

Where no step reduces the violation, it restores feasibility. At a saddle or a stall it starts
afresh from a point nearby. At a minimum, it puts the active variables on their bounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.rounding import out_of_range
from jaxstep._core.status import Status, first_that_holds
from jaxstep._core.vector import Vector, cast_like, finite, scattered, select
from jaxstep._equations.system import ENDED, GOING, largest

from . import barrier, optimality, search
from . import units as scaling
from .barrier import Iterate, Move, Step
from .optimality import Levels
from .program import Estimate, Program, Units
from .search import Expanded

# The first barrier, the first distance from a bound, and the funnel's least first width.
_FIRST_BARRIER, _PUSH, _FIRST_FUNNEL = 0.1, 0.1, 3
# From a warm start, a larger barrier could push the run back over the hump that it has left.
_WARM_BARRIER = 1e-3
# The factor on a step that fails, and the shortest share that is tried.
_CUT, _SHORTEST = 0.5, 1e-4
# Feasibility is restored once the violation has fallen to this share.
_RESTORED = 0.1
# It is due when the patience runs out at a violation above this share of the funnel.
_PRESSED = 0.9
# The first barrier in doing so, as a share of the squared violation.
_RESTORING_BARRIER = 0.01
# A fresh start moves each variable by about this share of its size. There are at most so many.
_PERTURBATION, _MOST_RESTARTS = 0.3, 5
# The evaluations that may pass without halving the error, with one more for each variable up to a
# limit. Each fresh start doubles them.
_PATIENCE, _MOST_PATIENCE = 20, 200
# The steps in which a minimum, once found, may be put on its bounds.
_MOST_POLISHING = 4
# A last step is no longer than this share of the variables, unless so many have gained nothing.
_LAST_STEP, _MOST_IDLE = 1e-5, 2
# After so many steps along a valley that do not halve the error, its curvature is lost in rounding.
_MOST_VALLEY_STEPS = 16
# Variables or a value this many times their first size have run off.
_FAR = 1e15
# Terms this many times their unit leave the funnel too narrow for a step along a curved constraint.
_OUTGROWN = 10

# A trial gives the units; is the first in them; is taken if it is finite; has to pass the search.
MEASURED, FIRST, FORCED, SEARCHED = range(4)


class Outcome(NamedTuple):
    phase: Array
    status: Array
    iterations: Array  # -1 until the start is evaluated.
    evaluations: Array
    step: Array


class State(NamedTuple):
    """A run between two trials.

    Attributes:
        trial: The next point to expand. If its `kind` is `SEARCHED`, it lies along the `step`.
        base: The last that was accepted.
        funnel: The most violation that a point may have.
        restores: Whether the run seeks only a violation well below the funnel.
        idle: The evaluations that have not halved the least error and violation, `record`.
        polishing: The steps since a minimum was found, or 0.
        valley_steps: 0, or while the steps follow a valley, how many did not halve the error.
    """

    outcome: Outcome
    units: Units
    first_units: Units
    trial: Iterate
    kind: Array
    step_length: Array
    base: Expanded
    step: Step
    noise: Array
    funnel: Array
    restores: Array
    record: Array
    idle: Array
    restarts: Array
    polishing: Array
    valley_steps: Array
    current: Estimate
    best: Estimate


def _interior(program: Program, x: Array, sizes: Array) -> Array:
    lower, upper = program.bounds
    push = _PUSH * jnp.fmin(sizes, upper - lower)
    return jnp.clip(jnp.clip(x, lower + push, upper - push), lower, upper)


def _unmeasured(program: Program, x: Array) -> tuple[Iterate, Units]:
    units = scaling.first_units(program, x)
    ones = jnp.ones(units.factors.size - 1 + 2 * x.size, x.dtype)
    return Iterate(x, ones, jnp.zeros_like(ones), program.lower == program.upper), units


def begin(program: Program, x0: Array) -> State:
    x = jnp.clip(x0, *program.bounds)
    point, units = _unmeasured(program, _interior(program, x, jnp.abs(x)))
    types = jax.eval_shape(program.expand, x, units, units.factors, point.held)
    known = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), types)
    zero, count, y = jnp.zeros((), x.dtype), jnp.int32(0), known.numbers[1:]
    estimate = Estimate(x, zero, known.grad, known.output, y, y != 0, zero, zero + jnp.inf)
    no_move = Move(known.grad, point.duals, point.duals)
    floor = zero + barrier.FLAT_ROUNDINGS * program.data_eps
    return State(
        outcome=Outcome(count + GOING, count, count - 1, count, zero),
        units=units,
        first_units=units,
        trial=point,
        kind=count + MEASURED,
        base=Expanded(point, known),
        step=Step(
            no_move,
            zero + 1,
            zero,
            zero,
            zero,
            zero,
            floor,
            zero,
            zero,
            zero,
            zero > 0,
            point.slacks == 0,
        ),
        noise=known.numbers,
        restores=jnp.array(False),
        current=estimate,
        best=estimate,
        step_length=zero,
        funnel=zero,
        record=zero,
        idle=count,
        restarts=count,
        polishing=count,
        valley_steps=count,
    )


def _take_in(program: Program, at: State) -> tuple[State, Levels, Array]:
    """Expands the trial and judges it. Also what rounding explains, and whether it was accepted."""
    trial, old = at.trial, at.base
    weights = jnp.concatenate(
        [(~at.restores).astype(trial.x.dtype)[None], -trial.split(trial.duals)[0]]
    )
    known = program.expand(trial.x, at.units, weights, trial.held)
    parts = known.numbers, jnp.where(trial.held, 0, known.slope), *known.matrix, trial.x
    is_finite = jnp.isfinite(sum(map(largest, parts)))
    new = Expanded(barrier.adjusted(program, trial, known), known)

    move = (trial.x - old.point.x) / at.units.x
    noise = optimality.measure_noise(
        program, old.point, at.units, (old.known, known), move, at.noise
    )
    noise = jnp.where(at.kind > FIRST, noise, 0)
    both = [
        optimality.levels_at(program, *each, at.units, noise, at.restores) for each in (old, new)
    ]
    passes, funnel = search.judge(
        program, (old, new), at.step, at.step_length, both, at.funnel, at.restores
    )
    accepted = is_finite & (at.kind != MEASURED) & (passes | (at.kind != SEARCHED))
    base, levels = select(accepted | (at.kind <= FIRST), (new, both[1]), (old, both[0]))
    funnel = jnp.where(accepted & (at.kind == SEARCHED), funnel, at.funnel)
    widest = jnp.maximum(_FIRST_FUNNEL, 2 * base.violation(program, levels))

    is_judged = (at.kind == SEARCHED) & ~at.restores
    damping = jnp.where(is_judged, search.damping(program, (old, new), at.step, both), 0)
    last = at.step._replace(least_shift=jnp.fmax(at.step.least_shift, damping))
    step = control.cond(
        accepted,
        lambda: barrier.newton(program, base.point, base.known, at.units, at.restores, last),
        lambda: last,
    )
    error = step.error + jnp.where(at.restores, 0, base.violation(program, levels))
    progresses = accepted & ((at.kind != SEARCHED) | (error < at.record / 2))
    follows_valley = (
        optimality.follows_valley(program, (old.known, known), last, step, levels) & ~at.restores
    )
    follows_valley &= step.floor == last.floor
    valley_steps = jnp.where(
        follows_valley, jnp.maximum(at.valley_steps + (~progresses).astype(jnp.int32), 1), 0
    )
    # Moves into and out of restoration count too, so that `max_iterations` ends a cycle of them.
    moves = (at.outcome.iterations < 0) | (accepted & (at.kind >= FORCED))
    outcome = at.outcome._replace(
        iterations=at.outcome.iterations + moves.astype(jnp.int32),
        evaluations=at.outcome.evaluations + 1,
        step=at.step_length,
    )
    at = at._replace(
        outcome=outcome,
        base=base,
        step=step,
        noise=noise,
        valley_steps=jnp.where(accepted, valley_steps, at.valley_steps),
        funnel=jnp.where(at.kind == FIRST, widest, funnel),
        step_length=jnp.where(accepted, step.step_length, _CUT * at.step_length),
        record=jnp.where(progresses, error, at.record),
        idle=jnp.where(progresses, 0, at.idle + 1),
    )
    return at, levels, accepted


def _onward(program: Program, at: State, lands: Array) -> State:
    """Along the step. If it `lands`, each active variable is put on its bound, and held."""
    trial = barrier.advance(program, at.base.point, at.units, at.step, at.step_length)
    _, on_lower, on_upper = trial.split(lands & at.step.is_active & trial.signed(program))
    x = jnp.where(on_lower, program.lower, jnp.where(on_upper, program.upper, trial.x))
    held = trial._replace(x=x, held=trial.held | on_lower | on_upper)
    is_gone = trial.signed(program) & ~held.signed(program)
    held = held._replace(
        slacks=jnp.where(is_gone, 1, held.slacks), duals=jnp.where(is_gone, 0, held.duals)
    )
    return at._replace(trial=held, kind=jnp.where(at.polishing > 0, FORCED, SEARCHED))


def _recentred(program: Program, at: State, violation: Array, restores: Array) -> State:
    """From the same point with new duals: once it is measured, and into or out of restoration."""
    (point, known), is_measured = at.base, at.kind == MEASURED
    units = control.cond(
        is_measured, lambda: scaling.measure(program, point.x, at.units, known), lambda: at.units
    )
    constraints = finite(known.numbers[1:] * (units.factors / at.units.factors)[1:])
    push = jnp.where(is_measured, 1, jnp.clip(violation, program.eps**0.5, 1))
    x = _interior(program, point.x, push * units.x * barrier.sizes_at(point, units))
    first = jnp.where(program.is_warm, _WARM_BARRIER, _FIRST_BARRIER)
    mu = jnp.where(restores, _RESTORING_BARRIER * violation**2, first)
    return at._replace(
        units=units,
        first_units=select(at.outcome.evaluations == 1, units, at.first_units),
        trial=barrier.centred(program, x, units, constraints, mu, restores),
        kind=jnp.where(is_measured, FIRST, FORCED),
        step=at.step._replace(mu=mu),
        restores=restores,
        funnel=jnp.where(restores, violation, at.funnel),
    )


def _afresh(program: Program, at: State, perturbs: Array) -> State:
    """To measure the units again: at a point nearby if it `perturbs`, and else at the same one."""
    point = at.base.point
    sizes = at.units.x * barrier.sizes_at(point, at.units)
    x = point.x + _PERTURBATION * sizes * scattered(Vector((point.x,)), at.restarts).blocks[0]
    trial, units = _unmeasured(program, jnp.where(perturbs, _interior(program, x, sizes), point.x))
    restarts, no = at.restarts + perturbs.astype(jnp.int32), jnp.array(False)
    return at._replace(
        trial=trial, units=units, kind=jnp.int32(MEASURED), restores=no, restarts=restarts
    )


def _status(
    program: Program, at: State, is_found: Array, cases: list[tuple[Array, Status]]
) -> Outcome:
    limits, outcome = program.limits, at.outcome
    budgets = [
        (outcome.evaluations >= limits.max_evaluations, Status.MAX_EVALUATIONS),
        (outcome.iterations >= limits.max_iterations, Status.MAX_ITERATIONS),
    ]
    is_found |= (at.polishing > 0) & (budgets[0][0] | budgets[1][0])
    successes = [(is_found, Status.CONVERGED_TO_PRECISION)]
    if limits.gtol is not None:
        is_met = is_found & (at.best.stationarity <= limits.gtol)
        successes = [(is_met, Status.CONVERGED), (is_found, Status.PRECISION_LIMIT)]
    empty = program.problem.feasible.is_empty(), Status.INVALID_BOUNDS
    status = first_that_holds([empty, *successes, *cases, *budgets], Status.RUNNING)
    return outcome._replace(
        status=status, phase=jnp.where(status == Status.RUNNING.value, GOING, ENDED)
    )


class _Findings(NamedTuple):
    """What the last point calls for.

    Attributes:
        is_minimum: It is a feasible one.
        is_infeasible: It is a minimum of the violation, and no feasible point is to be expected.
        is_restored: Restoration has done enough.
        needs_restoration: No step reduces the violation, so restoration is due.
        has_outgrown: The functions' terms are far larger than when the units were measured.
        needs_restart: It is a saddle or a stall.
        is_far: The variables or the value have run off.
    """

    is_minimum: Array
    is_infeasible: Array
    is_restored: Array
    needs_restoration: Array
    has_outgrown: Array
    needs_restart: Array
    is_far: Array


def _examine(program: Program, at: State, last: Step, levels: Levels, accepted: Array) -> _Findings:
    (point, known), step, eps, restores = at.base, at.step, program.eps, at.restores
    violation, is_feasible = at.base.violation(program, levels), at.current.excess == 0
    is_violated = violation > eps**0.5
    is_last = step.relative_size <= min(_LAST_STEP, eps**0.5)
    is_last |= (at.idle >= _MOST_IDLE) & (at.valley_steps == 0)
    is_stationary = (step.error <= levels.value) & (is_last | (at.polishing > 0))
    is_stationary |= optimality.is_constant(known, restores) & (step.error < eps)
    is_stationary &= accepted & (restores | ~is_violated)
    is_convex = step.shift <= optimality.flat_shift(program)
    is_balanced = optimality.is_balanced(program, point, known, at.units, levels)
    # A shift that is still falling may be only a relic, and a first one only a guess.
    is_needed = (step.shift >= last.shift) & (last.shift > last.least_shift)
    is_saddle = is_stationary & ~is_convex & is_needed

    is_far = largest(point.x / at.first_units.x) > _FAR
    is_far |= (at.current.value < -out_of_range(program.data_eps)) & (
        at.current.value * at.first_units.factors[0] < -_FAR
    )
    # Only a feasible point can show that a run which has gone so far is unbounded.
    is_enough = ((violation <= _RESTORED * at.funnel) & ~is_far) | is_feasible
    is_restored = restores & accepted & is_enough
    is_least = restores & is_stationary & is_convex & ~is_restored
    # Only for linear constraints is one minimum of the violation the least.
    is_linear = (
        largest(known.matrix.row_sizes(program, jnp.ones_like(point.x))[: point.x.size]) == 0
    )
    is_stuck = (at.step_length < _SHORTEST * step.step_length) | (~accepted & (at.kind != SEARCHED))
    patience = min(_PATIENCE + point.x.size, _MOST_PATIENCE)
    is_pressed = (at.idle > patience) & (violation > _PRESSED * at.funnel)
    most = jnp.where(is_stationary & is_convex, _MOST_POLISHING, patience * 2**at.restarts)
    is_idle, is_blocked = at.idle > most, is_stuck | is_pressed | (at.step_length < _SHORTEST)
    sizes = barrier.sizes_at(point, at.units)
    terms = jnp.append(known.matrix.row_sizes(program, sizes)[sizes.size :], known.grad * sizes)
    needs_restoration = (at.kind != MEASURED) & ~restores & is_violated & (is_blocked | is_far)
    has_outgrown = largest(terms) > jnp.where(needs_restoration, _OUTGROWN, _FAR)
    has_outgrown &= ~is_far
    is_begun = at.kind != MEASURED
    return _Findings(
        is_minimum=is_stationary & is_convex & is_balanced & is_feasible & ~restores,
        is_infeasible=is_least & (at.best.excess > 0) & (is_linear | (at.restarts > 0)),
        is_restored=is_restored,
        needs_restoration=needs_restoration & ~has_outgrown,
        has_outgrown=has_outgrown & (at.kind == SEARCHED),
        needs_restart=is_begun & (is_stuck | is_saddle | is_least | is_idle),
        is_far=is_far & (at.kind == SEARCHED),
    )


def step(program: Program, x0: Array, state: State) -> State:
    at, levels, accepted = _take_in(program, state)
    current = optimality.estimate(program, *at.base, at.units, at.step, levels, at.restores)
    at, violation = at._replace(current=current), at.base.violation(program, levels)
    found = _examine(program, at, state.step, levels, accepted)

    half_digits = levels.constraints / program.eps**0.5
    is_nearly_feasible = jnp.all(program.violations(at.base.known.numbers[1:]) <= half_digits)
    is_unbounded = found.is_far & is_nearly_feasible
    is_unbounded &= current.value * at.first_units.factors[0] < -(_FAR**0.25)

    is_start, is_polishing = at.outcome.evaluations <= 2, at.polishing > 0
    is_better = current.excess < at.best.excess
    is_better |= (current.excess == 0) & (current.value < at.best.value)
    is_kept = found.is_minimum | found.is_infeasible | is_unbounded | is_start
    best = select(is_kept | (accepted & is_better & ~is_polishing), current, at.best)
    is_found = is_polishing & (found.is_minimum | ~accepted | (at.polishing >= _MOST_POLISHING))
    is_polishing |= found.is_minimum
    at = at._replace(best=best, polishing=at.polishing + is_polishing.astype(jnp.int32))

    lands = found.is_minimum & ~optimality.is_constant(at.base.known, at.restores)
    following = select(
        (found.needs_restart | found.has_outgrown) & ~is_polishing,
        _afresh(program, at, ~found.has_outgrown),
        _onward(program, at, lands),
    )
    recentres = (
        (at.kind == MEASURED) | found.needs_restoration | found.is_restored
    ) & ~is_polishing
    following = select(
        recentres, _recentred(program, at, violation, found.needs_restoration), following
    )
    # With digits to spare, steps that gain less than the caller can see still lead somewhere.
    is_narrow = program.eps == program.data_eps
    failures = [
        (is_start & (at.kind == FIRST) & ~accepted, Status.NON_FINITE_START),
        (found.is_infeasible, Status.INFEASIBLE),
        ((at.valley_steps >= _MOST_VALLEY_STEPS) & is_narrow, Status.ILL_CONDITIONED),
        (is_unbounded, Status.UNBOUNDED),
        (
            (found.is_far & is_nearly_feasible) | (following.restarts > _MOST_RESTARTS),
            Status.STALLED,
        ),
    ]
    return cast_like(following._replace(outcome=_status(program, at, is_found, failures)), state)
