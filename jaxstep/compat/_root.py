"""`scipy.optimize.root`, `fsolve` and `root_scalar`."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstep._api.root import root as find_root
from jaxstep._core.checks import check_choice
from jaxstep._core.control import any_traced
from jaxstep._core.root import Root
from jaxstep._core.status import Status

from ._arguments import as_floats, bind, is_jax, precision_for, refuse
from ._least_squares import with_jacobian
from ._result import OptimizeResult, convert

_FLAT = ("hybr", "lm")  # These give `fun` a vector, whatever the shape of `x0`.
_METHODS = (
    *_FLAT,
    "df-sane",
    "krylov",
    "anderson",
    "broyden1",
    "broyden2",
    "diagbroyden",
    "linearmixing",
    "excitingmixing",
)
_BRACKETING = ("bisect", "brentq", "brenth", "ridder", "toms748")
_BUDGETS = {"maxfev": "max_evaluations", "maxiter": "max_iterations"}
# The run goes as far as the precision allows, so it meets any of these that can be met.
_TOLERANCES = ("xtol", "ftol", "gtol", "xatol", "fatol", "rtol")
# These tune how SciPy gets to the answer.
_WITHOUT_EFFECT = ("band", "eps", "factor", "diag", "line_search", "jac_options")
# MINPACK's codes.
_SOLVED, _OUT_OF_BUDGET, _NO_PROGRESS = 1, 2, 5


def _budgets(options: Mapping[str, Any]) -> dict[str, Any]:
    known = (*_BUDGETS, *_TOLERANCES, *_WITHOUT_EFFECT, "col_deriv", "disp")
    refuse(
        {k: v for k, v in options.items() if k not in known},
        {},
        f"The options are {', '.join(known)}.",
    )
    # To MINPACK, a budget of 0 asks for the default.
    return {ours: options[name] for name, ours in _BUDGETS.items() if options.get(name)}


def _converted(found: Root, to_numpy: bool, **fields: Any) -> OptimizeResult:
    status = found.status if any_traced(found) or not to_numpy else np.asarray(found.status)
    spent = (status == Status.MAX_EVALUATIONS.value) | (status == Status.MAX_ITERATIONS.value)
    code = found.success * (_SOLVED - _NO_PROGRESS) + spent * (_OUT_OF_BUDGET - _NO_PROGRESS)
    return convert(found, to_numpy, fun=found.residuals, status=code + _NO_PROGRESS, **fields)


def root(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str = "hybr",
    jac: Callable[..., Any] | bool | None = None,
    tol: float | None = None,
    callback: None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Solves `fun(x) = 0`, called as in `scipy.optimize`. Only a root is a success, even for "lm".

    Examples:
        >>> from jaxstep.compat import root
        >>> def fun(x):
        ...     return [x[0] + 0.5 * (x[0] - x[1]) ** 3 - 1, 0.5 * (x[1] - x[0]) ** 3 + x[1]]
        >>> print(root(fun, [0, 0]).x.round(4))
        [0.8412 0.1588]

    Args:
        fun: `fun(x, *args)` returns the residuals. It must be written with `jax.numpy`.
        x0: The start. Unless it is JAX's, the run is in float64.
        args: Further arguments for `fun` and `jac`.
        method: "df-sane" is `"spectral_residual"`, and SciPy's other names are all the default of
            `jaxstep.root`.
        jac: `jac(x, *args)` returns the Jacobian, or `True` says that `fun` returns it after the
            residuals. Otherwise JAX computes it.
        tol: No effect, as the run goes as far as the precision allows.
        callback: Not supported.
        options: `maxfev`, `maxiter`, `col_deriv` and `disp`. Tolerances, and options that only tune
            SciPy's methods, are accepted.

    Returns:
        An `OptimizeResult` whose `fun` is the residuals. Its `status` is 1 for a success, 2 if a
            budget ran out, and otherwise 5.
    """
    refuse({"callback": callback}, {"callback": "`jaxstep.root` can keep a `history`."})
    check_choice("method", method := str(method).lower(), _METHODS)
    options = options or {}
    budgets, args = _budgets(options), args if isinstance(args, tuple) else (args,)

    with precision_for(x0):
        x0 = as_floats("x0", x0)
        shape = (x0.size,) if method in _FLAT else x0.shape

        def traced(name: str, function: Any, part: int | None) -> Any:
            def call(x: Any, *args: Any) -> Any:
                output = function(x.reshape(shape), *args)
                array = jnp.asarray(output if part is None else output[part], x.dtype)
                if name == "fun":
                    return array.ravel()
                return array.T if options.get("col_deriv") else array

            return bind(name, call, x0.reshape(-1), args)

        F = traced("fun", fun, 0 if jac is True else None)
        if jac:
            F = with_jacobian(F, traced("jac", fun, 1) if jac is True else traced("jac", jac, None))
        ours = "spectral_residual" if method == "df-sane" else "auto"
        found = find_root(F, x0.reshape(-1), ours, **budgets)
        converted = _converted(found, not is_jax(x0), x=found.x.reshape(shape))
    if options.get("disp"):
        jax.debug.callback(print, converted)
    return converted


def fsolve(
    func: Callable[..., Any],
    x0: Any,
    args: Any = (),
    fprime: Callable[..., Any] | None = None,
    full_output: bool = False,
    col_deriv: bool = False,
    xtol: float = 1.49012e-08,
    maxfev: int = 0,
    band: Any = None,
    epsfcn: float | None = None,
    factor: float = 100,
    diag: Any = None,
) -> Any:
    """Solves `func(x) = 0`, called as in `scipy.optimize`. It is `root`, with `fprime` for `jac`.

    Examples:
        >>> from jaxstep.compat import fsolve
        >>> print(fsolve(lambda x: x**3 - 2, 1).round(6))
        [1.259921]

    Returns:
        The root. If none is found, the best point and a `RuntimeWarning`, or NaN if it is traced.
            With `full_output`: that, a dict of `nfev`, `njev` and `fvec`, the status and a message.
    """
    found = root(func, x0, args, jac=fprime, options={"maxfev": maxfev, "col_deriv": col_deriv})
    if any_traced(found):
        refuse({"full_output": full_output}, {}, "Under `jit` or `vmap`, call `root`.")
        return jnp.where(found.success, found.x, jnp.nan)
    if full_output:
        counts = {"nfev": found.nfev, "njev": found.njev, "fvec": found.fun}
        return found.x, counts, found.status, found.message
    if not found.success:
        warnings.warn(found.message, RuntimeWarning, stacklevel=2)
    return found.x


def root_scalar(
    f: Callable[..., Any],
    args: Any = (),
    method: str | None = None,
    bracket: Any = None,
    fprime: Callable[..., Any] | bool | None = None,
    fprime2: Callable[..., Any] | bool | None = None,
    x0: Any = None,
    x1: Any = None,
    xtol: float | None = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Solves one equation, called as in `scipy.optimize`. A pole or a jump is no root.

    The run goes as far as the precision allows, so `xtol` and `rtol` have no effect. Nor have `x1`
    and the functions `fprime` and `fprime2`, since JAX differentiates `f`.

    Examples:
        >>> from jaxstep.compat import root_scalar
        >>> result = root_scalar(lambda x: x**3 - 2, bracket=[0, 3])
        >>> print(result.converged, f"{result.root:.6f}")
        True 1.259921

    Returns:
        An `OptimizeResult` that also has `root`, `iterations`, `function_calls` and `converged`,
            and unless it is traced `flag` and `method`.
    """
    default = (
        "brentq" if bracket is not None else "secant" if x1 is not None and not fprime else "newton"
    )
    check_choice(
        "method",
        method := (method or default).lower(),
        (*_BRACKETING, "newton", "secant", "halley"),
    )
    name, given = ("bracket", bracket) if method in _BRACKETING else ("x0", x0)
    if given is None:
        raise ValueError(f"{method!r} needs `{name}`.")
    budgets = _budgets({"maxiter": maxiter, **(options or {})})

    with precision_for(given):
        points = as_floats(name, given).reshape(-1)[:2]

        def value(x: Any, *args: Any) -> Any:
            output = f(x, *args)
            return jnp.asarray(
                output[0] if fprime is True or fprime2 is True else output, x.dtype
            ).reshape(())

        F = bind("f", value, points[0], args if isinstance(args, tuple) else (args,))
        if name == "bracket":
            budgets |= {"lower": points.min(), "upper": points.max()}
            if (
                not any_traced(signs := jnp.sign(F(points[0])) * jnp.sign(F(points[1])))
                and signs > 0
            ):
                raise ValueError("`f` must have different signs at the ends of `bracket`.")
        found = find_root(F, points.mean(), **budgets)
        counts = {"iterations": found.iterations, "function_calls": found.evaluations}
        converted = _converted(
            found, not is_jax(given), root=found.x, converged=found.success, **counts
        )
    if not any_traced(found):
        converted.update(flag="converged" if found.success else "convergence error", method=method)
    return converted
