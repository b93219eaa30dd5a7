"""The iteration for a root that takes no derivative, and its test.

It probes `F` at a few points round `x`. Near probes show the rounding in each residual. Once the
residuals are within that, far probes tell a root from a pole, a jump or an asymptote.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core.vector import Vector, cast_like, scattered, select

from .rounding import ROUNDINGS, has_run_off
from .system import Outcome, System, largest, meets_tolerance, norm

# Probes come in so many pairs. Near ones lie this many roundings from `x`, and far ones this share
# of it.
_PAIRS, _NEAR, _FAR = 3, 16, 0.01
# Near ones are repeated when the residuals have fallen to this share.
_PROBED_FALL = 0.01
# Far from a root, a residual is at least this many times its rounding.
_STANDS_OUT = 4
# Where a run has stalled, one that changes sign is 0 within this many roundings of the unknowns.
_CROSSING = 64
# A run has stalled after this many evaluations, and half as many as it has made, without a fall of
# the residuals to that share.
_PATIENCE, _PROGRESS = 100, 0.9
# A well-conditioned system takes no more iterations than this.
_FEW = 10


class Probes(NamedTuple):
    """The last round of them. `low` and `high` are each residual's least and greatest."""

    left: Array
    is_far: Array
    low: Array
    high: Array
    norm: Array  # Of the residuals at their centre.


class State(NamedTuple):
    """A run between two evaluations.

    Attributes:
        reach: The greatest size that each unknown has had, and `peak` each residual.
        noise: In each residual, by the last near probes.
        record: The residuals' norm beyond rounding, when it last fell, `idle` evaluations ago.
    """

    outcome: Outcome
    trial: Array
    x: Array
    residuals: Array
    output: Any
    memory: Any
    step: Array
    reach: Array
    peak: Array
    noise: Array
    probes: Probes
    record: Array
    idle: Array

    def eps(self, system: System) -> Array:
        """The precision to work to, so that `x` has the caller's.

        Its error is the residuals' times the condition number, which is about the square of the
        iterations that a Krylov method takes.
        """
        condition = jnp.maximum(self.outcome.iterations.astype(self.x.dtype) / _FEW, 1) ** 2
        return jnp.maximum(system.data_eps / condition, system.eps)

    def own_rounding(self, system: System, eps: Array | float) -> Array:
        """That of the subtraction in `g(x) - x`."""
        return system.is_fixed_point * ROUNDINGS * eps * jnp.abs(self.x)

    def rounding(self, system: System) -> Array:
        return self.own_rounding(system, self.eps(system)) + self.noise

    def excess(self, system: System) -> Array:
        """The norm of what rounding does not explain."""
        return norm(jnp.maximum(jnp.abs(self.residuals) - self.rounding(system), 0))

    def weights(self, system: System) -> Array:
        """About 1, but less for an equation whose rounding would drown what is left of the rest."""
        left = self.excess(system) / self.x.size**0.5
        return jnp.where(left > 0, left / (left + self.rounding(system)), 1)


def _was_solved(system: System, at: State, x0: Array) -> Array:
    """Which equations hold, of those whose unknowns are still about where they began."""
    has_stayed = jnp.abs(at.x - x0) <= _FAR * jnp.abs(at.x)
    return has_stayed & (jnp.abs(at.residuals) <= at.own_rounding(system, at.eps(system)))


def _is_root(system: System, at: State, x0: Array) -> Array:
    """After the far probes."""
    size, low, high = jnp.abs(at.residuals), at.probes.low, at.probes.high
    # Redundant equations agree only to the precision of their data.
    eps = jnp.where(size <= _PROBED_FALL * at.peak, system.data_eps, at.eps(system))
    rounding, afar = at.own_rounding(system, eps) + at.noise, jnp.maximum(-low, high)
    # A residual that has underflowed, or saturated as `tanh(x) - 1` does, shows no rounding.
    is_blank = rounding < jnp.finfo(size.dtype).tiny / system.eps
    least = _STANDS_OUT * jnp.where(is_blank, ROUNDINGS * eps * at.peak, rounding)
    is_least = (size <= rounding) & (afar >= least)
    # An unknown near 0 has digits that its equation cannot feel, so near probes show nothing.
    crosses = size < _CROSSING * eps / _FAR * jnp.minimum(-low, high)
    # Roots may fill a region.
    is_zero = is_least | crosses | (afar == 0)
    if system.is_fixed_point:
        # Finer roundings count only for a residual that has fallen far below the caller's.
        is_fine = size <= _PROBED_FALL**2 * at.peak
        is_zero &= ~has_run_off(jnp.where(is_fine, system.eps, system.data_eps), at.x - x0, at.peak)
    return jnp.all(is_zero | _was_solved(system, at, x0))


def _probe(system: System, at: State, x0: Array) -> Array:
    left, eps, size = at.probes.left, at.eps(system), jnp.abs(at.x)
    near = _NEAR * eps * (size + eps * at.reach)
    far = _FAR * (size + jnp.abs(at.x - x0) + eps**0.5 * at.reach)
    pattern = scattered(Vector((at.x,)), (left + 1) // 2).blocks[0]
    return jnp.where(at.probes.is_far, far, near) * jnp.where(left % 2 == 0, pattern, -pattern)


def _after_probe(at: State, residuals: Array) -> State:
    seen, old = jnp.where(jnp.isfinite(residuals), residuals, at.residuals), at.probes
    low, high = jnp.minimum(old.low, seen), jnp.maximum(old.high, seen)
    return at._replace(
        probes=old._replace(left=old.left - 1, low=low, high=high),
        noise=jnp.where(old.is_far, at.noise, (high - low) / 2),
    )


@dataclasses.dataclass(frozen=True)
class DerivativeFree:
    rule: type

    def begin(self, system: System, x0: Array) -> State:
        x, never, count = system.nearest(x0), jnp.full((), jnp.inf, x0.dtype), jnp.int32(0)
        zeros, output = system.blank(x)
        return State(
            outcome=Outcome.blank(system, x),
            output=output,
            memory=self.rule().init(x),
            reach=jnp.abs(x),
            probes=Probes(count, jnp.array(False), zeros, zeros, never),
            record=never,
            idle=count,
            **dict.fromkeys(("trial", "x"), x),
            **dict.fromkeys(("residuals", "step", "peak", "noise"), zeros),
        )

    def _after_step(self, system: System, at: State, residuals: Array, output: Any) -> State:
        old, new, count = (at.x, at.residuals), (at.trial, residuals), at.outcome.iterations
        accepted, memory, step = self.rule().update(at.memory, old, new, count, at.weights(system))
        x, residuals, output = select(accepted, (*new, output), (*old, at.output))
        outcome = at.outcome._replace(
            iterations=count + accepted.astype(jnp.int32),
            step=jnp.where(count < 0, 0, jnp.abs(at.memory.step_length)),
        )
        return at._replace(
            outcome=outcome,
            x=x,
            residuals=residuals,
            output=output,
            memory=memory,
            step=step,
            reach=jnp.maximum(at.reach, jnp.abs(x)),
            peak=jnp.maximum(at.peak, jnp.abs(residuals)),
        )

    def step(self, system: System, x0: Array, state: State) -> State:
        x0, is_probe = system.nearest(x0), state.probes.left > 0
        residuals, output = system(state.trial)
        stepped = self._after_step(system, state, residuals, output)
        at = select(is_probe, _after_probe(state, residuals), cast_like(stepped, state))
        size, excess, probes = norm(at.residuals), at.excess(system), at.probes
        progresses = ~is_probe & (excess > 0) & (excess < _PROGRESS * at.record)
        record, idle = select(progresses, (excess, 0 * at.idle), (at.record, at.idle + 1))

        ends = is_probe & (probes.left == 0) & probes.is_far
        is_root = (ends & _is_root(system, at, x0)) | jnp.all(_was_solved(system, at, x0))
        is_stuck = largest(system.nearest(at.x + at.step) - at.x) == 0
        is_over = (excess == 0) | is_stuck | (idle > _PATIENCE + at.outcome.evaluations // 2)
        opens = (probes.left == 0) & (is_over | (size < _PROBED_FALL * probes.norm))
        fresh = Probes(jnp.int32(2 * _PAIRS), is_probe, at.residuals, at.residuals, size)
        at = at._replace(probes=select(opens, fresh, probes), record=record, idle=idle)
        move = jnp.where(at.probes.left > 0, _probe(system, at, x0), at.step)

        is_kept = (state.outcome.iterations < 0) | is_root | meets_tolerance(system, at.residuals)
        outcome = at.outcome._replace(evaluations=at.outcome.evaluations + 1)
        outcome = outcome.offered(at.x, at.output, size, is_kept).judged(system, is_root, ends)
        return cast_like(at._replace(outcome=outcome, trial=system.nearest(at.x + move)), state)
