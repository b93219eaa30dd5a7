"""Systems of equations: the tuning set, random units, many small systems, and large sparse ones."""

import argparse
import collections
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxstep
from bench.equations import large, systems
from bench.report import geometric_mean, least_seconds, print_machine, print_table

# Systems with one root near the start, by their sizes.
_SMALL = {
    systems.rosenbrock: 2,
    systems.powell_badly_scaled: 2,
    systems.helical_valley: 3,
    systems.powell_singular: 4,
    systems.chebyquad: 5,
    systems.brown_almost_linear: 5,
    systems.boundary_value: 6,
    systems.integral_equation: 6,
    systems.broyden_tridiagonal: 8,
    systems.broyden_banded: 8,
}


def _start(F: Any, n: int, count: int, rng: Any) -> np.ndarray:
    return np.array(systems.STARTS[F](n), float) * rng.uniform(0.8, 1.2, (count, n))


def tuning() -> None:
    """Solved is a largest residual of at most 1e-6, and 1e-8 of the larger of 1 and the start's."""
    totals: collections.Counter[str] = collections.Counter()

    def row(name: str, F: Any, x0: np.ndarray) -> list[object]:
        compiled, jacobian = jax.jit(F), jax.jit(jax.jacfwd(F))
        most = min(1e-6, 1e-8 * max(1, np.abs(compiled(x0)).max()))
        result = jaxstep.root(F, x0)
        ends = {"jaxstep": result}
        for method in "hybr", "lm":
            ends[method] = optimize.root(compiled, x0, jac=jacobian, method=method, tol=1e-13)
        solved = {key: bool(np.abs(compiled(end.x)).max() <= most) for key, end in ends.items()}
        totals.update(solved | {"false": bool(result.success) and not solved["jaxstep"]})
        return [name, jaxstep.Status(int(result.status)).name, result.evaluations, *solved.values()]

    header = ["system", "status", "evaluations", "solved", "SciPy's hybr", "SciPy's lm"]
    print_table("The tuning set", header, (row(*system) for system in systems.tuning_set()))
    print(f"\n{dict(totals)}")


def units(count: int = 200) -> None:
    """In float32, with each unknown and each equation in a unit from 1e-6 to 1e6."""
    rng = np.random.default_rng(0)

    def row(F: Any, n: int) -> list[object]:
        of_x, of_F = 10 ** rng.uniform(-6, 6, (2, count, n))
        starts = _start(F, n, count, rng)

        def solve(x0: Any, of_x: Any, of_F: Any) -> Any:
            return jaxstep.root(lambda x: of_F * F(x / of_x), x0 * of_x)

        with jax.enable_x64(False):
            scaled = jax.device_get(jax.vmap(solve)(*np.array([starts, of_x, of_F], "f4")))
            plain = jax.device_get(jax.vmap(solve)(*np.array([starts, of_x**0, of_F**0], "f4")))
        # In float64 and the system's own units, whose terms are about 1.
        solved = np.abs(jax.vmap(F)(scaled.x / np.float32(of_x).astype(float))).max(axis=1) <= 1e-4
        counts = np.sum(scaled.success & solved), np.sum(scaled.success & ~solved)
        return [
            F.__name__,
            *counts,
            float(scaled.evaluations.mean()),
            float(plain.evaluations.mean()),
        ]

    header = ["system", f"solved, of {count}", "false", "evaluations", "in its own units"]
    print_table("Random units, float32", header, (row(*each) for each in _SMALL.items()))


def batch(count: int = 100_000) -> None:
    """Solved is a recomputed largest residual of at most 1e-9."""
    import optimistix as optx

    rng, ratios = np.random.default_rng(0), []

    def row(F: Any, n: int) -> list[object]:
        def theirs(x0: Any) -> Any:
            solver: Any = optx.Newton(rtol=1e-9, atol=1e-9)
            return optx.root_find(lambda x, _: F(x), solver, x0, max_steps=50, throw=False).value

        ways = [
            jax.jit(jax.vmap(lambda x0: jaxstep.root(F, x0).x)),
            jax.jit(jax.vmap(theirs)),
            jax.jit(lambda starts: jax.lax.map(theirs, starts)),
        ]
        starts = jnp.asarray(_start(F, n, count, rng))
        solved = [int(jnp.sum(jnp.abs(jax.vmap(F)(way(starts))).max(1) <= 1e-9)) for way in ways]
        seconds = least_seconds(*(lambda way=way: way(starts) for way in ways))  # type: ignore[misc]
        ratios.append(min(seconds[1:]) / seconds[0])
        return [f"{F.__name__}, {n}", *seconds, ratios[-1], solved[0], max(solved[1:])]

    chosen = systems.powell_badly_scaled, systems.helical_valley, systems.integral_equation
    rows = (row(F, _SMALL[F]) for F in (*chosen, systems.broyden_tridiagonal))
    header = ["system", "ours, s", "their vmap", "their map", "ratio", "solved", "theirs"]
    print_table(f"{count:,} small systems, against optimistix's Newton", header, rows)
    print(f"\nGeometric mean of the ratios: {geometric_mean(ratios):.2f}")


def sparse() -> None:
    """Warm, with no pattern given. Under `jit`, standard errors that nothing reads cost nothing."""

    def row(name: str, entry: Any, problem: large.Large) -> list[object]:
        result, (x, steps) = entry(problem.F, problem.x0), large.by_hand(problem)
        seconds = least_seconds(
            lambda: entry(problem.F, problem.x0), lambda: large.by_hand(problem)
        )
        status, gap = jaxstep.Status(int(result.status)).name, float(np.abs(result.x - x).max())
        return [name, status, result.iterations, steps, gap, *seconds, seconds[1] / seconds[0]]

    @functools.partial(jax.jit, static_argnums=0)
    def without_errors(F: Any, x0: Any) -> Any:
        return jaxstep.least_squares(F, x0).replace(standard_errors=None)

    cases = [
        ("Bratu, 300 by 300", jaxstep.root, large.bratu(300)),
        ("pose graph, 30,000 variables", without_errors, large.pose_graph(10_000)),
        ("the same, with standard errors", jaxstep.least_squares, large.pose_graph(10_000)),
    ]
    header = ["problem", "status", "steps", "by hand", "gap in x", "ours, s", "by hand, s", "ratio"]
    print_table("Sparse, against Newton's method by hand", header, (row(*case) for case in cases))


def main(argv: list[str]) -> None:
    parts = {part.__name__: part for part in (tuning, units, batch, sparse)}
    parser = argparse.ArgumentParser("python -m bench equations", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args(argv).parts
    jax.config.update("jax_enable_x64", True)
    print_machine()
    for name in chosen:
        parts[name]()  # type: ignore[operator]
