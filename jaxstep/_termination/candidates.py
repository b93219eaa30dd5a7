"""The directions along which `f` may be lower, though Newton's step promises nothing."""

import jax.numpy as jnp
from jax import Array

from jaxstep._core.vector import DENSE_LIMIT, Vector, masked, select
from jaxstep._problem.scaling import Curvature

from .margins import SHORT
from .prediction import Prediction

# In the order in which they are tried.
NEWTON, CURVATURE, TO_START, TO_ZERO, NONE = range(5)

# A trial for a saddle or a plateau has to fall by this many times the tolerance to count.
CLEAR_FALL = 16
# Multiples of a step that should just show a negative curvature, on both sides.
CURVATURE_STEPS = (2.0, -2.0, 16.0, -16.0, 128.0, -128.0)
# Shares of the way to the start, or to 0. Most of that way lies over the plateau.
PLATEAU_STEPS = (0.5, 0.75, 0.9, 0.97, 0.99, 1.0)


def along_weakest(
    prediction: Prediction, curvature: Curvature, tolerance: Array, eps: float
) -> Vector:
    """A move that shows a negative curvature, or whose last trial spans a flat one's scale."""
    unit, largest = curvature.unit, prediction.weakest.max_abs()
    # A far smaller change would underflow in the products of the iterations that follow.
    faintest = jnp.maximum(eps * unit, jnp.finfo(unit.dtype).tiny ** 0.5)
    change = CLEAR_FALL * jnp.maximum(tolerance, faintest) / unit
    flat = 1 / (max(CURVATURE_STEPS) * jnp.where(largest > 0, largest, 1))
    length = jnp.where(
        prediction.negative, jnp.sqrt(2 * change / jnp.abs(prediction.curvature)), flat
    )
    return length * prediction.weakest * curvature.scales


def _effects(move: Vector, grad: Vector, curvature: Curvature) -> Vector:
    """The size of the quadratic model's change over each variable's own move."""
    scaled = move / curvature.scales
    return (grad * move).map(jnp.abs) + curvature.diagonal * scaled * scaled * curvature.unit


def off_plateau(
    x: Vector, grad: Vector, origin: Vector, curvature: Curvature, tolerance: Array, leapt: Array
) -> tuple[Vector, Vector, Array]:
    """The moves to the start and to 0, of just the variables that have no effect over them.

    A run that has `leapt` down from a huge value may have thrown some far on to a plateau. Only
    those then go to 0, and the third result says that there are any.
    """
    # Among many variables, each has only a small part in `f`.
    tolerance *= min(1, DENSE_LIMIT / x.size)

    def without_effect(move: Vector, least: Vector) -> Vector:
        effect = _effects(move, grad, curvature)
        counts = move.map(lambda move, least: jnp.abs(move) > SHORT * jnp.abs(least), least)
        return masked(masked(move, counts), effect.map(lambda effect: effect <= tolerance))

    back = without_effect(origin - x, x)
    # A rate or a width can start on its plateau. A variable on its way to 0 is on none.
    down = without_effect(masked(-x, origin.map(lambda first: first != 0)), origin)
    thrown = masked(down, back.map(lambda move: leapt & (move != 0)))
    any_thrown = thrown.max_abs() > 0
    return back, select(any_thrown, thrown, down), any_thrown
