"""Newton's method, and the attempts that follow where it ends at a point that is no root.

Each step evaluates the residuals and the Jacobian at one trial point, and chooses the next. Only
the last attempts depend on the units of the equations, and none on those of the unknowns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.abilities import uncached
from jaxstep._core.vector import Vector, cast_like, reciprocal, scattered, select
from jaxstep._problem.residuals import Output

from . import rounding
from .bracket import Bracket
from .jacobians import kind_for
from .rounding import Linearised
from .system import Outcome, System, largest, meets_tolerance, norm

# Newton's step within a bracket; cut back until the residuals fall; Levenberg and Marquardt's; and
# Newton's step whatever it leads to, which can leap out of a minimum.
BRACKETED, DAMPED, MARQUARDT, UNDAMPED = range(4)
# An attempt begins at `x0`, at the best point so far, or where the one before it ended.
START, BEST, LAST = range(3)


class _Attempt(NamedTuple):
    kind: int
    origin: int
    factor: float  # On that point.
    scatter: float  # The share by which each unknown is moved at random.
    patience: int  # The evaluations that may pass with no progress.
    longest: float = float("inf")  # The share of itself by which an unknown may move in one step.
    as_written: bool = False  # Whether the equations keep the caller's units.


_ATTEMPTS = [
    _Attempt(BRACKETED, START, 1, 0, 0),
    _Attempt(DAMPED, START, 1, 0, 8),
    _Attempt(MARQUARDT, START, 1, 0, 20),
    _Attempt(UNDAMPED, START, 1, 0, 40),
    # Short steps follow Newton's path, where a long one may leap into another basin.
    _Attempt(DAMPED, START, 1, 0, 20, 0.25),
    _Attempt(UNDAMPED, BEST, 1, 0.1, 40),
    _Attempt(MARQUARDT, START, 0.1, 0.5, 20),
    _Attempt(MARQUARDT, START, 0.01, 0.5, 20),
    _Attempt(MARQUARDT, BEST, 1, 1, 20),
    # An equation whose terms are all but 0 at the start gets a weight that bars the way. The
    # caller's units avoid that, but cannot see such an equation to its last digits.
    _Attempt(MARQUARDT, START, 1, 0, 60, as_written=True),
    _Attempt(UNDAMPED, LAST, 1, 0, 8),
]
# Progress is a fall of the residuals' norm to this share.
_PROGRESS = 0.9
# Armijo's constant, and the range of factors by which a step is cut.
_SUFFICIENT, _SHARPEST_CUT, _GENTLEST_CUT = 1e-4, 0.1, 0.5
# The first shift, for columns of size 1, and its factors after a trial that fails or does well.
_FIRST_SHIFT, _SHIFT_UP, _SHIFT_DOWN = 1e-2, 5, 0.2
# Newton's method squares the error of a step this short, relative to the unknowns.
_SHORT = 1e-2
# So many steps in a row that are hardly shorter than the last lead along an asymptote, where a
# residual such as `exp(-x)` underflows. Steps below the last length are rounding.
_STRIDES, _HARDLY_SHORTER, _LEAST_STRIDE = 4, 0.9, 1e-4
# A move of this many roundings leaves the residuals' own, and changes no regular Jacobian.
NUDGE = 16


class Model(NamedTuple):
    """The step from the base, each equation's weight in this attempt's norm, and the scales."""

    step: Array
    weights: Array
    scales: Array


class State(NamedTuple):
    """A run between two trials.

    Attributes:
        trial: The next point: `base.x + step_length * model.step`, unless it `restarts`.
        snaps: Whether it puts some unknowns at 0. It is then accepted only at a root.
        base: The last point that was accepted.
        first: The size of each residual at the start.
        first_weights: Those by which the best point of all attempts is judged.
        reach: The greatest size that each unknown has had in this attempt.
        strides: The steps in a row that were hardly shorter than the one before.
        record: This attempt's norm when it last made progress, `idle` evaluations ago.
    """

    outcome: Outcome
    attempt: Array
    trial: Array
    restarts: Array
    snaps: Array
    base: Linearised
    output: Output
    noise: Array
    first: Array
    first_weights: Array
    model: Model
    step_length: Array
    shift: Array
    reach: Array
    last_move: Array
    strides: Array
    record: Array
    idle: Array
    bracket: Bracket | None

    def setting(self, name: str) -> Array:
        column = jnp.asarray([getattr(each, name) for each in _ATTEMPTS])
        return column.at[self.attempt].get(mode="clip")

    def is_kind(self, kind: int) -> Array:
        return self.setting("kind") == kind

    def length(self, system: System, move: Array) -> Array:
        """That of a move, as a share of the unknowns."""
        floor = _SHORT * self.model.scales + system.eps**0.5 * self.reach
        return largest(move / (jnp.abs(self.base.x) + floor))

    def is_rounding(self, system: System) -> Array:
        return largest(self.base.excess(system, self.noise)) == 0


def begin(system: System, x0: Array) -> State:
    x = system.nearest(x0)
    types = jax.eval_shape(uncached(kind_for(system, x).at), system, x)
    rows, output, jacobian = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), types)
    zero, count, zeros = jnp.zeros((), x.dtype), jnp.int32(0), jnp.zeros_like(x)
    bracket = Bracket.blank(x) if system.is_bounded and x.size == rows.size == 1 else None
    return State(
        outcome=Outcome.blank(system, x),
        attempt=count + int(bracket is None),
        trial=x,
        restarts=jnp.array(True),
        snaps=jnp.array(False),
        base=Linearised(x, rows, jacobian, rows),
        output=output,
        model=Model(zeros, rows, zeros),
        bracket=bracket,
        **dict.fromkeys(("noise", "first", "first_weights"), rows),
        **dict.fromkeys(("reach", "last_move"), zeros),
        **dict.fromkeys(("step_length", "shift", "record"), zero),
        **dict.fromkeys(("strides", "idle"), count),
    )


def _judge(system: System, at: State, new: Linearised, has_vanished: Array) -> tuple[Array, State]:
    """Whether the trial is accepted, and the share or the shift for the next."""
    old, is_marquardt = at.base, at.is_kind(MARQUARDT)
    along = old.weights(system, jnp.abs(old.x) + jnp.abs(at.model.step), 0)
    weights = jnp.where(is_marquardt, at.model.weights, along)
    before, after = (norm(weights * point.excess(system, at.noise)) for point in (old, new))
    ratio = after / before
    most = jnp.where(is_marquardt, 1, 1 - _SUFFICIENT * at.step_length)
    falls = (after == 0) | ((ratio < most) & ~at.snaps)
    is_untested = at.restarts | ((at.is_kind(UNDAMPED) | at.is_kind(BRACKETED)) & ~at.snaps)
    accepted = jnp.isfinite(largest(new.residuals) + largest(new.x)) & (falls | is_untested)
    accepted &= ~has_vanished

    # The minimum of the parabola through the squared norms, whose first slope is Newton's.
    cut = at.step_length / (ratio**2 - 1 + 2 * at.step_length)
    cut = jnp.fmin(jnp.fmax(cut, _SHARPEST_CUT), _GENTLEST_CUT)
    # Nielsen's rule, by the share of the promised fall that was gained.
    promised = norm(weights * (old.residuals + old.jacobian.times(system, new.x - old.x)))
    gain = (1 - ratio**2) / (1 - (promised / norm(weights * old.residuals)) ** 2)
    factor = jnp.fmin(jnp.fmax(1 - (2 * gain - 1) ** 3, _SHIFT_DOWN), 2)
    factor = jnp.where(accepted, factor, jnp.where(at.snaps, 1, _SHIFT_UP))
    return accepted, at._replace(
        step_length=jnp.where(
            accepted | is_marquardt, 1, at.step_length * jnp.where(at.snaps, 1, cut)
        ),
        shift=jnp.where(at.restarts, _FIRST_SHIFT, factor * at.shift),
    )


def _move_to(system: System, at: State, new: Linearised, output: Output) -> State:
    move = new.x - at.base.x
    least = jnp.maximum(_LEAST_STRIDE, _HARDLY_SHORTER * at.length(system, at.last_move))
    is_stride = ~at.restarts & ~at.is_kind(BRACKETED) & (at.length(system, move) > least)
    # The start may lie beside a pole, so the better end of a bracket stands in for it.
    count, is_end = at.outcome.evaluations, at.is_kind(BRACKETED) & at.restarts
    first = jnp.minimum(jnp.abs(new.residuals), jnp.where(count == 2, at.first, jnp.inf))
    return at._replace(
        base=new,
        output=output,
        first=jnp.where((count == 0) | is_end, first, at.first),
        reach=jnp.maximum(jnp.where(at.restarts, 0, at.reach), jnp.abs(new.x)),
        last_move=jnp.where(at.restarts, jnp.inf, move),
        strides=jnp.where(is_stride, at.strides + 1, 0),
    )


def _solve(system: System, at: State) -> Model:
    base, is_marquardt = at.base, at.is_kind(MARQUARDT)
    # An unknown that is tiny at the root would otherwise be lost in the rounding of the solve.
    largest_sizes = jnp.where(base.x == 0, jnp.inf, jnp.abs(base.x) / system.eps**0.5)
    weights, scales = base.equilibrate(system, jnp.minimum(at.reach, largest_sizes))
    fixed = jnp.where(at.setting("as_written"), jnp.min(weights), weights)
    fixed = jnp.where(at.restarts, fixed, at.model.weights)
    # As in MINPACK, a column that has faded does not free its unknown to leap.
    kept = reciprocal(base.jacobian.column_sizes(system, fixed), scales)
    kept = jnp.where(at.restarts, kept, jnp.minimum(kept, at.model.scales))
    weights, scales = select(is_marquardt, (fixed, kept), (weights, scales))
    free = scales
    if system.is_bounded:
        downhill = -base.jacobian.transposed(system, weights * (weights * base.residuals))
        is_held = system.nearest(jnp.copysign(jnp.inf, downhill)) == base.x
        free = jnp.where(is_held & is_marquardt, 0, scales)
    shift = jnp.where(is_marquardt, at.shift, 0)
    return Model(base.jacobian.solve(system, -base.residuals, weights, free, shift), fixed, scales)


def _next_trial(system: System, at: State) -> tuple[State, Array]:
    """Along the step, and whether the attempt has failed instead."""
    x, most = at.base.x, at.setting("longest") / at.length(system, at.model.step)
    at = at._replace(step_length=jnp.fmin(at.step_length, most).astype(x.dtype))
    point = x + at.step_length * at.model.step
    # No relative accuracy is ever reached at 0, so every other trial may go straight there.
    is_falling = (jnp.abs(point) < _HARDLY_SHORTER * jnp.abs(x)) & (
        jnp.abs(point) < system.eps**0.5 * at.reach
    )
    is_zero = (is_falling | (jnp.abs(point) < system.eps * at.reach)) & (point != 0) & ~at.snaps
    point = system.nearest(jnp.where(is_zero, 0, point))
    # From a point that may be a root or a pole, a step of a few roundings tells which.
    nudged = system.nearest(x * (1 + NUDGE * system.eps))
    point = jnp.where((at.restarts | jnp.all(point == x)) & at.is_rounding(system), nudged, point)
    is_stuck = ~(largest(point - x) > 0) & ~at.is_rounding(system) & ~jnp.any(is_zero)
    following = at._replace(trial=point, restarts=jnp.array(False), snaps=jnp.any(is_zero))
    return following, is_stuck | (at.idle > at.setting("patience"))


def _next_in_bracket(system: System, at: State, new: Linearised) -> tuple[State, Array, Array]:
    """The next trial, whether the attempt has ended instead, and whether at a root."""
    assert at.bracket is not None
    base, count = at.base, at.outcome.evaluations
    bracket = at.bracket.narrowed(new.x, new.residuals)
    end = system.nearest(jnp.where(count == 0, -jnp.inf, jnp.full_like(base.x, jnp.inf)))
    restarts = (count < 2) & jnp.all(jnp.isfinite(end))
    point, advanced = bracket.next_point(base.x, base.x + at.model.step, system.eps * at.reach)
    has_ends = ~jnp.any(jnp.isnan(bracket.below + bracket.above))
    ends = ~restarts & (~bracket.is_open | (~at.restarts & jnp.any(jnp.isnan(new.residuals))))
    # Between neighbouring numbers, a pole or a jump leaves more than the noise can be.
    most = jnp.minimum(rounding.ceiling(system, base, at.reach), at.first)
    is_root = ends & has_ends & jnp.all(jnp.abs(base.residuals) <= most)
    point, bracket = select(restarts, (end, bracket), (point, advanced))
    return at._replace(trial=point, restarts=restarts, bracket=bracket), ends, is_root


def _restarted(system: System, at: State, x0: Array) -> State:
    at = at._replace(attempt=at.attempt + 1, restarts=jnp.array(True), snaps=jnp.array(False))
    origin = jnp.where(at.setting("origin") == BEST, at.outcome.x, system.nearest(x0))
    origin = jnp.where(at.setting("origin") == LAST, at.base.x, origin)
    origin *= at.setting("factor").astype(x0.dtype)
    moves = jnp.where(origin == 0, at.model.scales, jnp.abs(origin))
    moves *= at.setting("scatter").astype(x0.dtype) * scattered(Vector((x0,)), at.attempt).blocks[0]
    return at._replace(trial=system.nearest(origin + moves))


def step(system: System, x0: Array, state: State) -> State:
    residuals, output, jacobian = type(state.base.jacobian).at(system, state.trial)
    old, new = state.base, Linearised.of(system, state.trial, residuals, jacobian)
    is_first, is_near = state.outcome.iterations < 0, ~state.restarts
    is_short = is_near & (state.length(system, new.x - old.x) <= _SHORT)
    # While the residuals still fall, more than their terms' rounding may be the Jacobian's error.
    before, after = (norm(state.model.weights * point.residuals) for point in (old, new))
    shown = rounding.noise_between(system, old, new, state.reach)
    sure = jnp.minimum(shown, rounding.ROUNDINGS * system.eps * new.terms)
    noise = jnp.maximum(state.noise, jnp.where(after < _PROGRESS * before, sure, shown))
    # A bracket closes whatever the noise, and over its leaps curvature could pass for noise.
    at = state._replace(noise=jnp.where(is_short & ~state.is_kind(BRACKETED), noise, 0))
    is_refined = is_near & (at.step_length == 1) & at.is_rounding(system)
    may_probe = at.outcome.evaluations + 1 < system.limits.max_evaluations
    has_vanished, probes = rounding.has_vanished(system, (old, new), at.noise, may_probe)
    accepted, at = _judge(system, at, new, has_vanished)
    at = select(accepted | is_first, _move_to(system, at, new, output), at)

    # Where the Jacobian is ill-conditioned, small residuals alone may leave `x` far from the root.
    is_settled = is_near & (state.length(system, state.model.step) <= _SHORT)
    is_settled |= (is_refined & accepted) | (is_near & at.is_kind(BRACKETED))
    steady = rounding.is_steady(old, new) & is_near & ~at.is_kind(BRACKETED)
    is_small = at.base.is_root(system, at.noise, steady, at.first)
    if system.is_fixed_point:
        sizes = at.first + at.base.terms - jnp.abs(at.base.x)
        is_small &= ~jnp.any(
            rounding.has_run_off(system.eps, at.base.x - x0, sizes) & (at.first > 0)
        )
    on_asymptote = is_small & (at.strides >= _STRIDES)
    is_root = is_small & (is_settled | (largest(at.base.residuals) == 0)) & ~on_asymptote

    solves = (accepted | at.is_kind(MARQUARDT)) & ~is_root
    model = control.cond(solves, lambda: _solve(system, at), lambda: at.model)
    size = norm(model.weights * at.base.excess(system, at.noise))
    progresses = (accepted & at.restarts) | (size < _PROGRESS * at.record)
    at = at._replace(
        model=model,
        first_weights=jnp.where(is_first, model.weights, at.first_weights),
        record=jnp.where(progresses, size, at.record),
        idle=jnp.where(progresses, 0, at.idle + (~at.snaps).astype(jnp.int32)),
    )
    following, fails = _next_trial(system, at)
    fails |= at.restarts & ~accepted
    if at.bracket is not None:
        within = _next_in_bracket(system, at, new)
        following, fails, is_between = select(
            at.is_kind(BRACKETED), within, (following, fails, False)
        )
        is_root |= is_between

    outcome = at.outcome._replace(
        iterations=at.outcome.iterations + (is_first | (accepted & is_near)).astype(jnp.int32),
        evaluations=at.outcome.evaluations + 1 + probes.astype(jnp.int32),
        jacobians=at.outcome.jacobians + 1,
        step=jnp.where(is_near, state.step_length, 0),
    )
    is_kept = is_first | is_root | meets_tolerance(system, at.base.residuals)
    outcome = outcome.offered(
        at.base.x, at.output, norm(at.first_weights * at.base.residuals), is_kept
    )
    following = following._replace(outcome=outcome)
    following = select(fails, _restarted(system, following, x0), following)
    gives_up = on_asymptote | (following.attempt >= len(_ATTEMPTS))
    return cast_like(following._replace(outcome=outcome.judged(system, is_root, gives_up)), state)
