"""Newton's step from the whole Hessian, in a box if there is one.

Along a narrow valley the sign of a gradient says little about which bounds hold at the minimum.
So the model is minimised over the whole box, by the primal active-set method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import flatten, weighted_rows
from jaxstep._iteration.site import Site
from jaxstep._linalg.factors import Factors, factorise
from jaxstep._problem.feasible import Box

# Each face costs a factorisation. This many settle a small problem, and improve on any.
_MOST_FACES = 30


class Newton(NamedTuple):
    """The minimum of the model.

    Attributes:
        step: The way there, with the blocks laid end to end.
        decrease: How much lower it is.
        factors: Of the Hessian in the site's units, with the identity for variables held there.
    """

    step: Array
    decrease: Array
    factors: Factors


class _Face(NamedTuple):
    move: Array  # In the site's units, like `decrease`.
    held: Array
    decrease: Array
    unclaimed: Array  # What this face promised beyond the bound that cut its step short.
    factors: Factors
    visited: Array
    final: Array


def _in_box(site: Site, box: Box, hessian: Array) -> Newton:
    (unit, lengths, _, _), (x, _, grad, _) = site.curvature, site.point
    down, up = flatten(-(x - box.lower)), flatten(-(x - box.upper))
    low, high, identity = down / lengths, up / lengths, jnp.eye(x.size, dtype=x.dtype)
    slopes = flatten(grad) * (lengths / unit)

    def visit(face: _Face) -> _Face:
        move, held = face.move, face.held
        reduced = jnp.where(held[:, None] | held[None, :], identity, hessian)
        factors = factorise(reduced, site.domain.eps)
        here = jnp.where(held, 0, slopes + weighted_rows(hessian, move))
        step = -factors.solve(here)
        promise = -jnp.sum(here * step) / 2

        bound = jnp.where(step < 0, low, high)
        room = jnp.where(step == 0, jnp.inf, (bound - move) / step)
        share = jnp.clip(jnp.min(room), 0, 1)
        lands = room <= share
        move = jnp.where(lands, bound, move + share * step)

        there = slopes + weighted_rows(hessian, move)
        pull = jnp.where(held & jnp.where(there < 0, move < high, move > low), jnp.abs(there), 0)
        # One at a time, and at the face's minimum, since only then is it sure to move inward.
        leaves = (share == 1) & (pull > 0) & (pull == jnp.max(pull))
        return _Face(
            move=move,
            held=(held | lands) & ~leaves,
            decrease=face.decrease + promise * share * (2 - share),
            unclaimed=promise * (1 - share) ** 2,
            factors=factors,
            visited=face.visited + 1,
            final=~jnp.any(lands | leaves),
        )

    zeros, zero = jnp.zeros_like(slopes), jnp.zeros_like(unit)
    held, blank = ~flatten(box.free(x, grad)), Factors(identity, zeros, zeros, zeros, identity)
    first = _Face(zeros, held, zero, zero, blank, jnp.int32(0), jnp.array(False))
    last = control.while_loop(lambda at: ~at.final & (at.visited < _MOST_FACES), visit, first)
    step = jnp.where(last.move == low, down, jnp.where(last.move == high, up, last.move * lengths))
    return Newton(step, unit * (last.decrease + last.unclaimed), last.factors)


def dense_newton(site: Site) -> Newton:
    unit, lengths, grad, hessian = site.curvature
    hessian = (hessian + hessian.T) / 2
    if isinstance(site.domain.feasible, Box):
        return _in_box(site, site.domain.feasible, hessian)
    factors = factorise(hessian, site.domain.eps)
    newton = -factors.solve(grad)
    return Newton(newton * lengths, -unit * jnp.sum(grad * newton) / 2, factors)
