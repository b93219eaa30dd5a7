"""`scipy.optimize.least_squares`."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._api.fitting import Choices
from jaxstep._api.options import check_settings
from jaxstep._core.checks import check_choice, check_memory, check_range
from jaxstep._core.control import any_traced
from jaxstep._core.fit import Fit
from jaxstep._core.status import Status
from jaxstep._core.traced import Traced
from jaxstep._problem.losses import ROBUST
from jaxstep._problem.residuals import columns_of
from jaxstep._sensitivity.covariance import from_jacobian
from jaxstep._sensitivity.implicit import moved_among
from jaxstep._sensitivity.linear import modes
from jaxstep._tracing.flat_call import FlatCall
from jaxstep._tracing.sparsity import inspect_residuals
from jaxstep.methods._marquardt import levenberg_marquardt

from ._arguments import (
    DIFFERENCES,
    as_vector,
    bind,
    is_jax,
    lower_and_upper,
    precision_for,
    refuse,
)
from ._result import OptimizeResult, convert
from ._stops import FitStops

# SciPy's tolerances. At these or any tighter, the fit runs as far as the precision allows.
TOLERANCE = 1e-8
_OUT_OF_BUDGET, _FAILURE, _SMALL_GRADIENT, _SMALL_FALL = 0, -1, 1, 2


@dataclasses.dataclass(frozen=True)
class _Body:
    """A fit whose `aux` is SciPy's Jacobian, if that is wanted, and whose covariance is SciPy's."""

    choices: Choices
    wants_jacobian: bool

    def __call__(self, call: FlatCall, scale: Any, pattern: Any = None) -> Fit:
        fit, loss = self.choices(call, scale, None, pattern), ROBUST.get(self.choices.loss)
        if not self.wants_jacobian and loss is None:
            return fit
        (x,), residuals = fit.x, fit.residuals
        size = residuals.size * x.size * x.dtype.itemsize
        check_memory("The Jacobian", size, "Call `jaxstep.least_squares`.")
        mode = "forward" if "forward" in modes(call.f, fit.x) else "reverse"
        jacobian = columns_of(lambda x: (call.f([x]), None), x, mode)[1].T
        if loss is not None:
            # Its Gram matrix is then the Gauss-Newton Hessian of the cost.
            curvatures = loss.curvature((residuals / scale) ** 2)
            jacobian *= jnp.sqrt(jnp.maximum(curvatures, jnp.finfo(x.dtype).eps))[:, None]
        if self.wants_jacobian:
            return fit.replace(aux=jacobian, covariance=None, standard_errors=None)
        spare = residuals.size - x.size
        deviation = jnp.sqrt(2 * fit.value / spare) if spare > 0 else math.inf
        spread = from_jacobian(jacobian, 1.0 if self.choices.absolute_sigma else deviation)
        return fit.replace(covariance=spread.covariance, standard_errors=[spread.standard_errors])


def with_jacobian(residuals: Traced, jac: Traced) -> Callable[[Array], Array]:
    """The residuals as a vector, whose derivative in `x` is the caller's."""

    # A rule that closed over a tracer would leak it, so the constants are arguments.
    @jax.custom_jvp
    def function(x: Array, residuals: Traced, jac: Traced) -> Array:
        return jnp.ravel(residuals(x))

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        if moved_among(jax.tree.leaves(tangents[1])):
            raise TypeError("With `jac`, there are no derivatives with respect to the data.")
        x, _, jac = primals
        value, matrix = function(*primals), jnp.atleast_2d(jac(x))
        if matrix.shape != (shape := (value.size, x.size)):
            raise ValueError(f"`jac` must return shape {shape}, not {matrix.shape}.")
        return value, (matrix @ tangents[0]).astype(value.dtype)

    return lambda x: function(x, residuals, jac)


def run_fit(
    residuals: Callable[[Array], Array],
    x0: Any,
    bounds: tuple[Any, Any],
    method: str | None,
    absolute_sigma: bool | None,
    *,
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    max_nfev: int | None = None,
    verbose: int = 0,
) -> Fit:
    """With an `absolute_sigma` of `None`, it gives the Jacobian as `aux` and no covariance."""
    if method not in (None, "lm", "trf", "dogbox"):
        raise ValueError(f'`method` {method!r} is not supported. Use "lm", "trf" or "dogbox".')
    if verbose not in (0, 1, 2):
        raise ValueError(f"`verbose` must be 0, 1 or 2, not {verbose!r}.")
    loss = "squared" if loss == "linear" else loss
    check_choice("loss", "linear" if loss == "squared" else loss, ["linear", *ROBUST])
    check_range("f_scale", f_scale)
    stops = FitStops(*(float(t) if t and t > TOLERANCE else 0.0 for t in (ftol, xtol, gtol)))
    call = check_settings(
        residuals,
        levenberg_marquardt(),
        lower=bounds[0],
        upper=bounds[1],
        max_evaluations=max_nfev,
        progress=verbose == 2,
        has_residuals=True,
        stops=stops if any(stops) else None,
    ).call(x0)
    body = _Body(Choices("auto", loss, bool(absolute_sigma)), absolute_sigma is None)
    inspect = functools.partial(inspect_residuals, "fun", "auto", False)
    fit = call.run(body, f_scale, inspect=inspect, is_one_run=True)
    errors = fit.standard_errors and fit.standard_errors[0]
    fit = call.start.restructure(fit).replace(standard_errors=errors)
    if verbose:
        jax.debug.callback(print, fit)
    return fit


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Callable[..., Any] | str = "2-point",
    bounds: Any = (-math.inf, math.inf),
    method: str = "trf",
    ftol: float | None = TOLERANCE,
    xtol: float | None = TOLERANCE,
    gtol: float | None = TOLERANCE,
    x_scale: Any = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: None = None,
    workers: Any = None,
) -> OptimizeResult:
    """Minimises half a sum of squares, called as in `scipy.optimize`.

    `x_scale`, `diff_step`, `tr_solver`, `tr_options`, `jac_sparsity` and `workers` tune how SciPy
    gets to the answer. They are accepted, and have no effect.

    Examples:
        >>> from jaxstep.compat import least_squares
        >>> def fun(x):
        ...     return [10 * (x[1] - x[0] ** 2), 1 - x[0]]
        >>> result = least_squares(fun, [2, 2], bounds=([-9, 1.5], 9))
        >>> print(result.x.round(4), result.active_mask)
        [1.2244 1.5   ] [ 0 -1]

    Args:
        fun: `fun(x, *args, **kwargs)` returns the residuals. It must be written with `jax.numpy`.
        x0: The start: a number or a vector.
        jac: A function like `fun` that returns the dense Jacobian. Otherwise JAX computes it, even
            if a scheme of differences is named.
        bounds: A pair `(lower, upper)` of numbers or arrays, or a `Bounds`.
        method: "lm", "trf" and "dogbox" all name the default of `jaxstep.least_squares`.
        ftol: Above its default, ends the fit at a step that cuts the cost by less than this share.
        xtol: Likewise, at a step that is this share of `x`.
        gtol: Likewise, at a projected gradient with no larger element.
        loss: "linear", "huber", "soft_l1", "cauchy" or "arctan".
        f_scale: The size of residual at which a robust loss sets in.
        max_nfev: The most evaluations.
        verbose: 1 prints the result, and 2 shows progress too.
        args: Further arguments for `fun` and `jac`.
        kwargs: Keywords for them.
        callback: Not supported.

    Returns:
        An `OptimizeResult` that also has `cost`, `grad`, `optimality` and `active_mask`. Its
            `status` is 1 or 2 for a success, 0 if `max_nfev` ran out, and -1 for any other failure.
    """
    refuse({"callback": callback}, {"callback": "`jaxstep.least_squares` can keep a `history`."})
    if not (callable(jac) or jac in DIFFERENCES):
        raise ValueError(f"`jac` must be a function or the name of a scheme, not {jac!r}.")

    def called(function: Any) -> Callable[..., Array]:
        return lambda x, args, kwargs: jnp.atleast_1d(jnp.asarray(function(x, *args, **kwargs)))

    with precision_for(x0):
        x0, given = as_vector("x0", x0), (tuple(args), dict(kwargs or {}))
        lower, upper = lower_and_upper(bounds)
        low, high = (-math.inf if lower is None else lower), (math.inf if upper is None else upper)
        if not any_traced((x0, low, high)) and np.any((x0 < low) | (x0 > high)):
            raise ValueError("`x0` is outside the bounds.")
        residuals: Any = bind("fun", called(fun), x0, given)
        if len(shape := residuals.jaxpr.outvars[0].aval.shape) > 1:
            raise ValueError(f"`fun` must return a vector, not an array of shape {shape}.")
        if callable(jac):
            residuals = with_jacobian(residuals, bind("jac", called(jac), x0, given))
        options: dict[str, Any] = {"ftol": ftol, "xtol": xtol, "gtol": gtol, "max_nfev": max_nfev}
        options |= {"loss": loss, "f_scale": f_scale, "verbose": verbose}
        fit = run_fit(residuals, x0, (lower, upper), method, None, **options)
        if not any_traced(fit) and fit.status == Status.NON_FINITE_START.value:
            raise ValueError(f"Residuals are not finite in the initial point. {fit.message}")

        # NumPy compiles nothing.
        xp, fit = (jnp, fit) if is_jax(x0) or any_traced(fit) else (np, jax.device_get(fit))
        spent = (fit.status == Status.MAX_EVALUATIONS.value) | (
            fit.status == Status.MAX_ITERATIONS.value
        )
        met = xp.where(xp.asarray(fit.grad_norm) < (gtol or 0), _SMALL_GRADIENT, _SMALL_FALL)
        return convert(
            fit.replace(aux=None),
            not is_jax(x0),
            fun=fit.residuals,
            jac=fit.aux,
            status=xp.where(fit.success, met, xp.where(spent, _OUT_OF_BUDGET, _FAILURE)),
            cost=fit.value,
            grad=fit.grad,
            optimality=fit.grad_norm,
            active_mask=xp.where(fit.x <= low, -1, xp.where(fit.x >= high, 1, 0)),
        )
