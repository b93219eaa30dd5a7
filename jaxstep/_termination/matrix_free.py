"""The predicted decrease from products with the Hessian, by conjugate gradients.

Stiff directions fill the residual at first, and hide a valley until they are gone. So a small
decrease counts only once the residual is down to the rounding of the gradient itself.
"""

import jax.numpy as jnp
from jax import Array

from jaxstep._core.status import Status
from jaxstep._core.vector import Matvec, Vector, masked, scattered, select
from jaxstep._linalg.conjugate_gradients import Iterates, conjugate_gradients
from jaxstep._linalg.factors import FLAT_ROUNDINGS
from jaxstep._problem.domain import Domain
from jaxstep._problem.point import Point
from jaxstep._problem.scaling import Curvature

from .margins import RunSummary, is_towards_zero
from .prediction import Prediction

# For a step to take, the residual shrinks by this factor.
_ACCURACY = 1e-3
# Or it gets as many products as the run took iterations, within limits. A run that began on a
# saddle took none, so the search for a negative curvature always gets the most.
_FEWEST_PRODUCTS, _MOST_PRODUCTS = 20, 1000
# The scaled gradient of a sum of squares is off by this many roundings of the residuals' norm.
_SLOPE_ROUNDINGS = 4
# The factor on the shift from one search to the next, and their number. In float32 it then nears 1.
_SHIFT_UP, _MOST_SEARCHES = 16, 7


def most_products(summary: RunSummary, thorough: Array, factor: int = 1) -> Array:
    """A solve is `thorough` once a success depends on nothing else."""
    usual = jnp.clip(summary.iterations, _FEWEST_PRODUCTS, _MOST_PRODUCTS)
    most = jnp.maximum(summary.max_iterations, factor * _MOST_PRODUCTS)
    return jnp.where(thorough, most, factor * usual)


def _free_and_landing(
    domain: Domain, point: Point, curvature: Curvature, tolerance: Array
) -> tuple[Vector | None, Vector]:
    """The free variables, and the move that lands those which are all but on their bounds."""
    feasible, x = domain.feasible, point.x
    if (free := feasible.free(x, point.grad)) is None:
        return None, x.zeros_like()
    grad, scales = masked(point.grad, free), curvature.scales
    there = feasible.advance(x, -grad * scales * (scales / curvature.unit))
    still_free = feasible.free(there, grad)
    assert still_free is not None
    lands = still_free.map(lambda free, change: ~free & (-change <= tolerance), grad * (there - x))
    return free.map(lambda free, lands: free & ~lands, lands), masked(there - x, lands)


def predict(
    domain: Domain,
    point: Point,
    hessian: Matvec,
    curvature: Curvature,
    tolerance: Array,
    summary: RunSummary,
    solves: Array,
    attempts: Array,
    *,
    newton: Array,
    certifies: bool,
    eps: float,
) -> Prediction:
    """Finds Newton's step, or if not `newton`, looks for a negative curvature.

    A solve for a random target cannot converge while there is one. It stops at the first that is
    below `-shift`, which may be too faint to show a fall, so each later attempt shifts further.
    """
    unit, scales = curvature.unit, curvature.scales
    free, landing = _free_and_landing(domain, point, curvature, tolerance)

    shift = jnp.where(newton, 0, eps / 2 * _SHIFT_UP ** attempts.astype(unit.dtype))
    thorough = attempts > 0

    def matvec(vector: Vector) -> Vector:
        return masked(hessian(vector * scales) * (scales / unit) + shift * vector, free)

    def precondition(vector: Vector) -> Vector:
        if domain.preconditioner is None:
            return vector
        return masked(domain.preconditioner(point.x, vector * unit / scales) / scales, free)

    rounding = (_SLOPE_ROUNDINGS * domain.eps) ** 2 * 2 * jnp.abs(point.value) / unit

    def is_complete(at: Iterates) -> Array:
        """Whether no valley can be hidden: in the residual, or below a minimum of 0."""
        size = at.error if domain.preconditioner is None else at.residual @ at.residual
        exhausted = at.has_shrunk(_ACCURACY) & is_towards_zero(point.value, unit * at.decrease)
        return (size <= rounding) | at.has_shrunk(domain.eps) | exhausted

    def is_done(at: Iterates) -> Array:
        has_step = (unit * at.decrease > 2 * tolerance) & ~thorough | ~(newton & certifies)
        done = (has_step & at.has_shrunk(_ACCURACY)) | (newton & certifies & is_complete(at))
        return done | (at.products >= limit) | ~solves

    limit = jnp.where(newton, most_products(summary, thorough), _MOST_PRODUCTS)
    target = masked(select(newton, -point.grad * (scales / unit), scattered(point.x, 1)), free)
    flat = jnp.where(newton, _SLOPE_ROUNDINGS**2 * eps**2, 0).astype(unit.dtype)
    found = conjugate_gradients(matvec, target, precondition, is_done, flat=flat)
    negative = ~newton & (found.curvature <= 0)
    # A flat direction, which the shift alone holds up, fills the solution.
    is_flat = found.decrease <= FLAT_ROUNDINGS * shift * (found.solution @ found.solution)
    flat_part = found.solution.map(lambda block: jnp.where(is_flat, block, 0))
    may_sharpen = negative & (attempts + 1 < _MOST_SEARCHES)
    complete = jnp.where(newton, found.stopped | is_complete(found), ~may_sharpen)
    return Prediction(
        step=found.solution * scales + landing,
        decrease=unit * found.decrease,
        weakest=select(found.stopped, found.direction, flat_part),
        curvature=found.curvature - shift * (found.direction @ found.direction),
        negative=negative,
        ill_conditioned=found.products >= limit,
        doubt=jnp.where(complete, Status.RUNNING.value, Status.UNVERIFIED.value),
    )
