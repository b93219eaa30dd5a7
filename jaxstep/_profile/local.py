"""The profile near one point of a ray, from `f` to second order.

That gives Newton's step in the other variables, and the profile's value, slope and curvature.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core.vector import contract, finite
from jaxstep._linalg.box_qp import within_bounds
from jaxstep._linalg.operators import Solution, Symmetric
from jaxstep._linalg.products import diagonal_of

from .scaled import Scaled

# One has faded once its error is so many times its size and its error at the origin.
_FADED = 1e3
# One that lies on a maximum is given this slope, in such errors, so that it leaves.
_TILT = 0.1
# A step visits so many faces of the box.
_MOST_FACES = 3
# A move has no effect if it changes `f` by under this share of the rise.
_NO_EFFECT = 0.05
# A variable that shrinks faster than this power of the distance is about to cross 0.
_FASTEST_SHRINKING = 2


class Ray(NamedTuple):
    """The variables that are `pinned` lie at `origin + t direction`, up to `t = longest`.

    One that reaches a bound stays on it. All arrays are over the blocks laid end to end.
    """

    origin: Array
    direction: Array
    pinned: Array
    lower: Array
    upper: Array
    rise: Array
    longest: Array

    def at(self, t: Array, others: Array) -> Array:
        x = jnp.where(self.pinned, self.origin + t * self.direction, others)
        # Rounding must not leave a variable short of the bound that it has reached.
        x = jnp.where(self.pinned & (t >= self.rooms), self.ends, x)
        return jnp.clip(x, self.lower, self.upper)

    @property
    def ends(self) -> Array:
        return jnp.where(
            self.direction == 0, self.origin, jnp.where(self.direction > 0, self.upper, self.lower)
        )

    @property
    def rooms(self) -> Array:
        return jnp.where(self.direction == 0, 0, (self.ends - self.origin) / self.direction)


class Local(NamedTuple):
    """The profile near a point: the others' `step` to it, and their `tangent` along it."""

    x: Array
    t: Array
    value: Array
    step: Array
    tangent: Array
    gain: Array
    slope: Array
    curvature: Array
    stiffness: Array  # The curvature with the others held.
    digits: Array  # The cost of the last digits of `x`.
    scales: Array  # Each variable's error with the others held.
    exits: Array  # The moves to the origin and to 0, of the others that have no effect over them.

    @property
    def powers(self) -> Array:
        """Those of the distance as which the others change."""
        return finite(self.tangent * self.t / (self.x + self.step))

    def others_at(self, t: Array, is_far: Array) -> Array:
        """Along the tangent. But far out, one that is on its way to 0 does not cross it."""
        x, powers = self.x + self.step, self.powers
        shrinks = is_far & (powers < 0) & (powers > -_FASTEST_SHRINKING)
        return jnp.where(shrinks, x * (t / self.t) ** powers, x + (t - self.t) * self.tangent)


def local_at(f: Scaled, ray: Ray, t: Array, x: Array, radius: Array, first_scales: Array) -> Local:
    value, grad, hessian = f.expand(x)
    is_blocked = jnp.where(grad > 0, x <= ray.lower, x >= ray.upper) & (grad != 0)
    held = ray.pinned | (ray.lower == ray.upper) | is_blocked
    direction, diagonal = jnp.where(t < ray.rooms, ray.direction, 0), jnp.abs(diagonal_of(hessian))
    # What is held may have an infinite slope or curvature.
    is_in = ~held | (direction != 0)
    grad, hessian = jnp.where(is_in, grad, 0), jnp.where(is_in[:, None] & is_in, hessian, 0)
    scales = jnp.where(
        (diagonal > 0) & (diagonal < jnp.inf), diagonal**-0.5, jnp.where(x == 0, 1, jnp.abs(x))
    )
    moves = jnp.where(held[None, :], 0, jnp.stack([ray.origin - x, -x]))
    effects = jnp.abs(grad[None, :] * moves) + diagonal[None, :] * moves**2
    exits = jnp.where(effects < _NO_EFFECT * ray.rise, moves, 0)
    # On a plateau, a step that promises next to nothing would throw a variable out of the domain.
    held |= (exits[0] != 0) & (scales > _FADED * (first_scales + jnp.abs(x) + jnp.abs(ray.origin)))
    low, high = (jnp.clip((end - x) / scales, -radius, radius) for end in (ray.lower, ray.upper))
    # A width that enters as its square has no slope at 0, even once that has become a maximum.
    slopes, inwards = grad * scales, jnp.where(high >= -low, -_TILT, _TILT)
    is_peak = (diagonal_of(hessian) < 0) & (jnp.abs(slopes) < _TILT**2)
    model = Symmetric(hessian * scales[:, None] * scales, jnp.where(is_peak, inwards, slopes))

    def solve(model: Symmetric) -> tuple[Solution, Array]:
        return model.solve(f.problem.product_eps), jnp.array(True)

    face = within_bounds(
        model, jnp.where(held, 0, low), jnp.where(held, 0, high), solve, held, _MOST_FACES
    )

    step, pull = scales * face.solution.step, contract(hessian, direction, 1)
    tangent = jnp.where(
        face.held, 0, -scales * face.solution.factors.solve(jnp.where(face.held, 0, scales * pull))
    )
    stiffness = jnp.sum(pull * direction)
    return Local(
        x=x,
        t=t,
        value=value,
        step=step,
        tangent=tangent,
        gain=jnp.maximum(-model.change(face.solution.step), 0),
        slope=jnp.sum(grad * direction + pull * step),
        curvature=stiffness + jnp.sum(pull * tangent),
        stiffness=stiffness,
        digits=jnp.sum(jnp.where(is_in, diagonal * (f.problem.eps * x) ** 2, 0)),
        scales=scales,
        exits=exits,
    )
