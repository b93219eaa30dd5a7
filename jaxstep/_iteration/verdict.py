"""Whether a point is a minimum, judged from the curvature there.

It is one if Newton's step promises a decrease that is negligible or below the rounding in `f`, and
no lead turns up a lower point. Otherwise the run goes on from such a point, or learns why not.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.rounding import VALUE_ROUNDINGS
from jaxstep._core.status import Status, is_success
from jaxstep._core.vector import Matvec, cast_like, select
from jaxstep._iteration import thresholds
from jaxstep._iteration.leads import find_lead
from jaxstep._iteration.probe import Findings, Margins, follow, is_settled
from jaxstep._iteration.run import Run
from jaxstep._iteration.site import DONE, NEWTON, Lead, Site
from jaxstep._iteration.stopping import first_that_holds
from jaxstep._iteration.task import Task
from jaxstep._problem import noise
from jaxstep._problem.feasible import ConvexSet
from jaxstep._problem.problem import Point
from jaxstep._problem.scaling import Curvature, coordinates, is_dense


class Verdict(NamedTuple):
    status: Array  # `RUNNING` if a lower point was found.
    point: Point
    step: Array  # The multiple of its lead by which the point moved, or 0.
    probes: Array
    noise: Array
    inverse: Array | None  # As in `Lead`.


def _margins(task: Task, run: Run, point: Point, curvature: Curvature) -> tuple[Margins, Array]:
    """The margins, and the decrease that is negligible on the way to a minimum of 0."""
    domain, marks = task.domain, run.landmarks
    x, eps = coordinates(domain.layout, point.x), domain.layout.eps
    roots = jnp.sqrt(jnp.abs(jnp.diagonal(curvature.hessian))) / curvature.lengths

    def cost(moves: Array) -> Array:
        return curvature.unit * jnp.sum((roots * moves) ** 2)

    negligible = cost(thresholds.negligible(domain.eps) * (x - marks.origin))
    rounding = VALUE_ROUNDINGS * noise.from_value(domain, point.value)
    ceiling = noise.ceiling(max(eps, domain.eps), point.value, marks.start_value)
    # Down a funnel the curvature grows without bound, and would come to excuse any decrease.
    grain = cost(eps * x)
    exact_fit = (point.value >= 0) & (point.value <= grain)
    grain = jnp.where(exact_fit, grain, jnp.minimum(grain, ceiling))
    if isinstance(domain.feasible, ConvexSet):
        # The gradient need not vanish, so the rounding in a projection is felt at first order.
        rounding += VALUE_ROUNDINGS * noise.from_position(domain, point.x, point.grad)
    return Margins(rounding, grain, ceiling), jnp.minimum(negligible, ceiling)


def _allowing(margins: Margins, negligible: Array, point: Point, lead: Lead) -> Margins:
    """A value with a floor has to reach it, however small it is beside the start's."""
    least, most = (share * jnp.abs(point.value) for share in thresholds.TOWARDS_ZERO)
    towards_zero = (
        (least <= lead.decrease) & (lead.decrease <= most) & jnp.logical_not(lead.bends_down)
    )
    has_floor = lead.complete & ~towards_zero
    return margins._replace(rounding=margins.rounding + jnp.where(has_floor, 0, negligible))


def _nearby(site: Site, lead: Lead) -> Array:
    """The multiple of the lead that moves no variable by more than a small share of its size."""
    layout, lengths = site.domain.layout, site.curvature.lengths
    sizes = jnp.abs(coordinates(layout, site.point.x)) + jnp.abs(site.origin)
    # A start of 0 says nothing of a variable's size, so the largest of the others stands in.
    sizes = jnp.where(site.origin == 0, lengths * jnp.max(sizes / lengths), sizes)
    return thresholds.NEARBY / jnp.max(jnp.abs(coordinates(layout, lead.direction)) / sizes)


def _after_newton(task: Task, run: Run, lead: Lead, found: Findings, margins: Margins) -> Array:
    """What the probes along Newton's step say, if none was lower."""
    # A step that is too short to change `x` needs no probe.
    settled = is_settled(margins, lead, found.noise) | (found.probes == 0)
    settled &= jnp.isfinite(lead.decrease)
    size = jnp.maximum(jnp.abs(run.point.value), run.landmarks.start_value - run.point.value)
    negligible = lead.decrease <= min(task.domain.eps, thresholds.NEGLIGIBLE_FALL) * size
    cases = [
        (found.contradictions >= thresholds.CONTRADICTIONS, Status.BAD_GRADIENT),
        (found.blocked & ~found.rose, Status.EDGE_OF_DOMAIN),
        (~settled, Status.STALLED),
        (jnp.array(task.limits.gtol is not None), Status.PRECISION_LIMIT),
        (negligible, Status.CONVERGED),
    ]
    return first_that_holds(cases, jnp.int32(Status.CONVERGED_TO_PRECISION))


def judge_point(
    task: Task, run: Run, matvec: Matvec, curvature: Callable[[Point], Curvature], wanted: Array
) -> Verdict:
    """Follows the leads from the run's point, if that is `wanted`."""
    extra = jnp.clip(run.iterations, thresholds.FEWEST_PRODUCTS, thresholds.MOST_PRODUCTS)
    # With a `gtol`, to be stationary is enough, so there is no saddle to look for.
    only_newton = task.limits.gtol is not None

    def follow_lead(carry: tuple[Array, Verdict]) -> tuple[Array, Verdict]:
        stage, verdict = carry
        stage = jnp.int32(NEWTON) if only_newton else stage
        here, base = curvature(verdict.point), verdict.point
        margins, negligible = _margins(task, run, base, here)
        tolerance = margins.rounding + margins.grain + negligible
        site = Site(task.domain, base, matvec, here, run.landmarks.origin, tolerance, extra)
        lead = find_lead(site, stage)
        nearby = _nearby(site, lead)
        # One variable's long journey must not excuse a step that would take another far.
        negligible = jnp.where((stage == NEWTON) & (nearby < 1), 0, negligible)
        margins = _allowing(margins, negligible, base, lead)
        budget = task.limits.max_evaluations - run.evaluations - verdict.probes
        found = follow(task.problem, task.domain, base, stage, lead, margins, nearby, budget)

        can_move = run.iterations < task.limits.max_iterations
        judged = jnp.where(
            stage == NEWTON, _after_newton(task, run, lead, found, margins), verdict.status
        )
        cases = [
            (found.lower & can_move, Status.RUNNING),
            (found.lower, Status.MAX_ITERATIONS),
            (~found.over, Status.MAX_EVALUATIONS),
        ]
        status = first_that_holds(cases, judged)
        moves = (found.lower | found.better) & can_move
        following = Verdict(
            status=status,
            point=select(moves, found.point, base),
            step=jnp.where(moves, jnp.abs(found.step), verdict.step),
            probes=verdict.probes + found.probes,
            noise=jnp.maximum(verdict.noise, found.noise),
            inverse=verdict.inverse if lead.inverse is None else lead.inverse,
        )
        done = ~is_success(status) | lead.last
        return jnp.where(done, DONE, stage + 1), cast_like(following, verdict)

    x, zero = run.point.x, jnp.zeros_like(run.step)
    inverse = jnp.zeros((x.size, x.size), x.dtype) if is_dense(x) else None
    first = Verdict(run.status, run.point, zero, jnp.int32(0), zero, inverse)
    stage = jnp.where(wanted, jnp.int32(NEWTON), jnp.int32(DONE))

    def follow_all() -> Verdict:
        return control.while_loop(lambda carry: carry[0] < DONE, follow_lead, (stage, first))[1]

    # XLA would move the factorisation ahead of the loop, where every start pays for it.
    return control.cond(wanted, follow_all, lambda: first) if is_dense(x) else follow_all()
