"""What rounding explains at a point: of each constraint, and of the decrease still to be had."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core.rounding import negligible_share
from jaxstep._equations.rounding import unexplained
from jaxstep._equations.system import largest, norm

from .barrier import Iterate, Step, forces_at, sizes_at
from .program import Estimate, Expansion, Program, Units

# The roundings in a value, and in a slope of the Lagrangian, whose multipliers come from a solve.
_ROUNDINGS, _SLOPE_ROUNDINGS = 4, 64
# Over a move of this share of the variables, the trapezoidal rule is exact but for noise.
SHORT = 1e-3
# A slope is small at this share of its terms, and the multipliers in the Hessian are then right.
_BALANCED = 0.01
# A few samples of the noise understate its range by about this factor.
_MARGIN = 2
# Steps are aligned above this cosine. Below this share of a rounding, their promise is noise.
_ALIGNED, _FAINT = 0.5, 0.1
# A rise of this share of what the terms of `f` could round to shows that they do, as in `x' A x`.
_CANCELLING = 1e-3
# Sparse factors have no pivoting, and may need this shift to count a singular matrix's signs.
_UNPIVOTED = 1e-5


class Levels(NamedTuple):
    constraints: Array
    value: Array


def _slopes(program: Program, at: Expansion, move: Array) -> Array:
    own = jnp.sum(jnp.where(move == 0, 0, at.grad * move))
    return jnp.concatenate([own[None], at.matrix.times(program, move)[move.size :]])


def measure_noise(
    program: Program,
    point: Iterate,
    units: Units,
    ends: tuple[Expansion, Expansion],
    move: Array,
    so_far: Array,
) -> Array:
    """In `f` and each constraint: what their slopes do not explain, over the last short moves."""
    (old, new), sizes = ends, sizes_at(point, units)
    by_old, by_new = (_slopes(program, at, move) for at in ends)
    # At most half of the digits can be noise.
    rows = old.matrix.row_sizes(program, sizes)
    terms = jnp.sum(sizes * (jnp.abs(old.grad) + rows[: sizes.size]))
    most = _ROUNDINGS * program.eps**0.5 * jnp.concatenate([terms[None], rows[sizes.size :]])
    noise = jnp.maximum(so_far, unexplained(new.numbers - old.numbers, by_old, by_new, most))
    return jnp.where(largest(move / sizes) <= SHORT, noise, 0)


def levels_at(
    program: Program, point: Iterate, at: Expansion, units: Units, noise: Array, restores: Array
) -> Levels:
    """What the last digits of `x` cost, with any noise. Near 0, a negligible move stands in."""
    eps, size, count = program.eps, jnp.abs(point.x) / units.x, point.x.size
    digits = _ROUNDINGS * program.data_eps * size + negligible_share(eps)
    rows = at.matrix.row_sizes(program, digits)
    constraints = rows[count:] + _MARGIN * noise[1:]
    y = point.split(point.duals)[0]
    own = jnp.where(
        restores,
        _ROUNDINGS * eps * jnp.sum(y * y),
        _ROUNDINGS * eps * jnp.abs(at.numbers[0]) + _MARGIN * noise[0],
    )
    moved = jnp.sum(
        forces_at(program, point, at, restores) * digits
        + rows[:count] * (size * (eps / program.data_eps) + digits)
    )
    return Levels(constraints, own + moved + _MARGIN * jnp.sum(jnp.abs(y) * noise[1:]))


def is_balanced(
    program: Program, point: Iterate, at: Expansion, units: Units, levels: Levels
) -> Array:
    """Whether each slope of the Lagrangian is small beside its own terms, or leads to a near bound.

    Unlike the decrease, this holds no less in a variable whose unit is far too small.
    """
    sizes, (_, below, above) = sizes_at(point, units), point.split(point.slacks)
    _, has_lower, has_upper = point.split(point.signed(program))
    terms = forces_at(program, point, at, False) + at.matrix.row_sizes(program, sizes)[: sizes.size]
    room = jnp.where(
        at.slope > 0, jnp.where(has_lower, below, jnp.inf), jnp.where(has_upper, above, jnp.inf)
    )
    slopes = jnp.where(point.held | (at.grad == 0), 0, jnp.abs(at.slope))
    # Multipliers that diverge make any slope small beside its terms, so `f`'s own is a limit too.
    rounding = (
        _SLOPE_ROUNDINGS * program.eps * at.matrix.row_sizes(program, jnp.abs(point.x) / units.x)
    )
    own = _MARGIN * largest(jnp.where(point.held, 0, at.grad * sizes)) / sizes
    most = jnp.minimum(_BALANCED * terms, own + rounding[: sizes.size])
    return jnp.all((slopes <= most) | (slopes * room <= levels.value))


def follows_valley(
    program: Program, ends: tuple[Expansion, Expansion], last: Step, step: Step, levels: Levels
) -> Array:
    """Whether the steps keep to one way, though each promises less than `f` could round to.

    A valley does that, and the gradient's noise does not. An exact fit has nothing left to gain.
    """
    (before, after), old, new = (at.numbers[0] for at in ends), last.move.x, step.move.x
    eps = program.eps
    is_aligned = jnp.sum(old * new) > _ALIGNED * norm(old) * norm(new)
    is_slight = (_FAINT * program.data_eps * jnp.abs(after) < step.decrease) & (
        step.error <= levels.value
    )
    is_exact = jnp.abs(after) <= eps**0.75 * levels.value
    cancelled = _CANCELLING * levels.value * eps / (_ROUNDINGS * eps + negligible_share(eps))
    cancels = (after == before) | (after - before > cancelled)
    is_unresolved = step.is_unresolved & (step.error <= levels.value)
    return ((is_aligned & is_slight & ~cancels) | is_unresolved) & ~is_exact


def is_constant(at: Expansion, restores: Array) -> Array:
    """Whether `f` has no slope at all, so that the duals are the barrier's alone."""
    return ~restores & jnp.all(at.grad == 0)


def flat_shift(program: Program) -> float:
    """A point that needs no more than this to be convex has no negative curvature to speak of."""
    least = 0 if program.pattern is None else _UNPIVOTED
    return max(program.data_eps ** (1 / 2 if program.is_exact else 1 / 3), least)


def estimate(
    program: Program,
    point: Iterate,
    at: Expansion,
    units: Units,
    step: Step,
    levels: Levels,
    restores: Array,
) -> Estimate:
    y, is_active, (sizes, factors) = (
        point.split(point.duals)[0],
        point.split(step.is_active)[0],
        units,
    )
    is_level = is_constant(at, restores)
    # In a conflict the duals are the violations, and those that are not in it fall to 0.
    is_active = jnp.where(restores, jnp.abs(y) > SHORT * largest(jnp.pad(y, (0, 1))), is_active)
    y += point.split(step.move.duals)[0]
    y = jnp.where(program.is_inequality, jnp.maximum(y, 0), y)
    y = jnp.where(is_active & ~is_level & ~restores, y, 0)
    slope = at.grad - at.matrix.transposed(program, jnp.pad(y, (sizes.size, 0)))
    slope = jnp.where(point.held, 0, slope) / factors[0] / sizes
    excess = jnp.maximum(program.violations(at.numbers[1:]) - levels.constraints, 0)
    return Estimate(
        x=point.x,
        value=at.numbers[0] / factors[0],
        grad=at.grad / factors[0] / sizes,
        output=at.output,
        multipliers=y * (factors[1:] / factors[0]),
        active=is_active & ~(is_level & program.is_inequality),
        stationarity=largest(jnp.clip(slope, point.x - program.upper, point.x - program.lower)),
        excess=largest(jnp.pad(excess / factors[1:], (0, 1))),
    )
