"""Steps towards a root of a large square system, from residuals alone: DF-SANE's, and Anderson's.

`update` takes the last accepted point and the trial, each with its residuals, and weights for
those, which DF-SANE ignores. It returns whether the trial is accepted, the memory and the step.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core.vector import contract, gram, reciprocal, select
from jaxstep._linalg.factors import factorise

from .system import norm

# La Cruz, Martinez and Raydan's: the values that a trial is held against, the share of a fall that
# it has to achieve, and the range of factors by which it is cut.
_WINDOW, _SUFFICIENT, _SHARPEST_CUT, _GENTLEST_CUT = 10, 1e-4, 0.1, 0.5
# The first step moves `x` by this share of itself, if it has a size.
_FIRST_MOVE = 0.1
# The differences that Anderson's method keeps, and the rise in the residuals that drops them.
_DEPTH, _MOST_RISE = 20, 2
# The typical error in a rounded number, in roundings.
_BLUR = 0.3


class _Spectral(NamedTuple):
    sigma: Array
    step_length: Array  # Of `-sigma F`. Each length is tried forwards, and then backwards.
    norms: Array
    first_norm: Array


class SpectralResidual:
    """Steps along the residual, of Barzilai and Borwein's length, under a nonmonotone search."""

    def init(self, x: Array) -> _Spectral:
        one = jnp.ones((), x.dtype)
        return _Spectral(one, one, jnp.zeros(_WINDOW, x.dtype), one)

    def update(
        self, at: _Spectral, old: Any, new: Any, count: Array, weights: Array
    ) -> tuple[Array, _Spectral, Array]:
        s, y, before, after = new[0] - old[0], new[1] - old[1], norm(old[1]), norm(new[1])
        is_first, length = count < 0, jnp.abs(at.step_length)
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
            accepted,
            moved,
            at._replace(step_length=jnp.where(at.step_length > 0, -length, cut * length)),
        )
        return accepted, at, -at.step_length * at.sigma * jnp.where(accepted, new[1], old[1])


class _Differences(NamedTuple):
    moves: Array  # Each row is scaled like its row of `changes`.
    changes: Array  # Of the residuals, each of length 1, or 0.
    lengths: Array  # That the changes had.
    pairs: Array
    step_length: Array


class Anderson:
    """For `F = g(x) - x`: the mean of the last values of `g` whose residuals' mean is least."""

    def init(self, x: Array) -> _Differences:
        rows = jnp.zeros((_DEPTH, x.size), x.dtype)
        return _Differences(
            rows, rows, jnp.ones(_DEPTH, x.dtype), jnp.int32(0), jnp.ones((), x.dtype)
        )

    def update(
        self, at: _Differences, old: Any, new: Any, count: Array, weights: Array
    ) -> tuple[Array, _Differences, Array]:
        s, y = new[0] - old[0], new[1] - old[1]
        before, after = norm(weights * old[1]), norm(weights * new[1])
        # A plain step is taken if it is finite, since `g` may contract only in another norm.
        is_plain = at.pairs == 0
        accepted = (count < 0) | (after <= _MOST_RISE * before) | (is_plain & (after < jnp.inf))
        learns = accepted & (count >= 0) & (norm(y) > 0)
        count, row = jnp.where(accepted, at.pairs + learns.astype(jnp.int32), 0), at.pairs % _DEPTH
        moves = at.moves.at[row].set(jnp.where(learns, s / norm(y), 0))
        changes = at.changes.at[row].set(jnp.where(learns, y / norm(y), 0))
        lengths = at.lengths.at[row].set(jnp.where(learns, norm(y), 1))
        residuals, is_kept = jnp.where(accepted, new[1], old[1]), jnp.arange(_DEPTH) < count
        eps = float(jnp.finfo(s.dtype).eps)
        matrix = gram(changes * weights[None, :])
        scales = jnp.where(is_kept, reciprocal(jnp.sqrt(jnp.diagonal(matrix)), 0), 0)
        matrix = scales[:, None] * matrix * scales[None, :]
        # A change that is mostly the rounding of `g` must not be extrapolated.
        blur = _BLUR * eps * norm(weights * jnp.where(accepted, new[0], old[0])) / lengths * scales
        factors = factorise(matrix + jnp.diag(_DEPTH * eps + blur**2), eps)
        mixture = scales * factors.solve(scales * contract(changes, weights**2 * residuals, 1))
        step_length = jnp.where(accepted | ~is_plain, 1, at.step_length * _GENTLEST_CUT)
        step = step_length * residuals - contract(mixture, moves, 1) - contract(mixture, changes, 1)
        return accepted, _Differences(moves, changes, lengths, count, step_length), step
