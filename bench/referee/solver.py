"""Puts cases to jaxstep, with its defaults and a budget."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxstep
from bench.referee.cases import Case, Program
from bench.referee.families import FAMILIES
from bench.referee.judge import Claim
from bench.referee.judge.intervals import LEVEL
from bench.referee.posing import Posed, Setting

_CALLS: dict[str, Callable[..., Any]] = {
    "minimum": jaxstep.solve,
    "fit": jaxstep.least_squares,
    "root": jaxstep.root,
    "fixed point": jaxstep.fixed_point,
}
# With so many more variables, any problem is past each switch of method.
_PADDING = 201


def _looped(function: Callable[..., Any]) -> Callable[..., Any]:
    """Inside a `while_loop`, as a model with a solver of its own is."""

    def looped(x: jax.Array, s: Setting) -> jax.Array:
        blank = jnp.zeros_like(jax.eval_shape(function, x, s))
        return jax.lax.while_loop(
            lambda at: at[0], lambda _: (jnp.array(False), function(x, s)), (jnp.array(True), blank)
        )[1]

    return looped


@jax.custom_vjp
def _reverse_only(x: jax.Array) -> jax.Array:
    return x


_reverse_only.defvjp(lambda x: (x, None), lambda _, cotangent: (_reverse_only(cotangent),))


def _refuse(is_wrong: np.ndarray, like: np.ndarray) -> np.ndarray:
    if is_wrong:
        raise ValueError("The bounds cross.")
    return like


def _opaque(function: Callable[..., Any]) -> Callable[..., Any]:
    """As with diffrax: it has no forward mode and no Hessian, and calls Python to raise errors."""

    def opaque(x: jax.Array, s: Setting) -> jax.Array:
        is_wrong, zero = jnp.any(s.lower > s.upper), jnp.zeros((), x.dtype)
        checked = jax.lax.cond(
            is_wrong,
            lambda: jax.pure_callback(_refuse, zero, is_wrong, zero, vmap_method="sequential"),
            lambda: zero,
        )
        return function(_reverse_only(x) + checked, s)

    return opaque


def _padded(posed: Posed, options: dict[str, Any]) -> tuple[Callable[..., Any], dict[str, Any]]:
    """The variables are a pair, and the second part has an easy problem whose solution is 1."""

    def function(x: tuple[jax.Array, jax.Array], s: Setting) -> Any:
        own, misses = posed.function(x[0], s), x[1] - 1
        if posed.kind == "minimum":
            return own + s.factor * jnp.mean(misses**2)
        if posed.kind == "fixed point":
            return own, 1 + misses / 2
        return own, misses * (s.factor if posed.kind == "fit" else 1)

    wrapped = {key: lambda x, s, c=c: c(x[0], s) for key, c in posed.constraints().items()}
    bounds = {key: (options[key], None) for key in ("lower", "upper") if key in options}
    return function, options | wrapped | bounds


def _solve(program: Program) -> Callable[[Setting], dict[str, jax.Array]]:
    family = FAMILIES[program.family]
    posed, budget = Posed(jnp, family, program.form), program.budget

    def solve(s: Setting) -> dict[str, jax.Array]:
        shared: dict[str, Any] = {"args": (s,)}
        if family.is_bounded:
            shared |= {"lower": s.lower, "upper": s.upper}
        options = shared | posed.constraints() | ({"gtol": family.gtol} if family.gtol else {})
        function, x0 = posed.function, s.x0
        if program.form == "looped":
            function = _looped(function)
        elif program.form == "opaque":
            function = _opaque(function)
        elif program.form == "padded":
            (function, options), x0 = _padded(posed, options), (x0, jnp.zeros(_PADDING, x0.dtype))
        elif program.form == "projected":
            options = {"args": (s,), "project": lambda x: jnp.clip(x, s.lower, s.upper)}
        result = _CALLS[posed.kind](function, x0, max_evaluations=budget, **options)
        found = {
            "x": jax.tree.leaves(result.x)[0],
            "status": result.status,
            "success": result.success,
        }
        if family.profile:
            ends = jaxstep.profile(posed.function, result, level=LEVEL, **shared)
            found["ends"] = jnp.stack([ends.lower, ends.upper])
            found["end_statuses"] = jnp.stack([ends.lower_status, ends.upper_status])
        return found

    return solve


def claims(cases: Sequence[Case]) -> list[Claim]:
    """The cases share a program. The claims are in the solver's units."""
    program, settings = cases[0].program, [case.setting for case in cases]
    with jax.enable_x64(program.dtype == "float64"):
        if program.form == "alone":
            results = jax.device_get(list(map(jax.jit(_solve(program)), settings)))
        else:
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *settings)
            batch = jax.device_get(jax.jit(jax.vmap(_solve(program)))(stacked))
            results = [{key: rows[i] for key, rows in batch.items()} for i in range(len(cases))]
    return list(map(_claim, results))


def _claim(result: dict[str, np.ndarray]) -> Claim:
    def name(status: Any) -> str:
        return jaxstep.Status(int(status)).name

    claim = Claim("success" if result["success"] else name(result["status"]), result["x"])
    if "ends" not in result:
        return claim
    statuses = np.array([list(map(name, row)) for row in result["end_statuses"]])
    return claim._replace(ends=result["ends"], end_statuses=statuses)
