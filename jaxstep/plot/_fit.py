"""A fitted curve over its data, with what is left over beneath."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxstep._api.propagate import propagate
from jaxstep._core.result import Result

from ._drawing import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS = 400
# The share of the axes' height that goes to the residuals, and the gap above them.
_STRIP, _GAP = 0.25, 0.03


def _between(t: np.ndarray, logarithmic: bool) -> np.ndarray:
    """Points for a smooth curve. Those of the data are among them, so no narrow peak is missed."""
    spaced = np.geomspace if logarithmic and np.nanmin(t) > 0 else np.linspace
    return np.union1d(t, spaced(np.nanmin(t), np.nanmax(t), _CURVE_POINTS))


def _split(ax: "Axes") -> tuple["Axes", "Axes"]:
    """Gives up the foot of the axes to a strip for the residuals."""
    place = ax.get_subplotspec()
    if place is None:
        return ax, ax.inset_axes((0, -_STRIP - _GAP, 1, _STRIP), sharex=ax)
    rows = place.subgridspec(2, 1, height_ratios=(1 - _STRIP, _STRIP), hspace=_GAP)
    ax.set_subplotspec(rows[0])
    return ax, ax.figure.add_subplot(rows[1], sharex=ax)


def _band(ax: "Axes", result: Any, model: Any, t: np.ndarray, colour: Any) -> None:
    try:
        value, _, error = propagate(model, result.x, result.covariance, args=(jnp.asarray(t),))
    except jax.errors.JAXTypeError:  # A model that is written with NumPy can still be drawn.
        return
    value, error = (np.broadcast_to(each, t.shape) for each in (value, error))
    ax.fill_between(t, value - error, value + error, color=colour, alpha=0.25, linewidth=0)


def fit(
    result: Result,
    t: ArrayLike,
    y: ArrayLike,
    model: Callable[[Any, Any], Any],
    ax: "Axes | None" = None,
    *,
    sigma: ArrayLike | None = None,
) -> tuple["Axes", "Axes"]:
    """Draws the data and the fitted curve, and beneath them the data less the curve.

    The curve of a `Fit` has a band of one standard error.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstep
        >>> t, y = jnp.arange(4.0), jnp.array([0.1, 0.9, 2.1, 2.9])
        >>> def model(slope, t):
        ...     return slope * t
        >>> result = jaxstep.least_squares(lambda slope: model(slope, t) - y, 0.0)
        >>> curve, residuals = jaxstep.plot.fit(result, t, y, model)
        >>> residuals.get_ylabel()
        'data - fit'

    Args:
        result: That of one fit.
        t: Where each datum was measured.
        y: The data.
        model: `model(result.x, t)` predicts them.
        ax: Where to draw. If its scale for `t` is logarithmic, so is the curve's spacing.
        sigma: The data's uncertainties, to draw as error bars.

    Returns:
        The axes of the curve, and those of the residuals.
    """
    if not isinstance(result, Result) or np.ndim(result.status):
        raise TypeError("`result` must be that of one fit. From a batch, pick one run.")
    if np.ndim(t) != 1 or np.shape(t) != np.shape(y) or np.iscomplexobj(y):
        raise ValueError(
            f"`t` and `y` must be real vectors of one length, but their shapes are {np.shape(t)} "
            f"and {np.shape(y)}."
        )
    t, y = np.array(t, float), np.array(y, float)

    def predicted(at: np.ndarray) -> np.ndarray:
        return np.broadcast_to(model(result.x, jnp.asarray(at)), at.shape)

    top, strip = _split(axes(ax))
    grid = _between(t, top.get_xscale() == "log")
    style: dict[str, Any] = {"fmt": "o", "markersize": 3, "elinewidth": 0.8}
    top.errorbar(t, y, sigma, label="data", **style)
    label = "fit" if result.success else "fit (not converged)"
    (curve,) = top.plot(grid, predicted(grid), label=label, zorder=3)
    if getattr(result, "covariance", None) is not None:
        some = grid[np.linspace(0, len(grid) - 1, _CURVE_POINTS).round().astype(int)]
        _band(top, result, model, some, curve.get_color())
    top.tick_params(labelbottom=False)
    top.legend()
    strip.errorbar(t, y - predicted(t), sigma, **style)
    strip.axhline(0, color=curve.get_color(), linewidth=1)
    strip.set_ylabel("data - fit")
    return top, strip
