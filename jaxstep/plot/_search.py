"""One search along its ray."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._checks import check_kind, check_range
from jaxstep._layout import Layout, split_variables
from jaxstep._method import in_dtype
from jaxstep._vector import Vector
from jaxstep.rules import Line, Search, Trial
from jaxstep.solver._attempt import ACCEPTED, Attempt, judge, make_trial, open_attempt
from jaxstep.solver._stopping import noise

from ._drawing import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SAMPLES = 600

# The value and the slope at a step.
_Ray = Callable[[Array], tuple[Array, Array]]


def _ray(f: Callable[[Any], Array], x: Any, direction: Any, step: float) -> tuple[_Ray, Line]:
    leaves, variables = split_variables(x, "x")
    layout = Layout.of(leaves)

    @jax.jit
    @jax.value_and_grad
    def evaluate(point: Vector) -> Array:
        return f(variables.fill(layout.unpack(point))).astype(layout.dtype)

    origin = layout.pack(leaves)
    value, grad = evaluate(origin)
    way = -grad
    if direction is not None:
        parts, _ = split_variables(direction, "direction")
        if tuple(map(np.shape, parts)) != layout.shapes:
            raise ValueError("`direction` must have the structure and the shapes of `x`.")
        way = layout.pack(parts)
    slope = grad @ way
    if not (slope < 0 and jnp.isfinite(value + slope)):
        raise ValueError(
            f"f must be finite at `x` and fall along `direction`, but its value is {value:g} and "
            f"its slope {slope:g}. Choose another point or direction."
        )

    def ray(step: Array) -> tuple[Array, Array]:
        value, grad = evaluate(origin + step * way)
        return value, grad @ way

    first, level = jnp.asarray(step, layout.dtype), noise(layout.eps, value, value)
    return ray, Line(value, slope, first, value, way @ way, level, jnp.array(True))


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
    """Runs one search, and draws `f` along its ray with the trials numbered.

    A step is shaded if the search would accept it at once. The reference value is `f(x)`, as in a
    solve's first iteration. The axis of steps is logarithmic if the trials lie far apart.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstep
        >>> ax = jaxstep.plot.search(jnp.cosh, 2.0, jaxstep.searches.goldstein(), step=1.5)

    Args:
        f: The objective.
        x: Where the ray starts: any pytree.
        search: Any search, such as `searches.wolfe()` or your own.
        ax: Where to draw.
        args: Further arguments for `f`.
        has_aux: Whether `f` returns a pair.
        direction: A descent direction, shaped like `x`. The default is the negative gradient.
        step: The first trial.
    """
    check_kind("search", search, Search, "searches.armijo()")
    check_range("step", step)
    ray, line = _ray(lambda x: f(x, *args)[0] if has_aux else f(x, *args), x, direction, step)
    ax, search = axes(ax), in_dtype(search, line.step.dtype)

    @jax.jit
    def tell(attempt: Attempt, step: Array) -> tuple[Attempt, Trial]:
        value, slope = ray(step)
        trial = make_trial(step, value, slope if search.needs_slope else None)
        return judge(search, attempt, line, trial), trial

    attempt = opened = open_attempt(search, line)
    made = []
    while attempt.pending:  # `judge` enforces `max_trials`.
        attempt, trial = tell(attempt, attempt.step)
        made.append((trial.step, trial.value))
    trials = np.array(made, float)

    shortest, longest = trials[:, 0].min(), trials[:, 0].max()
    if longest > 20 * shortest:
        ax.set_xscale("log")
        steps = np.geomspace(shortest / 10, 2 * longest, _SAMPLES)
    else:
        steps = np.linspace(0, 1.2 * longest, _SAMPLES)
    verdicts, samples = jax.lax.map(lambda step: tell(opened, step), steps.astype(line.step.dtype))
    values, start = np.asarray(samples.value, float), float(line.value)
    acceptable = np.asarray(verdicts.phase == ACCEPTED) & (steps > 0)

    ax.plot(steps, values, color="C0")
    ax.axhline(start, color="0.6", linewidth=0.6)
    band: dict[str, Any] = {"color": "C2", "alpha": 0.2, "transform": ax.get_xaxis_transform()}
    ax.fill_between(steps, 0, 1, where=acceptable, linewidth=0, label="acceptable", **band)
    # The fall is what matters, and a long trial can rise by many times as much.
    fall = start - min(values.min(), trials[:, 1].min()) or abs(start) or 1.0
    ax.set(xlim=(steps[0], steps[-1]), ylim=(start - 1.15 * fall, start + fall))
    ax.set(xlabel="step", ylabel="value")
    _mark(ax, trials, bool(attempt.phase == ACCEPTED))
    ax.legend(loc="best")
    return ax
