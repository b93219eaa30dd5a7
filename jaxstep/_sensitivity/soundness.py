"""Whether the linear system at a computed solution tells how the exact one moves.

A singular Hessian is fine if its flat directions run along the floor of a valley of minima.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import Matvec, Vector, masked, safe_norm, scattered, select
from jaxstep._sensitivity import linear
from jaxstep._sensitivity.inverse import Inverse, Split, invert
from jaxstep._sensitivity.system import Changes, System, hessian_times

# To count in a test, a curvature or a slope must be this many times its rounding.
_CLEAR = 16
# The share by which a derivative may differ between the point found and the exact minimiser.
_DRIFT = 0.25
# The walk along a valley, as a share of the point's size, and Newton's steps back to its floor.
_WALK, _RETURNS = 0.03, 2
# A variable with no curvature at all moves by this share, since any slope at all then counts.
_NUDGE = 2.0**-16


class Solver(NamedTuple):
    """Solves the system, if the solution's derivative `exists`.

    Attributes:
        blur: The scaled curvature that a flat direction might have.
        tilts: Whether some change in the problem puts a slope on a flat direction.
    """

    inverse: Inverse
    blur: Array
    tilts: Array
    exists: Array

    def __call__(self, target: Vector) -> Vector:
        """It is NaN if a flat direction would matter, and 0 if there is no derivative."""
        zeros, scales = target.zeros_like(), self.inverse.scales
        target = select(self.exists, target, zeros)
        split = self.inverse.split(target * scales, 1)
        lost = self.tilts & _is_outside(target, scales, split, self.blur)
        return select(self.exists, split.solution * scales * jnp.where(lost, jnp.nan, 1), zeros)


def _idle(vector: Vector, scales: Vector) -> Vector:
    return masked(vector, scales.map(lambda scale: scale == 0))


def _is_outside(target: Vector, scales: Vector, split: Split, blur: Array) -> Array:
    """Whether the flat directions' response would dwarf that of the others."""
    beyond = safe_norm(split.rest) > _CLEAR * blur * safe_norm(split.solution)
    return beyond | (_idle(target, scales).max_abs() > 0)


def _sizes(vector: Vector) -> Vector:
    return vector.map(lambda a: jnp.where((a == 0) | ~jnp.isfinite(a), 1, jnp.abs(a)))


def _random_target(system: System, like: Changes) -> Vector:
    """The right side for a change of everything at once, each by about its own size."""
    values = system.values(like)
    pack, unpack, _ = linear.packing(values)
    tangents = unpack(_sizes(pack(values)) * scattered(pack(values), 1))
    return system.target(tangents, system.shift(tangents))


def _slope(system: System, x: Vector, grad: Vector) -> Vector:
    return system.along(system.face.slope(system.feasible, x, grad))


def _rises(system: System, inverse: Inverse, flat: Vector, size: Array, blur: Array) -> Array:
    """Whether a slope appears along a flat direction, as it does at the minimum of `x**4`."""
    scales, norm = inverse.scales, safe_norm(flat)
    walk = flat * scales * jnp.where(norm > 0, _WALK * size / norm, 0)
    walk = system.along(walk + _idle(_NUDGE * _sizes(system.x), scales))

    def descend(carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        x = system.feasible.nearest(carry[0])
        slope = _slope(system, x, system.problem.gradient(x))
        split = inverse.split(slope * scales, _CLEAR)
        # Where a valley curves, the slope up its side leaks into its old direction.
        excuse = safe_norm(slope * scales - split.rest) + _CLEAR * blur * size
        rises = (safe_norm(split.rest) > excuse) | (_idle(slope, scales).max_abs() > 0)
        return x - system.along(split.solution * scales), rises, carry[2] + 1

    first = system.x + walk, jnp.array(False), jnp.int32(0)
    passes = jnp.where(walk.max_abs() > 0, 1 + _RETURNS, 0)
    return control.while_loop(lambda carry: carry[2] < passes, descend, first)[1]


def _after(system: System, move: Vector) -> System:
    x = system.feasible.nearest(system.x + system.along(move))
    return dataclasses.replace(system, x=x, grad=system.problem.gradient(x))


def prepare(system: System, hessian: Matvec, value: Array, like: Changes) -> Solver:
    """Inverts the system, and tests it for changes `like` these. `value` is that of `f`."""
    problem, x, matvec = system.problem, system.x, system.matrix(hessian)
    inverse = invert(matvec, x, problem.product_eps, system.face.common_scale)
    scales, exact = inverse.scales, problem.has_hessian
    moving = scales.map(lambda scale: scale != 0)

    # A solve for a random vector leaves a direction that is flat or negative, if there is one.
    pushed = _random_target(system, like) if exact else x.zeros_like()
    slope = _slope(system, x, system.grad) * scales
    targets = masked(scattered(x, 2), moving), pushed * scales, slope
    stacked = jax.tree.map(lambda *blocks: jnp.stack(blocks), *targets)
    splits = jax.vmap(lambda target: inverse.split(target, _CLEAR))(stacked)
    random, response, newton = (jax.tree.map(lambda a, i=i: a[i], splits) for i in range(3))

    def curvature(matvec: Matvec) -> Array:
        squared, flat = random.rest @ random.rest, random.rest * scales
        return jnp.where(squared > 0, (flat @ matvec(flat)) / squared, 0)

    least = curvature(matvec)
    blur = random.flat + jnp.maximum(-least, 0)
    size = jnp.hypot(safe_norm(masked(x / scales, moving)), jnp.sqrt(jnp.abs(value)))
    saddle, drifts, tilts = least < -_CLEAR * random.flat, jnp.array(False), jnp.array(True)
    # Differences would make these tests dear to compile, and too noisy to believe.
    if exact:
        there = _after(system, -newton.solution * scales)
        matvec = there.matrix(hessian_times(problem, there.x))
        # Just beside a curved valley's floor, the curvature is a little negative.
        saddle &= curvature(matvec) < least / 2
        move = response.solution * scales
        error = move @ (matvec(move) - _random_target(there, like))
        negligible = _CLEAR**2 * (newton.solution @ slope) + problem.eps * size**2
        drifts = ~(jnp.abs(error) <= _DRIFT * (move @ pushed) + negligible)
        tilts = _is_outside(pushed, scales, response, blur)
    solved = jnp.isfinite(random.solution.max_abs())
    faults = saddle, drifts, ~solved, _rises(system, inverse, random.rest, size, blur)
    return Solver(inverse, blur, tilts, ~functools.reduce(jnp.logical_or, faults))
