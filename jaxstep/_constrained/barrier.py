"""Newton's step for the barrier problem, and the barrier's weight `mu`.

Each inequality has a slack, and for each bound that is the distance from it. The step aims at
`slacks * duals = mu`. To restore feasibility, `f` gives way to `|c - slacks|^2 / 2`, whose
conditions are the same but for `y` on the constraints' diagonal.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.rounding import negligible_share
from jaxstep._core.vector import select
from jaxstep._equations.system import largest

from .program import Expansion, Program, Units

# The least shift of either diagonal, in roundings. It passes flat directions and redundant rows.
FLAT_ROUNDINGS = 8
# The factor on a shift that is too small, and on the last one to give the next first try.
_SHIFT_UP, _SHIFT_DOWN = 5, 0.1
# The rows follow a shift up to this, which holds back the multipliers of degenerate constraints.
_MOST_DUAL_SHIFT = 1e-10
# The first shift that is tried when there is no last one.
_FIRST_SHIFT = 1e-3
# A step that moves a variable by more than this many of its size is damped, up to that shift.
_LONGEST, _MOST_DAMPING = 10, 0.1
# A step goes at most this share of the way to a bound, until the barrier is all but gone.
_TO_BOUNDARY = 0.99
# The barrier stays above this share of the decrease that is still to be had.
_LEAST_BARRIER = 0.01
# Mehrotra's power, and the factor by which the barrier may grow in a step.
_CENTRING, _MOST_GROWTH = 3, 2
# The model is the true one up to this shift, unless it multiplies the duals by the second number.
_TRUE_SHIFT, _MOST_LEAP = 1e-4, 100
# A large shift holds back every variable by at least this share of the stiffest one's metric.
_UNIFORM = 0.1
# A step's length counts a variable near 0 as this share of its unit.
_NEAR_ZERO = 0.01
# A slope is singular at a bound this near, if it changes on the way by this share of itself.
_PRESSED, _SINGULAR = 1e-3, 0.01
# A first slack is at least this, in the `Units`.
_LEAST_SLACK = 0.01
# A dual stays within this factor of `mu / slack`.
_MOST_IMBALANCE = 1e10


class Iterate(NamedTuple):
    """`slacks` and `duals` are for the constraints, the lower bounds and the upper, in the `Units`.

    A slack is kept apart from `x`, which may round to its bound. An equality's is 1, and unused.
    """

    x: Array
    slacks: Array
    duals: Array
    held: Array

    def signed(self, program: Program) -> Array:
        """Which slacks there are."""
        ends = (jnp.isfinite(bound) & ~self.held for bound in program.bounds)
        return jnp.concatenate([program.is_inequality, *ends])

    def split(self, array: Array) -> list[Array]:
        count = self.slacks.size - 2 * self.x.size
        return jnp.split(array, [count, count + self.x.size])

    def residuals(self, program: Program, at: Expansion) -> Array:
        return at.numbers[1:] - jnp.where(program.is_inequality, self.split(self.slacks)[0], 0)


class Move(NamedTuple):
    x: Array
    slacks: Array
    duals: Array


class Step(NamedTuple):
    """Newton's step, and what its solve has shown.

    Attributes:
        step_length: The longest that keeps the slacks positive, and `dual_step_length` the duals.
        shift: That which made the model convex, and `least_shift` the first that was tried.
        floor: The least shift for the next step.
        decrease: That which the model's curvature promises.
        error: All that is still to be had, with the violation's cost and the duality gap.
        relative_size: That of the step with no barrier, as a share of the variables.
        is_unresolved: Whether it has a true slope, and no curvature that differences could show.
        is_active: For each slack, whether it is stiffer than the Lagrangian, or is an equality's.
    """

    move: Move
    mu: Array
    step_length: Array
    dual_step_length: Array
    shift: Array
    least_shift: Array
    floor: Array
    decrease: Array
    error: Array
    relative_size: Array
    is_unresolved: Array
    is_active: Array


def sizes_at(point: Iterate, units: Units) -> Array:
    return jnp.maximum(jnp.abs(point.x) / units.x, 1)


def forces_at(program: Program, point: Iterate, at: Expansion, restores: Array | bool) -> Array:
    """`|g| + |J|' |y|`: the terms of the Lagrangian's gradient."""
    weights = jnp.pad(jnp.abs(point.split(point.duals)[0]), (point.x.size, 0))
    own = jnp.where(restores | point.held, 0, jnp.abs(at.grad))
    return own + at.matrix.column_sizes(program, weights)


def metric_at(
    program: Program, point: Iterate, at: Expansion, units: Units, restores: Array | bool
) -> Array:
    """A curvature for each variable, which outweighs its row of the Hessian."""
    sizes = sizes_at(point, units)
    changes = sizes * (
        forces_at(program, point, at, restores) + at.matrix.row_sizes(program, sizes)[: sizes.size]
    )
    most = largest(changes)
    return (changes + program.eps**0.5 * jnp.where(most > 0, most, 1)) / sizes**2


def equilibrate(
    program: Program, matrix: Any, curvatures: Array, held: Array, dual_diagonal: Array
) -> tuple[Array, Array]:
    """Scales for the variables and the multipliers, and each constraint's `J D^-1 J'`."""
    columns = jnp.where(held, 0, curvatures**-0.5)
    own = matrix.row_sizes(program, columns)[held.size :] ** 2
    both = own + dual_diagonal
    return jnp.concatenate([columns, jnp.where(both > 0, both, 1) ** -0.5]), own


def _to_boundary(values: Array, moves: Array, signed: Array, fraction: Any) -> Array:
    return fraction / jnp.maximum(jnp.max(jnp.where(signed, -moves / values, 0)), fraction)


class _Model(NamedTuple):
    """The diagonals of Newton's equations: `z / s` for the bounds, and `s / y` for the rows."""

    sizes: Array
    metric: Array
    primal_diagonal: Array
    dual_diagonal: Array
    scales: Array


def _convexified(
    program: Program, point: Iterate, at: Expansion, model: _Model, targets: Array, last: Step
) -> tuple[Array, Array, Array]:
    """The first shift, the one that makes the model convex and its step short, and solutions."""
    count, flat = point.x.size, last.floor
    sizes, metric, primal_diagonal, dual_diagonal, scales = model
    uniform = _UNIFORM * jnp.max(metric * sizes**2) / sizes**2
    least = jnp.maximum(_SHIFT_DOWN * last.least_shift, flat)
    second = jnp.where(
        last.shift > flat, _SHIFT_DOWN * last.shift, jnp.fmin(_FIRST_SHIFT, last.error)
    )

    # Among many variables some are near 0, and must not hold back the rest.
    longest = max(_LONGEST, count)

    # Redundant equalities agree only as closely as the data do.
    least_dual = FLAT_ROUNDINGS * jnp.where(program.is_inequality, program.eps, program.data_eps)
    most_dual = jnp.maximum(_SHIFT_UP * least_dual, _MOST_DUAL_SHIFT)

    def attempt(carry: Any) -> Any:
        tries, shift, *_ = carry
        shift = jnp.maximum(jnp.where(tries == 1, second, 0), _SHIFT_UP * shift)
        shift = jnp.where(tries == 0, least, shift)
        primal = (primal_diagonal + shift * (metric + jnp.sqrt(shift) * uniform)) * scales[
            :count
        ] ** 2
        dual = dual_diagonal * scales[count:] ** 2 + jnp.clip(shift, least_dual, most_dual)
        diagonal = jnp.concatenate([jnp.where(point.held, 1, primal), -dual])
        found, is_convex = program.solve(at.matrix, scales, diagonal, targets)
        # No damping shortens the part of the step that meets the equalities.
        is_long = (largest((found[0] - found[2])[:count] / sizes) > longest) & (
            shift < _MOST_DAMPING
        )
        # A shift of 1 outweighs the Hessian, so only a matrix that is not finite needs more.
        return tries + 1, shift, found, (~is_convex | is_long) & (shift < _SHIFT_UP)

    first = jnp.int32(0), last.shift, targets, jnp.array(True)
    _, shift, found, _ = control.while_loop(lambda carry: carry[-1], attempt, first)
    return least, shift, found


def _completed(point: Iterate, signed: Array, solution: Array, mu: Array) -> Move:
    """From `[dx; -dy]`. Each product `slack * dual = mu` gives the move of its other factor."""
    dx, minus_dy = jnp.split(solution, [point.x.size])
    solved, is_row = jnp.concatenate([-minus_dy, dx, -dx]), jnp.arange(signed.size) < minus_dy.size
    known, other = select(is_row, (point.duals, point.slacks), (point.slacks, point.duals))
    derived = jnp.where(signed, (mu - other * solved) / known - other, 0)
    of_slacks = jnp.where(is_row, derived, jnp.where(signed, solved, 0))
    return Move(dx, of_slacks, jnp.where(is_row, solved, derived))


def _beyond_rounded_data(
    program: Program, at: Expansion, curved: Array, cost: Array, shift: Array, last: Step
) -> tuple[Array, Array]:
    """The decrease that a step promises, from `d' W d` and its squared length, and the next floor.

    Rounding tilts the direction of a redundant variable, and float64 would follow that. So the
    shift starts at the data's precision, and falls only where it holds back a steeper slope.
    """
    decrease = curved + shift * cost
    if program.data_eps == program.eps:
        return decrease, last.floor
    is_held_back = (shift * cost > _SHIFT_DOWN * curved) & (shift <= last.floor)
    is_tilt = decrease <= program.data_eps * jnp.sqrt(jnp.abs(at.numbers[0]) * cost)
    lower = jnp.maximum(_SHIFT_DOWN * last.floor, FLAT_ROUNDINGS * program.eps)
    return jnp.where(is_held_back & is_tilt, 0, decrease), jnp.where(
        is_held_back & ~is_tilt, lower, last.floor
    )


def newton(
    program: Program, point: Iterate, at: Expansion, units: Units, restores: Array, last: Step
) -> Step:
    count, eps, signed = point.x.size, program.eps, point.signed(program)
    slacks, duals, is_inequality = point.slacks, point.duals, program.is_inequality
    y, (_, below, above) = point.split(duals)[0], point.split(jnp.where(signed, 1 / slacks, 0))
    _, *of_bounds = point.split(jnp.where(signed, duals / slacks, 0))
    primal_diagonal, soft = of_bounds[0] + of_bounds[1], restores.astype(slacks.dtype)
    dual_diagonal = jnp.where(is_inequality, point.split(slacks)[0] / y, 0) + soft
    metric = metric_at(program, point, at, units, restores)
    scales, own = equilibrate(
        program, at.matrix, metric + primal_diagonal, point.held, dual_diagonal
    )
    model = _Model(sizes_at(point, units), metric, primal_diagonal, dual_diagonal, scales)

    # An equality that pins a variable on a bound of 0 would raise both duals without end.
    rows = at.matrix.row_sizes(program, jnp.ones_like(point.x))[count:]
    is_met = ~is_inequality & (jnp.abs(at.numbers[1:]) < min(eps, negligible_share(eps)) * rows)
    constraints = jnp.where(is_met, 0, at.numbers[1:])
    # The step is linear in `mu`, so that can be chosen after the solve.
    affine = -jnp.concatenate([jnp.where(point.held, 0, at.slope), constraints + soft * y])
    centring = last.mu * jnp.concatenate([below - above, jnp.where(is_inequality, 1 / y, 0)])
    is_equality = jnp.pad(~is_inequality & ~restores, (count, 0))
    targets = jnp.stack([affine, centring, jnp.where(is_equality, affine, 0)])
    least_shift, shift, solutions = _convexified(program, point, at, model, targets, last)
    solution, centred, normal = solutions
    # Unless the model is the true one, what it costs to meet the equalities is no multiplier.
    normal = jnp.where(is_equality, normal, 0)
    is_true = (shift <= _TRUE_SHIFT) & (largest(normal) <= _MOST_LEAP * (1 + largest(duals)))
    solution -= jnp.where(is_true, 0, normal)

    def total(array: Array) -> Array:
        return jnp.sum(jnp.where(signed, array, 0))

    bare = _completed(point, signed, solution, jnp.zeros_like(last.mu))
    dy, gap, number = (
        point.split(bare.duals)[0],
        total(slacks * duals),
        total(jnp.ones_like(slacks)),
    )
    curved = jnp.abs(jnp.sum(bare.x * at.matrix.times(program, bare.x)[:count]))
    cost = jnp.sum(metric * bare.x**2)
    decrease, floor = _beyond_rounded_data(program, at, curved, cost, shift, last)
    # A constant in `f` adds nothing to the rounding in its slope.
    tilt = FLAT_ROUNDINGS * eps * jnp.sqrt(jnp.minimum(jnp.abs(at.numbers[0]), 1) * cost)
    is_unresolved = (curved < FLAT_ROUNDINGS * eps**0.5 * cost) & (decrease > tilt)
    misses = point.residuals(program, at) + soft * y
    gain = decrease + jnp.sum(jnp.abs(jnp.where(restores, dy, y + dy) * misses))

    # Mehrotra's rule: the more of the duality gap a bare step would close, the less barrier.
    ends = [
        v + _to_boundary(v, dv, signed, 1) * dv
        for v, dv in ((slacks, bare.slacks), (duals, bare.duals))
    ]
    wanted = gap * jnp.clip(total(ends[0] * ends[1]) / gap, eps**0.25, 1) ** _CENTRING
    wanted = jnp.fmax(wanted, _LEAST_BARRIER * gain) / number
    mu = jnp.maximum(jnp.fmin(wanted, jnp.where(number > 0, _MOST_GROWTH, 1) * last.mu), eps**4)
    move = _completed(point, signed, solution + mu / last.mu * centred, mu)
    fraction = jnp.where(gap > 0, jnp.clip(1 - mu * number / gap, _TO_BOUNDARY, 1 - eps**0.5), 1)
    return Step(
        move=move,
        mu=mu,
        step_length=_to_boundary(slacks, move.slacks, signed, fraction),
        dual_step_length=_to_boundary(duals, move.duals, signed, fraction),
        shift=shift,
        least_shift=least_shift,
        floor=floor,
        decrease=decrease,
        error=gain + gap + total(duals / slacks * bare.slacks**2),
        relative_size=largest(bare.x / (jnp.abs(point.x) / units.x + _NEAR_ZERO)),
        is_unresolved=is_unresolved & (not program.is_exact),
        is_active=jnp.concatenate([dual_diagonal - soft <= own, *(s > metric for s in of_bounds)]),
    )


def with_distances(program: Program, point: Iterate, units: Units) -> Iterate:
    """`x` and its distances made to agree. Whichever is smaller has the more digits."""
    (of_rows, below, above), (lower, upper) = point.split(point.slacks), program.bounds
    _, has_lower, has_upper = point.split(point.signed(program))
    size = jnp.abs(point.x) / units.x
    by_lower = has_lower & (below < size) & (~has_upper | (below <= above))
    by_upper = has_upper & (above < size) & ~by_lower
    x = jnp.where(by_lower, lower + units.x * below, point.x)
    x = jnp.clip(jnp.where(by_upper, upper - units.x * above, x), lower, upper)
    below = jnp.where(by_lower | (x == lower), below, (x - lower) / units.x)
    above = jnp.where(by_upper | (x == upper), above, (upper - x) / units.x)
    slacks = jnp.where(point.signed(program), jnp.concatenate([of_rows, below, above]), 1)
    return point._replace(x=x, slacks=slacks)


def advance(
    program: Program, point: Iterate, units: Units, step: Step, step_length: Array
) -> Iterate:
    signed, move = point.signed(program), step.move
    moved = point._replace(
        x=point.x + step_length * units.x * move.x, slacks=point.slacks + step_length * move.slacks
    )
    moved = with_distances(program, moved, units)
    duals, centre = (
        point.duals + jnp.where(signed, step.dual_step_length, step_length) * move.duals,
        step.mu / moved.slacks,
    )
    balanced = jnp.clip(duals, centre / _MOST_IMBALANCE, centre * _MOST_IMBALANCE)
    return moved._replace(duals=jnp.where(signed, balanced, duals))


def adjusted(program: Program, point: Iterate, at: Expansion) -> Iterate:
    """With what the point's own expansion shows of its slacks, and of its bounds' duals."""
    of_rows, below, above = point.split(point.slacks)
    # A slack that rises to its constraint lowers both the violation and the barrier.
    of_rows = jnp.where(program.is_inequality, jnp.fmax(of_rows, at.numbers[1:]), 1)
    # Where the slope is infinite at a bound, as a square root's is, a dual would lag for ever.
    curvatures = at.matrix.row_sizes(program, jnp.ones_like(below))[: below.size]
    ends = (below, at.slope), (above, -at.slope)
    pressing = [
        jnp.where((gap < _PRESSED) & (curvatures * gap > _SINGULAR * slope), slope, 0)
        for gap, slope in ends
    ]
    least = jnp.where(point.signed(program), jnp.concatenate([0 * of_rows, *pressing]), -jnp.inf)
    return point._replace(
        slacks=jnp.concatenate([of_rows, below, above]), duals=jnp.fmax(point.duals, least)
    )


def centred(
    program: Program, x: Array, units: Units, constraints: Array, mu: Array, restores: Array
) -> Iterate:
    """A point at which the constraints are about these, with `slacks * duals = mu`."""
    # In restoration, the slack that is best for this barrier has a closed form.
    root = jnp.sqrt(constraints**2 + 4 * mu)
    best = jnp.where(constraints > 0, (root + constraints) / 2, 2 * mu / (root - constraints))
    of_rows = jnp.where(restores, best, jnp.maximum(jnp.abs(constraints), _LEAST_SLACK))
    ends = x - program.lower, program.upper - x
    slacks = jnp.concatenate(
        [of_rows, *(jnp.maximum(end / units.x, program.eps**2) for end in ends)]
    )
    point = Iterate(x, slacks, slacks, program.lower == program.upper)
    signed = point.signed(program)
    others = jnp.pad(jnp.where(restores, -constraints, 0), (0, 2 * x.size))
    return point._replace(
        slacks=jnp.where(signed, slacks, 1), duals=jnp.where(signed, mu / slacks, others)
    )
