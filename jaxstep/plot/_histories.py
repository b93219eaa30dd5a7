"""A history's columns, drawn against the work done."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxstep._core.checks import check_choice
from jaxstep._core.result import History

from ._drawing import Results, axes, curves, draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _iterations(history: History) -> np.ndarray:
    return np.arange(history.value.shape[-1])


def _draw(ax: "Axes | None", lines: Any, xlabel: str, ylabel: str, **style: Any) -> "Axes":
    ax = axes(ax)
    draw(ax, lines, **style)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    # A run that starts at its minimum has nothing to show on a logarithmic scale.
    if any(np.any(points[:, 1] > 0) for runs in lines.values() for points in runs):
        ax.set_yscale("log")
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    return ax


def convergence(
    results: Results,
    ax: "Axes | None" = None,
    *,
    minimum: float | None = None,
    against: str = "iterations",
) -> "Axes":
    """Draws the gradient's norm as each run goes, on a logarithmic scale.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstep
        >>> result = jaxstep.solve(lambda x: jnp.sum(jnp.cosh(x)), jnp.ones(2), history=True)
        >>> jaxstep.plot.convergence({"auto": result}, minimum=2.0).get_ylabel()
        'value above the minimum'

    Args:
        results: From solves with `history=True`.
        ax: Where to draw.
        minimum: If given, the value less this is drawn in place of the gradient's norm.
        against: `"iterations"` or `"evaluations"`.
    """
    check_choice("against", against, ("iterations", "evaluations"))

    def columns(history: History) -> tuple[Any, Any]:
        work = history.evaluations if against == "evaluations" else _iterations(history)
        if minimum is None:
            return work, history.grad_norm
        return work, np.asarray(history.value, float) - minimum

    quantity = "gradient norm" if minimum is None else "value above the minimum"
    return _draw(ax, curves(results, columns), against, quantity)


def step_sizes(results: Results, ax: "Axes | None" = None) -> "Axes":
    """Draws the step that each iteration accepted, on a logarithmic scale.

    Args:
        results: From solves with `history=True`.
        ax: Where to draw.
    """
    lines = curves(results, lambda history: (_iterations(history), history.step))
    # The start took no step.
    lines = {label: [points[1:] for points in runs] for label, runs in lines.items()}
    return _draw(ax, lines, "iterations", "step", marker=".", markersize=4, linewidth=0.6)
