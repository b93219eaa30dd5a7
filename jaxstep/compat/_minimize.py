"""`scipy.optimize.minimize` and `jax.scipy.optimize.minimize`."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstep import methods
from jaxstep._api.options import check_settings
from jaxstep._api.solve import minimise, solve
from jaxstep._api.uncertainty import uncertainty
from jaxstep._core.control import any_traced
from jaxstep._core.status import Status
from jaxstep._method import Method
from jaxstep.methods._registry import resolve

from ._arguments import DIFFERENCES, as_vector, bind, is_jax, precision_for, refuse
from ._constraints import Constraints
from ._result import OptimizeResult, convert
from ._stepping import step_through
from ._stops import MinimizeStops

_PRESETS = {
    "l-bfgs-b": "lbfgs",
    "l-bfgs-experimental-do-not-rely-on-this": "lbfgs",  # The name in `jax.scipy`.
    "cg": "cg_hager_zhang",
    "newton-cg": "newton",
}
_CONSTRAINED = ("slsqp", "trust-constr")
# Their tolerances, and the options that tune how they get to the answer.
_WITHOUT_EFFECT = frozenset(
    """
    barrier_tol eps factorization_method finite_diff_rel_step ftol gtol initial_barrier_parameter
    initial_barrier_tolerance initial_constr_penalty initial_tr_radius iprint sparse_jacobian xtol
    """.split()  # noqa: SIM905
)
_OPTIONS = "maxiter, maxfun, maxgrad, gtol, norm, ftol, xtol, maxcor, maxls, disp and iprint"
_ADVICE = {
    "hess": "JAX differentiates the gradient itself, so leave it out.",
    "hessp": "JAX differentiates the gradient itself, so leave it out.",
    "eps": "The gradient is exact, so leave it out.",
    "finite_diff_rel_step": "The gradient is exact, so leave it out.",
    "c1": "Pass a `jaxstep.Method` whose search has that `decrease`.",
    "c2": "Pass a `jaxstep.Method` whose search has that `curvature`.",
    "return_all": "Collect the points with a `callback`.",
}


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | Method | None = None,
    jac: Callable[..., Any] | str | bool | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimises a function, called as in `scipy.optimize` or `jax.scipy.optimize`.

    With no tolerance it runs as far as the precision allows, as `jaxstep.solve` does.

    Examples:
        >>> from jaxstep.compat import minimize
        >>> def fun(x):
        ...     return (x[0] - 1) ** 2 + (x[1] - 2.5) ** 2
        >>> result = minimize(fun, [2, 0], method="L-BFGS-B", bounds=[(0, None), (0, 2)])
        >>> print(result.success, result.x.round(4))
        True [1. 2.]

    Args:
        fun: `fun(x, *args)` returns a number. It must be written with `jax.numpy`.
        x0: The start: a number or a vector. Unless it is JAX's, the run is in float64.
        args: Further arguments for `fun` and `jac`.
        method: "BFGS", "L-BFGS-B", "CG", "Newton-CG", "SLSQP" or "trust-constr" in any letter
            case, a name from `methods.names()`, or a `Method`. The default is `"auto"`.
        jac: `jac(x, *args)` returns the gradient, or `True` says that `fun` returns it after the
            value. Otherwise JAX computes it, even if a scheme of differences is named.
        hess: No effect under "trust-constr", and otherwise not supported.
        hessp: Likewise.
        bounds: A pair `(low, high)` for each variable, with `None` for no bound, or a `Bounds`.
        constraints: Dictionaries, `LinearConstraint`s or `NonlinearConstraint`s, for "SLSQP",
            "trust-constr" or no `method`. The run then goes as far as the precision allows.
        tol: The default for the option `gtol`, for "L-BFGS-B" also for `ftol`, and for "Newton-CG"
            for `xtol` alone. With `bounds` and no `method`, it is as for "L-BFGS-B".
        callback: Called after each step as `callback(x)` or `callback(intermediate_result)`. It
            may raise `StopIteration`. It cannot be used under `jit` or `vmap`.
        options: `maxiter`, `maxfun`, `maxgrad`, `gtol`, `norm`, `ftol`, `xtol`, `maxcor`, `maxls`
            (or `line_search_maxiter`), and `disp`, `iprint` or `verbose`, which print the result.

    Returns:
        An `OptimizeResult`. Its arrays are NumPy's, unless `x0` is a JAX array or it is traced.
    """
    left = {name: value for name, value in (options or {}).items() if value is not None}
    args = args if isinstance(args, tuple) else (args,)
    if str(method).lower() in _CONSTRAINED:
        # These go as far as the precision allows, with exact Hessians.
        left = {name: value for name, value in left.items() if name not in _WITHOUT_EFFECT}
        method = tol = hess = hessp = None
    refuse({"hess": hess, "hessp": hessp}, _ADVICE)
    if not (constraints is None or (isinstance(constraints, list | tuple) and not constraints)):
        if method not in (None, "auto"):
            raise ValueError(
                'With `constraints`, `method` must be "SLSQP", "trust-constr" or None.'
            )
        refuse({"callback": callback}, {"callback": "`jaxstep.solve` can keep a `history`."})
        return _constrained(fun, x0, args, jac, bounds, constraints, left)
    preset = _preset(method)
    chosen, like_lbfgs = (
        _tuned(preset, left),
        preset == "lbfgs" or (not method and bounds is not None),
    )
    if tol is not None:
        names = ("gtol", "ftol") if like_lbfgs else ("xtol",) if preset == "newton" else ("gtol",)
        left = dict.fromkeys(names, tol) | left
    stops = _stops(method, left)
    prints = [left.pop("disp", False), left.pop("verbose", 0), left.pop("iprint", -1) >= 0]

    with precision_for(x0):
        x0 = as_vector("x0", x0)
        limits = _limits(left, x0.size) | _bounds(bounds, x0.size)
        refuse(left, _ADVICE, f"The options are {_OPTIONS}.")
        f, gradient = _objective(fun, jac, x0, args)
        settings = check_settings(f, chosen, gradient=gradient, stops=stops, **limits)
        if callback is None:
            call = settings.call(x0)
            result = call.start.restructure(call.run(minimise, is_one_run=True))
        else:
            result = step_through(settings, x0, callback)

        # A minimum that only rounding hides meets any test on the change in `f` or `x`, and these
        # methods always have one in SciPy.
        if like_lbfgs or preset == "newton" or (stops and (stops.ftol, stops.xtol) != (None, None)):
            at_floor = result.status == Status.PRECISION_LIMIT.value
            status = jnp.where(at_floor, Status.CONVERGED_TO_PRECISION.value, result.status)
            result = result.replace(status=status)
        hess_inv = functools.partial(_hess_inv, f, gradient, result.x, is_jax(x0), like_lbfgs)
        converted = convert(result, not is_jax(x0), hess_inv)
    if any(prints):
        jax.debug.callback(print, converted)
    return converted


def _constrained(
    fun: Any, x0: Any, args: Any, jac: Any, bounds: Any, given: Any, options: dict[str, Any]
) -> OptimizeResult:
    left = {name: value for name, value in options.items() if name not in _WITHOUT_EFFECT}
    prints = [left.pop("disp", False), left.pop("verbose", 0)]
    with precision_for(x0):
        x0 = as_vector("x0", x0)
        limits = _limits(left, x0.size) | _bounds(bounds, x0.size)
        refuse(left, _ADVICE, "The options are maxiter, maxfun, disp and verbose.")
        (f, gradient), parts = _objective(fun, jac, x0, args), Constraints(given, x0)
        limits |= {"equalities": parts.equalities, "inequalities": parts.inequalities}
        result: Any = solve(f, x0, gradient=gradient, **limits)
        converted = convert(result, not is_jax(x0), **parts.fields(result))
    if any(prints):
        jax.debug.callback(print, converted)
    return converted


def _stops(method: Any, options: dict[str, Any]) -> MinimizeStops | None:
    """The tests on the last step, which are taken out of `options`."""
    stops = MinimizeStops(*(options.pop(name, None) for name in MinimizeStops._fields))
    if str(method).lower() in ("bfgs", "cg") and (stops.ftol, stops.xtol) != (None, None):
        # JAX depends on SciPy, and scripts filter this warning by its class.
        from scipy.optimize import OptimizeWarning

        text = f"Unknown solver options: {method} has no `ftol` or `xtol`. Use `gtol`."
        warnings.warn(text, OptimizeWarning, stacklevel=3)
        stops = MinimizeStops(maxgrad=stops.maxgrad)
    return stops if jax.tree.leaves(stops) else None


def _hess_inv(f: Any, gradient: Any, x: Any, to_jax: bool, as_operator: bool) -> Any:
    with jax.enable_x64(jax.enable_x64.value or x.dtype == np.float64):
        matrix = uncertainty(f, x, gradient=gradient).covariance
    if to_jax or any_traced(matrix):
        return matrix
    if not as_operator:
        return np.array(matrix)
    from scipy.sparse.linalg import aslinearoperator

    operator = aslinearoperator(np.array(matrix))
    operator.todense = operator.A.copy
    return operator


def _preset(method: Any) -> str | Method:
    if method is None or isinstance(method, Method):
        return method or "auto"
    name = _PRESETS.get(method.lower(), method.lower()) if isinstance(method, str) else None
    if name is None or name not in methods.names():
        raise ValueError(
            f'`method` {method!r} is not supported. Use "BFGS", "L-BFGS-B", "CG", "Newton-CG", '
            '"SLSQP", "trust-constr", a '
            "name from `jaxstep.methods.names()`, or a `jaxstep.Method`."
        )
    return name


def _tuned(preset: str | Method, options: dict[str, Any]) -> str | Method:
    """The method, with the options that change it, which are taken out of `options`."""
    if "maxcor" in options:
        if preset not in ("auto", "lbfgs"):
            raise ValueError('`maxcor` is an option of "L-BFGS-B" alone.')
        preset = methods.lbfgs(memory=options.pop("maxcor"))
    for name in {"maxls", "line_search_maxiter"} & options.keys():
        method = resolve(preset)
        if method.search is None or "max_trials" not in vars(method.search):
            raise ValueError(f"`{name}` is not supported by this method's search.")
        limit: dict[str, Any] = {"max_trials": options.pop(name)}
        search = dataclasses.replace(method.search, **limit)
        preset = dataclasses.replace(method, search=search)
    return preset


def _limits(options: dict[str, Any], size: int) -> dict[str, Any]:
    """The tolerance and the budgets for `solve`, which are taken out of `options`."""
    gtol, norm = options.pop("gtol", None), options.pop("norm", math.inf)
    if norm not in (2, math.inf):
        if norm == 0:
            raise ValueError("A `norm` of 0 is not supported.")
        # No other norm exceeds the largest element by more than this factor.
        gtol, norm = None if gtol is None else gtol / max(size ** (1 / norm), 1), math.inf
    budgets = {"maxiter": "max_iterations", "maxfun": "max_evaluations"}
    given = {ours: options.pop(name) for name, ours in budgets.items() if name in options}
    return {"gtol": gtol, "norm": norm, **given}


def _bounds(bounds: Any, size: int) -> dict[str, Any]:
    if bounds is None:
        return {}
    if hasattr(bounds, "lb"):
        return {"lower": bounds.lb, "upper": bounds.ub}
    pairs = list(bounds)
    if len(pairs) not in (1, size) or any(not hasattr(p, "__len__") or len(p) != 2 for p in pairs):
        raise ValueError(f"`bounds` must hold a pair `(low, high)` for each of {size} variables.")
    if hasattr(bounds, "ndim") and bounds.dtype != object:
        return {"lower": bounds[:, 0], "upper": bounds[:, 1]}
    return {"lower": [low for low, _ in pairs], "upper": [high for _, high in pairs]}


def _objective(
    fun: Callable[..., Any], jac: Any, x0: Any, args: tuple[Any, ...]
) -> tuple[Any, Any]:
    """`f` and `gradient` for a solve."""
    if not (callable(jac) or jac is True or jac in DIFFERENCES):
        raise ValueError(f"`jac` must be a function, True or None, not {jac!r}.")

    def like_x(gradient: Any) -> Any:
        return jnp.atleast_1d(jnp.asarray(gradient, jnp.result_type(x0)))

    def checked(x: Any, *args: Any) -> tuple[Any, Any]:
        output = fun(x, *args)
        if jac is True and (not isinstance(output, tuple | list) or len(output) != 2):
            raise TypeError("With `jac=True`, `fun` must return a pair `(value, gradient)`.")
        if jac is not True and isinstance(output, tuple):
            raise TypeError(
                "`fun` returned a tuple. If that is `(value, gradient)`, pass `jac=True`."
            )
        value, gradient = (output[0], like_x(output[1])) if jac is True else (output, None)
        # SciPy takes an array of one element for a number.
        return value.reshape(()) if getattr(value, "size", None) == 1 else value, gradient

    pair = bind("fun", checked, x0, args)
    gradient: Any = (lambda x: pair(x)[1]) if jac is True else "auto"
    if callable(jac):
        gradient = bind("jac", lambda x, *args: like_x(jac(x, *args)), x0, args)
    return lambda x: pair(x)[0], gradient
