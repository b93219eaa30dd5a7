"""Weighs the evidence against a point."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control, precision
from jaxstep._core.status import first_that_holds
from jaxstep._core.vector import cast_like, finite, select

from .bends import follow
from .claim import CLAIM_POINTS, MARGIN, POLE_POINTS, SMALL_SHARE, Claim, claim_of
from .descent import MOST_STEPS, Descent, descend, without_model
from .jumps import jump_cost
from .merits import MOVES, Objective, SumOfSquares
from .plateaus import AROUND_THE_END, culprit_along, direction_of_plateau, is_exact
from .probes import Findings, probe
from .survey import Whole

# Nothing speaks against it; it is on a plateau or an asymptote; a feasible point nearby is lower;
# one that misses a constraint has a lower merit; the run went to where rounding hides the merit;
# the budget ran out; it passes, but float64 shows where the minimum is that rounding hid; the
# constraints are met only where `f` is infinite.
PASSED, PLATEAU, LOWER, PERHAPS_LOWER, RUN_OFF, UNFINISHED, REFINED, POLE = range(8)


class Verdict(NamedTuple):
    """`restart` is a better place to run from, and `culprit` that of the variable on a plateau.

    A point `is_proved` if it passes on evidence that needs no iteration's word. It
    `is_exact_fit` if it passes, and its last digits explain its residuals.
    """

    kind: Array
    restart: Array
    culprit: Array
    evaluations: Array
    is_proved: Array
    is_exact_fit: Array

    @classmethod
    def passed(cls, x: Array) -> "Verdict":
        return cls(jnp.int32(PASSED), x, jnp.int32(-1), jnp.int32(0), *[jnp.array(False)] * 2)


def _are_apart(claim: Claim, one: Array, other: Array) -> Array:
    return jnp.max(jnp.abs(one - other) / claim.sizes) > SMALL_SHARE


def _has_run_off(claim: Claim, at: Descent, least: Array) -> Array:
    """Whether residuals that have not fallen seem small only beside the unknowns, which grew."""
    model, least = at.model, jnp.maximum(least, jnp.minimum(claim.value, at.tolerance / MARGIN))
    left = jnp.maximum(least, model.cost(claim.merit.evaluator.eps * claim.x / claim.sizes))
    # Along a redundant direction they had no need to, so there half of the digits have to be left.
    share = jnp.where(jnp.any(model.is_flat), claim.eps, SMALL_SHARE**2)
    return _are_apart(claim, claim.x, claim.x0) & (left > share * claim.start_value)


def _is_all_rounding(claim: Claim, at: Descent, error: Array) -> Array:
    """Whether the excuse for the caller's rounding would exceed both the value and its fall.

    The fall does not count if it was the run that made the rounding, by throwing a variable.
    """
    is_own = jnp.any(claim.is_thrown & at.in_doubt) & ~is_exact(claim, at)
    at_stake = jnp.maximum(
        jnp.abs(claim.value), jnp.where(is_own, 0, claim.start_value - claim.value)
    )
    return _are_apart(claim, claim.x, claim.x0) & ~(
        (MARGIN * error <= at_stake) & jnp.isfinite(claim.value)
    )


def _is_aliased(claim: Claim, at: Descent) -> Array:
    """Whether a smooth merit is far from its model even over the last digits of `x`."""
    size, cost = jnp.abs(claim.value), at.model.cost(claim.eps * claim.x / claim.sizes)
    matters = (claim.digits > SMALL_SHARE * size) & (size > claim.eps * claim.start_value)
    is_sure = claim.structure.is_smooth and claim.merit.has_true_model
    return matters & (cost > MARGIN * claim.digits) & is_sure


def _has_wrong_multipliers(claim: Claim, at: Descent) -> Array:
    """Whether a run in units far too large has left a fall that only the constraints bar."""
    is_resized = jnp.any(claim.sizes < jnp.abs(claim.x0)) & jnp.any(claim.merit.binding)
    return is_resized & (at.model.decrease > MARGIN * at.tolerance)


def _is_lower_afar(claim: Claim, at: Descent, found: Findings) -> Array:
    """Whether a probe fell, and more than slightly far from where the descent ended."""
    leaves_zero = jnp.any(claim.has_no_size & (found.best != at.model.x))
    return leaves_zero | _are_apart(claim, found.best, at.model.x)


def _is_saddle(claim: Claim, at: Descent, found: Findings) -> Array:
    """No fall from one is excused, since a straight line shows only the start of it."""
    falls = at.model.value - found.best_value > MARGIN * at.level
    is_concave = jnp.any(at.model.curvatures < 0) & claim.merit.has_true_model
    return is_concave & falls & _is_lower_afar(claim, at, found)


def _is_proved(claim: Claim, at: Descent, least: Array) -> Array:
    """Whether a float64 model holds or is level in each direction, and leaves little to gain."""
    if claim.x.dtype != jnp.float64 or not claim.merit.has_true_model:
        return jnp.array(False)
    # Beside a kink, both sides of every line may rise though the point is no minimum.
    is_redundant = at.model.is_flat & (jnp.abs(at.model.slopes) <= at.level)
    holds = jnp.all(at.holds | (is_redundant & claim.structure.is_smooth))
    most = jnp.minimum(at.tolerance, SMALL_SHARE * jnp.abs(claim.value))
    return holds & (claim.value - least + at.model.decrease <= most)


def _mirrored(claim: Claim, direction: Array) -> Array:
    """What leads to a plateau is most often a guess of the wrong sign."""
    return jnp.where(direction == 0, claim.x0, jnp.clip(-claim.x0, claim.lower, claim.upper))


def _explore(claim: Claim, at: Descent, budget: Array) -> tuple[Array, Findings, Array]:
    """The direction of any plateau, what the values show, and a start that may lead off it."""
    direction = direction_of_plateau(claim, at, found := probe(claim, at, budget))
    is_known = jnp.any(direction != 0)
    if not claim.merit.has_model or claim.merit.evaluator.is_projected:
        return direction, found, _mirrored(claim, direction)
    is_settled = claim.value - found.best_value > at.tolerance
    # Multipliers are those of one point, so away from it the merit's floor is not the problem's.
    is_settled |= jnp.any(claim.merit.binding)
    is_settled |= is_exact(claim, at) & (not claim.merit.is_root)
    # Terms that have grown until they cancel can hide a valley's walls from the probes.
    is_due = jnp.any(found.valley != 0) | jnp.any(claim.is_thrown & at.in_doubt)
    bend = follow(claim, at, is_due & ~is_settled, budget - found.evaluations)
    (x, value, _), direction = bend.lowest, jnp.where(is_known, direction, bend.direction)
    lower = found._replace(best=x, best_value=value, is_feasible=jnp.array(False))
    found = select((value < found.best_value) & ~is_known, lower, found)
    found = found._replace(evaluations=found.evaluations + bend.evaluations)
    return direction, found, jnp.where(bend.falls_behind, x, _mirrored(claim, direction))


def _weigh(claim: Claim, at: Descent, budget: Array, is_whole: bool) -> Verdict:
    direction, found, other_start = _explore(claim, at, budget)
    fall, is_saddle = claim.value - found.best_value, _is_saddle(claim, at, found)
    is_slight = fall <= jnp.minimum(at.tolerance, SMALL_SHARE * jnp.abs(claim.value)) + at.level
    # Where the merit tends to 0, all that is left of it is still nothing beside the whole fall.
    is_slight |= (fall <= claim.eps * (claim.start_value - claim.value)) & ~is_saddle
    is_open = jnp.any(direction != 0)
    is_plateau = is_open & is_slight
    is_lower = is_open | (fall > at.tolerance + claim.unseen_noise) | is_saddle
    is_shown = found.is_feasible | (claim.margins.size == 0)
    is_run_off = claim.merit.is_root and is_whole and _has_run_off(claim, at, found.best_value)
    cases = [
        ((found.evaluations >= budget) | (at.is_going & (at.steps < MOST_STEPS)), UNFINISHED),
        (is_plateau, PLATEAU),
        (is_run_off, RUN_OFF),
        (is_lower, jnp.where(is_shown, LOWER, PERHAPS_LOWER)),
        # Only another run can tell the start of a way down from a jump.
        (_is_lower_afar(claim, at, found) & (not claim.merit.has_true_model), PERHAPS_LOWER),
        (_has_wrong_multipliers(claim, at), PERHAPS_LOWER),
    ]
    restart, culprit = (
        jnp.where(is_plateau, other_start, found.best),
        culprit_along(claim, direction),
    )
    kind = first_that_holds(cases, PASSED)
    is_proved = (kind == PASSED) & _is_proved(claim, at, found.best_value)
    return Verdict(kind, restart, culprit, found.evaluations, is_proved, jnp.array(False))


def _narrow_values(claim: Claim, narrow: Objective, points: Array) -> Array:
    """In the precision of `narrow`. What they differ by is the rounding error itself."""
    merit = dataclasses.replace(claim.merit, evaluator=narrow.evaluator)
    values = jax.lax.map(lambda x: merit(x)[0], precision.narrow(points))
    return values.astype(claim.value.dtype)


def _decide(claim: Claim, at: Descent, passed: Verdict, budget: Array, is_whole: bool) -> Verdict:
    gain = claim.value - at.model.value + at.model.decrease
    return control.cond(
        jnp.all(at.holds) & (gain <= at.tolerance) & claim.merit.has_model,
        lambda: passed._replace(
            evaluations=at.evaluations, is_proved=_is_proved(claim, at, at.model.value)
        ),
        lambda: cast_like(_weigh(claim, at, budget, is_whole), passed),
    )


def _decide_and_refine(
    claim: Claim, narrow: Objective, passed: Verdict, budget: Array
) -> tuple[Verdict, Descent, Array]:
    """The caller's noise, which is the last result, excuses the run but not the point returned."""
    zero = jnp.zeros_like(claim.value)
    at = descend(claim, zero, zero, budget)
    is_regular = jnp.all(at.holds)
    minimum = jnp.where(is_regular, claim.moved(at.model.x, at.model.step())[0], at.model.x)
    least = at.model.value - jnp.where(is_regular, at.model.decrease, 0)
    here, there = _narrow_values(claim, narrow, jnp.stack([claim.x, minimum]))
    noise, gain = finite(jnp.abs(here - claim.value)), claim.value - least
    if claim.merit.is_root:
        # Here the noise also shows whether the unknowns have run off.
        excused = claim, at._replace(tolerance=at.tolerance + MARGIN * noise)
    else:
        hidden = jnp.clip(claim.value - at.model.value, 0, MARGIN * noise)
        excused = claim._replace(value=claim.value - hidden), at
    verdict = _decide(*excused, passed, budget, True)

    is_worth = gain > at.tolerance
    if not claim.merit.is_root:
        is_worth |= is_regular & _are_apart(claim, minimum, claim.x)
    if type(claim.merit) is SumOfSquares:
        is_worth |= is_regular & (gain > claim.eps**0.5 * claim.value) & ~is_exact(claim, at)
    # Nearer to a removable singularity, the value and the residuals would be all rounding.
    is_worth &= jnp.abs(there - least) <= MARGIN * noise + at.tolerance + SMALL_SHARE * jnp.abs(
        least
    )
    refined = cast_like(verdict._replace(kind=jnp.int32(REFINED), restart=minimum), verdict)
    return select((verdict.kind == PASSED) & is_worth, refined, verdict), at, noise


def judge(
    merit: Objective, x: Array, x0: Array, budget: Array, whole: Whole | None, x64: bool | None
) -> Verdict:
    """Unless `x64` is `None`, in float64. It is then as `precision.widened` has it.

    The rest take no more than `budget` evaluations, beyond the `fixed_cost`. With a `whole`,
    the merit is that of a part of it.
    """
    passed, eps = Verdict.passed(x), merit.evaluator.eps
    if x64 is None:
        claim = claim_of(merit, x, x0, eps)
    else:
        claim = claim_of(merit.widened(x64), precision.widen(x), precision.widen(x0), eps)
    if x64 is not None and whole is None and merit.has_model and not merit.binding.size:
        verdict, at, noise = _decide_and_refine(claim, merit, passed, budget)
    else:
        own_noise = noise = claim.digits
        if x64 is not None:
            noise = finite(jnp.abs(_narrow_values(claim, merit, claim.x[None])[0] - claim.value))
            own_noise = jnp.zeros_like(noise)
        if whole is not None:
            whole = cast_like(whole, Whole(claim.value, claim.digits, claim.may_be_exact))
            claim, noise = claim._replace(**whole._asdict()), noise + whole.digits
        at = descend(claim, own_noise, noise, budget) if merit.has_model else without_model(claim)
        verdict = _decide(claim, at, passed, budget, whole is None)

    # A run from where this one ended has units that suit it.
    again = verdict._replace(kind=jnp.int32(LOWER), restart=x, is_proved=passed.is_proved)
    verdict = select(claim.merit.is_missed(claim.margins), again, verdict)
    if merit.binding.size:
        is_pole = claim.is_pole & (verdict.kind != LOWER)
        verdict = select(is_pole, passed._replace(kind=jnp.int32(POLE)), verdict)
    elif not merit.is_root:
        is_lost = _is_aliased(claim, at) | (x64 is not None and _is_all_rounding(claim, at, noise))
        verdict = select(is_lost, passed._replace(kind=jnp.int32(RUN_OFF)), verdict)
    is_exact_fit = type(merit) is SumOfSquares and merit.has_true_model and is_exact(claim, at)
    passes = (verdict.kind == PASSED) | (verdict.kind == REFINED)
    return verdict._replace(is_exact_fit=passes & is_exact_fit)


def fixed_cost(merit: Objective) -> int:
    """The evaluations that it may take to judge a point, apart from the descent and the probes."""
    is_calibrated = type(merit).calibrated is not Objective.calibrated
    # A root is sampled round its end, and a fit's rank is taken at as many points.
    around = isinstance(merit, SumOfSquares) * len(AROUND_THE_END)
    jumps = 0 if merit.has_model else jump_cost(merit)
    return (
        CLAIM_POINTS
        + POLE_POINTS * bool(merit.binding.size)
        + is_calibrated * (MOVES + 1)
        + around
        + jumps
    )
