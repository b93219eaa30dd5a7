"""`scipy.optimize.minimize_scalar`."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstep._api.options import check_settings
from jaxstep._core.control import any_traced

from . import _brent
from ._arguments import as_floats, bind, is_jax, precision_for, refuse
from ._result import OptimizeResult, convert

# SciPy's defaults.
_XTOL, _XATOL, _MAXITER = 1.48e-8, 1e-5, 500


def minimize_scalar(
    fun: Callable[..., Any],
    bracket: Any = None,
    bounds: Any = None,
    args: Any = (),
    method: str | None = None,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimises a function of one number by Brent's method, called as in `scipy.optimize`.

    It uses no derivative, and has none. For those, call `jaxstep.solve`.

    Examples:
        >>> from jaxstep.compat import minimize_scalar
        >>> def fun(x):
        ...     return (x - 2) * x * (x + 2) ** 2
        >>> print(f"{minimize_scalar(fun).x:.4f} {minimize_scalar(fun, bounds=(-3, -1)).x:.4f}")
        1.2808 -2.0000

    Args:
        fun: `fun(x, *args)` returns a number. It must be written with `jax.numpy`.
        bracket: Two points from which to walk downhill, by default 0 and 1. Or three in order, of
            which the middle one is the lowest.
        bounds: A finite pair `(low, high)`, in place of a bracket.
        args: Further arguments for `fun`.
        method: "bounded" with `bounds`, and otherwise "brent" or "golden", which are the same here.
        tol: The default for the option `xtol`, or with `bounds` for `xatol`.
        options: `xtol`, a share of `x`, or with `bounds` `xatol`, a distance; `maxiter` and `disp`.

    Returns:
        An `OptimizeResult` with no `jac`.
    """
    bounded, name = bounds is not None, method.lower() if isinstance(method, str) else method
    if name not in ((None, "bounded") if bounded else (None, "brent", "golden")):
        raise ValueError(
            f'`method` {method!r} is not supported here. With `bounds` it is "bounded", and '
            'without them "brent" or "golden".'
        )
    left, key = dict(options or {}), "xatol" if bounded else "xtol"
    tol = left.pop(key, (_XATOL if bounded else _XTOL) if tol is None else tol)
    maxiter, disp = left.pop("maxiter", _MAXITER), left.pop("disp", False)
    refuse(left, {}, f"The options are {key}, maxiter and disp.")
    given = bounds if bounded else (0, 1) if bracket is None else bracket

    with precision_for(given):
        points = as_floats("bounds" if bounded else "bracket", given).reshape(-1)
        if bounded and not (len(points) == 2 and (any_traced(points) or _is_interval(points))):
            raise ValueError("`bounds` must be a pair of finite numbers, the lower first.")
        if len(points) not in (2, 3):
            raise ValueError("`bracket` must hold two or three numbers.")

        def value(x: Any, *args: Any) -> Any:
            return jnp.asarray(fun(x, *args), x.dtype).reshape(())

        f = bind("fun", value, points[0], args if isinstance(args, tuple) else (args,))
        call = check_settings(f, gtol=tol, max_iterations=maxiter).call(points[0])
        body = _brent.within_bounds if bounded else _brent.from_bracket
        result, is_bracket = call.run(body, points)
        if not any_traced(is_bracket) and not is_bracket:
            raise ValueError("The middle point of `bracket` must lie between, and below, its ends.")
        converted = convert(result, not is_jax(given), jac=None, njev=None)
    if disp:
        jax.debug.callback(print, converted)
    return converted


def _is_interval(points: Any) -> bool:
    return bool(np.all(abs(np.asarray(points)) < math.inf) and points[0] <= points[1])
