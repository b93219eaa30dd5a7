"""The entry points for equations and fixed points."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxstep._api.options import check_settings, make_tolerance
from jaxstep._api.starts import with_starts
from jaxstep._core.checks import check_choice
from jaxstep._core.layout import is_variable
from jaxstep._core.root import Root
from jaxstep._kinds.equations import Equations
from jaxstep._tracing.sparsity import check_sparsity, inspect_residuals


def _solve(
    name: str,
    F: Any,
    x0: Any,
    method: str,
    tol: Any,
    sparsity: Any,
    precondition: Any,
    starts: int | None = None,
    key: Any = None,
    **options: Any,
) -> Root:
    check_choice(
        "method", method, ["auto", "newton", "spectral_residual", *["anderson"] * (name == "g")]
    )
    check_sparsity(sparsity)
    if precondition is not None and method not in ("auto", "newton"):
        raise ValueError(f"{method!r} would ignore `precondition`.")
    tol = None if tol is None else make_tolerance("tol", tol)
    call = check_settings(F, gtol=tol, precondition=precondition, **options).call(x0)
    takes_jacobian = method == "newton" or (method == "auto" and name != "g")
    wanted = sparsity if takes_jacobian and precondition is None else False
    inspect = functools.partial(inspect_residuals, name, wanted, options["has_aux"], long_rows=True)
    return call.start.restructure(
        call.run(
            *with_starts(starts, key, Equations(method, name)),
            inspect=inspect,
            is_one_run=starts is None,
        )
    )


def root(
    F: Callable[..., Any],
    x0: Any,
    method: str = "auto",
    *,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    frozen: Any = None,
    lower: Any = None,
    upper: Any = None,
    tol: float | None = None,
    sparsity: Any = "auto",
    precondition: Callable[..., Any] | None = None,
    max_iterations: int = 10_000,
    max_evaluations: int | None = None,
    history: bool | str = False,
    progress: bool = False,
    lanes: int | str | None = None,
    compiler: str | None = None,
    starts: int | None = None,
    key: Any = None,
) -> Root:
    """Solves `F(x) = 0`.

    By default it succeeds when every equation is 0 as closely as its own terms and their rounding
    allow, in whatever units. It works under `jit` and `vmap`, and is differentiable with respect to
    `args` and whatever `F` closes over. The arguments not listed below are those of `solve`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstep
        >>> def F(p):
        ...     return p["x"] ** 2 + p["y"] ** 2 - 4, jnp.exp(p["x"]) + p["y"] - 1
        >>> result = jaxstep.root(F, {"x": 1.0, "y": -1.0})
        >>> print(result.success, f"{result.x['x']:.4f} {result.x['y']:.4f}")
        True 1.0042 -1.7296

    Args:
        F: `F(x, *args)` returns any pytree of real or complex arrays, with more or fewer numbers
            than `x` if need be. With `has_aux` it returns `(residuals, aux)`.
        x0: The start: any pytree.
        method: `"auto"`, or `"newton"`, is Newton's method, followed where it fails by Levenberg
            and Marquardt's and by other starts. `"spectral_residual"` needs no derivative.
        lower: As in `solve`. One equation that changes sign between finite bounds always converges.
        upper: Likewise.
        tol: If it is given, the run succeeds when no residual is larger, and only then.
        sparsity: `"auto"` looks for a sparse Jacobian past 200 unknowns, and `False` does not. A
            NumPy or SciPy matrix gives the entries that may not be 0, over the leaves in order.
        precondition: `precondition(x, v, *args)` returns about the inverse Jacobian times `v`, for
            residuals shaped like `x`. Newton's steps are then found by GMRES.
        starts: As in `solve`. The root is that from `x0`, if it finds one.

    Returns:
        A `Root`: a `Result` that has `residuals`. Where no root is found, its status is
            `NOT_A_SOLUTION`.
    """
    if not callable(F):
        raise TypeError(f"`F` must be a function of `x`, not {type(F).__name__}.")
    return _solve(
        "F", F, x0, method, tol, sparsity, precondition, args=args, has_aux=has_aux, frozen=frozen,
        lower=lower, upper=upper, max_iterations=max_iterations, max_evaluations=max_evaluations,
        history=history, progress=progress, lanes=lanes, compiler=compiler, starts=starts, key=key,
    )  # fmt: skip


def _difference(g: Callable[..., Any], has_aux: bool, x: Any, *args: Any) -> Any:
    output = g(x, *args)
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With `has_aux=True`, `g` must return a pair `(x, aux)`.")

    def less(old: Any, new: Any) -> Any:
        if is_variable(old) and jnp.shape(new := jnp.asarray(new)) != jnp.shape(old):
            raise ValueError(f"it gave shape {new.shape} for a leaf of shape {jnp.shape(old)}.")
        return new - old if is_variable(old) else None

    try:
        residuals = jax.tree.map(less, x, output[0] if has_aux else output)
    except ValueError as error:
        raise TypeError(f"`g` must return a pytree like `x0`: {error}") from None
    return (residuals, output[1]) if has_aux else residuals


def fixed_point(
    g: Callable[..., Any],
    x0: Any,
    method: str = "auto",
    *,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    lower: Any = None,
    upper: Any = None,
    tol: float | None = None,
    sparsity: Any = "auto",
    max_iterations: int = 10_000,
    max_evaluations: int | None = None,
    history: bool | str = False,
    progress: bool = False,
    lanes: int | str | None = None,
    compiler: str | None = None,
) -> Root:
    """Solves `g(x) = x`, whether or not `g` contracts.

    It is `root` of `g(x) - x`, and the arguments that are not listed below are that function's.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstep
        >>> print(f"{jaxstep.fixed_point(jnp.cos, 1.0).x:.6f}")
        0.739085

    Args:
        g: `g(x, *args)` returns a pytree like `x`.
        x0: The start: any pytree.
        method: `"newton"`, `"spectral_residual"`, or `"anderson"`, which accelerates the plain
            iteration and needs no derivative. `"auto"` is the first up to 200 unknowns, and the
            last beyond that or if JAX cannot differentiate `g`.
    """
    if not callable(g):
        raise TypeError(f"`g` must be a function of `x`, not {type(g).__name__}.")
    return _solve(
        "g", functools.partial(_difference, g, has_aux), x0, method, tol, sparsity, None, args=args,
        has_aux=has_aux, lower=lower, upper=upper, max_iterations=max_iterations,
        max_evaluations=max_evaluations, history=history, progress=progress, lanes=lanes,
        compiler=compiler,
    )  # fmt: skip
