"""The Levenberg-Marquardt direction: the minimum of the linearised residuals in a trust region.

The region is a ball in the variables scaled by the norms of their columns, the largest met so far,
as in MINPACK. So its radius has the units of the residuals, and the variables' own do not matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import contract, flatten, gram, masked, scattered, unflatten
from jaxstep._linalg.box_qp import within_bounds
from jaxstep._linalg.conjugate_gradients import Iterates, conjugate_gradients
from jaxstep._linalg.factors import MOST_NORMAL_VARIABLES, Factors, column_norms, factorise_normal
from jaxstep._linalg.operators import Gram, Solution
from jaxstep._linalg.trust_region import Radius, within_radius
from jaxstep.rules import Direction, Iterate, Vector

# The radius shrinks if a step gains less than the first share of its promise, and grows above the
# second. Both, and the factor, are the classical values.
_POOR_GAIN, _GOOD_GAIN, _FACTOR = 0.25, 0.75, 2
# A step may be this many times the radius, which is itself only a guess.
_SLACK = 1.25
# Every face of a box improves the step, so any further are left to the next iteration.
_MOST_FACES = 8
# An iteration that leaves more than this share of the value shows that the residuals will stay
# large, as in Fletcher and Xu's hybrid method.
_LARGE_RESIDUALS = 0.8
# Random products that estimate the columns' norms, each to about a fifth.
_SAMPLES = 12
# Conjugate gradients shrink the scaled gradient by this factor. The model itself is seldom closer.
_ACCURACY, _MOST_PRODUCTS = 0.01, 500


class Region(NamedTuple):
    """The region of the last step, and what the model foretold along its direction."""

    norms: Vector
    radius: Array
    length: Array
    slope: Array
    curvature: Array

    @property
    def scales(self) -> Vector:
        return self.norms.map(lambda norm: jnp.where(norm > 0, 1 / norm, 0))


def _next_region(last: Region, iterate: Iterate, norms: Vector) -> Region:
    """Judges the last step by its gain. The first may be as long as `x`, or as the residuals."""
    norms = last.norms.map(jnp.maximum, norms)
    length = (iterate.s * last.norms).norm()
    share = length / last.length
    promise = -share * (last.slope + share * last.curvature / 2)
    gain = iterate.previous_value - iterate.value
    radius = jnp.where(iterate.previous_step < 1, length, last.radius)
    radius = jnp.where(gain > _GOOD_GAIN * promise, jnp.maximum(radius, _FACTOR * length), radius)
    radius = jnp.where(gain < _POOR_GAIN * promise, length / _FACTOR, radius)
    first = jnp.maximum((iterate.x * norms).norm(), jnp.sqrt(2 * iterate.value))
    return last._replace(norms=norms, radius=jnp.where(iterate.fresh, first, radius))


class _Minimum(NamedTuple):
    """Of the linearised residuals, in the scaled variables."""

    region: Region
    solution: Solution
    unhindered: Array  # Whether the step is Gauss-Newton's own.
    curvature: Array  # The model's, along it.


def _room(region: Region, iterate: Iterate) -> list[Array]:
    """The least and the greatest step within the bounds, if there are any."""
    norms = flatten(region.norms)
    return [jnp.where(norms > 0, flatten(end) * norms, 0) for end in iterate.room or ()]


def _by_orthogonalisation(last: Region, iterate: Iterate, model: Gram) -> _Minimum:
    # The squares must neither overflow nor vanish.
    sizes = jnp.sum(jnp.abs(model.columns), axis=1)
    shares = model.columns * jnp.where(sizes > 0, 1 / sizes, 0)[:, None]
    norms = sizes * jnp.sqrt(jnp.sum(shares * shares, axis=1))
    region = _next_region(last, iterate, unflatten(norms, iterate.x))
    model = model._replace(columns=model.columns * flatten(region.scales)[:, None])

    def solve(model: Gram) -> tuple[Solution, Array]:
        return within_radius(model, norms, Radius(region.radius, region.radius), _SLACK)

    if room := _room(region, iterate):
        face = within_bounds(model, room[0], room[1], solve, norms < 0, _MOST_FACES)
        solution, unhindered = face.solution, face.unhindered
    else:
        solution, unhindered = solve(model)
    change = contract(solution.step, model.columns, 1)
    return _Minimum(region, solution, unhindered, contract(change, change, 1))


def _by_normal_equations(last: Region, iterate: Iterate, columns: Array) -> _Minimum:
    """In one pass over the Jacobian, but right only if it says that the step is `unhindered`."""
    matrix = gram(columns)
    region = _next_region(last, iterate, unflatten(column_norms(matrix), iterate.x))
    scales = flatten(region.scales)
    factors, accurate = factorise_normal(matrix * scales[:, None] * scales[None, :])
    grad = flatten(iterate.grad) * scales
    step = -factors.solve(grad)
    unhindered = accurate & (jnp.sqrt(jnp.sum(step * step)) <= region.radius)
    if room := _room(region, iterate):
        unhindered &= jnp.all((room[0] <= step) & (step <= room[1]))
    return _Minimum(region, Solution(step, factors), unhindered, -jnp.sum(grad * step))


def _corrected(factors: Factors, grad: Array, s: Array, y: Array) -> Array:
    """The step after a BFGS update of Gauss-Newton's matrix, which lacks some curvature."""
    share = jnp.sum(s * grad) / jnp.sum(s * y)
    rest = factors.solve(grad - share * y)
    return (jnp.sum(y * rest) / jnp.sum(s * y) - share) * s - rest


def _dense(last: Region, iterate: Iterate, model: Gram) -> tuple[Vector, Region]:
    if iterate.free is not None:
        model = model._replace(columns=jnp.where(flatten(iterate.free)[:, None], model.columns, 0))

    def thorough() -> _Minimum:
        return _by_orthogonalisation(last, iterate, model)

    if len(model.columns) > MOST_NORMAL_VARIABLES:
        region, solution, unhindered, curvature = thorough()
    else:
        quick = _by_normal_equations(last, iterate, model.columns)
        found = control.cond(quick.unhindered, lambda: quick, thorough)
        region, solution, unhindered, curvature = found

    scales, s = flatten(region.scales), flatten(iterate.s * region.norms)
    grad, y = flatten(iterate.grad) * scales, flatten(iterate.y) * scales
    if iterate.free is not None:
        unhindered &= jnp.all(flatten(iterate.free) | (s == 0))
    corrected = _corrected(solution.factors, grad, s, y)
    corrects = (
        unhindered
        & (iterate.value > _LARGE_RESIDUALS * iterate.previous_value)
        & (jnp.sum(s * y) > 0)
        & (jnp.sum(corrected * corrected) <= region.radius**2)
    )
    step = jnp.where(corrects, corrected, solution.step)
    slope = jnp.sum(grad * step)
    return unflatten(step * scales, iterate.x), region._replace(
        length=jnp.sqrt(jnp.sum(step * step)),
        slope=slope,
        curvature=jnp.where(corrects, -slope, curvature),
    )


def _dogleg(
    region: Region, iterate: Iterate, jacobian: Callable[[Vector], Array], newton: Vector
) -> Vector:
    """Powell's: where the path by the Cauchy point to Gauss-Newton's leaves the region."""
    slopes = iterate.grad * region.scales
    length, unit = slopes.norm(), -slopes / slopes.norm()
    cauchy = unit * jnp.fmin(length / jnp.sum(jacobian(unit * region.scales) ** 2), region.radius)
    onward = masked(newton, iterate.free) * region.norms - cauchy
    behind = (cauchy @ onward) / (onward @ onward)
    room = jnp.maximum(region.radius**2 - cauchy @ cauchy, 0) / (onward @ onward)
    share = jnp.fmin(jnp.sqrt(behind**2 + room) - behind, 1)
    return (cauchy + share * onward) * region.scales


def _matrix_free(
    last: Region, iterate: Iterate, residuals: Array, jacobian: Callable[[Vector], Array]
) -> tuple[Vector, Region]:
    backward = jax.linear_transpose(jacobian, iterate.x)

    def transposed(image: Array) -> Vector:
        return masked(backward(image)[0], iterate.free)

    def add_sample(number: Array, sizes: Vector) -> Vector:
        """A column's product with random signs has about its norm."""
        signs = jnp.sign(scattered(Vector((residuals,)), number).blocks[0])
        return sizes + transposed(signs * (1 + number / _SAMPLES).astype(signs.dtype)).map(jnp.abs)

    def is_done(at: Iterates) -> Array:
        return at.has_shrunk(_ACCURACY) | (at.products >= _MOST_PRODUCTS)

    norms = control.fori_loop(0, _SAMPLES, add_sample, iterate.x.zeros_like()) / _SAMPLES
    region = _next_region(last, iterate, norms)
    if iterate.precondition is None:
        step = conjugate_gradients(
            lambda vector: transposed(jacobian(vector)),
            -iterate.grad,
            lambda vector: vector * region.scales * region.scales,
            is_done,
            Radius(region.radius, region.radius),
        ).solution
    else:
        step = _dogleg(region, iterate, jacobian, -iterate.precondition(iterate.grad))
    length, curvature = (step * region.norms).norm(), jnp.sum(jacobian(step) ** 2)
    return step, region._replace(length=length, slope=iterate.grad @ step, curvature=curvature)


class LevenbergMarquardt(Direction):
    needs_value = True
    needs_jacobian = True

    def init(self, x: Vector) -> Region:
        return Region(x.zeros_like(), *[jnp.zeros((), x.dtype)] * 4)

    def propose(self, state: Region, iterate: Iterate) -> tuple[Vector, Region]:
        residuals, jacobian = iterate.residuals, iterate.jacobian
        assert residuals is not None and jacobian is not None
        if callable(jacobian):
            return _matrix_free(state, iterate, residuals, jacobian)
        return _dense(state, iterate, Gram(jacobian.T, residuals))


def levenberg_marquardt() -> Direction:
    """For `least_squares`: `d` minimises `|r + J d|` within a trust region, and within the bounds.

    Past 200 variables, truncated conjugate gradients use products with `J` alone, or if it is
    sparse the step is Powell's dogleg.
    """
    return LevenbergMarquardt()
