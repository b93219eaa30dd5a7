"""CUTEst's constrained problems, as functions of one vector, and the judge of a point."""

import csv
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize

from bench import cutest_problems
from jaxstep._core.rewriting import bind


class Problem(NamedTuple):
    name: str
    f: Callable[..., Any]
    equalities: Callable[..., Any]
    inequalities: Callable[..., Any]
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    best: float
    ipopt_evaluations: int  # Or 0 if it fails.

    @property
    def options(self) -> dict[str, Any]:
        names = "equalities", "inequalities", "lower", "upper"
        return {name: getattr(self, name) for name in names}


def _load(row: dict[str, str]) -> Problem:
    collection = f"sif2jax.cutest.{row['collection']}"
    problem, f, x0 = cutest_problems.build(collection, row["problem"])
    unravel, sign = ravel_pytree(problem.y0)[1], -1 if row["negate_inequalities"] == "1" else 1
    ends = problem.bounds or (np.full(x0.shape, -np.inf), np.full(x0.shape, np.inf))
    lower, upper = (np.array(ravel_pytree(end)[0], float) for end in ends)

    def part(k: int, sign: int) -> Callable[..., Any]:
        return lambda x: (
            sign * jnp.asarray(ravel_pytree(problem.constraint(unravel(x))[k])[0], x.dtype)
        )

    best = float(row["best_feasible_value"] or "nan")
    return Problem(
        row["problem"],
        f,
        part(0, 1),
        part(1, sign),
        np.array(x0),
        lower,
        upper,
        best,
        int(row["ipopt_evaluations_if_solved"]),
    )


def tuning_set(names: list[str] | None = None) -> Iterator[Problem]:
    with Path(__file__).with_name("tuning.csv").open(encoding="utf-8") as file:
        yield from (
            _load(row) for row in csv.DictReader(file) if not names or row["problem"] in names
        )


def in_float32(problem: Problem) -> Problem:
    """Its data are float64, so each function is traced, and each operation's result rounded."""

    def narrow(array: Any) -> Any:
        return jnp.asarray(array, "float32") if jnp.result_type(array) == np.float64 else array

    def run(closed: Any, inputs: list[Any]) -> list[Any]:
        known = dict(
            zip(
                (*closed.constvars, *closed.invars),
                map(narrow, (*closed.consts, *inputs)),
                strict=True,
            )
        )

        def read(atom: Any) -> Any:
            return (
                narrow(jnp.asarray(atom.val, atom.aval.dtype))
                if hasattr(atom, "val")
                else known[atom]
            )

        for equation in closed.eqns:
            operands = list(map(read, equation.invars))
            if equation.primitive.name == "jit":
                outputs = run(equation.params["jaxpr"], operands)
            else:
                pairs = zip(operands, equation.invars, strict=True)
                outputs = bind(equation, [jnp.asarray(a, atom.aval.dtype) for a, atom in pairs])
            known.update(zip(equation.outvars, map(narrow, outputs), strict=True))
        return list(map(read, closed.outvars))

    def narrowed(function: Any) -> Any:
        closed = jax.make_jaxpr(function)(problem.x0)
        return lambda x: run(closed, [x])[0]

    arrays = (each.astype("float32") for each in problem[4:7])
    return Problem(problem.name, *map(narrowed, problem[1:4]), *arrays, *problem[7:])  # type: ignore[call-arg]


def errors(
    problem: Problem, x: Any, nearness: float, relative: bool = False
) -> tuple[float, float]:
    """The violation, and the lesser of the gap to the best value and the relative stationarity.

    The multipliers are fitted afresh, to the constraints that are within `nearness` of 0. If it is
    `relative`, each constraint is divided by the larger of 1 and its terms, `|J| |x|`.
    """
    x = np.asarray(x, float)

    def stacked(x: Any) -> Any:
        bounds = x - problem.lower, problem.upper - x
        parts = problem.f(x)[None], problem.equalities(x), problem.inequalities(x), *bounds
        return jnp.concatenate(parts)

    numbers, slopes = map(np.array, jax.jit(lambda x: (stacked(x), jax.jacfwd(stacked)(x)))(x))
    value, c, grad, jacobian = numbers[0], numbers[1:], slopes[0], slopes[1:]
    if relative:
        c = c / np.fmax(1, np.abs(jacobian) @ np.abs(x))
    is_equality = np.arange(c.size) < jax.eval_shape(problem.equalities, x).size
    violation = np.max(np.where(is_equality, np.abs(c), -c), initial=0)
    excess = abs(value - problem.best) / max(1, abs(problem.best))
    if not np.isfinite(slopes).all():
        return violation, excess
    normals = np.r_[jacobian[is_equality | (c <= nearness)], -jacobian[is_equality], [0 * grad]]
    rest = grad - normals.T @ optimize.nnls(normals.T, grad, maxiter=100 * len(normals))[0]
    return violation, np.fmin(excess, np.abs(rest).max() / max(1, np.abs(grad).max()))
