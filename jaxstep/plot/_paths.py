"""Iterates over the contours of an objective of two variables."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstep._core.layout import split_variables
from jaxstep._core.result import History

from ._drawing import Results, axes, curves, draw, histories

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 200


def _coordinates(history: History) -> tuple[Any, Any]:
    if history.x is None:
        raise ValueError('`results` holds no iterates. Solve with `history="iterates"`.')
    shape = history.value.shape
    x = np.concatenate([np.reshape(leaf, (*shape, -1)) for leaf in jax.tree.leaves(history.x)], -1)
    if x.shape[-1] != 2 or np.iscomplexobj(x):
        raise ValueError(
            f"`results` must have two real variables, not {x.shape[-1]} of {x.dtype}. "
            "Use `plot.convergence` for other problems."
        )
    return x[..., 0], x[..., 1]


def _frame(points: np.ndarray) -> np.ndarray:
    """Bounds that hold the finite points, with a margin."""
    points = points[np.isfinite(points).all(axis=1)]
    low, high = (points.min(axis=0), points.max(axis=0)) if points.size else np.zeros((2, 2))
    margin = np.where(high > low, 0.15 * (high - low), 1.0)
    return np.stack([low - margin, high + margin], axis=1)


def _on_plane(f: Callable[[Any], Any], results: Results) -> Callable[[Any], Any]:
    """`f` as a function of two coordinates, whatever the structure of its variables."""
    result, _ = next(iter(histories(results).values()))
    leaves, variables = split_variables(result.x)
    shapes = [np.shape(leaf)[np.ndim(result.value) :] for leaf in leaves]
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])

    def at(point: Any) -> Any:
        parts = zip(jnp.split(point, ends[:-1]), shapes, leaves, strict=True)
        return f(variables.fill([p.reshape(s).astype(leaf.dtype) for p, s, leaf in parts]))

    return at


def paths(
    f: Callable[..., Any],
    results: Results,
    ax: "Axes | None" = None,
    *,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    bounds: tuple[tuple[float, float], tuple[float, float]] | None = None,
) -> "Axes":
    """Draws each run's iterates over the contours of `f`, from a ring at the start to a star.

    Examples:
        >>> import jaxstep
        >>> problem = jaxstep.problems.get("rosenbrock")
        >>> result = jaxstep.solve(problem.f, problem.x0, history="iterates")
        >>> ax = jaxstep.plot.paths(problem.f, result, bounds=((-2, 2), (-1, 3)))

    Args:
        f: The objective, of two real variables in any pytree.
        results: From solves with `history="iterates"`.
        ax: Where to draw.
        args: Further arguments for `f`.
        has_aux: Whether `f` returns a pair.
        bounds: `((left, right), (bottom, top))`. By default they hold every iterate.
    """
    lines = curves(results, _coordinates)
    runs = [points for label in lines for points in lines[label]]
    frame = _frame(np.concatenate(runs)) if bounds is None else np.asarray(bounds, float)
    if frame.shape != (2, 2) or not np.all(frame[:, 0] < frame[:, 1]):
        raise ValueError(f"`bounds` must be ((left, right), (bottom, top)), not {bounds}.")
    ax = axes(ax)

    at = _on_plane(lambda x: f(x, *args)[0] if has_aux else f(x, *args), results)
    grid = np.stack(np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in frame)), axis=-1)
    values = np.asarray(jax.jit(lambda grid: jax.lax.map(jax.vmap(at), grid))(grid), float)
    if (finite := values[np.isfinite(values)]).size:
        # Quantiles show a valley's floor and its walls alike, whatever the scale of f.
        levels = np.unique(np.quantile(finite, np.linspace(0.05, 0.98, 14) ** 2))
        heights = np.ma.masked_invalid(values)
        ax.contour(grid[..., 0], grid[..., 1], heights, levels, colors="0.75", linewidths=0.6)

    draw(ax, lines, marker=".", markersize=4, linewidth=1)
    starts, ends = (np.array([points[row] for points in runs]).T for row in (0, -1))
    ax.scatter(starts[0], starts[1], s=30, facecolors="white", edgecolors="black", zorder=3)
    ax.scatter(ends[0], ends[1], s=70, marker="*", color="black", zorder=3)
    ax.set(xlim=frame[0], ylim=frame[1], xlabel="$x_1$", ylabel="$x_2$")
    return ax
