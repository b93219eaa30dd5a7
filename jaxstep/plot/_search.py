"""One search along its line."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._core.abilities import uncached
from jaxstep._core.checks import check_kind, check_range
from jaxstep._core.layout import split_variables
from jaxstep._iteration.direction import line_along
from jaxstep._iteration.search import (
    ACCEPTED,
    SEARCHING,
    Progress,
    SearchPath,
    open_search,
    try_step,
)
from jaxstep._method import suited_to
from jaxstep._problem.domain import Domain
from jaxstep._problem.feasible import FeasibleSet
from jaxstep._problem.problem import Problem
from jaxstep._tracing.trace import trace
from jaxstep.rules import Search

from ._drawing import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SAMPLES = 600


def _path(f: Problem, x: list[Array], search: Search, direction: Any, step: float) -> SearchPath:
    layout = f.layout
    point = jax.jit(uncached(Problem.evaluate))(f, layout.pack(x))
    way = -point.grad
    if direction is not None:
        parts, _ = split_variables(direction, "direction")
        if tuple(map(np.shape, parts)) != layout.shapes:
            raise ValueError("`direction` must have the structure and the shapes of `x`.")
        way = layout.pack(parts)
    domain = Domain(FeasibleSet(), layout, f.eps)
    line = line_along(domain, point, way, step, point.value, True, 0.0)
    if not (line.slope < 0 and jnp.isfinite(line.value + line.slope)):
        raise ValueError(
            f"f must be finite at `x` and fall along `direction`, but its value is {line.value:g} "
            f"and its slope {line.slope:g}. Choose another point or direction."
        )
    search = suited_to(search, layout)
    return SearchPath(domain, search, point.x, way, line, point.value, jnp.int32(search.max_trials))


def _mark(ax: "Axes", trials: np.ndarray, accepted: bool) -> None:
    """Numbers the trials that have room. One out of view is a triangle on the upper edge."""
    top = ax.get_ylim()[1]
    steps, values = trials[:, 0], np.minimum(trials[:, 1], top)
    style: dict[str, Any] = {"color": "C3", "zorder": 3, "clip_on": False}
    ax.scatter(steps[values < top], values[values < top], s=20, label="trials", **style)
    ax.scatter(steps[values == top], values[values == top], s=30, marker="^", **style)
    if accepted:
        ax.scatter(steps[-1], values[-1], s=130, marker="*", color="black", zorder=4, label="taken")
    numbered: list[float] = []
    for number, (step, value) in enumerate(zip(steps, values, strict=True), start=1):
        across = (ax.transData - ax.transAxes).transform((step, value))[0]
        if all(abs(across - other) > 0.05 for other in numbered):
            numbered.append(across)
            offset = (4, -11 if value == top else 5)
            ax.annotate(str(number), (step, value), offset, textcoords="offset points")


def search(
    f: Callable[..., Any],
    x: Any,
    search: Search,
    ax: "Axes | None" = None,
    *,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    direction: Any = None,
    step: float = 1.0,
) -> "Axes":
    """Runs one search, and draws `f` along its line with the trials numbered.

    A step is shaded if the search would accept it at once. The reference value is `f(x)`, as in a
    solve's first iteration. The axis of steps is logarithmic if the trials lie far apart.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstep
        >>> ax = jaxstep.plot.search(jnp.cosh, 2.0, jaxstep.searches.goldstein(), step=1.5)

    Args:
        f: The objective.
        x: Where the line starts: any pytree.
        search: Any search, such as `searches.wolfe()` or your own.
        ax: Where to draw.
        args: Further arguments for `f`.
        has_aux: Whether `f` returns a pair.
        direction: A descent direction, shaped like `x`. The default is the negative gradient.
        step: The first trial.
    """
    check_kind("search", search, Search, "searches.armijo()")
    check_range("step", step)
    leaves, variables = split_variables(x, "x")
    problem = trace(lambda leaves: f(variables.fill(leaves), *args), leaves, has_aux)
    path, ax = _path(problem, leaves, search, direction, step), axes(ax)
    line = path.line

    @jax.jit
    def tell(progress: Progress, step: Array) -> tuple[Progress, Array]:
        progress, point = try_step(problem, path, progress._replace(step=step))
        return progress, jnp.where(jnp.isfinite(point.value), point.value, jnp.inf)

    progress = opened = open_search(path.search, line)
    made = []
    while progress.phase == SEARCHING:  # `try_step` enforces `max_trials`.
        tried = progress.step
        progress, value = tell(progress, tried)
        made.append((tried, value))
    trials = np.array(made, float)

    shortest, longest = trials[:, 0].min(), trials[:, 0].max()
    if longest > 20 * shortest:
        ax.set_xscale("log")
        steps = np.geomspace(shortest / 10, 2 * longest, _SAMPLES)
    else:
        steps = np.linspace(0, 1.2 * longest, _SAMPLES)
    judged, samples = jax.lax.map(lambda step: tell(opened, step), steps.astype(line.step.dtype))
    values, start = np.asarray(samples, float), float(line.value)
    acceptable = np.asarray(judged.phase == ACCEPTED) & (steps > 0)

    ax.plot(steps, values, color="C0")
    ax.axhline(start, color="0.6", linewidth=0.6)
    band: dict[str, Any] = {"color": "C2", "alpha": 0.2, "transform": ax.get_xaxis_transform()}
    ax.fill_between(steps, 0, 1, where=acceptable, linewidth=0, label="acceptable", **band)
    # The fall is what matters, and a long trial can rise by many times as much.
    fall = start - min(values.min(), trials[:, 1].min()) or abs(start) or 1.0
    ax.set(xlim=(steps[0], steps[-1]), ylim=(start - 1.15 * fall, start + fall))
    ax.set(xlabel="step", ylabel="value")
    _mark(ax, trials, bool(progress.phase == ACCEPTED))
    ax.legend(loc="best")
    return ax
