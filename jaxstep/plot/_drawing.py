"""What the plots share. matplotlib is imported only when one is drawn."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxstep._core.result import History, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Results = Result | Mapping[str, Result]


def axes(ax: "Axes | None") -> "Axes":
    """The axes given, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "`jaxstep.plot` needs matplotlib. Run `pip install matplotlib`, or install jaxstep "
            "with its `plot` extra."
        ) from error
    return plt.subplots(layout="constrained")[1]


def histories(results: Results) -> dict[str | None, tuple[Result, History]]:
    """Each result and its history, by label. A lone result has no label."""
    labelled: Any = results if isinstance(results, Mapping) else {None: results}
    if not labelled or not all(isinstance(result, Result) for result in labelled.values()):
        raise TypeError('`results` must be a Result, or a dict of them such as {"bfgs": result}.')
    if any(result.history is None for result in labelled.values()):
        raise ValueError('`results` has no history. Solve with `history=True` or "iterates".')
    return {label: (result, result.history) for label, result in labelled.items()}


def curves(
    results: Results, columns: Callable[[History], tuple[Any, Any]]
) -> dict[str | None, list[np.ndarray]]:
    """For each label and each run, the rows that the run wrote, as points in the plane."""
    found = {}
    for label, (result, history) in histories(results).items():
        points = np.stack(np.broadcast_arrays(*columns(history)), axis=-1).astype(float)
        runs = zip(points.reshape(-1, *points.shape[-2:]), np.ravel(result.iterations), strict=True)
        found[label] = [rows[: last + 1] for rows, last in runs]
    return found


def draw(ax: "Axes", labelled: dict[str | None, list[np.ndarray]], **style: Any) -> None:
    """Draws each label's curves in a colour of its own."""
    for label, runs in labelled.items():
        shared = {**style, "alpha": 1.0 if len(runs) == 1 else 0.5, "label": label}
        for points in runs:
            (line,) = ax.plot(*points.T, **shared)
            shared |= {"color": line.get_color(), "label": None}
    if None not in labelled:
        ax.legend()
