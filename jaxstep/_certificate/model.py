"""The merit near a point: its quadratic model, and the changes in it that mean nothing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.rounding import negligible_share
from jaxstep._core.vector import Vector, finite, row_of, scattered, weighted_rows
from jaxstep._linalg.factors import factorise, orthogonalise
from jaxstep._linalg.products import diagonal_of

from .merits import Expansion, Objective, SumOfSquares
from .structure import Structure, structure_of

# A change counts at this many times an estimate of its rounding, which may be a few times too low.
MARGIN = 16
# A move or a fall below this share of the variable or the value is slight.
SMALL_SHARE = 0.01
# Long sums leave a scaled Hessian uncertain by so many roundings.
_HESSIAN_ROUNDINGS, _FINEST = 64, float(jnp.finfo("float64").eps)
# If `c^2` can be lost in the data's rounding, `c` is within this factor of the root of that.
_WEAK = 16
# Samples of the noise, each a few last digits from the point.
_SAMPLES = 4
CLAIM_POINTS = 3 + _SAMPLES


class Claim(NamedTuple):
    """A point to judge, and what is needed to do so. All arrays have the precision of `merit`.

    Attributes:
        sizes: For each variable `|x| + |x0|`, or 1 if it has stayed at 0. Moves are in these.
        margins: Those of the constraints at `x`.
        digits: The most by which the merit changes over a few last digits of `x`.
        to_origin: Its fall, if the variables that have all but gone to 0 go there.
        may_be_exact: Unless most of a fit's value lies in residuals that those digits do not move.
        eps: The caller's precision, which is that of `x` and of the data.
    """

    merit: Objective
    x: Array
    x0: Array
    lower: Array
    upper: Array
    sizes: Array
    value: Array
    margins: Array
    start_value: Array
    digits: Array
    to_origin: Array
    may_be_exact: Array
    eps: float

    @property
    def structure(self) -> Structure:
        return structure_of(self.merit.evaluator.problem.jaxpr)

    @property
    def has_no_size(self) -> Array:
        """Which variables have stayed at 0, so that nothing tells their units."""
        return (self.x0 == 0) & (self.sizes == 1)

    def misses(self, margins: Array) -> Array:
        """Which constraints a point with these margins misses, by more than `x` does."""
        return ~(margins >= jnp.minimum(self.margins, 0))

    def nearest(self, x: Array) -> Array:
        inside, evaluator = jnp.clip(x, self.lower, self.upper), self.merit.evaluator
        return evaluator.nearest(inside) if evaluator.is_projected else inside

    def moved(self, x: Array, move: Array) -> tuple[Array, Array]:
        """The point to which a move leads, and whether a bound has cut it short."""
        inside = self.nearest(free := x + move * self.sizes)
        return inside, jnp.any(inside != free)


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


def model_of(claim: Claim, x: Array, expansion: Expansion) -> Model:
    value, grad, hessian, columns = expansion
    is_held = jnp.where(grad > 0, x <= claim.lower, (x >= claim.upper) & (grad < 0))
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


def claim_of(merit: Objective, x: Array, x0: Array, eps: float) -> Claim:
    evaluator = merit.evaluator
    lower, upper = evaluator.box(x)
    x0 = evaluator.nearest(jnp.clip(x0, lower, upper))
    sizes = jnp.where((x0 == 0) & (jnp.abs(x) < negligible_share(eps)), 1, jnp.abs(x) + jnp.abs(x0))
    merit = merit.calibrated(x, sizes)
    is_fit = type(merit) is SumOfSquares

    rounded = jnp.where(jnp.abs(x) < eps**0.5 * sizes, 0, x)

    def sample(number: Array) -> tuple[Array, Array, Array]:
        """At `x`, at the start, at `rounded`, and then nearby."""
        move = _SAMPLES * eps * x * scattered(Vector((x,)), number - 3).blocks[0]
        point = jnp.select([number == 0, number == 1, number == 2], [x, x0, rounded], x + move)
        value, residuals = merit.numbers(evaluator.nearest(jnp.clip(point, lower, upper)))
        return *merit.of(value, residuals), residuals[: None if is_fit else 0]

    values, margins, rows = jax.lax.map(sample, jnp.arange(CLAIM_POINTS, dtype=jnp.int32))
    digits = jnp.max(finite(jnp.abs(values[3:] - values[0]))) + evaluator.eps * merit.cancelled
    to_origin = jnp.maximum(finite(values[0] - values[2]), 0)
    left = jnp.abs(jnp.where(to_origin > 0, rows[2], rows[0]))
    moved = MARGIN * jnp.max(finite(jnp.abs(rows[3:] - rows[:1])), axis=0)
    may_be_exact = ~(2 * jnp.sum(jnp.minimum(left, moved) ** 2) < jnp.sum(left**2))
    known = values[0], margins[0], values[1], digits, to_origin, may_be_exact
    return Claim(merit, x, x0, lower, upper, sizes, *known, eps)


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
    # A minimum at the origin has no last digit to stop at.
    negligible = MARGIN * model.cost(jnp.full_like(model.x, negligible_share(claim.eps)))
    most = jnp.fmin(MARGIN * claim.to_origin, claim.eps * jnp.abs(claim.start_value))
    return _rounding(claim, model, claim.eps, noise) + jnp.fmin(negligible, most)


def holds_along(claim: Claim, model: Model, height: Array) -> Array:
    """Along which directions the merit rises as the model says, by `height` on both sides."""

    def probe(number: Array, holds: Array) -> Array:
        k, sign = number // 2, jnp.where(number % 2 == 0, 1.0, -1.0)
        length = sign * jnp.sqrt(2 * height) / jnp.sqrt(row_of(model.curvatures, k))
        x, is_cut = claim.moved(model.x, finite(length) * row_of(model.directions, k))
        error = claim.merit(x)[0] - model.value - length * row_of(model.slopes, k) - height
        return holds & (
            (jnp.arange(holds.size, dtype=jnp.int32) != k) | is_cut | (jnp.abs(error) < height / 2)
        )

    holds = control.fori_loop(0, 2 * model.x.size, probe, model.curvatures > 0)
    return holds | jnp.all(model.directions == 0, axis=1)
