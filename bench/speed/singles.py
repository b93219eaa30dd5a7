"""One solve at a time: small, large, by two-point methods, and the time to compile."""

import functools
import time

import jax
import numpy as np

from bench import peers
from bench.report import print_table
from bench.speed import workloads
from bench.speed.timing import Entry, Ratios, Settings, Timed, compare, time_in_turns
from bench.speed.workloads import Workload

GTOL = 1e-6
MAX_ITERATIONS = 1000
# A large problem takes the best peer far fewer, and one that struggles would take minutes.
_LARGE_PEER_ITERATIONS = 150
_LEGEND = f"Iterations are in brackets. A solver counts only if it reaches max|g| <= {GTOL:g}."


def _entry(work: Workload, solver: peers.Solver, limit: int = MAX_ITERATIONS) -> Entry:
    run = Timed(work.solve(solver, GTOL, limit), work.x0, *work.args)
    grad_norm = float(work.grad_norm(run.output.x, *work.args))
    if grad_norm <= GTOL:
        return Entry(run.turn, str(run.output.iterations))
    return Entry(None, f"at {grad_norm:.0e} after {run.output.iterations}")


def _peer_entries(
    work: Workload, settings: Settings, limit: int = MAX_ITERATIONS
) -> dict[str, Entry]:
    return {name: _entry(work, peer, limit) for name, peer in settings.peers(work.x0.size).items()}


def small(settings: Settings) -> Ratios:
    races = (
        (work.name, {"jaxstep": _entry(work, peers.ours)} | _peer_entries(work, settings))
        for work in workloads.small()
    )
    return compare("One small solve", _LEGEND, races)


@functools.cache
def _large_field(settings: Settings) -> list[tuple[Workload, dict[str, Entry]]]:
    """The peers on the large problems, compiled once for all of jaxstep's methods."""
    works = workloads.large(settings.size(10**6))
    return [(work, _peer_entries(work, settings, _LARGE_PEER_ITERATIONS)) for work in works]


def large(settings: Settings, method: str = "auto") -> Ratios:
    ours = functools.partial(peers.ours, method=method)
    races = (
        (work.name, {"jaxstep": _entry(work, ours)} | entries)
        for work, entries in _large_field(settings)
    )
    return compare(f"One large solve, {method}", _LEGEND, races)


def two_point(settings: Settings) -> Ratios:
    return large(settings, "spg2") | large(settings, "abb")


def crossover(settings: Settings) -> Ratios:
    """Dense against limited-memory BFGS, on easy problems and on an ill-conditioned one."""

    def ratio(work: Workload) -> float | None:
        solvers = {name: functools.partial(peers.ours, method=name) for name in ("bfgs", "lbfgs")}
        times = time_in_turns({name: _entry(work, ours, 20_000) for name, ours in solvers.items()})
        return times["lbfgs"] / times["bfgs"] if len(times) == len(solvers) else None

    def row(n: int) -> list[object]:
        rng = np.random.default_rng(0)
        features = rng.normal(size=(4 * n, n)) * np.geomspace(1, 100, n) @ rng.normal(size=(n, n))
        works = [
            Workload(workloads.rosenbrock, np.tile([-1.2, 1.0], n // 2)),
            Workload(workloads.broyden_tridiagonal, -np.ones(n)),
            Workload(workloads.logistic, np.zeros(n), (features / n**0.5,)),
        ]
        return [n, *map(ratio, works)]

    header = ["n", "rosenbrock", "broyden_tridiagonal", "ill-conditioned logistic"]
    sizes = (10,) if settings.smoke else (20, 100, 200, 400)
    print_table("L-BFGS's time over dense BFGS's", header, map(row, sizes))
    return {}


def _time_to_compile(work: Workload, solver: peers.Solver) -> float:
    jax.clear_caches()
    began = time.perf_counter()
    jax.jit(work.solve(solver, GTOL, MAX_ITERATIONS)).lower(work.x0, *work.args).compile()
    return time.perf_counter() - began


def compilation(settings: Settings) -> Ratios:
    def race(work: Workload) -> tuple[str, dict[str, Entry]]:
        solvers = {"jaxstep": peers.ours, **settings.peers(work.x0.size)}
        return work.name, {
            name: Entry(functools.partial(_time_to_compile, work, solver))
            for name, solver in solvers.items()
        }

    works = [*workloads.small()[::2], *workloads.large(settings.size(10**6))[1::2]]
    return compare("Trace and compile", "JAX's caches are cleared each time.", map(race, works))
