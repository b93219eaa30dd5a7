"""Gauss-Newton's direction from products with the Jacobian alone, for many variables."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import Matvec, Vector, masked, scattered
from jaxstep._fitting.region import Region, next_radius
from jaxstep._problem.problem import Problem
from jaxstep._problem.residuals import flat
from jaxstep.rules import Direction, Iterate

# Random products that estimate the columns' norms, each to about a fifth.
_SAMPLES = 12
# The inner solve shrinks the scaled gradient by this factor. The model itself is seldom closer.
_ACCURACY = 0.01
# The most products with the Jacobian for one step.
_MOST_PRODUCTS = 500


class _Jacobian(NamedTuple):
    matvec: Callable[[Vector], Array]
    transposed: Callable[[Array], Vector]


class _Path(NamedTuple):
    """How far conjugate gradients have got. Lengths are in the metric of the preconditioner."""

    step: Vector
    residuals: Array
    direction: Vector
    error: Array
    squares: tuple[Array, Array, Array]  # Step with step, step with direction, and direction's own.
    products: Array
    inside: Array


def _column_norms(jacobian: _Jacobian, residuals: Array, x: Vector) -> Vector:
    """A column's product with random signs has about its norm. The mean size is safe to sum."""

    def add(number: Array, sizes: Vector) -> Vector:
        signs = jnp.sign(scattered(Vector((residuals,)), number).blocks[0])
        return sizes + jacobian.transposed(signs * (1 + number / _SAMPLES).astype(x.dtype)).map(
            jnp.abs
        )

    return control.fori_loop(0, _SAMPLES, add, x.zeros_like()) / _SAMPLES


def _descend(
    jacobian: _Jacobian, residuals: Array, grad: Vector, precondition: Matvec, radius: Array
) -> _Path:
    """Conjugate gradients on the residuals themselves, stopped at the radius as Steihaug does."""
    first = -precondition(grad)
    size = -(grad @ first)

    def unfinished(at: _Path) -> Array:
        return at.inside & (at.error > _ACCURACY**2 * size) & (at.products < _MOST_PRODUCTS)

    def improve(at: _Path) -> _Path:
        (step_step, cross, own), image = at.squares, jacobian.matvec(at.direction)
        best, room = at.error / jnp.sum(image * image), radius**2 - step_step
        edge = room / (cross + jnp.hypot(cross, jnp.sqrt(own) * jnp.sqrt(room)))
        share = jnp.fmin(best, edge)
        residuals = at.residuals + share * image
        grad = jacobian.transposed(residuals)
        downhill = -precondition(grad)
        error = -(grad @ downhill)
        ratio = error / at.error
        squares = (
            step_step + share * (2 * cross + share * own),
            ratio * (cross + share * own),
            error + ratio**2 * own,
        )
        step, direction = at.step + share * at.direction, downhill + ratio * at.direction
        return _Path(step, residuals, direction, error, squares, at.products + 1, best < edge)

    zero = jnp.zeros_like(size)
    start = _Path(
        grad.zeros_like(), residuals, first, size, (zero, zero, size), jnp.int32(0), jnp.array(True)
    )
    return control.while_loop(unfinished, improve, start)


class TruncatedGaussNewton(Direction):
    """Minimises the linearised residuals within a trust region, as far as is worthwhile."""

    problem: Problem

    needs_value = True

    def init(self, x: Vector) -> Region:
        return Region.blank(x)

    def _linearise(self, iterate: Iterate) -> tuple[Array, _Jacobian]:
        def weighted(x: Vector) -> Array:
            residuals, weights = flat(self.problem(x)[1].residuals), iterate.aux.weights
            return (residuals if weights is None else residuals * weights).astype(x.dtype)

        residuals, matvec = jax.linearize(weighted, iterate.x)
        backward = jax.linear_transpose(matvec, iterate.x)
        return residuals, _Jacobian(matvec, lambda image: masked(backward(image)[0], iterate.free))

    def propose(self, state: Region, iterate: Iterate) -> tuple[Vector, Region]:
        residuals, jacobian = self._linearise(iterate)
        scales = state.scales.map(jnp.maximum, _column_norms(jacobian, residuals, iterate.x))
        radius = next_radius(state, iterate, scales)
        lengths = scales.map(lambda scale: jnp.where(scale > 0, 1 / scale, 0))

        def precondition(vector: Vector) -> Vector:
            return vector * lengths * lengths

        path = _descend(jacobian, residuals, iterate.grad, precondition, radius)
        change = jacobian.matvec(path.step)
        return path.step, Region(
            scales=scales,
            radius=radius,
            length=(path.step * scales).norm(),
            slope=iterate.grad @ path.step,
            bend=jnp.sum(change * change),
        )
