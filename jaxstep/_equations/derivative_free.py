"""Iterations for large square systems that take no derivative: DF-SANE, and Anderson's.

The rounding in each residual is found by evaluating `F` at a few points very near to `x`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core.vector import Vector, cast_like, contract, gram, scattered, select
from jaxstep._linalg.factors import factorise

from .rounding import ROUNDINGS
from .system import System, Tally, largest, meets_tolerance, norm

# La Cruz, Martinez and Raydan's: the values that a trial is held against, the share of a fall that
# it has to achieve, and the range of factors by which it is cut.
_WINDOW, _SUFFICIENT, _SHARPEST_CUT, _GENTLEST_CUT = 10, 1e-4, 0.1, 0.5
# The first step moves `x` by this share of itself, if it has a size.
_FIRST_MOVE = 0.1
# The differences that Anderson's method keeps, and the rise in the residuals that drops them.
_DEPTH, _MOST_RISE = 20, 2
# The probes lie this many roundings from `x`, in so many pairs.
_RADIUS, _PAIRS = 64, 3
# They are repeated when the residuals' norm has fallen to this share.
_PROBED_FALL = 0.01
# A run has stalled after this many evaluations, and half as many as it has made, without a fall of
# the norm to that share.
_PATIENCE, _PROGRESS = 100, 0.9


class _Spectral(NamedTuple):
    sigma: Array
    share: Array  # Of `-sigma F`. Each length is tried forwards, and then backwards.
    norms: Array
    first_norm: Array


class SpectralResidual:
    """Steps along the residual, of Barzilai and Borwein's length, under a nonmonotone search."""

    def init(self, x: Array) -> _Spectral:
        one = jnp.ones((), x.dtype)
        return _Spectral(one, one, jnp.zeros(_WINDOW, x.dtype), one)

    def update(
        self, at: _Spectral, old: Any, new: Any, count: Array
    ) -> tuple[Array, _Spectral, Array]:
        """Whether the `new` point and residuals are accepted, the memory, and the next step."""
        s, y, before, after = new[0] - old[0], new[1] - old[1], norm(old[1]), norm(new[1])
        is_first, length = count < 0, jnp.abs(at.share)
        # The paper's summable allowance, in the units of the squares.
        allowance = (at.first_norm / before / (2 + count).astype(before.dtype)) ** 2
        most = (
            (jnp.max(at.norms) / before) ** 2 + jnp.minimum(allowance, 1) - _SUFFICIENT * length**2
        )
        accepted = is_first | ((after / before) ** 2 <= most)

        sigma = norm(s) / contract(s / norm(s), y, 1)
        sigma = jnp.where(jnp.isfinite(sigma) & (sigma != 0), sigma, at.sigma)
        first = jnp.minimum(_FIRST_MOVE * norm(new[0]) / after, jnp.finfo(s.dtype).max)
        first = jnp.where(first > 0, first, 1 / jnp.maximum(after, 1))
        norms = jnp.concatenate([after[None], at.norms[:-1]])
        moved = _Spectral(
            jnp.where(is_first, first, sigma),
            jnp.ones_like(sigma),
            norms,
            jnp.where(is_first, after, at.first_norm),
        )
        cut = length / ((after / before) ** 2 + 2 * length - 1)
        cut = jnp.fmin(jnp.fmax(cut, _SHARPEST_CUT), _GENTLEST_CUT)
        at = select(
            accepted, moved, at._replace(share=jnp.where(at.share > 0, -length, cut * length))
        )
        return accepted, at, -at.share * at.sigma * jnp.where(accepted, new[1], old[1])


class _Differences(NamedTuple):
    moves: Array  # Each row is scaled like its row of `changes`.
    changes: Array  # Of the residuals, each of length 1, or 0.
    pairs: Array
    share: Array


class Anderson:
    """For `F = g(x) - x`: the mean of the last values of `g` whose residuals' mean is least."""

    def init(self, x: Array) -> _Differences:
        rows = jnp.zeros((_DEPTH, x.size), x.dtype)
        return _Differences(rows, rows, jnp.int32(0), jnp.ones((), x.dtype))

    def update(
        self, at: _Differences, old: Any, new: Any, count: Array
    ) -> tuple[Array, _Differences, Array]:
        s, y, after = new[0] - old[0], new[1] - old[1], norm(new[1])
        # A plain step is taken if it is finite, since `g` may contract only in another norm.
        is_plain = at.pairs == 0
        accepted = (
            (count < 0) | (after <= _MOST_RISE * norm(old[1])) | (is_plain & (after < jnp.inf))
        )
        learns = accepted & (count >= 0) & (norm(y) > 0)
        count, row = jnp.where(accepted, at.pairs + learns.astype(jnp.int32), 0), at.pairs % _DEPTH
        moves = at.moves.at[row].set(jnp.where(learns, s / norm(y), 0))
        changes = at.changes.at[row].set(jnp.where(learns, y / norm(y), 0))
        residuals, is_kept = jnp.where(accepted, new[1], old[1]), jnp.arange(_DEPTH) < count
        eps = float(jnp.finfo(s.dtype).eps)
        matrix = jnp.where(is_kept[:, None] & is_kept[None, :], gram(changes), 0)
        factors = factorise(matrix + _DEPTH * eps * jnp.eye(_DEPTH, dtype=s.dtype), eps)
        weights = factors.solve(jnp.where(is_kept, contract(changes, residuals, 1), 0))
        share = jnp.where(accepted | ~is_plain, 1, at.share * _GENTLEST_CUT)
        step = share * residuals - contract(weights, moves, 1) - contract(weights, changes, 1)
        return accepted, _Differences(moves, changes, count, share), step


class State(NamedTuple):
    """A run between two evaluations.

    Attributes:
        probes: How many of those round `x` are still to be made.
        low: The least of each residual among them, and `high` the greatest.
        probed_norm: The residuals' norm when they were made.
        is_wide: Whether they reach to the last digits of the farthest point, as at a stall.
    """

    tally: Tally
    trial: Array
    x: Array
    residuals: Array
    output: Any
    memory: Any
    step: Array
    reach: Array
    probes: Array
    low: Array
    high: Array
    probed_norm: Array
    is_wide: Array
    record: Array
    idle: Array


@dataclasses.dataclass(frozen=True)
class DerivativeFree:
    rule: type

    def begin(self, system: System, x0: Array) -> State:
        x, zero, count = system.nearest(x0), jnp.zeros((), x0.dtype), jnp.int32(0)
        zeros, output = system.blank(x)
        return State(
            tally=Tally.blank(system, x),
            output=output,
            memory=self.rule().init(x),
            reach=jnp.abs(x),
            is_wide=jnp.array(False),
            **dict.fromkeys(("trial", "x"), x),
            **dict.fromkeys(("residuals", "step", "low", "high"), zeros),
            **dict.fromkeys(("probed_norm", "record"), zero + jnp.inf),
            **dict.fromkeys(("probes", "idle"), count),
        )

    def step(self, system: System, x0: Array, at: State) -> State:
        tally, is_probe, (residuals, output) = at.tally, at.probes > 0, system(at.trial)
        old, new = (at.x, at.residuals), (at.trial, residuals)
        accepted, memory, step = self.rule().update(at.memory, old, new, tally.iterations)
        accepted &= ~is_probe
        x, base, output = select(accepted, (*new, output), (*old, at.output))
        memory, step = select(is_probe, (at.memory, at.step), (memory, step))
        size, reach = norm(base), jnp.maximum(at.reach, jnp.abs(x))
        progresses = size < _PROGRESS * at.record
        idle = jnp.where(progresses, 0, at.idle + 1)
        seen = jnp.where(is_probe & jnp.isfinite(residuals), residuals, base)
        low, high = jnp.minimum(at.low, seen), jnp.maximum(at.high, seen)

        # A residual is 0 if it is well below its neighbours, as at no pole, jump or other minimum.
        is_least = 2 * jnp.abs(base) <= jnp.maximum(-low, high)
        is_zero = is_least & (~at.is_wide | ((low <= 0) & (high >= 0)))
        if system.is_fixed_point:
            is_zero |= jnp.abs(base) <= ROUNDINGS * system.eps * jnp.abs(x)
        is_root = ((at.probes == 1) & jnp.all(is_zero)) | (largest(base) == 0)
        gives_up = (at.probes == 1) & at.is_wide

        is_stuck = largest(system.nearest(x + step) - x) == 0
        stalls = is_stuck | (idle > _PATIENCE + tally.evaluations // 2)
        is_due = accepted & (size < _PROBED_FALL * at.probed_norm)
        # Once they would pass, or nearly, they are due more often.
        is_due |= accepted & (size < _GENTLEST_CUT * at.probed_norm) & (2 * size < norm(high - low))
        opens = ~is_probe & (is_due | stalls)
        is_wide = jnp.where(opens, stalls & (size >= at.probed_norm), at.is_wide)
        probes = jnp.where(opens, 2 * _PAIRS, jnp.maximum(at.probes - 1, 0))
        low, high = select(opens, (base, base), (low, high))
        # An unknown near 0 is as exact as the others let it be.
        typical = norm(x) / x.size**0.5
        sizes = jnp.where(
            is_wide, reach + typical, jnp.abs(x) + typical * system.eps**0.5 + system.eps * reach
        )
        signs = scattered(Vector((x,)), (probes + 1) // 2).blocks[0] * (
            1 - 2 * (probes % 2)
        ).astype(x.dtype)
        trial = system.nearest(
            x + jnp.where(probes > 0, _RADIUS * system.eps * sizes * signs, step)
        )

        is_first = tally.iterations < 0
        tally = tally._replace(
            iterations=tally.iterations + accepted.astype(jnp.int32),
            evaluations=tally.evaluations + 1,
            step=jnp.where(is_first, 0, jnp.abs(at.memory.share)),
        ).offered(x, output, size, is_first | is_root | meets_tolerance(system, base))
        following = State(
            tally=tally.judged(system, is_root, gives_up),
            trial=trial,
            x=x,
            residuals=base,
            output=output,
            memory=memory,
            step=step,
            reach=reach,
            probes=probes,
            low=low,
            high=high,
            probed_norm=jnp.where(opens, size, at.probed_norm),
            is_wide=is_wide,
            record=jnp.where(progresses, size, at.record),
            idle=idle,
        )
        return cast_like(following, at)
