"""A few evaluations, in the caller's precision, that pass a regular solution at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import Vector, scattered

from .merits import Objective
from .model import SMALL_SHARE

# An equation is nearly linear, and crosses 0, within this share of its change over a short move.
_LINEAR = 0.25
# The new points at which either test evaluates the function.
SCREENED = 2


class Bowl(NamedTuple):
    """What an iteration claims of its minimum: that `f` is `rise` higher at `x +- move`.

    The move is a sum of conjugate directions, each of which gives an equal share of the rise. The
    error that is `allowed` is less than that share, so it shows if any one does not.
    """

    move: Vector
    rise: Array
    allowed: Array

    def holds(self, merit: Objective, x: Array, value: Array, grad: Array) -> Array:
        move = merit.evaluator.on_vectors(lambda _: self.move, x)
        slope = jnp.sum(jnp.where(move == 0, 0, grad * move))

        def on_side(number: Array, holds: Array) -> Array:
            sign = 1 - 2 * number.astype(x.dtype)
            change = merit(merit.evaluator.nearest(x + sign * move))[0] - value
            return holds & (jnp.abs(change - sign * slope - self.rise) < self.allowed)

        return control.fori_loop(0, SCREENED, on_side, jnp.array(True))


def is_simple_root(merit: Objective, x: Array, x0: Array) -> Array:
    """Whether each equation crosses 0 along a straight line, and the run did not inflate that."""
    evaluator, sizes = merit.evaluator, jnp.abs(x) + jnp.abs(x0)
    length = evaluator.eps**0.5 / _LINEAR * jnp.where(sizes > 0, sizes, 1)
    residuals, matvec = jax.linearize(merit.residuals, x)

    def add_move(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        end = evaluator.nearest(x + length * scattered(Vector((x,)), number).blocks[0])
        foretold = matvec(end - x)
        error = merit.residuals(end) - residuals - foretold
        return sums[0] + jnp.abs(foretold), sums[1] + jnp.abs(error)

    # One move alone may by chance leave an equation as it is.
    changes, errors = control.fori_loop(0, SCREENED, add_move, (jnp.zeros_like(residuals),) * 2)
    start = evaluator.nearest(x0)
    left, first = (jnp.max(jnp.abs(each) / changes) for each in (residuals, merit.residuals(start)))
    has_fallen = (left < SMALL_SHARE * first) | jnp.all(jnp.abs(x - start) <= SMALL_SHARE * sizes)
    return jnp.all(errors + jnp.abs(residuals) < _LINEAR * changes) & has_fallen
