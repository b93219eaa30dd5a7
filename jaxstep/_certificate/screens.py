"""A few evaluations that pass a regular solution at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control, precision
from jaxstep._core.vector import Vector, ravel, scattered, weighted_rows
from jaxstep._linalg.factors import orthogonalise

from .claim import SMALL_SHARE
from .merits import MOVES, Objective, SquaredResiduals

# An equation is nearly linear within this share of its change over a short move.
_LINEAR = 0.25
# Over more than this share of a size, the wall of a bent valley can pass for a bowl.
_NEAR = 0.5
# The tolerance has a floor of `tiny / eps`, so a rise has to be a higher power of `eps` above that.
_CLEAR_OF_UNDERFLOW = 1.5
# The most points at which `is_simple_root` evaluates the equations.
ROOT_POINTS = 2 + 2 * MOVES


def _are_held(merit: Objective, x: Array, which: Array) -> Array:
    """Whether a bound holds each of these. In float32 it may be only the slope's rounding."""
    (lower, upper), grad = merit.evaluator.box(x), merit.gradient(x)
    return jnp.all(~which | (x == jnp.where(grad < 0, upper, lower)) | (grad == 0))


class Bowl(NamedTuple):
    """What an iteration claims of its minimum: that `f` is `rise` higher at the end of each move.

    A move is a sum of conjugate directions, with its own signs, each of which gives an equal share
    of the rise. The error that is `allowed` is less than that share, so it shows if any does not.
    """

    moves: tuple[Vector, ...]
    rise: Array
    allowed: Array

    def holds(self, merit: Objective, x: Array, x0: Array, grad: Array, x64: bool | None) -> Array:
        """Unless `x64` is `None`, in float64, where no rounding can pass for the rise."""
        parts = [ravel(merit.evaluator.problem.layout.unpack(move)) for move in self.moves]
        moves = jnp.stack([jnp.zeros_like(x), *parts]).astype(x.dtype)
        sizes = jnp.where(x0 == 0, jnp.inf, jnp.abs(x) + jnp.abs(x0))
        is_near = ~jnp.any(jnp.abs(moves) > _NEAR * sizes[None, :])
        # The iteration also leaves out a variable that is only near its bound.
        lower, upper = merit.evaluator.box(x)
        left_out = jnp.all(moves == 0, axis=0)
        is_whole = jnp.all(~left_out | (x <= lower) | (x >= upper))
        has_digits = self.rise * merit.evaluator.eps**_CLEAR_OF_UNDERFLOW > jnp.finfo(x.dtype).tiny
        slopes = jnp.sum(jnp.where(moves == 0, 0, grad[None, :] * moves), axis=1)
        if x64 is not None:
            merit, (x, moves) = merit.widened(x64), precision.widen((x, moves))
            if merit.evaluator.is_bounded:
                is_whole &= control.cond(
                    jnp.any(left_out), lambda: _are_held(merit, x, left_out), lambda: is_whole
                )
        values = jax.lax.map(lambda move: merit(merit.evaluator.nearest(x + move))[0], moves)
        errors = (values[1:] - values[0]).astype(slopes.dtype) - slopes[1:] - self.rise
        return is_near & is_whole & has_digits & jnp.all(jnp.abs(errors) < self.allowed)


def _has_fallen(x: Array, start: Array, left: Array, first: Array) -> Array:
    """Whether the residuals fell, or the unknowns stayed. If not, the run inflated their terms."""
    has_stayed = jnp.all(jnp.abs(x - start) <= SMALL_SHARE * (jnp.abs(x) + jnp.abs(start)))
    return (left < SMALL_SHARE * first) | has_stayed


def _is_linear(
    merit: SquaredResiduals, x: Array, start: Array, sizes: Array, x64: bool | None
) -> Array:
    """Whether the Jacobian foretells a move to which each conjugate direction adds equally.

    A weak direction then moves far, so a valley that leads along an asymptote shows.
    """
    evaluator = merit.evaluator
    _, residuals, columns = merit.linearise(x, sizes)
    terms = jnp.sum(jnp.abs(columns), axis=0)
    columns, rise = columns / terms[None, :], evaluator.eps**0.5
    factors = orthogonalise(columns, evaluator.eps**2)
    move = weighted_rows(factors.directions, rise * jnp.sqrt(factors.inverses))
    ahead = x + move * sizes
    move = jnp.where(jnp.all(evaluator.nearest(ahead) == ahead), move, -move)
    points = jnp.stack([start, evaluator.nearest(x + move * sizes)])
    first, end = jax.lax.map(merit.residuals, points)
    error = jnp.sum(((end - residuals) / terms - weighted_rows(columns, move)) ** 2)
    if x64 is not None:
        # Terms that cancel can round to a residual of 0 far from any root.
        residuals = merit.widened(x64).residuals(precision.widen(x)).astype(x.dtype)
    left, first = (jnp.max(jnp.abs(each) / terms) for each in (residuals, first))
    holds = factors.is_definite & (error < (_LINEAR * rise) ** 2)
    holds &= jnp.all(evaluator.eps * terms > jnp.finfo(x.dtype).tiny)
    return holds & (left < evaluator.eps**0.75) & _has_fallen(x, start, left, first)


def _crosses_zero(merit: Objective, x: Array, start: Array, sizes: Array) -> Array:
    """Whether each equation crosses 0 along a straight line."""
    evaluator = merit.evaluator
    length, (lower, upper) = evaluator.eps**0.5 / _LINEAR * sizes, evaluator.box(x)
    moves = jnp.stack([length * scattered(Vector((x,)), k).blocks[0] for k in range(MOVES)])
    row, lower, upper = x[None, :], lower[None, :], upper[None, :]
    moves = jnp.where((lower <= row + moves) & (row + moves <= upper), moves, -moves)
    # The second point of each pair is on the other side, if the bounds allow.
    fits = (lower == upper) | ((lower <= row - moves) & (row - moves <= upper))
    share = jnp.where(jnp.all(fits), -1, 0.5).astype(x.dtype)
    points = jnp.concatenate([row, start[None, :], row + moves, row + share * moves])
    rows = jax.lax.map(lambda point: merit.residuals(evaluator.nearest(point)), points)
    ends, seconds = jnp.split(rows[2:] - rows[:1], 2)
    changes, errors = (jnp.sum(jnp.abs(each), axis=0) for each in (ends, seconds / share - ends))
    left, first = (jnp.max(jnp.abs(each) / changes) for each in (rows[0], rows[1]))
    # Near underflow, differences are flushed to 0.
    errors += jnp.finfo(x.dtype).tiny / _LINEAR
    holds = jnp.all(errors < _LINEAR * changes)
    return holds & (left < evaluator.eps**0.25) & _has_fallen(x, start, left, first)


def is_simple_root(merit: Objective, x: Array, x0: Array, x64: bool | None = None) -> Array:
    assert isinstance(merit, SquaredResiduals)
    sizes = jnp.abs(x) + jnp.abs(x0)
    inputs = merit, x, merit.evaluator.nearest(x0), jnp.where(sizes > 0, sizes, 1)
    return _is_linear(*inputs, x64) if merit.has_model else _crosses_zero(*inputs)
