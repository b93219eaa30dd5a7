"""The entry point for a fit."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep import methods
from jaxstep._api.fitting import Choices
from jaxstep._api.options import check_settings
from jaxstep._api.starts import with_starts
from jaxstep._api.uncertainty import with_held_rows
from jaxstep._core.checks import check_choice, check_range
from jaxstep._core.fit import Fit
from jaxstep._method import Method
from jaxstep._problem import losses
from jaxstep._sensitivity.fit_errors import MOST_ENTRIES
from jaxstep._tracing.sparsity import check_sparsity, inspect_residuals
from jaxstep._tracing.start import Start
from jaxstep.methods._marquardt import levenberg_marquardt

_MARQUARDT = "levenberg_marquardt"


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    method: str | Method = _MARQUARDT,
    *,
    args: tuple[Any, ...] = (),
    loss: str = "squared",
    loss_scale: float | Array = 1.0,
    absolute_sigma: bool = False,
    has_aux: bool = False,
    gradient: str = "auto",
    frozen: Any = None,
    lower: Any = None,
    upper: Any = None,
    gtol: float | None = None,
    rtol: float = 0.0,
    norm: float = jnp.inf,
    max_iterations: int = 10_000,
    max_evaluations: int | None = None,
    history: bool | str = False,
    progress: bool = False,
    lanes: int | str | None = None,
    compiler: str | None = None,
    sparsity: Any = "auto",
    l1: Any = None,
    starts: int | None = None,
    key: Any = None,
) -> Fit:
    """Minimises half the sum of the squares of the residuals, and gives the standard errors.

    Like `solve`, it works under `jit` and `vmap`, and is differentiable with respect to `args` and
    whatever `residuals` closes over.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstep
        >>> t = jnp.arange(5.0)
        >>> y = jnp.array([2.03, 1.18, 0.76, 0.43, 0.28])
        >>> def residuals(p):
        ...     return p["height"] * jnp.exp(-p["rate"] * t) - y
        >>> fit = jaxstep.least_squares(residuals, {"height": 1.0, "rate": 1.0})
        >>> print(f"{fit.x['rate']:.3f} +/- {fit.standard_errors['rate']:.3f}")
        0.507 +/- 0.013

    Args:
        residuals: `residuals(x, *args)` returns any pytree of real or complex arrays, or
            `(residuals, aux)` with `has_aux`. Divide each by its uncertainty, if those differ.
        x0: The start: any pytree. Leaves that are not numbers are carried along.
        method: Levenberg-Marquardt, which past 200 variables uses only products with the
            Jacobian, unless that is sparse. Or any method that `solve` takes.
        args: Further arguments for `residuals`.
        loss: `"squared"`, or to resist outliers `"huber"`, `"soft_l1"`, `"cauchy"` or
            `"arctan"`, as in SciPy.
        loss_scale: The size of residual at which a robust loss sets in: SciPy's `f_scale`.
        absolute_sigma: Whether the residuals are known to have a standard deviation of 1. By
            default it is estimated from them.
        has_aux: Whether `residuals` returns a pair.
        gradient: `"forward"` or `"reverse"` mode. `"auto"` takes the Jacobian in forward mode, or
            in reverse where only that is defined.
        frozen: As in `solve`.
        lower: As in `solve`.
        upper: As in `solve`.
        gtol: As in `solve`.
        rtol: As in `solve`.
        norm: As in `solve`.
        max_iterations: As in `solve`.
        max_evaluations: As in `solve`.
        history: As in `solve`.
        progress: As in `solve`.
        lanes: As in `solve`.
        compiler: As in `solve`.
        sparsity: As in `root`. Past 200 variables a sparse Jacobian is factorised.
        l1: As in `solve`, whose method is then the default. What it sets to 0 is held there for
            the errors.
        starts: As in `solve`.
        key: As in `solve`.

    Returns:
        A `Fit`: a `Result` that also has `residuals`, `covariance` and `standard_errors`.
    """
    if not callable(residuals):
        raise TypeError(f"`residuals` must be a function of `x`, not {type(residuals).__name__}.")
    if callable(gradient):
        raise TypeError(
            "A fit needs the Jacobian, so `gradient` must name a mode. To give derivatives of your "
            "own, decorate `residuals` with `jax.custom_jvp`."
        )
    check_choice("loss", loss, losses.NAMES)
    if np.ndim(loss_scale):
        raise ValueError("`loss_scale` must be a scalar. Divide each residual by its own scale.")
    check_range("loss_scale", loss_scale)
    if isinstance(method, str):
        check_choice("method", method, [_MARQUARDT, *methods.names()])
        if method == _MARQUARDT:
            method = levenberg_marquardt() if l1 is None else "auto"
    call = check_settings(
        residuals,
        method,
        args=args,
        has_aux=has_aux,
        gradient=gradient,
        frozen=frozen,
        lower=lower,
        upper=upper,
        gtol=gtol,
        rtol=rtol,
        norm=norm,
        max_iterations=max_iterations,
        max_evaluations=max_evaluations,
        history=history,
        progress=progress,
        lanes=lanes,
        compiler=compiler,
        has_residuals=l1 is None,
        l1=l1,
    ).call(x0)
    body = Choices(gradient, loss, bool(absolute_sigma))
    check_sparsity(sparsity)
    inspect = functools.partial(inspect_residuals, "residuals", sparsity, has_aux)
    arguments = with_starts(starts, key, body, loss_scale, call.weights)
    result = call.run(*arguments, inspect=inspect, is_one_run=starts is None)
    return _restructure(call.start, result)


def _restructure(start: Start, result: Fit) -> Fit:
    """Gives the errors the structure of the start, and the covariance a row for all in it."""
    result = start.restructure(result)
    if result.covariance is not None:
        result = result.replace(covariance=with_held_rows(start, result.covariance, MOST_ENTRIES))
    return result.replace(
        standard_errors=result.standard_errors and start.vector(result.standard_errors)
    )
