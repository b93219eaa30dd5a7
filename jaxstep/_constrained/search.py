"""Whether a trial is accepted: by the barrier function, within a funnel on the violation.

The funnel is a filter of one entry. A step that promises enough for the value has to deliver it.
Any other has only to end inside the funnel, which it then narrows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._equations.system import norm

from .barrier import Iterate, Step
from .optimality import Levels
from .program import Expansion, Program

_SUFFICIENT = 1e-4  # Armijo's constant.
# A step is for the value if it promises this many times the squared violation, from within this
# share of the funnel.
_SWITCH, _NEAR = 100, 0.5
# Any other has to end within this share of it.
_INSIDE = 0.99
# Within this error of a minimum, a step wanders if it causes this many times as much violation.
_CLOSE, _WANDERS = 1e-3, 2


class Expanded(NamedTuple):
    """An iterate, and the program there."""

    point: Iterate
    known: Expansion

    def violation(self, program: Program, levels: Levels) -> Array:
        """The norm of `c - slacks`, beyond rounding."""
        excess = jnp.abs(self.point.residuals(program, self.known)) - levels.constraints
        return norm(jnp.pad(jnp.maximum(excess, 0), (0, 1)))


def judge(
    program: Program,
    ends: tuple[Expanded, Expanded],
    step: Step,
    step_length: Array,
    levels: list[Levels],
    funnel: Array,
    restores: Array,
) -> tuple[Array, Array]:
    """Whether the second end, along the step from the first, passes, and the new funnel."""
    ((point, old), (trial, new)), move = ends, step.move
    before, after = point.residuals(program, old), trial.residuals(program, new)
    ds, dy = point.split(move.slacks)[0], point.split(move.duals)[0]
    onward = old.matrix.times(program, move.x)[move.x.size :] - ds
    slope = jnp.sum(jnp.where(point.held, 0, old.grad * move.x))
    slope = jnp.where(restores, jnp.sum(before * onward), slope)
    slope = step_length * (slope - step.mu * jnp.sum(move.slacks / point.slacks))

    change = new.numbers[0] - old.numbers[0]
    # Along a curved constraint a good step may raise `f`, but it lowers the Lagrangian.
    curved = jnp.sum((point.split(point.duals)[0] + dy) * (after - before - step_length * onward))
    change -= jnp.where(step_length == step.step_length, jnp.maximum(curved, 0), 0)
    change = jnp.where(restores, jnp.sum((after - before) * (after + before)) / 2, change)
    change -= step.mu * jnp.sum(jnp.log(trial.slacks / point.slacks))
    falls = change <= _SUFFICIENT * slope + levels[0].value

    was, now = (end.violation(program, own) for end, own in zip(ends, levels, strict=True))
    is_for_value = ((-slope >= _SWITCH * was**2) & (was <= _NEAR * funnel)) | (was == 0)
    passes = jnp.where(is_for_value, falls & (now <= funnel), now <= _INSIDE * funnel)
    narrows = passes & ~is_for_value & ~restores
    return jnp.where(restores, falls, passes), jnp.where(narrows, (funnel + now) / 2, funnel)


def damping(
    program: Program, ends: tuple[Expanded, Expanded], step: Step, levels: list[Levels]
) -> Array:
    """The least shift for the next step, if this one wandered, and otherwise 0.

    Where the minima form a curve or a surface, Newton's step runs off along its tangent. As in
    Levenberg and Marquardt's method, a shift as large as the distance from it stops that.
    """
    was, now = (end.violation(program, own) for end, own in zip(ends, levels, strict=True))
    error = step.error + was
    wanders = (error < _CLOSE) & (now > jnp.maximum(_WANDERS * error, program.eps**0.75))
    return jnp.where(wanders, jnp.sqrt(jnp.fmin(now, _CLOSE)), 0)
