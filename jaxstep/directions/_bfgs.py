"""BFGS with a dense inverse Hessian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.checks import check_memory
from jaxstep._core.vector import flatten, unflatten, weighted_rows
from jaxstep.rules import Direction, Iterate, Vector, static

from ._active_set import hold_fixed
from ._secant import first_diagonal, is_usable

# If the terms of `s.y` cancel by more, H is nearly singular, and to enlarge it would lose its least
# eigenvalue.
_MOST_CANCELLATION = 10


class BFGSState(NamedTuple):
    inverse_hessian: Array
    image: Array  # H g.
    scaled: Array


def _first_matrix(iterate: Iterate) -> Array:
    if iterate.inverse_hessian is None:
        return jnp.diag(flatten(first_diagonal(iterate)))
    return iterate.inverse_hessian


class BFGS(Direction):
    self_scaling: bool = static()

    needs_scales = True

    def init(self, x: Vector) -> BFGSState:
        check_memory(
            f"Dense BFGS on {x.size:,} variables",
            2 * x.size**2 * x.dtype.itemsize,
            'Use "lbfgs" or "auto", whose memory is linear in the variables.',
        )
        return BFGSState(jnp.zeros((x.size, x.size), x.dtype), jnp.zeros(x.size), jnp.array(False))

    def propose(self, state: BFGSState, iterate: Iterate) -> tuple[Vector, BFGSState]:
        s, y, g = map(flatten, (iterate.s, iterate.y, iterate.grad))
        h = state.inverse_hessian
        hg = weighted_rows(h, g)
        # The change in H g is H y, so an iteration needs one product with H.
        hy = hg - state.image if iterate.y_is_difference else weighted_rows(h, y)
        curvature, predicted = jnp.sum(s * y), jnp.sum(y * hy)
        ratio, inverse = curvature / predicted, 1 / curvature
        usable = is_usable(iterate, curvature, ratio)
        # The update soon corrects a matrix that is too large, but not one that is too small.
        clear = jnp.sum(jnp.abs(s * y)) < _MOST_CANCELLATION * curvature
        rescales = ~state.scaled | (self.self_scaling & clear & (ratio > 1))
        scale = jnp.where(usable & rescales, ratio, 1)
        # The update is H + s u' + u s', which keeps H symmetric. No division waits for another.
        of_s = jnp.where(usable, jnp.where(rescales, 1, (1 + predicted * inverse) / 2) * inverse, 0)
        u = of_s * s - jnp.where(usable, scale * inverse * hy, 0)
        h = scale * h + (s[:, None] * u[None, :] + u[:, None] * s[None, :])
        hg = scale * hg + s * jnp.sum(u * g) + u * jnp.sum(s * g)

        first = _first_matrix(iterate)
        h = jnp.where(iterate.fresh, first, h)
        hg = control.cond(iterate.fresh, lambda: weighted_rows(first, g), lambda: hg)
        if iterate.free is not None:
            h = hold_fixed(h, ~flatten(iterate.free))
            hg = weighted_rows(h, g)
        scaled = usable | (state.scaled & ~iterate.fresh)
        return unflatten(-hg, iterate.grad), BFGSState(h, hg, scaled)


def bfgs(*, self_scaling: bool = True) -> Direction:
    """BFGS: `d = -H g`, with a dense `H` that is updated so that `H y = s`.

    `H` starts from the measured curvature, and is scaled by `s.y / y.Hy` before its first update.
    A step with `s.y <= 0` leaves it unchanged. With bounds it is the matrix of the free variables.

    Args:
        self_scaling: Scale it before later updates too, whenever that makes it larger and `s.y`
            is over a tenth of the sum of its terms' sizes.
    """
    return BFGS(bool(self_scaling))
