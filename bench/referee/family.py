"""What a family of problems states, and the few array functions that NumPy and JAX name apart."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.scipy.special
import numpy as np
import scipy.signal
import scipy.special

# An array of NumPy's or of JAX's, and the module that it belongs to.
Array = Any
Namespace = Any
Rng = np.random.Generator
# Takes the namespace, the variables and then the data.
Model = Callable[..., Array]

DTYPES = ("float32", "float64")


class Draw(NamedTuple):
    """One member of a family, in its natural units."""

    data: tuple[Array, ...]
    start: Array
    # Near a solution. If there is none, any ordinary point, feasible if possible.
    answer: Array
    # How far each variable ordinarily moves. By default it is the size of the solution.
    size: Array = None


@dataclass(frozen=True)
class Family:
    name: str
    # `model` returns a value, residuals, equations, or the next iterate.
    kind: Literal["minimum", "fit", "root", "fixed point"]
    model: Model
    draw: Callable[[Rng], Draw]
    lower: Array = -np.inf
    upper: Array = np.inf
    equalities: Model | None = None
    inequalities: Model | None = None
    # Why no member has a solution.
    defect: Literal["no root", "no minimum", "unbounded", "infeasible"] | None = None
    # Every local minimum has the same value, as in a convex problem.
    unique: bool = False
    # The number of directions in which a symmetry spreads each minimum, if they are not `unique`.
    symmetries: int = 0
    # For intervals: `profile(i, value, *data)` is the least value with variable `i` held there.
    profile: Callable[..., float] | None = None
    # If it is given, a success claims only that the gradient is this small.
    gtol: float | None = None
    dtypes: tuple[str, ...] = DTYPES
    # Forms that it is known to be hard in, which every run includes.
    forms: tuple[str, ...] = ()

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @property
    def is_constrained(self) -> bool:
        return bool(self.equalities or self.inequalities)

    @property
    def is_equations(self) -> bool:
        return self.kind in ("root", "fixed point")

    @property
    def is_solvable(self) -> bool:
        """A `gtol` is chosen within the gradient's noise, so no solver is expected to meet it."""
        return self.defect is None and self.gtol is None


def special(xp: Namespace) -> Any:
    return scipy.special if xp is np else jax.scipy.special


def recurrence(xp: Namespace, decay: Array, inputs: Array) -> Array:
    """The sequence `y[t] = decay * y[t - 1] + inputs[t]`, from 0."""
    if xp is np:
        one = np.ones((), inputs.dtype)
        return scipy.signal.lfilter([one], [one, -decay], inputs)
    return jax.lax.scan(lambda y, u: (decay * y + u,) * 2, xp.zeros_like(decay), inputs)[1]


def running_log_sum_exp(xp: Namespace, terms: Array) -> Array:
    return np.logaddexp.accumulate(terms) if xp is np else jax.lax.cumlogsumexp(terms)


def about(rng: Rng, values: Array, factor: float = 1.5) -> np.ndarray:
    """Each of the values, times a random number between `1 / factor` and `factor`."""
    return np.asarray(values, float) * factor ** rng.uniform(-1, 1, np.shape(values))
