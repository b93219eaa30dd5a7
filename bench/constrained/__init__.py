"""General constraints: CUTEst, random units, many small problems, a trajectory, and the lasso."""

import argparse
import collections
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxstep
from bench.constrained import peers, problems
from bench.constrained.families import FAMILIES, Family
from bench.report import geometric_mean, least_seconds, print_machine, print_table


def _name(status: Any) -> str:
    return jaxstep.Status(int(status)).name


def cutest(names: list[str] | None = None) -> None:
    """Solved is a violation of 1e-6, with a value within 1e-5 of the best or that stationarity."""
    totals, ratios = collections.Counter[str](), []

    def row(problem: problems.Problem) -> list[object]:
        result = jaxstep.solve(problem.f, problem.x0, **problem.options)
        violation, error = problems.errors(problem, result.x, 1e-6)
        solved = bool(violation <= 1e-6 and error <= 1e-5)
        totals.update(solved=solved, false=bool(result.success) and not solved)
        if solved and problem.ipopt_evaluations:
            ratios.append(int(result.evaluations) / problem.ipopt_evaluations)
        return [problem.name, _name(result.status), solved, result.evaluations, violation, error]

    header = ["problem", "status", "solved", "evaluations", "violation", "error"]
    print_table("The tuning set", header, map(row, problems.tuning_set(names)))
    print(f"\n{dict(totals)}, in {geometric_mean(ratios):.2f} times Ipopt's evaluations")


def float32(names: list[str] | None = None) -> None:
    """Solved is within 1e-3 of the best value or stationary, and feasible to 1e-5 of its terms."""
    totals = collections.Counter[str]()

    def row(problem: problems.Problem) -> list[object]:
        narrow = problems.in_float32(problem)
        result = jaxstep.solve(narrow.f, narrow.x0, **narrow.options)
        violation, error = problems.errors(problem, result.x, 1e-5, relative=True)
        solved = bool(violation <= 1e-5 and error <= 1e-3)
        totals.update(solved=solved, false=bool(result.success) and not solved)
        return [problem.name, _name(result.status), solved, result.evaluations, violation, error]

    header = ["problem", "status", "solved", "evaluations", "violation", "error"]
    print_table("The tuning set in float32", header, map(row, problems.tuning_set(names)))
    print(f"\n{dict(totals)}")


def _solve(family: Family, x0: Any, p: Any, of_x: Any = 1.0, of_c: Any = None) -> Any:
    """With `f` and each constraint in a unit from `of_c`."""

    def scaled(function: Any, first: int) -> Any:
        def call(x: Any) -> Any:
            c = function(x / of_x, p)
            return c if of_c is None else c * of_c[first : first + c.size].reshape(c.shape)

        return call

    ends = {"lower": family.lower * of_x, "upper": family.upper * of_x}
    parts = {
        "equalities": scaled(family.equalities, 1),
        "inequalities": scaled(family.inequalities, 3),
    }
    return jaxstep.solve(scaled(family.f, 0), x0 * of_x, **parts, **ends)


def _are_solved(family: Family, xs: Any, data: Any, best: Any, tolerance: float) -> np.ndarray:
    def judge(x: Any, p: Any, best: Any) -> Any:
        misses = jnp.concatenate([jnp.abs(family.equalities(x, p)), -family.inequalities(x, p)])
        excess = (family.f(x, p) - best) / jnp.maximum(1, jnp.abs(best))
        return (jnp.max(misses) <= tolerance) & (excess <= tolerance)

    return np.array(jax.jit(jax.vmap(judge))(xs, data, best))


def units(count: int = 200) -> None:
    """In float32, with every variable, constraint and `f` in a unit from 1e-6 to 1e6.

    Solved is feasible and within SLSQP's value to 1e-4, in float64 and the problem's own units.
    """
    rng = np.random.default_rng(0)

    def row(name: str, family: Family) -> list[object]:
        starts, data = family.draw(count, rng)
        of_x, of_c = (10 ** rng.uniform(-6, 6, (count, size)) for size in (family.size, 16))
        inputs = [np.float32(each) for each in (starts, data, of_x, of_c)]
        with jax.enable_x64(False):
            found = jax.device_get(jax.vmap(lambda *each: _solve(family, *each))(*inputs))
        xs, slsqp = found.x / inputs[2].astype(float), peers.slsqp(family)
        best = np.array([slsqp(np.ones(family.size), p).fun for p in data])
        solved = _are_solved(family, xs, data, best, 1e-4)
        counts = np.sum(found.success & solved), np.sum(found.success & ~solved)
        return [name, *counts, float(found.evaluations.mean())]

    header = ["family", f"solved, of {count}", "false", "evaluations"]
    print_table("Random units, float32", header, (row(*each) for each in FAMILIES.items()))


def batch(count: int = 4096, sample: int = 64) -> None:
    """In float64. Each peer solves a sample with compiled callbacks, and its time is scaled up."""
    rng, ratios = np.random.default_rng(0), []

    def row(name: str, family: Family) -> list[object]:
        starts, data = family.draw(count, rng)
        ours = jax.jit(jax.vmap(lambda x0, p: _solve(family, x0, p).x))
        pairs = list(zip(starts[:sample], data[:sample], strict=True))
        slsqp, ipopt = peers.slsqp(family), peers.ipopt(family)
        seconds = least_seconds(
            lambda: ours(starts, data),
            lambda: [slsqp(*pair).x for pair in pairs],
            lambda: [ipopt(*pair) for pair in pairs],
        )
        theirs = np.array([ipopt(*pair) for pair in pairs])
        best = jax.vmap(family.f)(theirs, data[:sample])
        solved = _are_solved(family, ours(starts, data)[:sample], data[:sample], best, 1e-6)
        scaled = [each * count / sample for each in seconds[1:]]
        ratios.append(min(scaled) / seconds[0])
        return [f"{name}, {family.size}", seconds[0], *scaled, ratios[-1], solved.sum()]

    header = ["family", "ours, s", "SLSQP", "Ipopt", "ratio", f"as good as Ipopt, of {sample}"]
    print_table(f"{count:,} small problems", header, (row(*each) for each in FAMILIES.items()))
    print(f"\nGeometric mean of the ratios: {geometric_mean(ratios):.0f}")


def trajectory(steps: int = 1000) -> None:
    """A cart-pole's swing, warm, with no pattern given. Ipopt has exact sparse derivatives."""
    swing = peers.Swing(steps)
    theirs = swing.by_ipopt()

    def ours() -> Any:
        return jaxstep.solve(swing.cost, swing.x0, equalities=swing.defects, **swing.bounds)

    result, (value, iterations) = ours(), theirs()
    seconds = least_seconds(ours, theirs)
    rows = [
        ["jaxstep", float(result.value), result.iterations, seconds[0], _name(result.status)],
        ["Ipopt", value, iterations, seconds[1], ""],
    ]
    print_table(f"{swing.x0.size:,} variables", ["solver", "value", "steps", "seconds", ""], rows)


def lasso() -> None:
    """Twenty weights on each data set, in float64, against scikit-learn at a tolerance of 1e-14."""
    from sklearn import datasets, linear_model

    def row(name: str) -> list[object]:
        X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        X, y = (X - X.mean(0)) / np.maximum(X.std(0), 1e-12), y - y.mean()
        weights = np.abs(X.T @ y).max() / len(y) * np.geomspace(0.99, 1e-3, 20)
        theirs = linear_model.lasso_path(X, y, alphas=weights, tol=1e-14, max_iter=10**6)[1].T

        def fit(weight: Any) -> Any:
            return jaxstep.least_squares(
                lambda b: X @ b - y, np.zeros(X.shape[1]), l1=len(y) * weight
            )

        found = jax.vmap(fit)(weights)
        gap = float(np.abs(found.x - theirs).max() / np.abs(theirs).max())
        return [name, found.success.sum(), np.sum((found.x == 0) != (theirs == 0)), gap]

    rows = map(row, ["diabetes", "wine", "breast_cancer", "digits"])
    print_table("Lasso paths", ["data", "successes", "zeros that differ", "relative gap"], rows)


def main(argv: list[str]) -> None:
    parts: dict[str, Any] = {
        f.__name__: f for f in (cutest, float32, units, batch, trajectory, lasso)
    }
    parser = argparse.ArgumentParser("python -m bench constrained", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--problems", nargs="+", help="of CUTEst (default: the tuning set)")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    print_machine()
    for name in options.parts:
        parts[name](*[options.problems] * (name in ("cutest", "float32")))
