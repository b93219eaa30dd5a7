"""SciPy's tests on the last step. Each gives the status that a step from `old` to `new` earns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core.status import Status, first_that_holds
from jaxstep._core.vector import flatten
from jaxstep._iteration.run import Run

# A fall shows convergence only if it is this share of what the slope promised, and so is not small
# for having overshot. Half of the promise is what a parabola gives.
_SOUND_FALL = 1 / 8


class MinimizeStops(NamedTuple):
    ftol: Any = None
    xtol: Any = None
    maxgrad: Any = None

    def __call__(self, old: Run, new: Run) -> Array:
        (x, before, *_), (there, after, *_), cases = old.point, new.point, []
        if self.ftol is not None:
            size = jnp.maximum(jnp.maximum(abs(before), abs(after)), 1)
            cases.append((abs(before - after) <= self.ftol * size, Status.CONVERGED))
        if self.xtol is not None:
            cases.append((jnp.mean(abs(flatten(there - x))) <= self.xtol, Status.CONVERGED))
        if self.maxgrad is not None:
            cases.append((new.gradient_evaluations >= self.maxgrad, Status.MAX_EVALUATIONS))
        return first_that_holds(cases, Status.RUNNING)


class FitStops(NamedTuple):
    ftol: Any
    xtol: Any
    gtol: Any

    def __call__(self, old: Run, new: Run) -> Array:
        x, fall = old.point.x, old.point.value - new.point.value
        is_sound = fall > -_SOUND_FALL * old.line.slope * new.step
        met = (fall < self.ftol * old.point.value) & is_sound
        met |= (new.point.x - x).norm() < self.xtol * (self.xtol + x.norm())
        met |= new.records.grad_norm < self.gtol
        return first_that_holds([(met, Status.CONVERGED)], Status.RUNNING)
