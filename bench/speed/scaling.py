"""How time and memory grow, and how near a large solve comes to the memory bandwidth."""

from functools import partial
from typing import Any

import jax
import numpy as np

import jaxstep
from bench import peers
from bench.report import print_table
from bench.speed import workloads
from bench.speed.timing import Ratios, Settings, Timed

_ITERATIONS = 20
_MEMORY = 10

# The least traffic of an iteration, in vectors. Every method reads and writes the point and the
# gradient. L-BFGS also reads its pairs twice, and writes one.
_TRAFFIC = {"lbfgs": 4 + 4 * _MEMORY + 2, "spg2": 4}


def _iterate(name: str, n: int) -> tuple[Timed, Timed]:
    """Time a fixed number of iterations on a cheap objective, and that objective alone."""
    work = workloads.Workload(workloads.quadratic, np.ones(n), (np.geomspace(1, 1000, n),))
    method: Any = jaxstep.methods.lbfgs(memory=_MEMORY) if name == "lbfgs" else name
    solve = work.solve(partial(peers.ours, method=method), 0.0, _ITERATIONS)
    objective = jax.value_and_grad(work.f)
    return Timed(solve, work.x0, *work.args), Timed(objective, work.x0, *work.args)


def growth(settings: Settings) -> Ratios:
    """The memory is XLA's count, which leaves out that of native code."""

    def variables(name: str, n: int) -> list[object]:
        solve, objective = _iterate(name, n)
        seconds = solve.best() / int(solve.output.iterations)
        vectors = (solve.temporary_bytes - objective.temporary_bytes) / (8 * n)
        return [name, f"{n:,}", 1e3 * seconds, 1e9 * seconds / n, vectors]

    def starts(count: int) -> list[object]:
        work = workloads.multistart(count)[0]
        run = Timed(jax.vmap(work.solve(peers.ours, 1e-6, 500)), work.x0)
        seconds, temporary = run.best(), run.temporary_bytes
        return [work.name, f"{count:,}", 1e3 * seconds, 1e6 * seconds / count, f"{temporary:,}"]

    print_table(
        "Growth in the variables",
        ["method", "n", "ms an iteration", "ns a variable", "temporary vectors beyond f's"],
        (variables(name, settings.size(n)) for name in _TRAFFIC for n in (10**6, 10**7)),
    )
    print_table(
        "Growth in the starts",
        ["problem", "starts", "ms", "µs a start", "temporary bytes"],
        (starts(settings.size(count)) for count in (10**5, 10**6)),
    )
    return {}


def _bytes_per_second(n: int) -> float:
    """The faster of two ways to stream an array of the L-BFGS history's size."""
    matrix, vector = np.ones((2 * _MEMORY, n)), np.ones(n)
    runs = (Timed(jax.numpy.sum, matrix), Timed(jax.numpy.matmul, matrix, vector))
    return matrix.nbytes / min(run.best() for run in runs)


def bandwidth(settings: Settings) -> Ratios:
    n = settings.size(10**6)
    rate = _bytes_per_second(n)

    def row(name: str) -> list[object]:
        solve, _ = _iterate(name, n)
        iterations, evaluations = int(solve.output.iterations), int(solve.output.evaluations)
        seconds, limit = solve.best() / iterations, _TRAFFIC[name] * 8 * n / rate
        return [name, evaluations / iterations, 1e3 * seconds, _TRAFFIC[name], 1e3 * limit]

    print_table(
        f"An iteration at n = {n:,}, beside a measured read bandwidth of {rate / 1e9:.1f} GB/s",
        ["method", "evaluations", "ms", "least vectors moved", "ms at that bandwidth"],
        map(row, _TRAFFIC),
    )
    return {}
