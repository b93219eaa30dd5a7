"""One solve at a time: small, large, by two-point methods, and the time to compile."""

import functools
import time

import jax
import numpy as np

from bench import peers
from bench.report import print_table
from bench.speed import fresh, workloads
from bench.speed.timing import OURS, Called, Entry, Ratios, Settings, Timed, compare, time_in_turns
from bench.speed.workloads import Workload
from jaxstep._native.host import compile_function

GTOL = 1e-6
MAX_ITERATIONS = 1000
# A large problem takes the best peer far fewer, and one that struggles would take minutes.
LARGE_PEER_ITERATIONS = 150
# From this size, vectors outweigh the rest of a solver's state.
_COUNT_VECTORS_FROM = 1000
_LEGEND = f"Iterations are in brackets. A solver counts only if it reaches max|g| <= {GTOL:g}."
LARGE_LEGEND = f"{_LEGEND} Vectors are XLA's temporaries beyond those of f."
# The row's time goes on compiling, and the other peers have not led it.
_USUAL_SMALL = ("optax", "optimistix", "optimistix_bfgs")


def judged(work: Workload, run: Called, note: str = "") -> Entry:
    grad_norm = float(jax.jit(work.grad_norm)(run.output.x, *work.args))
    if grad_norm <= GTOL:
        return Entry(run.turn, f"{run.output.iterations}{note}")
    return Entry(None, f"at {grad_norm:.0e} after {run.output.iterations}{note}")


def entry(work: Workload, solver: peers.Solver, limit: int = MAX_ITERATIONS) -> Entry:
    run = Timed(work.solve(solver, GTOL, limit), work.x0, *work.args)
    if work.x0.size < _COUNT_VECTORS_FROM:
        return judged(work, run)
    own = Timed(jax.value_and_grad(work.f), work.x0, *work.args).temporary_bytes
    return judged(work, run, f"; {(run.temporary_bytes - own) / work.x0.nbytes:.0f} vectors")


def _race_small(title: str, works: list[Workload], settings: Settings) -> Ratios:
    field = peers.JAX_PEERS | peers.DENSE_PEERS

    def race(work: Workload) -> dict[str, Entry]:
        solvers = {OURS: peers.ours, **settings.among(field, _USUAL_SMALL)}
        entries = {name: entry(work, solver) for name, solver in solvers.items()}
        if not any(entries[name].turn for name in entries.keys() - {OURS}):
            reserves = settings.among(field).keys() - entries.keys()
            entries |= {name: entry(work, field[name]) for name in sorted(reserves)}
        return entries

    races = ((work.name, race(work)) for work in settings.select(works))
    return compare(title, _LEGEND, races)


def small(settings: Settings) -> Ratios:
    return _race_small("One small solve", workloads.small(), settings)


def fresh_small(settings: Settings) -> Ratios:
    return _race_small("One small solve of a fresh objective", fresh.small(), settings)


@functools.cache
def _large_field(settings: Settings) -> list[tuple[Workload, dict[str, Entry]]]:
    """The peers on the large problems, compiled once for all of jaxstep's methods."""
    field = settings.among(peers.JAX_PEERS)
    return [
        (work, {name: entry(work, peer, LARGE_PEER_ITERATIONS) for name, peer in field.items()})
        for work in settings.select(workloads.large(settings.size(10**6)))
    ]


def large(settings: Settings, method: str = "auto") -> Ratios:
    ours = functools.partial(peers.ours, method=method)
    races = (
        (work.name, {OURS: entry(work, ours)} | entries) for work, entries in _large_field(settings)
    )
    return compare(f"One large solve, {method}", LARGE_LEGEND, races)


def two_point(settings: Settings) -> Ratios:
    return large(settings, "spg2") | large(settings, "abb")


def crossover(settings: Settings) -> Ratios:
    """Dense against limited-memory BFGS, on easy problems and on an ill-conditioned one."""

    def ratio(work: Workload) -> float | None:
        solvers = {name: functools.partial(peers.ours, method=name) for name in ("bfgs", "lbfgs")}
        times = time_in_turns({name: entry(work, ours, 20_000) for name, ours in solvers.items()})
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
    solve = work.solve(solver, GTOL, MAX_ITERATIONS)
    jax.clear_caches()
    compile_function.cache_clear()
    began = time.perf_counter()
    jax.jit(solve if work.x0.ndim == 1 else work.vmap(solve)).lower(work.x0, *work.args).compile()
    return time.perf_counter() - began


def compilation(settings: Settings) -> Ratios:
    solvers = {OURS: peers.ours, **settings.among(peers.JAX_PEERS | peers.DENSE_PEERS, ["optax"])}

    def race(work: Workload) -> tuple[str, dict[str, Entry]]:
        return work.name, {
            name: Entry(functools.partial(_time_to_compile, work, solver))
            for name, solver in solvers.items()
            if peers.is_entered(name, work.x0.shape[-1])
        }

    def table(title: str, works: list[Workload]) -> Ratios:
        legend = "JAX's caches and jaxstep's are cleared each time."
        return compare(title, legend, map(race, settings.select(works)))

    alone = [*workloads.small()[::3], workloads.large(settings.size(10**6))[3]]
    batches = workloads.multistart(settings.size(8192))[-2:]
    return table("Trace and compile", alone) | table("Trace and compile under `vmap`", batches)
