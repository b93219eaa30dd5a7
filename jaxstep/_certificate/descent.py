"""Newton's method from the point, until its model is borne out or it can go no further.

Near a regular minimum the first model holds. Along an asymptote none does, and the steps go on.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import cast_like, select

from .claim import MARGIN, Claim
from .jumps import greatest_jump, jump_cost, measured_jump
from .merits import SumOfSquares
from .model import Model, holds_along, model_of, resolution, tolerance

# The steps end once they promise this share of the tolerance. On the way to a flat minimum, or
# along `exp(-x)`, that takes about half of the most steps.
_EXHAUSTED, MOST_STEPS = 1e-7, 48
# By then the steps to the minimum of `x^70` have shrunk to this share, and those along `exp(-x)`
# have not. Any regular minimum takes fewer steps than the second number.
_CONTRACTED, _FEW_STEPS = 0.8, 6
# A step that fails gets a shift, which grows by this factor: to 1e12 times the first in all.
_SHIFT_UP, _MOST_SHIFTS = 4, 20


class Descent(NamedTuple):
    """Where it has come to.

    Attributes:
        tolerance: The fall that is excused at the claimed point.
        holds: For each direction of the `model`, whether that is borne out along it.
        level: The least change that can be told from rounding, and from what is left to gain.
        strides: The lengths of the last two steps, and of the longest.
        is_going: Whether the last step was lower. At the end, it shows that the steps ran out.
    """

    next_x: Array
    model: Model
    tolerance: Array
    holds: Array
    level: Array
    steps: Array
    strides: tuple[Array, Array, Array]
    is_going: Array
    evaluations: Array

    @classmethod
    def at_rest(cls, model: Model) -> "Descent":
        zero, none = jnp.zeros_like(model.value), jnp.int32(0)
        holds = model.slopes > 0
        return cls(model.x, model, zero, holds, zero, none, (zero,) * 3, none > 0, none)

    @property
    def in_doubt(self) -> Array:
        """The variables of the directions along which the model fails."""
        return jnp.any(~self.holds[:, None] & (self.model.directions != 0), axis=0)

    @property
    def is_unfinished(self) -> Array:
        """Whether the steps ran out, or crawled until rounding hid what the model promises."""
        return self.is_going | ((self.steps > _FEW_STEPS) & (self.model.decrease > self.tolerance))

    @property
    def follows_asymptote(self) -> Array:
        """Whether nothing is left to gain, and yet the steps have not contracted."""
        # The last of all may have been cut short by rounding.
        last, longest = jnp.maximum(*self.strides[:2]), self.strides[2]
        return ~self.is_going & (self.steps > _FEW_STEPS) & (last > _CONTRACTED * longest)


def _search(claim: Claim, model: Model, is_due: Array) -> tuple[Array, Array, Array, Array]:
    """The tries, the next shift, the end of the last step, and whether the merit is lower there."""
    least = jnp.min(jnp.where(model.curvatures == 0, jnp.inf, jnp.abs(model.curvatures)))
    # With less than this, a step would move a variable by more than its size.
    least = jnp.maximum(least, jnp.max(jnp.where(model.curvatures == 0, 0, jnp.abs(model.slopes))))

    def attempt(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        tries, shift, *_ = carry
        x = claim.moved(model.x, model.step(shift))[0]
        following = jnp.maximum(_SHIFT_UP * shift, least)
        value, margins = claim.merit(x)
        return tries + 1, following, x, (value < model.value) & ~jnp.any(claim.misses(margins))

    first = jnp.int32(0), jnp.zeros_like(least), model.x, jnp.array(False)
    return control.while_loop(
        lambda carry: is_due & ~carry[3] & (carry[0] <= _MOST_SHIFTS), attempt, first
    )


def _excused(claim: Claim, model: Model, noise: Array) -> Array:
    rounding, merit = tolerance(claim, model, noise), claim.merit
    if merit.has_true_model:
        return rounding
    return rounding + (measured_jump(claim, model) if jump_cost(merit) else greatest_jump(claim))


def descend(claim: Claim, own_noise: Array, callers_noise: Array, budget: Array) -> Descent:
    """The noises are those of the merit, as it is computed here and as the caller would."""
    per_step, for_jumps = 1 + 2 * claim.x.size, jump_cost(claim.merit)
    # What these steps leave of a slope, or the rounding of `x` does.
    slight = max(claim.merit.evaluator.eps, (MARGIN * claim.eps) ** 2) * claim.depth

    def advance(at: Descent) -> Descent:
        model = model_of(claim, at.next_x, claim.merit.expand(at.next_x, claim.sizes), slight)
        excused = control.cond(
            at.steps == 0, lambda: _excused(claim, model, callers_noise), lambda: at.tolerance
        )
        least, decrease = resolution(claim, model, own_noise), model.decrease
        holds = holds_along(claim, model, least)
        is_due = decrease > jnp.maximum(least, _EXHAUSTED * excused)
        if type(claim.merit) is SumOfSquares:
            # No step can refute an exact fit, and its rounding would lead them anywhere.
            is_due &= claim.value > jnp.minimum(excused, claim.eps * claim.start_value)
        is_settled = jnp.all(holds) & (decrease <= excused)
        tries, _, x, is_lower = _search(claim, model, is_due & ~is_settled)
        level = least + MARGIN * jnp.where(is_due, 0, decrease)
        stride = jnp.max(jnp.abs(x - model.x) / claim.sizes)
        strides = select(
            is_lower, (stride, at.strides[0], jnp.maximum(stride, at.strides[2])), at.strides
        )
        spent = at.evaluations + per_step + tries + jnp.where(at.steps == 0, for_jumps, 0)
        following = Descent(x, model, excused, holds, level, at.steps + 1, strides, is_lower, spent)
        return cast_like(following, at)

    def goes_on(at: Descent) -> Array:
        is_affordable = at.evaluations + per_step + for_jumps + _MOST_SHIFTS < budget
        return at.is_going & (at.steps < MOST_STEPS) & is_affordable

    start = Descent.at_rest(Model.blank(claim.x, claim.x.size))._replace(is_going=jnp.array(True))
    return control.while_loop(goes_on, advance, start)


def without_model(claim: Claim) -> Descent:
    """The point stays where it is, and only its values will be probed."""
    model = Model.blank(claim.x, 0)._replace(value=claim.value)
    level, excused = (each(claim, model, claim.digits) for each in (resolution, _excused))
    return Descent.at_rest(model)._replace(level=level, tolerance=excused)
