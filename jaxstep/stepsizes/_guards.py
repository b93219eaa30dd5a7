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


def restrained(step: Array, iterate: Iterate) -> Array:
    """Keeps an untested step from leaping off a stretch where `f` is nearly linear.

    It may go as far as the last one did, or up to 100 times as far within a `quarter`. Without the
    100, a secant step can leap at a wall, bounce back and leap again for ever.
    """
    last = iterate.s.max_abs() * unit_change(iterate)
    reach = jnp.maximum(last, jnp.minimum(quarter(iterate), 100 * last))
    return jnp.where(iterate.fresh | (last == 0), step, jnp.minimum(step, reach))
