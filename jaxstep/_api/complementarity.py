"""The entry point for nonlinear complementarity problems."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxstep._api.options import check_settings, make_tolerance
from jaxstep._kinds.complementarity import Complementarity, ComplementarityResult, with_smoothing
from jaxstep._linalg.sparse import Pattern
from jaxstep._method import Method
from jaxstep._tracing.sparsity import pattern_for


def solve_complementarity(
    F: Callable[..., Any],
    x0: Any,
    method: str | Method = "auto",
    *,
    args: tuple[Any, ...] = (),
    tol: float | None = None,
    max_iterations: int = 10_000,
    max_evaluations: int | None = None,
    history: bool | str = False,
    progress: bool = False,
    lanes: int | str | None = None,
) -> ComplementarityResult:
    """Finds `x >= 0` with `F(x) >= 0` and `x . F(x) = 0`.

    It minimises the Fischer-Burmeister merit function `sum(phi(x, w F(x))^2) / 2`, where
    `phi(a, b) = sqrt(a^2 + b^2) - a - b` and the weights `w` even out the rows of the Jacobian at
    `x0`. It works under `jit` and `vmap`. The arguments that are not listed below are those of
    `solve`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstep
        >>> def F(x):
        ...     return jnp.array([2 * x[0] + x[1] - 4, x[0] + 2 * x[1] + 1])
        >>> result = jaxstep.solve_complementarity(F, jnp.ones(2))
        >>> print(result.success, abs(result.x).round(4), result.aux.round(4)[1])
        True [2. 0.] 3.0

    Args:
        F: `F(x, *args)` returns real numbers shaped like `x`. It is also called where `x < 0`.
        x0: The start: any pytree of real numbers.
        method: Up to 2,000 variables or with a sparse Jacobian, `"auto"` is `root` with smoothing,
            and otherwise L-BFGS. Any other name or `Method` minimises the merit.
        tol: The tolerance on the residual, `max|min(x, F(x))|`. By default it is what a few
            rounding errors in `x` would cause.

    Returns:
        A `Result` with a `residual` too, and with `F(x)` as `aux`. Its `value` and `grad` are those
        of the merit without weights. A stationary point that is no solution has the status
        `NOT_A_SOLUTION`.
    """
    if not callable(F):
        raise TypeError(f"`F` must be a function of `x`, not {type(F).__name__}.")
    if tol is not None:
        tol = make_tolerance("tol", tol)
    call = check_settings(
        F,
        method,
        args=args,
        has_aux=True,
        gtol=0.0,
        max_iterations=max_iterations,
        max_evaluations=max_evaluations,
        history=history,
        progress=progress,
        lanes=lanes,
    ).call(x0)
    start, leaves = call.start, call.start.variables
    if any(map(jnp.iscomplexobj, leaves)):
        raise TypeError("`x0` must be real, since complex numbers have no order.")
    is_auto = isinstance(method, str) and method == "auto"

    def inspect(trace: Any, inputs: list[Any]) -> tuple[Pattern | None]:
        pattern = pattern_for(is_auto and "auto", False, trace, inputs)
        is_square = pattern is not None and pattern.shape[0] == pattern.shape[1]
        return (with_smoothing(pattern) if pattern and is_square else None,)

    result = call.run(Complementarity(start.skeleton.structure, is_auto), tol, inspect=inspect)
    return start.restructure(result).replace(aux=start.vector(result.aux))
