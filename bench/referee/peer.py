"""Puts cases to SciPy, in float64, with JAX's exact derivatives and the tightest tolerances.

Its default tolerances are in the user's units, and its statuses count rounding as a failure. So it
runs until it can go no further, and every point that it returns is put forward as a success.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from bench.referee.cases import Case
from bench.referee.family import Array
from bench.referee.judge import Claim
from bench.referee.posing import Posed, Setting
from bench.referee.problem import quietly

# The least that `least_squares` takes without a warning.
_TIGHTEST = 1e-15

Pair = tuple[Callable[..., Array], Callable[..., Array]]


def claims(cases: Sequence[Case]) -> list[Claim]:
    """The cases share a plain program, in float64."""
    program = cases[0].program
    posed = Posed(jnp, cases[0].problem.family, program.form)

    def function(x: Array, s: Setting) -> Array:
        found = posed.function(x, s)
        if posed.kind == "minimum":
            # SciPy's searches back off from an infinity, but not from a NaN.
            return jnp.where(jnp.isnan(found), jnp.inf, found)
        return found - x if posed.kind == "fixed point" else found

    def pair(function: Callable[..., Array], derivative: Callable[..., Any] = jax.jacfwd) -> Pair:
        return _for_numpy(function), _for_numpy(derivative(function))

    main = pair(function, jax.grad if posed.kind == "minimum" else jax.jacfwd)
    rows = {name.removesuffix("ualities"): pair(c) for name, c in posed.constraints().items()}
    with jax.enable_x64(True), quietly():
        return [_claim(posed, main, rows, case.setting, program.budget) for case in cases]


def _for_numpy(function: Callable[..., Array]) -> Callable[..., Array]:
    compiled = jax.jit(function)
    return lambda x, s: np.array(compiled(x, s))


def _claim(posed: Posed, main: Pair, rows: dict[str, Pair], s: Setting, budget: int) -> Claim:
    function, derivative = main
    is_bounded, bounds = posed.family.is_bounded, scipy.optimize.Bounds(s.lower, s.upper)
    args = (jax.device_put(s),)
    options: dict[str, Any] = {"jac": derivative, "args": args}
    if posed.kind == "minimum":
        call = scipy.optimize.minimize
        options |= {"tol": 0, "options": {"maxiter": budget}}
        options["method"] = "SLSQP" if rows else "L-BFGS-B" if is_bounded else "BFGS"
        if is_bounded:
            options["bounds"] = bounds
        if rows:
            # SLSQP's test is absolute, and at 0 it never ends.
            options["tol"] = _TIGHTEST * abs(function(s.x0, *args))
            options["constraints"] = [
                {"type": kind, "fun": c, "jac": slopes, "args": args}
                for kind, (c, slopes) in rows.items()
            ]
    elif posed.kind == "fit" or is_bounded:
        call = scipy.optimize.least_squares
        options |= {"bounds": bounds, "x_scale": "jac", "max_nfev": budget}
        options |= {"ftol": _TIGHTEST, "xtol": _TIGHTEST, "gtol": None}
    else:
        call = scipy.optimize.root
        options |= {"tol": _TIGHTEST, "options": {"maxfev": budget}}
    try:
        return Claim("success", call(function, s.x0, **options).x)
    except (ValueError, np.linalg.LinAlgError):
        # It refuses numbers that are not finite.
        return Claim("ERROR", s.x0)
