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


def _solve(program: Program) -> Callable[[Setting], dict[str, jax.Array]]:
    family = FAMILIES[program.family]
    posed, budget = Posed(jnp, family, program.form), program.budget

    def solve(s: Setting) -> dict[str, jax.Array]:
        shared: dict[str, Any] = {"args": (s,)}
        if family.is_bounded:
            shared |= {"lower": s.lower, "upper": s.upper}
        options = shared | posed.constraints() | ({"gtol": family.gtol} if family.gtol else {})
        result = _CALLS[posed.kind](posed.function, s.x0, max_evaluations=budget, **options)
        found = {"x": result.x, "status": result.status, "success": result.success}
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
