"""The entry points for profile-likelihood intervals and contours."""

import dataclasses
import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._api.options import check_settings
from jaxstep._backend.flat import FlatCall
from jaxstep._backend.native.parts import compiled
from jaxstep._backend.start import Start
from jaxstep._backend.trace import value_and_aux
from jaxstep._core.checks import check_count, check_range
from jaxstep._core.control import is_traced
from jaxstep._core.fit import Fit
from jaxstep._core.intervals import Contour, Curves, Profile, is_sound
from jaxstep._core.layout import is_variable
from jaxstep._core.parameters import indices_of
from jaxstep._core.result import Result
from jaxstep._core.status import Status
from jaxstep._core.vector import DENSE_LIMIT, flatten, ravel, unflatten, unravel
from jaxstep._drivers.native import obstacle_to
from jaxstep._iteration.task import Task
from jaxstep._linalg.operators import Symmetric
from jaxstep._problem.residuals import measure
from jaxstep._sensitivity.crossing import Crossing, Ray, cross, expand

# A curve reaches this many times as far as its interval.
_CURVE_REACH = 1.5
# It is NaN where it would be above this many times the rise.
_CURVE_HEIGHT = 25
# A contour's rays are spread as for a correlation of at most this.
_MOST_CORRELATION = 1 - 1e-6


class _Rays:
    """Inside the program: the crossings along many rays from one minimum, as one batch."""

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
        self._cross = compiled("profile", cross, obstacle_to(task.problem, task.options))

    def axes(self, indices: Sequence[int]) -> Array:
        rows = np.eye(self.origin.size)[list(indices)].astype(self.origin.dtype)
        return jax.vmap(lambda row: flatten(self.problem.layout.pack(unravel(row, self.leaves))))(
            rows
        )

    def __call__(self, directions: Array, pinned: Array, rise: Any, longest: Any) -> Crossing:
        def one(direction: Array, pinned: Array, longest: Array) -> Crossing:
            ray = Ray(
                self.origin,
                direction,
                pinned,
                *self.bounds,
                jnp.asarray(rise, direction.dtype),
                longest,
            )  # type: ignore[call-arg]
            return self._cross(self.problem, ray)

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


def _intervals(rays: _Rays, indices: tuple[int, ...], rise: Array, points: int) -> dict[str, Any]:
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


def _outline(rays: _Rays, indices: tuple[int, ...], rise: Array, points: int) -> dict[str, Any]:
    """The rays are spread evenly for the ellipse that the two intervals and the Hessian suggest."""
    axes, (_, _, hessian) = rays.axes(indices), expand(rays.problem, rays.origin)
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


@dataclasses.dataclass(frozen=True)
class _Body:
    """That of the compiled program. With `is_fit`, `f` returns residuals."""

    trace: Callable[..., dict[str, Any]]
    indices: tuple[int, ...]
    points: int
    is_fit: bool

    def __call__(self, call: FlatCall, rise: Any, variance: Any) -> dict[str, Any]:
        def f(x: list[Array]) -> Array:
            output = call.f(x)
            if self.is_fit:
                return measure(output, call.options.has_aux, "squared", None)[0] / variance
            return value_and_aux(output, call.options.has_aux)[0]

        def run(task: Task, x: list[Array], masks: Any, rise: Any) -> dict[str, Any]:
            task, x, rise = jax.lax.stop_gradient((task, x, rise))
            return self.trace(_Rays(task, x, masks), self.indices, rise, self.points) | {
                "rise": rise
            }

        plain = call._replace(f=f, options=dataclasses.replace(call.options, has_aux=False))
        return plain.with_task(run, call.masks, rise)


def _places(start: Start) -> np.ndarray:
    """For each floating number in `x`, its place among the variables, or -1 in a frozen leaf."""
    supplies = iter(start.variables), iter(start.held)
    sizes = [
        np.size(leaf) * is_variable(leaf) for leaf in (next(supplies[h]) for h in start.is_held)
    ]
    held = np.repeat(start.is_held, sizes)
    return np.where(held, -1, np.cumsum(~held) - 1)


def _rise(level: float, count: int, spare: int | None) -> float:
    """Half a quantile of chi-squared, or of `count` times F if the variance is estimated."""
    if spare is None:
        return (
            statistics.NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2
            if count == 1
            else -math.log1p(-level)
        )
    from scipy.special import fdtri

    return float(count * fdtri(count, spare, level) / 2)


def _prepare(
    f: Any, x: Any, level: float, absolute_sigma: bool, count: int, options: dict[str, Any]
) -> tuple[Any, float, Any, bool]:
    """The call, the rise, the variance of a residual, and whether it is a fit."""
    if is_traced(level):
        raise TypeError("`level` must be a number that is not traced.")
    check_range("level", level, 0, 1)
    fit = x if isinstance(x, Fit) else None
    if isinstance(x, Result) and np.ndim(x.status):
        raise ValueError("`x` is a batch of results. Use `jax.vmap` over it.")
    call = check_settings(f, **options).call(x.x if isinstance(x, Result) else x)
    variables, masks = call.start.variables, call.start.masks
    size = sum(map(np.size, variables))
    if any(map(jnp.iscomplexobj, (*variables, *call.start.held))) or size > DENSE_LIMIT:
        raise ValueError(
            f"`x` must be real, with at most {DENSE_LIMIT} numbers in leaves that are not frozen."
        )
    if fit is None or absolute_sigma:
        return call, _rise(level, count, None), 1.0, fit is not None
    frozen = sum(
        np.broadcast_to(m, np.shape(v)).sum()
        for m, v in zip(masks, variables, strict=True)
        if m is not None
    )
    spare = jax.eval_shape(ravel, fit.residuals).size - size + int(frozen)
    if spare <= 0:
        raise ValueError("With no more residuals than parameters, give `absolute_sigma=True`.")
    return call, _rise(level, count, spare), 2 * fit.value / spare, True


def profile(
    f: Callable[..., Any],
    x: Any,
    *,
    level: float = 0.6827,
    parameters: Any = None,
    points: int = 0,
    args: tuple[Any, ...] = (),
    frozen: Any = None,
    lower: Any = None,
    upper: Any = None,
    has_aux: bool = False,
    gradient: str | Callable[..., Any] = "auto",
    absolute_sigma: bool = False,
) -> Profile:
    """Each parameter's profile-likelihood interval, as MINOS gives it.

    An end is where `f`, minimised over the other parameters, has risen by half a quantile of
    chi-squared: 0.5 at the default level. It works under `jit` and `vmap`, and has no derivatives.
    The arguments that are not listed below are those of `solve`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstep
        >>> interval = jaxstep.profile(lambda rate: rate - 3 * jnp.log(rate), 3.0)
        >>> print(f"{interval.lower:.3f} to {interval.upper:.3f}")
        1.584 to 5.080

    Args:
        f: A negative log-likelihood, or half a chi-squared. If `x` is a `Fit`, its residuals.
        x: The minimum, or the `Result` or `Fit` that found it. A fit's loss must be `"squared"`.
        level: The probability that an interval covers the truth.
        parameters: One name or a list, and by default all. A name is a flat index, or a path such
            as `"rate"`, `"peak.width"` or `("weights", 2)`, for all the numbers under it.
        points: If it is not 0, `curves` has the profile at so many values of each parameter.
        absolute_sigma: For a `Fit`, as in `least_squares`. By default the residuals' variance is
            estimated, and the quantile is that of the F distribution.

    Returns:
        A `Profile`, whose `lower` and `upper` are shaped like `x`.
    """
    check_count("points", points, 0)
    options = {"args": args, "frozen": frozen, "lower": lower, "upper": upper}
    options |= {"has_aux": has_aux, "gradient": gradient}
    call, rise, variance, is_fit = _prepare(f, x, level, absolute_sigma, 1, options)
    start, places = call.start, _places(call.start)
    x, names = (
        start.point(start.variables),
        parameters if isinstance(parameters, list) else [parameters],
    )
    chosen = (
        range(places.size) if parameters is None else [k for n in names for k in indices_of(x, n)]
    )
    moving = [k for k in dict.fromkeys(chosen) if places[k] >= 0]
    if not moving:
        raise ValueError("`parameters` must name one that is not frozen.")
    found = call.run(
        _Body(_intervals, tuple(places[moving].tolist()), points, is_fit), rise, variance
    )
    # What is frozen has an interval of one point.
    held = [leaf if is_variable(leaf) else None for leaf in start.held]
    fixed = jax.tree.map(lambda leaf: np.full(np.shape(leaf), Status.AT_BOUND, np.int32), held)
    for side in "lower", "upper":
        found[side] = start.fill(start.with_frozen(found[side]), held, keep=False)
        found[f"{side}_status"] = start.fill(found[f"{side}_status"], fixed, keep=False)
    found["best"] = start.point(found["best"])
    return Profile(x=x, indices=tuple(moving), **found)


def contour(
    f: Callable[..., Any],
    x: Any,
    pair: Sequence[Any],
    *,
    level: float = 0.6827,
    points: int = 64,
    args: tuple[Any, ...] = (),
    frozen: Any = None,
    lower: Any = None,
    upper: Any = None,
    has_aux: bool = False,
    gradient: str | Callable[..., Any] = "auto",
    absolute_sigma: bool = False,
) -> Contour:
    """The edge of two parameters' joint confidence region, with the others profiled out.

    Each point is the first crossing on a ray from the minimum, so a part of the region that is
    hidden from there is left out. The arguments that are not listed below are those of `profile`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstep
        >>> circle = jaxstep.contour(lambda x: x @ x / 2, jnp.zeros(3), (0, 1), level=0.95)
        >>> print(circle.points.shape, f"{circle.points[0, 0]:.3f}")
        (64, 2) 2.448

    Args:
        f: As in `profile`.
        x: Likewise.
        pair: The names of two numbers.
        level: The probability that the region covers both at once.
        points: How many to find.

    Returns:
        A `Contour`, whose `points` have a column for each of the pair.
    """
    check_count("points", points)
    options = {"args": args, "frozen": frozen, "lower": lower, "upper": upper}
    options |= {"has_aux": has_aux, "gradient": gradient}
    call, rise, variance, is_fit = _prepare(f, x, level, absolute_sigma, 2, options)
    x, places = call.start.point(call.start.variables), _places(call.start)
    chosen = (
        [k for name in pair for k in indices_of(x, name)] if isinstance(pair, list | tuple) else []
    )
    if len(chosen) != 2 or chosen[0] == chosen[1] or places[chosen].min() < 0:
        raise ValueError(
            f"`pair` must name two numbers that differ and are not frozen, not {pair!r}."
        )
    found = call.run(
        _Body(_outline, tuple(places[chosen].tolist()), points, is_fit), rise, variance
    )
    found["best"] = call.start.point(found["best"])
    return Contour(x=x, indices=tuple(chosen), **found)
