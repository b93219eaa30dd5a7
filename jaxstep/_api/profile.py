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
from jaxstep._core.checks import check_count, check_range
from jaxstep._core.control import is_traced
from jaxstep._core.fit import Fit
from jaxstep._core.intervals import Contour, Profile
from jaxstep._core.layout import is_variable
from jaxstep._core.parameters import indices_of
from jaxstep._core.result import Result
from jaxstep._core.status import Status
from jaxstep._core.vector import DENSE_LIMIT, Vector, ravel, safe_norm
from jaxstep._iteration.task import Task
from jaxstep._problem.residuals import measure
from jaxstep._profile.rays import Rays, intervals, outline
from jaxstep._sensitivity.linear import refusing_derivatives
from jaxstep._tracing.flat_call import FlatCall
from jaxstep._tracing.trace import value_and_aux

_without_derivatives = refusing_derivatives(
    "A profile or a contour has no derivative. Use `jax.lax.stop_gradient` first."
)


@dataclasses.dataclass(frozen=True)
class _Body:
    """That of the compiled program. With `is_fit`, `f` returns residuals."""

    trace: Callable[..., dict[str, Any]]
    indices: tuple[int, ...]
    points: int
    is_fit: bool

    def __call__(self, call: FlatCall, rise: Any, deviation: Any) -> dict[str, Any]:
        def f(x: list[Array]) -> Array:
            output = call.f(x)
            if self.is_fit:
                # In the caller's units their squares may be out of range.
                residuals = measure(output, call.options.has_aux, "squared", None)[1].residuals
                return jnp.sum((ravel(residuals) / deviation) ** 2) / 2
            return value_and_aux(output, call.options.has_aux)[0]

        def run(task: Task, x: list[Array], masks: Any, rise: Any) -> dict[str, Any]:
            task, x, rise = _without_derivatives((task, x, rise))
            found = self.trace(Rays(task, x, masks), self.indices, rise, self.points)
            return found | {"rise": rise}

        plain = call._replace(f=f, options=dataclasses.replace(call.options, has_aux=False))
        return plain.with_task(run, call.masks, rise)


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


@jax.jit
def _deviation(residuals: Any, spare: int) -> Array:
    flat = ravel(residuals)
    return safe_norm(Vector((flat,))) / jnp.sqrt(jnp.asarray(spare, flat.dtype))


def _prepare(
    f: Any, x: Any, level: float, absolute_sigma: bool, count: int, options: dict[str, Any]
) -> tuple[Any, float, Any, bool]:
    """The call, the rise, the standard deviation of a residual, and whether it is a fit."""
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
    return call, _rise(level, count, spare), _deviation(fit.residuals, spare), True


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
    call, rise, deviation, is_fit = _prepare(f, x, level, absolute_sigma, 1, options)
    start, places = call.start, call.start.places()
    x = start.point(start.variables)
    chosen = range(places.size) if parameters is None else indices_of(x, parameters)
    moving = [k for k in dict.fromkeys(chosen) if places[k] >= 0]
    if not moving:
        raise ValueError("`parameters` must name one that is not frozen.")
    found = call.run(
        _Body(intervals, tuple(places[moving].tolist()), points, is_fit), rise, deviation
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
    call, rise, deviation, is_fit = _prepare(f, x, level, absolute_sigma, 2, options)
    x, places = call.start.point(call.start.variables), call.start.places()
    chosen = (
        [k for name in pair for k in indices_of(x, name)] if isinstance(pair, list | tuple) else []
    )
    if len(chosen) != 2 or chosen[0] == chosen[1] or places[chosen].min() < 0:
        raise ValueError(
            f"`pair` must name two numbers that differ and are not frozen, not {pair!r}."
        )
    found = call.run(
        _Body(outline, tuple(places[chosen].tolist()), points, is_fit), rise, deviation
    )
    found["best"] = call.start.point(found["best"])
    return Contour(x=x, indices=tuple(chosen), **found)
