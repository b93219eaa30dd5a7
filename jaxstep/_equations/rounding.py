"""Whether each residual is 0, as closely as its own terms and the rounding in them allow.

`|F_i| <= c eps (|J| |x|)_i` says that `x` is a root of equations whose terms are off by `c`
roundings: Oettli and Prager's componentwise backward error. It has no units. What cancels inside
`F` does not show in `J`, so that is measured. Beside a pole the same inequality holds, so the
equation also has to be nearly linear over the last step, or its residual far below the first.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import finite, reciprocal

from .system import System

ROUNDINGS = 4
# An equation is steady if its terms' sizes changed by less than this share, and has shrunk if its
# residual is less than this share of the first.
_STEADY, _SHRUNK = 0.01, 0.01
# A departure from the trapezoidal rule is noise if it is this many times the change in the slope.
_UNEXPLAINED = 4
# A few samples of the noise understate its range by about this factor.
_MARGIN = 2
# So many of Newton's steps past a root, even a multiple one, its residual is clear of its rounding.
_BEYOND = 8


class Linearised(NamedTuple):
    """What is known at a point."""

    x: Array
    residuals: Array
    jacobian: Any
    terms: Array  # `|J| |x|`.

    @classmethod
    def of(cls, system: System, x: Array, residuals: Array, jacobian: Any) -> "Linearised":
        terms = jacobian.row_sizes(system, jnp.abs(x))
        return cls(x, residuals, jacobian, terms + jnp.abs(x) if system.is_fixed_point else terms)

    def weights(self, system: System, sizes: Array, otherwise: float) -> Array:
        """Those that bring each equation's terms to 1, for unknowns of these sizes."""
        return reciprocal(
            jnp.abs(self.residuals) + self.jacobian.row_sizes(system, sizes), otherwise
        )

    def equilibrate(self, system: System, sizes: Array) -> tuple[Array, Array]:
        """Such weights, and scales that bring the weighted columns to 1.

        An unknown of size 0 gets its scale from the equations that it enters, and passes it on.
        """
        columns = self.jacobian.column_sizes(system, self.weights(system, sizes, 0))
        sizes = jnp.where(sizes > 0, sizes, reciprocal(columns, 1))
        weights = self.weights(system, sizes, 1)
        return weights, reciprocal(self.jacobian.column_sizes(system, weights), sizes)

    def excess(self, system: System, noise: Array) -> Array:
        """The part of each residual that rounding does not explain. An overflow explains none."""
        level = ROUNDINGS * system.data_eps * self.terms + _MARGIN * noise
        return jnp.maximum(jnp.abs(self.residuals) - finite(level), 0)

    def is_root(self, system: System, noise: Array, steady: Array, first: Array) -> Array:
        """`first` is the size of each residual at the start."""
        is_regular = steady | (jnp.abs(self.residuals) <= _SHRUNK * first)
        return jnp.all((self.excess(system, noise) == 0) & is_regular)


def has_run_off(eps: Array | float, travelled: Array, sizes: Array) -> Array:
    """Which unknowns have gone so far that residuals of these sizes round away, as in `x + 1`."""
    return ROUNDINGS * eps * jnp.abs(travelled) > _SHRUNK * sizes


def is_steady(old: Linearised, new: Linearised) -> Array:
    return (jnp.abs(new.terms - old.terms) <= _STEADY * old.terms) & jnp.any(new.x != old.x)


def has_vanished(
    system: System, ends: tuple[Linearised, Linearised], noise: Array, may_probe: Array
) -> tuple[Array, Array]:
    """Whether a step to a seeming root ended where a residual has only underflowed or saturated.

    Past a root a residual grows again, and past such a point it stays exactly 0. That takes a probe
    to tell, unless a steady slope explains the fall. The second result says whether one was made.
    """
    old, new = ends
    move = new.x - old.x
    steps_to_root = jnp.abs(old.residuals / old.jacobian.times(system, move))
    is_explained = is_steady(old, new) & (steps_to_root < _BEYOND / 2)
    # A residual that was already near its rounding comes to 0 by chance.
    was_clear = old.excess(system, noise) > finite(_BEYOND * ROUNDINGS * system.eps * old.terms)
    in_doubt = (new.residuals == 0) & was_clear & ~is_explained

    def probe() -> Array:
        multiple = jnp.max(jnp.where(in_doubt, finite(steps_to_root), 0), initial=1)
        beyond = new.x + _BEYOND * jnp.minimum(multiple, system.eps**-0.5) * move
        inside = system.nearest(beyond)
        is_free = old.jacobian.row_sizes(system, jnp.abs(inside - beyond)) == 0
        return jnp.any(in_doubt & is_free & (system(inside)[0] == 0))

    is_due = jnp.any(in_doubt) & jnp.all(new.excess(system, noise) == 0)
    return control.cond(is_due & may_probe, probe, lambda: is_due), is_due & may_probe


def ceiling(system: System, at: Linearised, reach: Array) -> Array:
    """The most that can be noise: half of the digits, or near 0 the last of the farthest point."""
    moves = ROUNDINGS * (system.eps**0.5 * jnp.abs(at.x) + ROUNDINGS * system.eps * reach)
    return at.jacobian.row_sizes(system, moves)


def noise_between(system: System, old: Linearised, new: Linearised, reach: Array) -> Array:
    """The change in each residual that the slopes at both ends cannot explain."""
    by_old, by_new = (at.jacobian.times(system, new.x - old.x) for at in (old, new))
    return unexplained(new.residuals - old.residuals, by_old, by_new, ceiling(system, old, reach))


def unexplained(change: Array, by_old: Array, by_new: Array, most: Array) -> Array:
    """A change's departure from the trapezoidal rule on two slopes, where that can be noise."""
    defect = jnp.abs(change - (by_old + by_new) / 2)
    is_noise = (defect > _UNEXPLAINED * jnp.abs(by_new - by_old)) & (defect <= most)
    return jnp.where(is_noise, defect, 0)
