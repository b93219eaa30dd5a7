"""The Levenberg-Marquardt direction, for a Jacobian that is held whole."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import Vector, contract, flatten, gram, unflatten
from jaxstep._fitting.region import Region, next_radius
from jaxstep._fitting.subproblem import within_bounds, within_radius
from jaxstep._linalg import normal
from jaxstep._linalg.gram import Solution
from jaxstep._problem.feasible import Box
from jaxstep.rules import Direction, Iterate

# An iteration that leaves more than this share of the value shows that the residuals will stay
# large, as in Fletcher and Xu's hybrid method.
_LARGE_RESIDUALS = 0.8


def _norms(columns: Array) -> Array:
    """Those of the rows, whose squares must neither overflow nor vanish."""
    sizes = jnp.sum(jnp.abs(columns), axis=1)
    shares = columns * jnp.where(sizes > 0, 1 / sizes, 0)[:, None]
    return sizes * jnp.sqrt(jnp.sum(shares * shares, axis=1))


def _corrected(solution: Solution, grad: Array, s: Array, y: Array) -> Array:
    """The step after a BFGS update of Gauss-Newton's matrix, which lacks some curvature."""
    share = jnp.sum(s * grad) / jnp.sum(s * y)
    rest = solution.inverse_times(grad - share * y)
    return (jnp.sum(y * rest) / jnp.sum(s * y) - share) * s - rest


class _Frame(NamedTuple):
    """The trust region, and the scaled variables in which it is a ball."""

    scales: Array
    lengths: Array  # Their reciprocals, or 0.
    radius: Array

    @classmethod
    def of(cls, last: Region, iterate: Iterate, norms: Array) -> "_Frame":
        scales = jnp.maximum(flatten(last.scales), norms)
        radius = next_radius(last, iterate, unflatten(scales, iterate.x))
        return cls(scales, jnp.where(scales > 0, 1 / scales, 0), radius)

    def room(self, box: Box, x: Vector) -> list[Array]:
        """The least and the most step."""
        ends = (flatten(-x + end) for end in (box.lower, box.upper))
        return [jnp.where(self.scales > 0, end * self.scales, 0) for end in ends]


class _Minimum(NamedTuple):
    """Of the linearised residuals, in the variables of its frame."""

    frame: _Frame
    solution: Solution
    unhindered: Array  # Whether the step is Gauss-Newton's own.
    bend: Array  # The model's curvature along it.


def _minimum(last: Region, iterate: Iterate, columns: Array, box: Box | None) -> _Minimum:
    frame, residuals = _Frame.of(last, iterate, _norms(columns)), iterate.aux.residuals
    columns = columns * frame.lengths[:, None]
    if box is None:
        solution, unhindered = within_radius(columns, residuals, frame.radius)
    else:
        room = frame.room(box, iterate.x)
        solution, unhindered = within_bounds(columns, residuals, frame.radius, *room)
    change = contract(solution.step, columns, 1)
    return _Minimum(frame, solution, unhindered, contract(change, change, 1))


def _quick_minimum(last: Region, iterate: Iterate, columns: Array, box: Box | None) -> _Minimum:
    """The same at less cost, but right only if it says that the step is `unhindered`."""
    matrix = gram(columns)
    frame = _Frame.of(last, iterate, normal.norms(matrix))
    grad = flatten(iterate.grad) * frame.lengths
    directions, inverses, accurate = normal.invert(
        matrix * frame.lengths[:, None] * frame.lengths[None, :]
    )
    factors = Solution(jnp.zeros_like(grad), directions, inverses)
    step = -factors.inverse_times(grad)
    unhindered = accurate & (jnp.sqrt(jnp.sum(step * step)) <= frame.radius)
    if box is not None:
        least, most = frame.room(box, iterate.x)
        unhindered &= jnp.all((least <= step) & (step <= most))
    return _Minimum(frame, factors._replace(step=step), unhindered, -jnp.sum(grad * step))


class LevenbergMarquardt(Direction):
    """Minimises the linearised residuals of `Squares` within a trust region and the bounds."""

    box: Box | None = None

    needs_value = True

    def init(self, x: Vector) -> Region:
        return Region.blank(x)

    def _minimise(self, state: Region, iterate: Iterate) -> _Minimum:
        columns, box = iterate.aux.columns, None if iterate.free is None else self.box
        if iterate.free is not None:
            columns = jnp.where(flatten(iterate.free)[:, None], columns, 0)
        thorough = functools.partial(_minimum, state, iterate, columns, box)
        if len(columns) > normal.MOST_VARIABLES:
            return thorough()
        quick = _quick_minimum(state, iterate, columns, box)
        return control.cond(quick.unhindered, lambda: quick, thorough)

    def propose(self, state: Region, iterate: Iterate) -> tuple[Vector, Region]:
        (scales, lengths, radius), solution, unhindered, bend = self._minimise(state, iterate)
        grad, y = flatten(iterate.grad) * lengths, flatten(iterate.y) * lengths
        s = flatten(iterate.s) * scales
        if self.box is not None and iterate.free is not None:
            unhindered &= jnp.all(flatten(iterate.free) | (s == 0))

        corrected = _corrected(solution, grad, s, y)
        corrects = (
            unhindered
            & (iterate.value > _LARGE_RESIDUALS * iterate.previous_value)
            & (jnp.sum(s * y) > 0)
            & (jnp.sum(corrected * corrected) <= radius * radius)
        )
        step = jnp.where(corrects, corrected, solution.step)
        slope = jnp.sum(grad * step)
        return unflatten(step * lengths, iterate.x), Region(
            scales=unflatten(scales, iterate.x),
            radius=radius,
            length=jnp.sqrt(jnp.sum(step * step)),
            slope=slope,
            bend=jnp.where(corrects, -slope, bend),
        )
