"""What a rule is: the base classes to derive from, and what the drivers pass to them.

A subclass of `Rule` is a frozen dataclass and a pytree. Its numbers are leaves, so `vmap` can
sweep them and a new value compiles nothing. Sizes and functions are declared with `static`.
What a rule remembers is a pytree of arrays, best a `NamedTuple`, that it is handed and returns.

Examples:
    >>> import jax.numpy as jnp
    >>> import jaxstep
    >>> class Doubling(jaxstep.rules.StepSize):
    ...     first: float = 1.0
    ...
    ...     def propose(self, state, iterate, direction):
    ...         return jnp.where(iterate.fresh, self.first, 2 * iterate.previous_step), state
    >>> method = jaxstep.Method(stepsize=Doubling(), search=jaxstep.searches.armijo())
    >>> print(jaxstep.solve(lambda x: jnp.sum((x - 3) ** 2), jnp.zeros(2), method).x)
    [3. 3.]
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, dataclass_transform

import jax
from jax import Array

from jaxstep._core.vector import Vector

__all__ = [
    "Bracket",
    "Condition",
    "Decision",
    "Direction",
    "Iterate",
    "Line",
    "Reference",
    "Rule",
    "Search",
    "StepSize",
    "Strategy",
    "Trial",
    "Vector",
    "static",
]


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declares a rule's field to be fixed when tracing: a size, a flag, a name or a function."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Rule(abc.ABC):  # noqa: B024
    """Makes each subclass a frozen dataclass that is registered with JAX."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


@dataclasses.dataclass(frozen=True)
class Iterate:
    """The current point and the step that led to it.

    Attributes:
        x: The point.
        value: `f` there. Through optax it is NaN unless some rule sets `needs_value`.
        grad: The gradient there.
        s: `x` less the previous point.
        y: `grad` less the previous gradient.
        previous_value: `f` at the previous point.
        previous_step: The step that was accepted along the previous direction.
        fresh: True at the start, and after a failed search. The four fields above then mean
            nothing, and the rule should start again.
        guarded: Whether a search will test the step. A Python bool.
        same_batch: Whether `y` is measured on the current minibatch, so that `grad - y` is not
            the previous iterate's `grad`. A Python bool.
        hessian_times: Multiplies a vector by the Hessian. A rule that calls it sets
            `needs_hessian`.
        scales: For a direction that sets `needs_scales`, when `fresh`: an estimate of the inverse
            Hessian's diagonal that suits the units of each variable. Otherwise it is `None`, or
            means nothing.
        inverse_hessian: Beside `scales`, for up to 200 variables: a positive definite estimate of
            the whole inverse, over the blocks laid end to end.
        free: With bounds, which variables none holds back. `grad` is 0 for the others, and so is
            `y` if they did not move, so `grad - y` is not the previous `grad`. Otherwise `None`.
        precondition: Applies the caller's approximate inverse Hessian, or is `None`.
        aux: The second output of `f` at `x`, with `has_aux`, and otherwise `None`.
        room: With bounds, the least and the greatest move in each variable. Otherwise `None`.
        residuals: For a direction that sets `needs_jacobian`: all of them in one real array, with
            the weights of a robust loss.
        jacobian: Theirs, with a column for each variable of the blocks laid end to end. Past 200
            variables it is a function that multiplies a vector by that matrix.
    """

    x: Vector
    value: Array
    grad: Vector
    s: Vector
    y: Vector
    previous_value: Array
    previous_step: Array
    fresh: Array
    guarded: bool
    same_batch: bool
    hessian_times: Callable[[Vector], Vector]
    scales: Vector | None = None
    inverse_hessian: Array | None = None
    free: Vector | None = None
    precondition: Callable[[Vector], Vector] | None = None
    aux: Any = None
    room: tuple[Vector, Vector] | None = None
    residuals: Array | None = None
    jacobian: Array | Callable[[Vector], Array] | None = None

    @property
    def y_is_difference(self) -> bool:
        """Whether `grad - y` is the previous iterate's `grad`, which can save a rule a product."""
        return not self.same_batch and self.free is None


class Line(NamedTuple):
    """What a search knows of its line before any trial. All are scalars.

    Attributes:
        value: `f` at a step of 0.
        slope: The derivative there, which is negative.
        step: The first trial.
        reference: The value that a trial has to improve on: `value`, or more if nonmonotone.
        length_squared: The direction's squared Euclidean norm.
        noise: A difference in `f` below this may be rounding alone.
        fresh: As in `Iterate`.
    """

    value: Array
    slope: Array
    step: Array
    reference: Array
    length_squared: Array
    noise: Array
    fresh: Array


class Trial(NamedTuple):
    """One point on the line.

    Attributes:
        step: Its distance, in multiples of the direction.
        value: `f` there, or positive infinity if anything there is not finite.
        slope: The derivative along the line. It is NaN if the search does not set `needs_slope`,
            or if `value` is infinite.
    """

    step: Array
    value: Array
    slope: Array


class Decision(NamedTuple):
    """A search's answer to a trial.

    Attributes:
        accept: Take the trial. A trial that is not finite is never taken.
        step: Otherwise, try this next.
        fail: Or give up.
    """

    accept: Array | bool
    step: Array
    fail: Array | bool = False


class Bracket(NamedTuple):
    """What the trials so far say about where an acceptable step lies.

    Attributes:
        low: The longest trial that was too short. At first it is the step of 0.
        high: The shortest trial that was too long. Until there is one, its step is infinite.
    """

    low: Trial
    high: Trial


class Direction(Rule):
    """Chooses which way to go.

    Attributes:
        needs_value: Whether it reads the iterate's values.
        needs_hessian: Whether it calls `hessian_times`.
        needs_scales: Whether it starts from the iterate's `scales`. They are measured only if a
            search tests every step.
        needs_jacobian: Whether it reads `residuals` and `jacobian`, which only a fit has.
        uses_preconditioner: Whether it calls the iterate's `precondition`. If not, that option is
            refused.
        is_steepest: Whether it is always the negative gradient.
    """

    needs_value = False
    needs_hessian = False
    needs_scales = False
    needs_jacobian = False
    uses_preconditioner = False
    is_steepest = False

    def init(self, x: Vector) -> Any:
        """Returns the first state. Only the shape and dtype of `x` should matter."""
        return ()

    @abc.abstractmethod
    def propose(self, state: Any, iterate: Iterate) -> tuple[Vector, Any]:
        """Returns a descent direction and the next state. Any other direction causes a restart."""


class StepSize(Rule):
    """Chooses how far to try first.

    Attributes:
        needs_value: Whether it reads the iterate's values.
        needs_hessian: Whether it calls `hessian_times`.
        needs_search: Whether it is only a guess, which cannot work unless a search corrects it.
        is_inverse_curvature: Whether it returns `1 / L`, a step for the negative gradient. For
            another direction `d` the driver then takes `-g.d / (L |d|^2)`.
    """

    needs_value = False
    needs_hessian = False
    needs_search = False
    is_inverse_curvature = False

    def init(self, x: Vector) -> Any:
        """Returns the first state. Only the shape and dtype of `x` should matter."""
        return ()

    @abc.abstractmethod
    def propose(self, state: Any, iterate: Iterate, direction: Vector) -> tuple[Array, Any]:
        """Returns a positive step and the next state."""


class Reference(Rule):
    """Chooses the value that a trial has to improve on. This base class is monotone."""

    def init(self, dtype: Any) -> Any:
        """Returns the first state."""
        return ()

    def update(self, state: Any, value: Array, fresh: Array) -> tuple[Array, Any]:
        """Takes in the current value, and returns the reference and the next state."""
        return value, state


class Search(Rule):
    """Accepts a trial or asks for another. It sees scalars only, and never calls `f`.

    A subclass may set each attribute as a class constant, a field or a property.

    Attributes:
        needs_slope: Whether it reads a trial's slope. If not, a rejected trial costs no gradient.
        max_trials: The driver ends the search as a failure after this many.
        tests_every_step: False if some steps are taken as they come.
        reference: The `Reference` behind `Line.reference`.
    """

    needs_slope = True
    max_trials = 100
    tests_every_step = True
    reference = Reference()

    def start(self, line: Line) -> Any:
        """Returns the state for a new search."""
        return ()

    @abc.abstractmethod
    def update(self, state: Any, line: Line, trial: Trial) -> tuple[Decision, Any]:
        """Judges a trial, and returns the decision and the next state."""


class Condition(Rule):
    """The inequalities that a step must meet, for `searches.line_search`.

    Attributes:
        needs_slope: Whether it reads a trial's slope.
        rejects_short: Whether it can find a step too short.
        crosses_jumps: Whether to accept a step that only its upward slope makes too long, once the
            bracket is narrow.
    """

    needs_slope = False
    rejects_short = False
    crosses_jumps = False

    @abc.abstractmethod
    def too_long(self, line: Line, trial: Trial) -> Array:
        """Whether the step must shrink. This wins if the trial is too short as well."""

    def too_short(self, line: Line, trial: Trial) -> Array | bool:
        """Whether the step must grow."""
        return False


class Strategy(Rule):
    """The way to the next trial, for `searches.line_search`.

    Attributes:
        can_grow: Whether it can lengthen a step that is too short.
    """

    can_grow = True

    @abc.abstractmethod
    def next_step(self, line: Line, bracket: Bracket, before: Bracket) -> Array:
        """Returns a step inside `bracket`. `before` is the bracket before the latest trial."""
