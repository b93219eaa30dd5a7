"""The entry point for one solve."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxstep._api.constrained import (
    ObjectiveAndConstraints,
    check_constrained,
    minimise_constrained,
)
from jaxstep._api.l1 import Penalised
from jaxstep._api.options import Settings, check_settings
from jaxstep._api.starts import with_starts
from jaxstep._core.result import Result
from jaxstep._method import Method
from jaxstep._sensitivity.derivatives import solve_differentiable
from jaxstep._tracing.call import Batch, Call
from jaxstep._tracing.flat_call import FlatCall
from jaxstep._tracing.sparsity import inspect_program


def minimise(call: FlatCall) -> Result:
    return call.with_task(solve_differentiable)


def settings_for(
    f: Any, method: str | Method, equalities: Any, inequalities: Any, **options: Any
) -> Settings:
    if (equalities is not None or inequalities is not None) and callable(f):
        check_constrained(method, equalities, inequalities, options)
        f = ObjectiveAndConstraints(f, options.get("has_aux", False), equalities, inequalities)
        options["has_aux"] = True
    return check_settings(f, method, **options)


def run(
    call: Call, batch: Batch | None = None, starts: int | None = None, key: Any = None
) -> Result:
    body: Any = minimise
    options: dict[str, Any] = {"batch": batch}
    if isinstance(call.functions.f, ObjectiveAndConstraints):
        is_split = [weight is not None for weight in call.weights or ()]
        body, options["inspect"] = (
            minimise_constrained,
            functools.partial(inspect_program, is_split),
        )
    else:
        options["is_one_run"] = batch is None and starts is None
    arguments = (body,) if call.weights is None else (Penalised(body), call.weights)
    return call.start.restructure(call.run(*with_starts(starts, key, *arguments), **options))


def solve(
    f: Callable[..., Any],
    x0: Any,
    method: str | Method = "auto",
    *,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    gradient: str | Callable[..., Any] = "auto",
    frozen: Any = None,
    lower: Any = None,
    upper: Any = None,
    project: Callable[[Any], Any] | None = None,
    precondition: Callable[..., Any] | None = None,
    gtol: float | None = None,
    rtol: float = 0.0,
    norm: float = jnp.inf,
    max_iterations: int = 10_000,
    max_evaluations: int | None = None,
    history: bool | str = False,
    progress: bool = False,
    lanes: int | str | None = None,
    compiler: str | None = None,
    equalities: Callable[..., Any] | None = None,
    inequalities: Callable[..., Any] | None = None,
    l1: Any = None,
    starts: int | None = None,
    key: Any = None,
) -> Result:
    """Minimises a smooth function.

    By default it runs until the curvature shows that nothing more is to be gained, in whatever
    units `x` and `f` have. It works under `jit` and `vmap`, and is differentiable with respect to
    `args`, the bounds and whatever `f` closes over. Outside `jit` it traces `f` at every call, and
    compiles only if the trace has a new structure.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstep
        >>> def f(x, target):
        ...     return jnp.sum(jnp.cosh(x - target))
        >>> result = jaxstep.solve(f, jnp.zeros(2), args=(jnp.array([1.0, 2.0]),))
        >>> print(result.success, result.x.round(4))
        True [1. 2.]

    Args:
        f: `f(x, *args)` returns a real scalar, or `(scalar, aux)` with `has_aux`.
        x0: The start: any pytree. Leaves that are not numbers are carried along.
        method: A name from `methods.names()`, or a `Method`.
        args: Further arguments for `f`. Numbers and arrays in them are traced.
        has_aux: Whether `f` returns a pair.
        gradient: `"reverse"` or `"forward"` mode, or a function `gradient(x, *args)` that returns
            what `jax.grad` would. `"auto"` is reverse mode, or forward where only that is defined.
        frozen: Booleans, or arrays of them, in a prefix of `x0`. What is `True` stays as it is.
        lower: Lower bounds, in a prefix of `x0`. `None` or an infinity is no bound.
        upper: Upper bounds, likewise. `f` is never called outside the bounds.
        project: `project(x)` returns the nearest point of a closed convex set, to which the run
            then keeps.
        precondition: `precondition(x, v, *args)` returns about the inverse Hessian times `v`. It
            must be symmetric and positive definite.
        gtol: If it is given, the run converges when `norm(g) <= gtol`, and only then. With bounds
            or `project`, `g` is the projected gradient.
        rtol: The run also converges at this fraction of the first gradient's norm.
        norm: `2` or `jnp.inf`.
        max_iterations: The most steps.
        max_evaluations: The most points at which to compute `f`, the start included.
        history: `True` records a `History`, and `"iterates"` records each point in it too.
        progress: Show a progress bar.
        lanes: Under `vmap`, how many runs XLA advances together. `"lockstep"` is ordinary `vmap`,
            and shows no progress. By default a CPU runs native code, with a run to a vector lane.
        compiler: `"auto"` uses native code where it serves, and otherwise XLA. `"native"` raises an
            error where it does not, and `"xla"` never uses it. The default is the environment's
            `JAXSTEP_COMPILER`, or else `"auto"`. `which_compiler` tells what was chosen.
        equalities: `equalities(x, *args)` returns any pytree of real arrays, all to be 0. The start
            need not meet them. The method is then an interior-point one.
        inequalities: Likewise, all to be at least 0.
        l1: Weights, in a prefix of `x0`. It adds `sum(weight * abs(x))` over what is not frozen,
            and gives exact zeros. `grad` is then the least subgradient of the sum.
        starts: How many starts to try: `x0`, and others over the bounds or over magnitudes and
            signs round it. The result is the best success, and its `starts` lists the others.
        key: A JAX random key, for other starts than the usual ones.

    Returns:
        A `Result`. A numerical failure is reported in its `status`, and never raised. With
            `equalities` or `inequalities` it is a `ConstrainedResult`.
    """
    call = settings_for(
        f,
        method,
        equalities,
        inequalities,
        l1=l1,
        args=args,
        has_aux=has_aux,
        gradient=gradient,
        frozen=frozen,
        lower=lower,
        upper=upper,
        project=project,
        precondition=precondition,
        gtol=gtol,
        rtol=rtol,
        norm=norm,
        max_iterations=max_iterations,
        max_evaluations=max_evaluations,
        history=history,
        progress=progress,
        lanes=lanes,
        compiler=compiler,
    ).call(x0)
    return run(call, None, starts, key)
