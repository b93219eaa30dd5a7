"""Checks the options that the entry points share. `solve` documents them."""

import dataclasses
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstep._api.bounds import (
    Bounds,
    bound_leaves,
    check_bounds,
    constrained_method,
)
from jaxstep._api.l1 import weights_for
from jaxstep._core.checks import check_choice, check_count, check_range
from jaxstep._core.layout import as_start
from jaxstep._iteration.task import Limits, Options
from jaxstep._method import Method, preconditioned, refuse_jacobian
from jaxstep._native.host import thread_limit
from jaxstep._tracing.call import Call, Functions
from jaxstep._tracing.data import checked, values_of
from jaxstep._tracing.start import Start, split_start

_MOST = 2**31 - 1
_COMPILERS = ("auto", "native", "xla")
_DEBUGGING = ("debug_nans", "debug_infs", "disable_jit")


def _budget(name: str, limit: Any, least: int) -> Any:
    check_range(name, limit, least, ends="[]")
    if isinstance(limit, jax.Array):
        return jnp.asarray(limit, jnp.int32)
    if np.any(limit != np.floor(limit)):
        raise ValueError(f"`{name}` must be a whole number, not {limit}.")
    return np.int32(min(limit, _MOST))


def make_tolerance(name: str, value: Any) -> Any:
    check_range(name, value, ends="[)")
    if np.ndim(value):
        raise ValueError(f"`{name}` must be a scalar. Use `jax.vmap` to try several.")
    return value if isinstance(value, jax.Array) else float(value)


def _limits(gtol: Any, rtol: Any, max_iterations: Any, max_evaluations: Any) -> Limits:
    return Limits(
        None if gtol is None else make_tolerance("gtol", gtol),
        make_tolerance("rtol", rtol),
        _budget("max_iterations", max_iterations, 0),
        _budget("max_evaluations", _MOST if max_evaluations is None else max_evaluations, 1),
    )


def _options(
    has_aux: bool,
    norm: Any,
    max_iterations: Any,
    history: bool | str,
    lanes: int | str | None,
    progress: bool,
    compiler: str | None,
) -> Options:
    if isinstance(norm, jax.core.Tracer) or norm not in (2, math.inf):
        raise ValueError(f"`norm` must be 2 or `jnp.inf`, not {norm!r}.")
    if history not in (False, True, "iterates"):
        raise ValueError(f'`history` must be False, True or "iterates", not {history!r}.')
    if history and isinstance(max_iterations, jax.core.Tracer):
        raise TypeError("With `history`, `max_iterations` sets a size, so it cannot be traced.")
    if isinstance(lanes, str):
        if lanes != "lockstep":
            raise ValueError(f'`lanes` must be a number, "lockstep" or None, not {lanes!r}.')
    elif lanes is not None:
        check_count("lanes", lanes)
    rows = int(min(max_iterations, 2**62)) + 1 if history else 0
    if compiler is None:
        compiler = os.environ.get("JAXSTEP_COMPILER") or "auto"
        check_choice("JAXSTEP_COMPILER", compiler, _COMPILERS)
    check_choice("compiler", compiler, _COMPILERS)
    debugging = next((mode for mode in _DEBUGGING if getattr(jax.config, f"jax_{mode}")), None)
    shown = rows, history == "iterates", lanes, bool(progress)
    return Options(bool(has_aux), float(norm), *shown, compiler, debugging, thread_limit())


def _functions(f: Any, gradient: Any, project: Any, precondition: Any) -> Functions:
    if not callable(f):
        raise TypeError(f"`f` must be a function of `x`, not {type(f).__name__}.")
    if not callable(gradient):
        check_choice("gradient", gradient, ("auto", "reverse", "forward"))
    for name, function in ("project", project), ("precondition", precondition):
        if function is not None and not callable(function):
            raise TypeError(f"`{name}` must be a function or None, not {type(function).__name__}.")
    return Functions(f, gradient, project, precondition)


def _bounds(lower: Any, upper: Any, x0: Any, start: Start) -> Bounds | None:
    check_bounds(lower, upper, x0)
    none = [None] * len(start.skeleton.kept)
    lows = start.of_variables(bound_leaves("lower", lower, x0) or none)
    highs = start.of_variables(bound_leaves("upper", upper, x0) or none)
    return Bounds(lows, highs, start.masks) if jax.tree.leaves((lows, highs)) else None


def _like_one_start(leaf: Any) -> Any:
    return (
        np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape[1:])
        if hasattr(leaf, "shape")
        else leaf
    )


@dataclasses.dataclass(frozen=True)
class Settings:
    """The checked arguments of an entry point, all but its start."""

    functions: Functions
    args: tuple[Any, ...]
    method: Method
    limits: Limits
    options: Options
    frozen: Any
    lower: Any
    upper: Any
    l1: Any

    def call(self, x0: Any, *, batched: bool = False) -> Call:
        """The call from this start, or with `batched` from each along a leading axis."""
        name = "x0s" if batched else "x0"
        x0 = checked(name, as_start(jax.tree.map(values_of, x0)), is_data=False)
        start = split_start(x0, self.frozen, name, batched)
        if self.functions.project is not None and any(mask is not None for mask in start.masks):
            raise ValueError(
                "With `project`, `frozen` can hold only whole leaves, since a projection may move "
                "any entry. Put the frozen entries in a leaf of their own."
            )
        bounds, one = None, jax.tree.map(_like_one_start, x0) if batched else x0
        if self.lower is not None or self.upper is not None:
            bounds = _bounds(self.lower, self.upper, one, start)
        weights = None if self.l1 is None else weights_for(self.l1, one, start)
        return Call(
            self.functions,
            self.args,
            start,
            bounds,
            self.method,
            self.limits,
            self.options,
            weights,
        )


def check_settings(
    f: Callable[..., Any],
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
    norm: float = math.inf,
    max_iterations: int = 10_000,
    max_evaluations: int | None = None,
    history: bool | str = False,
    progress: bool = False,
    lanes: int | str | None = None,
    compiler: str | None = None,
    has_residuals: bool = False,
    stops: Any = None,
    l1: Any = None,
) -> Settings:
    """Checks the arguments of `solve`, of which an entry point passes those that it offers."""
    if not isinstance(args, tuple):
        raise TypeError("`args` must be a tuple. For one argument, write `args=(value,)`.")
    if l1 is not None and (project is not None or precondition is not None):
        raise ValueError("`l1` cannot be combined with `project` or `precondition`.")
    bounded = lower is not None or upper is not None
    label = repr(method) if isinstance(method, str) else "`method`"
    method = constrained_method(method, bounded, project is not None)
    if not has_residuals:
        refuse_jacobian(method)
    return Settings(
        _functions(f, gradient, project, precondition),
        args,
        method if precondition is None else preconditioned(method, label),
        _limits(gtol, rtol, max_iterations, max_evaluations)._replace(stops=stops),
        _options(has_aux, norm, max_iterations, history, lanes, progress, compiler),
        frozen,
        lower,
        upper,
        l1,
    )
