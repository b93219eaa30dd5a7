"""Profiles, contours and correlations."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxstep._core.intervals import Contour, Profile
from jaxstep._core.layout import is_variable
from jaxstep._core.parameters import indices_of, names_of
from jaxstep._core.vector import ravel

from ._drawing import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A larger matrix has no room for its numbers.
_MOST_LABELLED = 12


def _numbers(tree: Any) -> np.ndarray:
    return np.asarray(ravel([leaf for leaf in jax.tree.leaves(tree) if is_variable(leaf)]))


def profile(result: Profile, parameter: Any = None, ax: "Axes | None" = None) -> "Axes":
    """Draws one parameter's profile, the level that it has to reach, and its interval.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstep
        >>> result = jaxstep.profile(lambda r: r - 3 * jnp.log(r), 3.0, points=30)
        >>> jaxstep.plot.profile(result).get_ylabel()
        'rise in f'

    Args:
        result: That of one call of `profile`, with `points`.
        parameter: Its name, as there. By default it is the first that was chosen.
        ax: Where to draw.
    """
    if not isinstance(result, Profile) or result.curves is None or np.ndim(result.success):
        raise TypeError("`result` must be that of one `profile`, called with `points=`.")
    index = result.indices[0] if parameter is None else indices_of(result.x, parameter)[0]
    if index not in result.indices:
        raise ValueError(f"{parameter!r} is not among the parameters that were profiled.")
    values, heights = (np.asarray(rows)[result.indices.index(index)] for rows in result.curves)
    ax = axes(ax)
    (curve,) = ax.plot(values, heights)
    ends = np.clip([_numbers(end)[index] for end in (result.lower, result.upper)], *values[[0, -1]])
    ax.axvspan(*ends, color=curve.get_color(), alpha=0.15, linewidth=0)
    ax.axhline(float(result.rise), color="grey", linestyle="--", linewidth=1)
    ax.set(xlabel=names_of(result.x)[index], ylabel="rise in f")
    return ax


def contour(results: Contour | Mapping[str, Contour], ax: "Axes | None" = None) -> "Axes":
    """Draws contours round their minimum.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstep
        >>> circle = jaxstep.contour(lambda x: x @ x, jnp.zeros(2), (0, 1))
        >>> jaxstep.plot.contour({"68%": circle}).get_xlabel()
        'x[0]'

    Args:
        results: That of one call of `contour`, or a dict of them whose keys label the legend.
        ax: Where to draw.
    """
    labelled: Any = results if isinstance(results, Mapping) else {None: results}
    if not labelled or not all(
        isinstance(c, Contour) and c.points.ndim == 2 for c in labelled.values()
    ):
        raise TypeError("`results` must be that of one `contour`, or a dict of them.")
    ax = axes(ax)
    for label, each in labelled.items():
        points, pair = np.asarray(each.points), list(each.indices)
        ax.plot(*np.vstack([points, points[:1]]).T, label=label)
        ax.plot(*_numbers(each.x)[pair], "k+")
        ax.set(xlabel=names_of(each.x)[pair[0]], ylabel=names_of(each.x)[pair[1]])
    if None not in labelled:
        ax.legend()
    return ax


def correlation(result: Any, ax: "Axes | None" = None) -> "Axes":
    """Draws the matrix of correlations.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstep
        >>> errors = jaxstep.uncertainty(lambda x: x @ x + x[0] * x[1], jnp.zeros(2))
        >>> jaxstep.plot.correlation(errors).texts[1].get_text()
        '-0.50'

    Args:
        result: One `Fit` or `Uncertainty`.
        ax: Where to draw.
    """
    matrix = np.asarray(getattr(result, "correlation", None))
    if matrix.ndim != 2:
        raise TypeError("`result` must be one `Fit` or `Uncertainty` that has a covariance.")
    ax = axes(ax)
    ax.figure.colorbar(
        ax.imshow(matrix, vmin=-1, vmax=1, cmap="coolwarm"), ax=ax, label="correlation"
    )
    if len(matrix) <= _MOST_LABELLED:
        ax.set_xticks(range(len(matrix)), names_of(result.x), rotation=45, ha="right")
        ax.set_yticks(range(len(matrix)), names_of(result.x))
        for (i, j), entry in np.ndenumerate(matrix):
            ax.text(j, i, f"{entry:.2f}", ha="center", va="center")
    return ax
