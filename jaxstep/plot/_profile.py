"""Performance profiles."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ._drawing import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _ratios(costs: Mapping[str, Sequence[float]]) -> np.ndarray:
    """Each cost over the least on its problem, with a row for each solver."""
    if not isinstance(costs, Mapping):
        raise TypeError('`costs` must be a dict, such as {"bfgs": [12, 40], "spg2": [30, 25]}.')
    shapes = {np.shape(row) for row in costs.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        raise ValueError("`costs` must give every solver one cost for each problem.")
    table = np.array(list(costs.values()), float)
    if not np.all(table > 0):
        raise ValueError("`costs` must be positive, with `math.inf` for a failure.")
    least = table.min(axis=0)
    return table / np.where(np.isfinite(least), least, 1)


def performance_profile(costs: Mapping[str, Sequence[float]], ax: "Axes | None" = None) -> "Axes":
    """Draws the share of problems that each solver solves within a factor of the least cost.

    This is Dolan and Moré's profile. A curve starts at the share on which its solver is the
    cheapest, and ends at the share that it solves. A problem that all of them fail still counts.

    Examples:
        >>> import math
        >>> import jaxstep
        >>> ax = jaxstep.plot.performance_profile({"a": [10, 30, 8], "b": [20, 15, math.inf]})

    Args:
        costs: For each solver, its cost on each problem, in one order. A failure is `math.inf`.
        ax: Where to draw.
    """
    ratios = _ratios(costs)
    ax = axes(ax)
    widest = 1.5 * np.max(ratios, where=np.isfinite(ratios), initial=1.5)
    for label, row in zip(costs, np.sort(ratios), strict=True):
        factors = np.unique([1, *row[np.isfinite(row)], widest])
        shares = np.searchsorted(row, factors, side="right") / row.size
        ax.step(factors, shares, where="post", label=label)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, widest), ylim=(0, 1.02))
    ax.set(xlabel="cost over the least cost", ylabel="share of problems solved")
    ax.legend(loc="lower right")
    return ax
