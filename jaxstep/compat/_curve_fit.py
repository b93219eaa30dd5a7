"""`scipy.optimize.curve_fit`."""

import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstep._core.control import any_traced
from jaxstep._tracing.data import checked

from ._arguments import (
    DIFFERENCES,
    as_floats,
    bind,
    is_jax,
    lower_and_upper,
    precision_for,
    refuse,
)
from ._least_squares import run_fit, with_jacobian

_OPTIONS = ("maxfev", "max_nfev", "ftol", "xtol", "gtol", "loss", "f_scale", "verbose")
# These tune how SciPy gets to the answer.
_WITHOUT_EFFECT = (
    "x_scale",
    "diff_step",
    "tr_solver",
    "tr_options",
    "jac_sparsity",
    "epsfcn",
    "factor",
    "diag",
)


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-math.inf, math.inf),
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fits `ydata = f(xdata, *parameters)` by least squares, called as in `scipy.optimize`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxstep.compat import curve_fit
        >>> def decay(t, size, rate):
        ...     return size * jnp.exp(-rate * t)
        >>> popt, pcov = curve_fit(decay, [0, 1, 2, 3], [8.1, 3.9, 2.1, 1.0])
        >>> print(popt.round(2), (pcov.diagonal() ** 0.5).round(2))
        [8.07 0.7 ] [0.11 0.02]

    Args:
        f: The model. It must be written with `jax.numpy`.
        xdata: Its first argument: a list, an array or a pandas column, or any other object.
        ydata: The measurements. Unless they are JAX's, the fit is in float64.
        p0: The start. By default each parameter starts at 1, or within its bounds.
        sigma: The standard deviations of `ydata`, or their covariance matrix.
        absolute_sigma: Whether `sigma` is known in size, so that `pcov` is not scaled by the
            residual variance.
        check_finite: Whether to refuse data that are not finite. Traced data are not checked.
        bounds: A pair `(lower, upper)` of numbers or arrays, or a `Bounds`.
        method: "lm", "trf" and "dogbox" all name the default of `jaxstep.least_squares`.
        jac: A function like `f` that returns the Jacobian. Otherwise JAX computes it.
        full_output: Whether to return a dict of `nfev` and `fvec`, a message and a 1 as well.
        nan_policy: `"raise"`, or `"omit"` to drop the points that hold a NaN, if none is traced.
        **kwargs: `maxfev`, and the options of `least_squares`.

    Returns:
        The parameters and their covariance. They are NumPy's arrays, unless `ydata` is a JAX array
            or the fit is traced. A traced fit that fails returns NaN.

    Raises:
        RuntimeError: If a fit that is not traced fails.
    """
    unknown = {
        name: item for name, item in kwargs.items() if name not in _OPTIONS + _WITHOUT_EFFECT
    }
    refuse(unknown, {}, f"The further options are {', '.join(_OPTIONS)}.")
    if not (callable(jac) or jac in DIFFERENCES):
        raise ValueError(f"`jac` must be a function, a scheme's name or None, not {jac!r}.")
    options = {name: item for name, item in kwargs.items() if name in _OPTIONS}
    # To MINPACK, a `maxfev` of 0 asks for the default.
    if not (isinstance(budget := options.pop("maxfev", None), int) and budget == 0):
        options.setdefault("max_nfev", budget)

    with precision_for(ydata):
        xdata, ydata, sigma = _data(xdata, ydata, sigma, check_finite, nan_policy)
        lower, upper = lower_and_upper(bounds)
        p0 = _first_guess(f, lower, upper) if p0 is None else as_floats("p0", p0).reshape(-1)
        p0 = p0 if is_jax(ydata) or any_traced(p0) else as_floats("p0", np.asarray(p0))
        residuals = _residuals(f, jac, p0, xdata, ydata, sigma)
        fit = run_fit(residuals, p0, (lower, upper), method, bool(absolute_sigma), **options)

    if fit.covariance is None:
        raise ValueError(
            f"A fit of {p0.size:,} parameters to {ydata.size:,} points is too large for `pcov`. "
            "Call `jaxstep.least_squares`."
        )
    if any_traced((fit.x, fit.status)):
        refuse({"full_output": full_output}, {}, "Under `jit` or `vmap`, call `least_squares`.")
        return tuple(jnp.where(fit.success, part, jnp.nan) for part in (fit.x, fit.covariance))
    fit = fit if is_jax(ydata) else jax.tree.map(np.array, fit)
    if not fit.success:
        message = fit.message.replace("max_evaluations", "maxfev")
        raise RuntimeError(f"Optimal parameters not found: {message}")
    if not np.isfinite(np.asarray(fit.covariance)).all():
        # JAX depends on SciPy, and scripts filter this warning by its class.
        from scipy.optimize import OptimizeWarning

        text = "Covariance of the parameters could not be estimated"
        warnings.warn(text, OptimizeWarning, stacklevel=2)
    more = {"nfev": int(fit.evaluations), "fvec": fit.residuals}, fit.message, 1
    return fit.x, fit.covariance, *(more if full_output else ())


def _data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, Any, Any]:
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f'`nan_policy` {nan_policy!r} is not supported. Use "raise" or "omit".')
    is_array = isinstance(xdata, list | tuple | range) or hasattr(xdata, "dtype")
    xdata, ydata = as_floats("xdata", xdata) if is_array else xdata, as_floats("ydata", ydata)
    sigma = None if sigma is None else as_floats("sigma", sigma)
    if not ydata.size:
        raise ValueError("`ydata` must not be empty.")

    arrays = {"xdata": xdata, "ydata": ydata} if is_array else {"ydata": ydata}
    checked("xdata", arrays.get("xdata"))
    checks = nan_policy is None if check_finite is None else check_finite
    for name, array in arrays.items():
        if any_traced(array):
            continue
        if checks and not np.isfinite(array).all():
            raise ValueError(f"`{name}` must not contain infs or NaNs.")
        if nan_policy == "raise" and np.isnan(array).any():
            raise ValueError(f"`{name}` must not contain NaNs.")
    if nan_policy != "omit":
        return xdata, ydata, sigma

    if any_traced(arrays) or not is_array or ydata.ndim != 1:
        raise ValueError(
            '`nan_policy="omit"` needs a vector `ydata`, and arrays that are not traced.'
        )
    kept = ~np.isnan(ydata) & ~np.isnan(xdata).reshape(-1, ydata.size).any(axis=0)
    if sigma is not None and sigma.size > 1:
        sigma = sigma[kept] if sigma.ndim == 1 else sigma[kept][:, kept]
    return xdata[..., kept], ydata[kept], sigma


def _first_guess(f: Callable[..., Any], lower: Any, upper: Any) -> Any:
    """As in SciPy: 1, or 1 inside a single bound, or midway between two."""
    parameters = inspect.signature(f).parameters.values()
    count = sum(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters) - 1
    if count < 1:
        raise ValueError("The signature of `f` does not say how many parameters it has. Pass `p0`.")
    xp: Any = jnp if any_traced((lower, upper)) else np
    low = xp.broadcast_to(-math.inf if lower is None else lower, count)
    high = xp.broadcast_to(math.inf if upper is None else upper, count)
    above = xp.where(xp.isfinite(high), low / 2 + xp.nan_to_num(high) / 2, low + 1)
    return xp.where(xp.isfinite(low), above, xp.where(xp.isfinite(high), high - 1, 1))


def _whitening(sigma: Any, shape: tuple[int, ...]) -> Callable[[Any], Any]:
    """Divides a vector of errors, or each column of a matrix, by the data's standard deviations."""
    size = math.prod(shape)
    if sigma is None:
        return lambda errors: errors
    if sigma.shape == (1, 1):
        return lambda errors: errors / sigma.reshape(()) ** 0.5
    if sigma.size == 1 or sigma.shape in (shape, (size,)):
        return lambda errors: errors / sigma.reshape((-1,) + (1,) * (errors.ndim - 1))
    if sigma.shape != (size, size):
        raise ValueError(
            f"`sigma` has shape {sigma.shape}. It must be a number, have the shape of `ydata`, "
            f"{shape}, or be its covariance matrix."
        )
    try:
        factor = jnp.linalg.cholesky(sigma) if any_traced(sigma) else np.linalg.cholesky(sigma)
    except np.linalg.LinAlgError as error:
        raise ValueError("`sigma` must be positive definite.") from error
    return lambda errors: jax.scipy.linalg.solve_triangular(factor, errors, lower=True)


def _residuals(f: Any, jac: Any, p0: Any, xdata: Any, ydata: Any, sigma: Any) -> Any:
    def traced(name: str, function: Any) -> Any:
        return bind(name, lambda p, xdata: jnp.asarray(function(xdata, *p)), p0, (xdata,))

    model = traced("f", f)
    shape = model.jaxpr.outvars[0].aval.shape
    if 1 not in (math.prod(shape), ydata.size) and shape != ydata.shape:
        raise ValueError(f"`f` returned shape {shape}, but `ydata` has {ydata.shape}.")
    whiten = _whitening(sigma, np.broadcast_shapes(shape, ydata.shape))
    predict = with_jacobian(model, traced("jac", jac)) if callable(jac) else model
    return lambda p: whiten(jnp.ravel(predict(p)) - ydata.reshape(-1))
