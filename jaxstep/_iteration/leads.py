"""Where the curvature says that `f` may still be lower.

The verdict follows the leads in turn: Newton's step, a direction that is flat or bends down, and
the ways off a plateau, towards the start and towards 0.
"""

import jax.numpy as jnp
from jax import Array

from jaxstep._core.vector import (
    Vector,
    flatten,
    masked,
    scattered,
    select,
    unflatten,
    weighted_rows,
)
from jaxstep._iteration import thresholds
from jaxstep._iteration.constrained_leads import hold, projected_lead
from jaxstep._iteration.dense_newton import dense_newton
from jaxstep._iteration.site import BEND, NEWTON, RETURN, Lead, Site
from jaxstep._linalg.factors import FLAT_ROUNDINGS, conjugate_gradients
from jaxstep._problem.feasible import ConvexSet
from jaxstep._problem.scaling import is_dense, spread


def _bend_length(site: Site, curvature: Array, downward: Array, largest: Array) -> Array:
    """The multiple of a direction that shows its curvature, or if it is flat, nears its length."""
    unit = site.curvature.unit
    # A far smaller change would underflow in the products of the iterations that follow.
    faintest = jnp.maximum(site.domain.eps * unit, jnp.finfo(unit.dtype).tiny ** 0.5)
    change = thresholds.CLEAR_FALL * jnp.maximum(site.tolerance, faintest) / unit
    flat = 1 / (max(thresholds.BEND_PROBES) * jnp.where(largest > 0, largest, 1))
    return jnp.where(downward, jnp.sqrt(2 * change / jnp.abs(curvature)), flat)


def _off_plateau(site: Site, move: Array) -> Array:
    """The move in the site's units, for just the variables that have no effect over it."""
    unit, lengths, grad, hessian = site.curvature
    move = move / lengths
    effect = jnp.abs(grad * move) + jnp.abs(jnp.diagonal(hessian)) * move * move
    return jnp.where(effect * unit <= site.tolerance, move, 0)


def _dense(site: Site, stage: Array) -> Lead:
    (unit, lengths, _, _), x = site.curvature, site.point.x
    newton, decrease, factors = dense_newton(site)

    relative = factors.curvatures / factors.flat
    downward = jnp.min(relative) < -1
    chosen = jnp.where(downward, relative == jnp.min(relative), relative <= 1)
    # Unequal weights keep flat directions from cancelling.
    weights = jnp.where(chosen, jnp.where(downward, 1, flatten(scattered(x, 0))), 0)
    bend = weighted_rows(factors.directions, weights)
    curvature = jnp.sum(factors.curvatures * weights)
    bend *= _bend_length(site, curvature, downward, jnp.max(jnp.abs(bend)))

    back = _off_plateau(site, site.origin - flatten(x))
    # A rate or a width can start on its plateau. A variable on its way to 0 is on none.
    least = thresholds.NEARBY * jnp.abs(site.origin)
    down = _off_plateau(
        site, jnp.where((jnp.abs(flatten(x)) > least) & (least > 0), -flatten(x), 0)
    )

    probed = jnp.where(stage == BEND, bend, jnp.where(stage == RETURN, back, down))
    step = jnp.where(stage == NEWTON, newton, probed * lengths)
    inverse = factors.inverse * lengths[:, None] * (lengths / unit)[None, :]
    return Lead(
        direction=unflatten(step, x),
        decrease=decrease,
        last=jnp.all((back == 0) & (down == 0)) & (factors.definite | (stage == BEND)),
        inverse=jnp.where(factors.definite, inverse, 0),
        complete=jnp.all(jnp.abs(relative) > 1),
        bends_down=downward,
    )


def _matrix_free(site: Site, stage: Array) -> Lead:
    domain, x, unit = site.domain, site.point.x, site.curvature.unit
    free, landing = hold(site)

    def lengths() -> Vector:
        return spread(domain.layout, site.curvature.lengths, x)

    def matvec(vector: Vector) -> Vector:
        return masked(site.matvec(vector * lengths()) * (lengths() / unit), free)

    def precondition(vector: Vector) -> Vector:
        if domain.feasible.preconditioner is None:
            return vector
        return masked(
            domain.feasible.preconditioner(x, vector * unit / lengths()) / lengths(), free
        )

    # A solve for a random target meets a direction of negative curvature, if there is a clear one.
    downhill = -site.point.grad * (lengths() / unit)
    target = masked(select(stage == NEWTON, downhill, scattered(x, stage)), free)
    limit = jnp.where(stage == NEWTON, site.products, thresholds.FEWEST_PRODUCTS)
    accuracy, eps = thresholds.NEWTON_ACCURACY, domain.eps
    found = conjugate_gradients(matvec, target, precondition, accuracy, limit, eps)

    bend = found.direction
    downward = found.curvature < -FLAT_ROUNDINGS * eps * (bend @ bend)
    length = _bend_length(site, found.curvature, downward, bend.max_abs())
    bend = bend.map(lambda block: jnp.where(found.bends, length * block, 0))
    return Lead(
        direction=select(stage == NEWTON, found.solution * lengths() + landing, bend * lengths()),
        decrease=unit * (masked(downhill, free) @ found.solution) / 2,
        last=stage == BEND,
    )


def find_lead(site: Site, stage: Array) -> Lead:
    if isinstance(site.domain.feasible, ConvexSet):
        return projected_lead(site)
    return _dense(site, stage) if is_dense(site.point.x) else _matrix_free(site, stage)
