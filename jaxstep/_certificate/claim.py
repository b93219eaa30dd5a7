"""The point to judge, its variables' sizes, and what their last digits do to the merit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.rounding import negligible_share
from jaxstep._core.vector import Vector, finite, scattered, select

from .merits import Objective, SumOfSquares
from .structure import Structure, structure_of

# A change counts at this many times an estimate of its rounding, which may be a few times too low.
MARGIN = 16
# A move or a fall below this share of the variable or the value is slight.
SMALL_SHARE = 0.01
# A variable that is this many times its start has been thrown.
THROWN = 16
# Samples of the noise, each a few last digits from the point.
_SAMPLES = 4
# A term that cancels heavily rounds in steps too long for those samples to see. They may reach this
# power of the merit's `eps`, as a share of its value or its fall.
_UNSEEN_NOISE = 2 / 3
# This share of a size shows how much `f` ordinarily changes, even where it has no slope.
_ORDINARY_MOVE = 0.25
# With so many residuals half as many show it, and more would cost memory.
_MANY = 2**16
# The start, and with their samples the point as it is and with its tiny variables at 0. Under
# constraints there is also one near the start, and one near the point.
CLAIM_POINTS, POLE_POINTS = 1 + 2 * (1 + _SAMPLES), 2


class Claim(NamedTuple):
    """A point to judge, and what is needed to do so. All arrays have the precision of `merit`.

    Attributes:
        sizes: For each variable `|x| + |x0|`, or 1 if it has stayed at 0, or `|x|` if that is tiny
            and yet matters. Moves are in these.
        margins: Those of the constraints at `x`.
        digits: The most by which the merit changes over a few last digits of `x`.
        may_be_exact: Whether those digits explain a fit's residuals.
        variation: Under constraints, the change in `f` from the start, or over a size there.
        is_pole: Whether `f` is so steep that their rounding, or that of `x`, decides its value.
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
    may_be_exact: Array
    variation: Array
    is_pole: Array
    eps: float

    @property
    def structure(self) -> Structure:
        return structure_of(self.merit.evaluator.problem.jaxpr)

    @property
    def has_no_size(self) -> Array:
        """Which variables have stayed at 0, so that nothing tells their units."""
        return (self.x0 == 0) & (jnp.abs(self.x) < negligible_share(self.eps) * self.sizes)

    @property
    def is_thrown(self) -> Array:
        return (jnp.abs(self.x) > THROWN * jnp.abs(self.x0)) & (self.x0 != 0)

    @property
    def depth(self) -> Array:
        """The value or its fall, so that neither a constant nor a poor start inflates it."""
        return jnp.minimum(jnp.abs(self.value), jnp.abs(self.start_value - self.value))

    @property
    def unseen_noise(self) -> Array:
        return self.merit.evaluator.eps**_UNSEEN_NOISE * self.depth

    def misses(self, margins: Array) -> Array:
        """Which constraints a point with these margins misses, by more than `x` does."""
        return ~(margins >= jnp.minimum(self.margins, 0))

    def nearest(self, x: Array) -> Array:
        inside, evaluator = jnp.clip(x, self.lower, self.upper), self.merit.evaluator
        # From far away, one projection ends a long rounding outside the set.
        return evaluator.nearest(evaluator.nearest(inside)) if evaluator.is_projected else inside

    def room(self, x: Array, move: Array) -> Array:
        """The share of a move that stays within the bounds."""
        ends = jnp.where(move > 0, self.upper, self.lower)
        return jnp.min(jnp.where(move == 0, jnp.inf, (ends - x) / (move * self.sizes)))

    def moved(self, x: Array, move: Array) -> tuple[Array, Array]:
        """The point to which a move leads, and whether a bound has cut it short."""
        inside = self.nearest(free := x + move * self.sizes)
        return inside, jnp.any(inside != free)


def _spread(samples: Array) -> Array:
    """How far any of the rest is from the first."""
    return jnp.max(finite(jnp.abs(samples[1:] - samples[:1])), axis=0)


def _may_be_exact(residuals: Array, first: Array, eps: float) -> Array:
    """From samples of the residuals round the point, and those at the start."""
    left, moved, change = jnp.abs(residuals[0]), _spread(residuals), jnp.abs(residuals[0] - first)
    explained = jnp.minimum(left, MARGIN * moved)
    # A wild term in some residuals can drown others that are nowhere near 0.
    is_drowned = (eps**0.5 * left > moved) & (moved > 0)
    is_drowned &= (change > SMALL_SHARE * left) & (eps**0.5 * change < left)
    return ~(2 * jnp.sum(explained**2) < jnp.sum(left**2)) & ~jnp.any(is_drowned)


def _near_pole(
    merit: Objective, values: Array, rows: Array, others: Array, eps: float
) -> tuple[Array, Array]:
    """The variation, and whether this is a pole. `others` has the start and the `POLE_POINTS`."""
    value, (first, near_start, near) = values[0], others
    ordinary = finite(jnp.abs(near_start - first) / _ORDINARY_MOVE)
    variation = jnp.maximum(jnp.abs(value - first), ordinary)
    rounding = merit.sensitivity(rows) + _spread(values) - MARGIN * eps * jnp.abs(value)
    is_steep = ~(jnp.abs(near - value) < SMALL_SHARE * variation)
    return variation, (is_steep & (rounding > SMALL_SHARE * variation)) | ~jnp.isfinite(value)


def claim_of(merit: Objective, x: Array, x0: Array, eps: float) -> Claim:
    """A solution of 0 has no last digit to stop at, so a run only comes near it.

    If the merit is lower with the variables that are tiny beside their start at 0, that point is
    judged instead. If they cannot be 0, the start says nothing of their sizes.
    """
    evaluator = merit.evaluator
    lower, upper = evaluator.box(x)

    def inside(point: Array) -> Array:
        return evaluator.nearest(jnp.clip(point, lower, upper))

    x0 = inside(x0)
    sizes = jnp.where((x0 == 0) & (jnp.abs(x) < negligible_share(eps)), 1, jnp.abs(x) + jnp.abs(x0))
    is_tiny = (x != 0) & (jnp.abs(x) < eps**0.5 * sizes)

    outputs = sum(out.aval.size for out in evaluator.problem.jaxpr.outvars)
    count = 1 + (_SAMPLES // 2 if outputs > _MANY else _SAMPLES)

    def sample(number: Array) -> tuple[Array, Array]:
        group, k = jnp.divmod(number, count)
        point = jnp.where(group == 2, x0, jnp.where(is_tiny & (group == 1), 0, x))
        signs = scattered(Vector((x,)), k - 1).blocks[0]
        move = _SAMPLES * eps * point * signs
        if merit.binding.size:
            point = jnp.where((group == 2) & (k == 2), x, point)
            # Away from any bound, on which `f` may be level.
            signs = jnp.where(point <= lower, 1, jnp.where(point >= upper, -1, signs))
            share = jnp.where(k == 2, eps**0.5, _ORDINARY_MOVE).astype(x.dtype)
            move = jnp.where(group == 2, share * sizes * signs, move)
        return merit.numbers(inside(jnp.where(k == 0, point, point + move)))

    points, more = 1 + 2 * count, POLE_POINTS * bool(merit.binding.size)
    values, rows = jax.lax.map(sample, jnp.arange(points + more, dtype=jnp.int32))
    own, zeroed = slice(count), slice(count, -1)
    variation, is_pole = values[0] * 0, jnp.array(False)
    if more:
        variation, is_pole = _near_pole(merit, values[own], rows[own], values[points - 1 :], eps)
    values, rows = values[:points], rows[:points]
    numbers, defects = merit.defects(values[:-1], rows[:-1])
    outweigh = eps**0.5 * jnp.abs(numbers[0] - numbers[zeroed][0]) > _spread(numbers[zeroed])
    is_needed = outweigh & (defects[zeroed][0] > 0)
    if merit.binding.size:
        # One that fades along a curved constraint is needed too, but is worth nothing to `f`.
        is_felt = jnp.abs(values[0] - values[count]) > eps * jnp.abs(values[0])
        is_needed &= is_felt | (values[0] == values[-1])
    matter = jnp.any(is_tiny) & jnp.any(is_needed)
    shrunk = jnp.where(
        x == 0, sizes * jnp.max(jnp.where(is_tiny, jnp.abs(x) / sizes, 0)), jnp.abs(x)
    )
    sizes = jnp.where(matter & (is_tiny | (x == 0)), shrunk, sizes)

    merit = merit.calibrated(x, sizes)
    values, margins = jax.vmap(merit.of)(values, rows)
    gain = values[0] - values[zeroed][0]
    is_zero = ~matter & (gain > 0) & (gain <= eps * jnp.abs(values[-1]))
    rows = rows[:, : None if type(merit) is SumOfSquares else 0]

    def found(part: slice) -> tuple[Array, Array, Array, Array]:
        digits = _spread(values[part]) + evaluator.eps * merit.cancelled
        may_be_exact = _may_be_exact(rows[part], rows[-1], eps)
        return values[part][0], margins[part][0], digits, may_be_exact

    x = jnp.where(is_zero, inside(jnp.where(is_tiny, 0, x)), x)
    value, margin, digits, may_be_exact = select(is_zero, found(zeroed), found(own))
    known = value, margin, values[-1], digits, may_be_exact, variation, is_pole
    return Claim(merit, x, x0, lower, upper, sizes, *known, eps)
