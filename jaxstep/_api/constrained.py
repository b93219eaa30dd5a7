"""A solve under general constraints, from the caller's functions to the interior-point method."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from jaxstep._constrained import interior
from jaxstep._constrained.job import ConstrainedMinimisation
from jaxstep._constrained.program import Program
from jaxstep._core.constrained import ConstrainedResult, PerConstraint
from jaxstep._core.control import is_traced
from jaxstep._core.traced import Traced
from jaxstep._core.vector import ravel, total
from jaxstep._equations.system import System
from jaxstep._iteration.task import Task
from jaxstep._problem.evaluator import Evaluator
from jaxstep._problem.gradients import NO_GRADIENT
from jaxstep._problem.residuals import Output
from jaxstep._sensitivity.constrained import find_minimum
from jaxstep._sensitivity.implicit import moved_among, with_constants
from jaxstep._tracing.flat_call import FlatCall
from jaxstep._tracing.trace import value_and_aux


def _checked(name: str, output: Any) -> Any:
    def check(path: Any, leaf: Any) -> Array:
        kind = getattr(leaf, "dtype", type(leaf).__name__)
        if isinstance(leaf, float) or (
            hasattr(leaf, "dtype") and jnp.issubdtype(kind, jnp.floating)
        ):
            return jnp.asarray(leaf)
        raise TypeError(
            f"`{name}` must return real floating-point arrays, but its output"
            f"{jax.tree_util.keystr(path)} is {kind}. Write `a >= b` or `a == b` as `a - b`."
        )

    return jax.tree.map_with_path(check, output)


def check_constrained(
    method: Any, equalities: Any, inequalities: Any, options: dict[str, Any]
) -> None:
    for name, function in ("equalities", equalities), ("inequalities", inequalities):
        if function is not None and not callable(function):
            raise TypeError(
                f"`{name}` must be a function of `x` or None, not {type(function).__name__}. One "
                "function returns them all, as any pytree."
            )
    defaults = {"project": None, "precondition": None, "rtol": 0, "norm": jnp.inf}
    given = [
        k for k, usual in defaults.items() if is_traced(a := options.get(k, usual)) or a != usual
    ]
    if given := given + ["method"] * (not isinstance(method, str) or method != "auto"):
        raise ValueError(
            f"With `equalities` or `inequalities`, leave `{given[0]}` out: the interior-point "
            "method would ignore it."
        )


class ObjectiveAndConstraints(NamedTuple):
    """One function for `f` and the constraints, which are the residuals of its `Output`."""

    f: Callable[..., Any]
    has_aux: bool
    equalities: Any
    inequalities: Any

    def __call__(self, x: Any, *args: Any) -> tuple[Array, Output]:
        value, aux = value_and_aux(self.f(x, *args), self.has_aux)
        pairs = zip(PerConstraint._fields, self[2:], strict=True)
        parts = (None if c is None else _checked(name, c(x, *args)) for name, c in pairs)
        return value, Output(PerConstraint(*parts), None, aux)


@jax.custom_jvp
def _with_gradient(x: list[Array], f: Traced, gradient: Traced) -> Array:
    return f(x)


@functools.partial(_with_gradient.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, f, gradient), value = primals, _with_gradient(*primals)
    slopes = gradient(x)
    changes = [jnp.sum(slopes[k] * dx).real for k, dx in moved_among(tangents[0]).items()]
    if moved := moved_among(tangents[1].constants):
        at = {k: f.constants[k] for k in moved}
        changes.append(jax.jvp(lambda some: with_constants(f, some)(x), (at,), (moved,))[1])
    return value, total([jnp.zeros_like(value), *changes]).astype(value.dtype)


def minimise_constrained(call: FlatCall, pattern: Any = None) -> ConstrainedResult:
    """The body of the compiled program. `call.f` is from `ObjectiveAndConstraints`."""
    f = call.f
    if callable(call.gradient):
        pattern = None
        traced = Traced.of(lambda x: call.f(x)[0], call.x0), Traced.of(call.gradient, call.x0)
        # JAX may have no derivative of `f`, so the constraints are rid of its equations.
        rest = Traced.of(lambda x: call.f(x)[1], call.x0)
        needed = dce_jaxpr(rest.jaxpr, [True] * len(rest.jaxpr.outvars), instantiate=True)[0]

        def f(x: list[Array]) -> tuple[Array, Output]:
            return _with_gradient(x, *traced), dataclasses.replace(rest, jaxpr=needed)(x)

    return call._replace(f=f, gradient=NO_GRADIENT).with_task(_solve, pattern, call.masks)


def _solve(task: Task, x0: list[Array], pattern: Any, masks: Any) -> ConstrainedResult:
    x = ravel(x0).astype(task.problem.layout.dtype)
    eps = Evaluator(task.problem, masks).eps
    system = System(task.problem, masks, task.limits, task.options, pattern, "reverse", False, eps)
    result = find_minimum(ConstrainedMinimisation(Program.of(system, x), x, interior))
    return result.replace(aux=result.aux[0])
