"""The merit near a point: its quadratic model, and the changes in it that mean nothing."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.rounding import negligible_share
from jaxstep._core.vector import finite, row_of, weighted_rows
from jaxstep._linalg.factors import factorise, orthogonalise
from jaxstep._linalg.products import diagonal_of

from .claim import MARGIN, SMALL_SHARE, Claim
from .merits import Expansion

# Long sums leave a scaled Hessian uncertain by so many roundings.
_HESSIAN_ROUNDINGS, _FINEST = 64, float(jnp.finfo("float64").eps)
# If `c^2` can be lost in the data's rounding, `c` is within this factor of the root of that.
_WEAK = 16


class Model(NamedTuple):
    """The merit along conjugate directions, each of which moves some variable by its whole size.

    Attributes:
        hessian: In the sizes. It has no rows, and there are no directions, unless `has_model`.
        stiffness: The square root of each entry on its diagonal.
        directions: One in each row. That of a variable which a bound holds is 0.
        curvatures: Along each direction, and 0 where one cannot be told from rounding.
        flat_curvatures: The most that rounding can give each direction.
    """

    x: Array
    value: Array
    hessian: Array
    stiffness: Array
    directions: Array
    slopes: Array
    curvatures: Array
    flat_curvatures: Array

    @classmethod
    def blank(cls, x: Array, count: int) -> "Model":
        """With so many directions."""
        zeros = jnp.zeros_like(x)
        rows = jnp.broadcast_to(zeros, (count, x.size))
        return cls(x, zeros[0], rows, zeros, rows, *[zeros[:count]] * 3)

    @property
    def is_flat(self) -> Array:
        return (self.curvatures == 0) & jnp.any(self.directions != 0, axis=1)

    def cost(self, move: Array) -> Array:
        """`sum(H_ii move_i^2)`: the change in the merit if no two variables' moves cancel."""
        return jnp.sum((self.stiffness * move) ** 2)

    def _lengths(self, shift: Array | float) -> Array:
        curvatures = jnp.abs(self.curvatures)
        return jnp.where(curvatures > 0, -self.slopes / (curvatures + shift), 0)

    def step(self, shift: Array | float = 0.0) -> Array:
        """Newton's, with `shift` added to each curvature that is not flat."""
        return weighted_rows(self.directions, self._lengths(shift))

    @property
    def decrease(self) -> Array:
        """That which Newton's step promises."""
        return -jnp.sum(self._lengths(0) * self.slopes) / 2


def model_of(claim: Claim, x: Array, expansion: Expansion, slight: Array | float = 0.0) -> Model:
    """A bound holds no variable whose slope is worth less than `slight`."""
    value, grad, hessian, columns = expansion
    is_held = jnp.where(grad > 0, x <= claim.lower, (x >= claim.upper) & (grad < 0))
    is_held &= ~(jnp.abs(grad) < jnp.sqrt(slight) * jnp.sqrt(diagonal_of(hessian)))
    is_held |= claim.lower == claim.upper
    hessian = finite(jnp.where(is_held[:, None] | is_held[None, :], 0, hessian / 2 + hessian.T / 2))

    stiffness, sizes = jnp.sqrt(jnp.abs(diagonal_of(hessian))), jnp.abs(hessian)
    # These are the same unless the Hessian is indefinite, and then bring every entry within 1.
    scales = jnp.max(finite(sizes / jnp.maximum(stiffness[None, :], jnp.sqrt(sizes))), axis=1)
    scales = jnp.where(scales > 0, scales, 1)
    problem = claim.merit.evaluator.problem
    if columns is None:
        error = _HESSIAN_ROUNDINGS * problem.product_eps
        factors = factorise(hessian / scales[:, None] / scales[None, :], error)
    else:
        # A run in float64 ends along an asymptote long before the Jacobian's own rank is lost.
        error = max(_HESSIAN_ROUNDINGS * _FINEST, (MARGIN * problem.eps) ** 2)
        factors = orthogonalise(jnp.where(is_held[:, None], 0, columns / scales[:, None]), error)
    # Rounded data may part two columns that are the same, by the square of their rounding. But
    # powers of a variable far from 0 have curvatures 1, c, c^2 and so on, with no gap before that.
    relative, parted = (
        jnp.abs(factors.curvatures) / factors.errors * error,
        (MARGIN * claim.eps) ** 2,
    )
    has_gap = ~jnp.any((relative > max(parted, error)) & (relative < parted**0.5 * _WEAK))
    flat = jnp.where(has_gap, max(parted, error), error).astype(x.dtype)

    directions = factors.directions / scales[None, :]
    lengths = jnp.max(jnp.abs(directions), axis=1)
    directions = jnp.where(is_held[:, None], 0, directions / lengths[:, None])
    is_resolved = (relative > flat) & ~is_held
    return Model(
        x=x,
        value=value,
        hessian=hessian,
        stiffness=stiffness,
        directions=directions,
        slopes=jnp.sum(directions * finite(jnp.where(is_held, 0, grad))[None, :], axis=1),
        curvatures=jnp.where(is_resolved, factors.curvatures / lengths / lengths, 0),
        flat_curvatures=flat * jnp.sum((directions * stiffness[None, :]) ** 2, axis=1),
    )


def _rounding(claim: Claim, model: Model, eps: float, noise: Array) -> Array:
    """Of the value, of the last digits of `x`, and of the residuals of a fit that they move.

    A run can inflate their cost, so it counts in full only for an exact fit.
    """
    size, cost = (
        jnp.abs(model.value),
        jnp.fmin(model.cost(eps * model.x / claim.sizes), claim.digits),
    )
    digits = MARGIN * cost + jnp.sqrt(size) * jnp.sqrt(cost)
    most = jnp.where(
        claim.may_be_exact & (size <= MARGIN * (cost + noise)), jnp.inf, SMALL_SHARE * size
    )
    return MARGIN * (eps * size + noise) + jnp.minimum(digits, most)


def resolution(claim: Claim, model: Model, noise: Array) -> Array:
    """The least change in the merit that can be seen."""
    eps = claim.merit.evaluator.eps
    return _rounding(claim, model, eps, noise) + jnp.finfo(noise.dtype).tiny / eps


def tolerance(claim: Claim, model: Model, noise: Array) -> Array:
    """The greatest fall in the merit that the caller's precision excuses."""
    # Where constraints hold a variable at 0, the merit's own minimum is only near there.
    negligible = MARGIN * model.cost(jnp.full_like(model.x, negligible_share(claim.eps)))
    share = max(claim.eps, MARGIN * negligible_share(claim.eps))
    most = jnp.where(jnp.any(claim.merit.binding), share * claim.variation, 0)
    return _rounding(claim, model, claim.eps, noise) + jnp.fmin(negligible, most)


def holds_along(claim: Claim, model: Model, least: Array) -> Array:
    """Along which directions the merit rises as the model says, on both sides.

    The rise is well above the `least` that can be seen, and what is left to gain. A bound in the
    way shortens it, and leaves nothing to test if it is too near. Newton's step has to be short,
    since over a long one the wall of a bent valley can pass for a bowl.
    """
    height = MARGIN * jnp.maximum(least, model.decrease)

    def probe(number: Array, holds: Array) -> Array:
        k, sign = number // 2, jnp.where(number % 2 == 0, 1.0, -1.0)
        length = finite(sign * jnp.sqrt(2 * height) / jnp.sqrt(row_of(model.curvatures, k)))
        direction = row_of(model.directions, k)
        room = claim.room(model.x, length * direction)
        share = jnp.where(room > 1, 1, room / 2)
        x, is_cut = claim.moved(model.x, share * length * direction)
        rise = share**2 * height
        error = claim.merit(x)[0] - model.value - share * length * row_of(model.slopes, k) - rise
        is_right = is_cut | (jnp.abs(error) < rise / 2) | ((share < 1) & (rise < MARGIN * least))
        return holds & ((jnp.arange(holds.size, dtype=jnp.int32) != k) | is_right)

    is_near = jnp.abs(model.slopes) * MARGIN < model.curvatures
    holds = control.fori_loop(0, 2 * model.x.size, probe, is_near)
    return holds | jnp.all(model.directions == 0, axis=1)
