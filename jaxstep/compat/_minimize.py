"""`scipy.optimize.minimize` and `jax.scipy.optimize.minimize`."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxstep import methods
from jaxstep._api.solve import solve
from jaxstep._api.stepper import Stepper
from jaxstep._core.status import Status
from jaxstep._method import Method
from jaxstep.methods._registry import resolve

from ._arguments import as_floats, bind, refuse
from ._result import OptimizeResult, convert
from ._stepping import Stops, step_through

_PRESETS = {
    "l-bfgs-b": "lbfgs",
    "l-bfgs-experimental-do-not-rely-on-this": "lbfgs",  # The name in `jax.scipy`.
    "cg": "cg_hager_zhang",
    "newton-cg": "newton",
}
# These say only that the caller has no gradient to give.
_NO_GRADIENT = (None, False, "2-point", "3-point", "cs")
_OPTIONS = "maxiter, maxfun, maxgrad, gtol, norm, ftol, xtol, maxcor, maxls and disp"
_ADVICE = {
    "hess": "JAX differentiates the gradient itself, so leave it out.",
    "hessp": "JAX differentiates the gradient itself, so leave it out.",
    "constraints": "Use `bounds`, or for a convex set `jaxstep.solve(..., project=...)`.",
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
    hess: None = None,
    hessp: None = None,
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
        x0: The start: a number or a vector.
        args: Further arguments for `fun` and `jac`.
        method: "BFGS", "L-BFGS-B", "CG" or "Newton-CG" in any letter case, a name from
            `methods.names()`, or a `Method`. The default is `"auto"`.
        jac: `jac(x, *args)` returns the gradient, or `True` says that `fun` returns it after the
            value. Otherwise JAX computes it, even if a scheme of differences is named.
        hess: Not supported.
        hessp: Not supported.
        bounds: A pair `(low, high)` for each variable, with `None` for no bound, or a `Bounds`.
        constraints: Not supported.
        tol: The default for the option `gtol`.
        callback: Called after each step as `callback(x)` or `callback(intermediate_result)`. It
            may raise `StopIteration`. It cannot be used under `jit` or `vmap`.
        options: `maxiter`, `maxfun`, `maxgrad`, `gtol`, `norm`, `ftol`, `xtol`, `maxcor`, `maxls`
            (or `line_search_maxiter`) and `disp`.

    Returns:
        An `OptimizeResult`. Its arrays are NumPy's, unless `x0` is a JAX array or it is traced.
    """
    unconstrained = isinstance(constraints, list | tuple) and not constraints
    refuse({"hess": hess, "hessp": hessp}, _ADVICE)
    refuse({"constraints": None if unconstrained else constraints}, _ADVICE)
    x0 = _as_vector(x0)
    left = {name: value for name, value in (options or {}).items() if value is not None}
    preset = _preset(method)
    chosen = _tuned(preset, left)
    settings = _limits(left, tol, x0.size) | _bounds(bounds, x0.size)
    stops = Stops(*(left.pop(name, None) for name in Stops._fields))
    disp = left.pop("disp", False)
    refuse(left, _ADVICE, f"The options are {_OPTIONS}.")

    f, differentiation = _objective(fun, jac, x0, args if isinstance(args, tuple) else (args,))
    settings |= differentiation
    if callback is None and not jax.tree.leaves(stops):
        result = solve(f, x0, chosen, **settings)
    else:
        result = step_through(Stepper(f, chosen, **settings), x0, stops, callback)

    # A minimum that only rounding hides meets any test on the change in `f` or `x`, and for these
    # methods SciPy's `tol` is such a test too.
    tests_change = tol is not None and preset in ("lbfgs", "newton")
    tests_change |= tol is not None and method is None and bounds is not None
    if tests_change or stops.ftol is not None or stops.xtol is not None:
        at_floor = result.status == Status.PRECISION_LIMIT.value
        status = jnp.where(at_floor, Status.CONVERGED_TO_PRECISION.value, result.status)
        result = result.replace(status=status)

    converted = convert(result, to_numpy=not isinstance(x0, jax.Array))
    if disp:
        jax.debug.callback(print, converted)
    return converted


def _as_vector(x0: Any) -> Any:
    if isinstance(x0, Mapping):
        raise ValueError("`x0` must be a vector, not a dict. `jaxstep.solve` takes any pytree.")
    x0 = as_floats(x0)
    if x0.ndim > 1:
        raise ValueError("`x0` must have one dimension. `jaxstep.solve` takes any shape.")
    return x0.reshape(-1)


def _preset(method: Any) -> str | Method:
    if method is None or isinstance(method, Method):
        return method or "auto"
    name = _PRESETS.get(method.lower(), method.lower()) if isinstance(method, str) else None
    if name is None or name not in methods.names():
        raise ValueError(
            f'`method` {method!r} is not supported. Use "BFGS", "L-BFGS-B", "CG", "Newton-CG", a '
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


def _limits(options: dict[str, Any], tol: Any, size: int) -> dict[str, Any]:
    """The tolerance and the budgets for `solve`, which are taken out of `options`."""
    gtol, norm = options.pop("gtol", tol), options.pop("norm", math.inf)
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
) -> tuple[Callable[..., Any], dict[str, Any]]:
    """The function for `solve`, and its `args` and `gradient`.

    The caller's functions travel in `args`, so that a second call with them compiles nothing.
    """
    if not (callable(jac) or jac is True or jac in _NO_GRADIENT):
        raise ValueError(f"`jac` must be a function, True or None, not {jac!r}.")
    functions, args = bind({"fun": fun} | ({"jac": jac} if callable(jac) else {}), x0, args)
    settings = {"args": (functions, args)}
    if jac is True:
        return _first_of_pair, settings | {"gradient": _second_of_pair}
    return _value, settings | ({"gradient": _gradient} if callable(jac) else {})


def _scalar(value: Any) -> Any:
    """SciPy takes an array of one element for a number."""
    return value.reshape(()) if getattr(value, "size", None) == 1 else value


def _value(x: Any, functions: Any, args: Any) -> Any:
    value = functions["fun"](x, *args)
    if isinstance(value, tuple):
        raise TypeError("`fun` returned a tuple. If that is `(value, gradient)`, pass `jac=True`.")
    return _scalar(value)


def _gradient(x: Any, functions: Any, args: Any) -> Any:
    return jnp.atleast_1d(jnp.asarray(functions["jac"](x, *args), x.dtype))


def _pair(x: Any, functions: Any, args: Any) -> Any:
    pair = functions["fun"](x, *args)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError("With `jac=True`, `fun` must return a pair `(value, gradient)`.")
    return pair


def _first_of_pair(x: Any, functions: Any, args: Any) -> Any:
    return _scalar(_pair(x, functions, args)[0])


def _second_of_pair(x: Any, functions: Any, args: Any) -> Any:
    return jnp.atleast_1d(jnp.asarray(_pair(x, functions, args)[1], x.dtype))
