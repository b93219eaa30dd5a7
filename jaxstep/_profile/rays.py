"""Intervals and contours, as the crossings along many rays from one minimum."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._core import precision
from jaxstep._core.intervals import Curves, is_sound
from jaxstep._core.status import Status
from jaxstep._core.vector import flatten, unflatten, unravel
from jaxstep._drivers.native import obstacle_to
from jaxstep._iteration.task import Task
from jaxstep._linalg.operators import Symmetric
from jaxstep._native.parts import compiled
from jaxstep._problem.evaluator import Evaluator
from jaxstep._profile.crossing import Crossing, cross
from jaxstep._profile.local import Ray
from jaxstep._profile.scaled import Scaled

# A curve reaches this many times as far as its interval.
_CURVE_REACH = 1.5
# It is NaN where it would be above this many times the rise.
_CURVE_HEIGHT = 25
# A contour's rays are spread as for a correlation of at most this.
_MOST_CORRELATION = 1 - 1e-6


def _cross(obstacle: str | None, evaluator: Evaluator, ray: Ray, x64: bool | None) -> Crossing:
    """In float32, a large likelihood rounds by as much as it has to rise."""
    if x64 is not None:
        wide = _cross(obstacle, evaluator.widened(x64), precision.widen(ray), None)
        return precision.narrow(wide)
    units = (f := Scaled.at(evaluator.problem, ray.origin)).units
    unit = jnp.max(jnp.where(ray.direction == 0, 0, units / jnp.abs(ray.direction)))
    origin, direction, lower, upper = (
        each / units for each in (ray.origin, unit * ray.direction, ray.lower, ray.upper)
    )
    scaled = Ray(origin, direction, ray.pinned, lower, upper, ray.rise, ray.longest / unit)
    found = compiled("profile", cross, obstacle)(f, scaled)
    return found._replace(x=found.x * units, t=found.t * unit, best=found.best * units)


class Rays:
    """To call it is to follow some rays, as one batch."""

    def __init__(self, task: Task, leaves: list[Array], masks: list[Any]) -> None:
        self.problem, self.leaves = task.problem, leaves
        layout, feasible = task.problem.layout, task.problem.feasible
        self.like = layout.pack(leaves)
        self.origin = flatten(feasible.nearest(self.like))
        pairs = zip(leaves, masks, strict=True)
        frozen = flatten(
            layout.pack([jnp.zeros_like(x) + (mask is not None and mask) for x, mask in pairs])
        )
        ends = (
            flatten(feasible.nearest(self.like.zeros_like() + end)) for end in (-jnp.inf, jnp.inf)
        )
        self.bounds = [jnp.where(frozen != 0, self.origin, end) for end in ends]
        self._evaluator = Evaluator(task.problem, masks)
        self._cross = functools.partial(_cross, obstacle_to(task.problem, task.options))

    def axes(self, indices: Sequence[int]) -> Array:
        rows = np.eye(self.origin.size)[list(indices)].astype(self.origin.dtype)
        return jax.vmap(lambda row: flatten(self.problem.layout.pack(unravel(row, self.leaves))))(
            rows
        )

    def __call__(self, directions: Array, pinned: Array, rise: Any, longest: Any) -> Crossing:
        can_widen = self._evaluator.can_widen

        def one(direction: Array, pinned: Array, longest: Array) -> Crossing:
            (lower, upper), level = self.bounds, jnp.asarray(rise, direction.dtype)
            ray = Ray(self.origin, direction, pinned, lower, upper, level, longest)
            return precision.in_best_precision(self._cross, can_widen, self._evaluator, ray)

        longest = jnp.broadcast_to(longest, len(directions)).astype(directions.dtype)
        return jax.vmap(one)(directions, jnp.broadcast_to(pinned, directions.shape), longest)

    def ends(self, found: Crossing, directions: Array) -> Array:
        """The points, with an infinity where a ray is open, and NaN where it failed."""
        status = found.status[:, None]
        x = jnp.where(
            (status == Status.UNBOUNDED.value) & (directions != 0), directions * jnp.inf, found.x
        )
        return jnp.where(is_sound(status) | (status == Status.EDGE_OF_DOMAIN.value), x, jnp.nan)

    def summary(self, found: Crossing) -> dict[str, Any]:
        k = jnp.argmin(found.best_value)
        best = self.problem.layout.unpack(unflatten(found.best[k], self.like))
        return {
            "best": best,
            "best_value": found.best_value[k],
            "success": is_sound(found.status).all(),
        }


def intervals(rays: Rays, indices: tuple[int, ...], rise: Array, points: int) -> dict[str, Any]:
    axes = rays.axes(indices)
    directions = jnp.concatenate([-axes, axes])
    found = rays(directions, directions != 0, rise, jnp.inf)
    ends = jnp.sum(jnp.where(directions != 0, rays.ends(found, directions), 0), axis=1)
    fields, places = rays.summary(found), np.array(indices)
    counts = [jax.ShapeDtypeStruct(leaf.shape, np.int32) for leaf in rays.leaves]
    for side, end, status in zip(
        ("lower", "upper"), ends.reshape(2, -1), found.status.reshape(2, -1), strict=True
    ):
        fields[side] = unravel(jnp.full_like(rays.origin, jnp.nan).at[places].set(end), rays.leaves)
        fields[f"{side}_status"] = unravel(
            jnp.zeros(rays.origin.size, np.int32).at[places].set(status), counts
        )
    if not points:
        return fields | {"curves": None}
    # An open side is drawn as far as the other.
    reach = jnp.where(jnp.isfinite(ends), found.t, 0).reshape(2, -1)
    reach = _CURVE_REACH * jnp.where(jnp.isfinite(ends).reshape(2, -1), reach, 2 * reach[::-1])
    rooms = (jnp.sum(jnp.where(axes != 0, jnp.abs(end - rays.origin), 0), 1) for end in rays.bounds)
    below, above = map(jnp.minimum, reach, rooms)
    moves = jnp.linspace(-below, above, points, axis=1).ravel()
    along = jnp.repeat(axes, points, axis=0)
    signs = jnp.where(moves < 0, -1, 1)[:, None]
    curve = rays(along * signs, along != 0, _CURVE_HEIGHT * rise, jnp.abs(moves))
    heights = jnp.where(curve.status == Status.AT_BOUND.value, curve.height, jnp.nan)
    values = jnp.sum(along * rays.origin, axis=1) + moves
    return fields | {"curves": Curves(values.reshape(-1, points), heights.reshape(-1, points))}


def outline(rays: Rays, indices: tuple[int, ...], rise: Array, points: int) -> dict[str, Any]:
    """The rays are spread evenly for the ellipse that the two intervals and the Hessian suggest."""
    f = Scaled.at(rays.problem, rays.origin)
    axes, (_, _, hessian) = rays.axes(indices), f.expand(rays.origin / f.units)
    directions = jnp.concatenate([-axes, axes])
    sides = rays(directions, directions != 0, rise, jnp.inf)
    widths = jnp.where(sides.status == Status.UNBOUNDED.value, 0, sides.t).reshape(2, 2).max(axis=0)
    widths = jnp.where(widths > 0, widths, 1)
    scales = jnp.where(jnp.diagonal(hessian) > 0, jnp.diagonal(hessian), 1) ** -0.5
    model = Symmetric(hessian * scales[:, None] * scales, scales).holding(
        rays.bounds[0] == rays.bounds[1], 0 * scales
    )
    (a, b), (_, c) = axes @ model.solve(rays.problem.product_eps).factors.inverse() @ axes.T
    rho = jnp.clip(jnp.nan_to_num(b / jnp.sqrt(a * c)), -_MOST_CORRELATION, _MOST_CORRELATION)
    angles = np.linspace(0, 2 * np.pi, points, endpoint=False)
    cos, sin = (np.round(each(angles), 12).astype(rho.dtype) for each in (np.cos, np.sin))
    plane = jnp.stack([cos, rho * cos + jnp.sqrt(1 - rho**2) * sin], axis=1) * widths
    directions = jnp.sum(plane[:, :, None] * axes, axis=1)
    found = rays(directions, jnp.any(axes != 0, axis=0), rise, jnp.inf)
    ends = jnp.sum(jnp.where(axes != 0, rays.ends(found, directions)[:, None, :], 0), axis=2)
    return rays.summary(found) | {"points": ends, "status": found.status}
