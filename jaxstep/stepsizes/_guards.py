"""Steps to fall back on while nothing is known of the curvature."""

import jax.numpy as jnp
from jax import Array

from jaxstep.rules import Iterate


def is_positive(number: Array) -> Array:
    return (number > 0) & jnp.isfinite(number)


def unit_change(iterate: Iterate) -> Array:
    """The step along the gradient that changes some variable by 1."""
    return 1 / jnp.maximum(iterate.grad.max_abs(), jnp.finfo(iterate.x.dtype).tiny)


def probe(iterate: Iterate) -> Array:
    """A step short enough to take untested, and long enough to measure curvature in bfloat16."""
    return 0.01 * jnp.maximum(iterate.x.max_abs(), 1) * unit_change(iterate)


def doubled(iterate: Iterate) -> Array:
    """The step along the gradient that goes twice as far as the last one did."""
    step = 2 * iterate.s.max_abs() * unit_change(iterate)
    return jnp.where(is_positive(step), step, probe(iterate))


def quarter(iterate: Iterate) -> Array:
    """The step along the gradient that moves the point by a quarter of its size, or of 1."""
    return 25 * probe(iterate)


def visible(step: Array, iterate: Iterate) -> Array:
    """Keeps a fresh step from being lost to rounding, since nothing could be learnt from it."""
    spacing = jnp.finfo(iterate.x.dtype).eps * jnp.maximum(iterate.x.max_abs(), 1)
    least = 16 * spacing * unit_change(iterate)
    return jnp.where(iterate.fresh & is_positive(least), jnp.maximum(step, least), step)


def restrained(step: Array, iterate: Iterate) -> Array:
    """Keeps an untested step from leaping off a stretch where `f` is nearly linear.

    One that would go further than the last is held to a `quarter`, and to 100 times the last.
    Without the 100, a secant step can leap at a wall, bounce back and leap again for ever.
    """
    last = iterate.s.max_abs() * unit_change(iterate)
    reach = jnp.minimum(quarter(iterate), 100 * last)
    leaps = ~iterate.fresh & (step > last) & (last > 0)
    return jnp.where(leaps, jnp.minimum(step, reach), step)
