"""Least squares: many small fits beside optimistix's Levenberg-Marquardt, and one banded fit."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxstep
from bench import peers
from bench.peers import Objective, Outcome
from bench.report import print_table
from bench.speed import batches, singles, workloads
from bench.speed.timing import OURS, Entry, Ratios, Settings, Timed
from bench.speed.workloads import Workload

_POINTS = 50


def _fit(residuals: Objective, x0: Any, gtol: float, max_iterations: int) -> jaxstep.Fit:
    return jaxstep.least_squares(residuals, x0, gtol=gtol, max_iterations=max_iterations)


def _ours(residuals: Objective, x0: Any, gtol: float, max_iterations: int) -> Outcome:
    result = _fit(residuals, x0, gtol, max_iterations)
    return Outcome(result.x, result.success, result.iterations, result.evaluations)


def _solve(residuals: Objective, x0: Any, gtol: float, max_iterations: int) -> Outcome:
    return peers.ours(lambda x: workloads.as_value(residuals(x)), x0, gtol, max_iterations)


def _optimistix(residuals: Objective, x0: Any, gtol: float, max_iterations: int) -> Outcome:
    import optimistix

    return peers.optimistix_minimise(
        optimistix.LevenbergMarquardt, optimistix.least_squares, residuals, x0, gtol, max_iterations
    )


_FIELD = batches.Field(_ours, {"optimistix": _optimistix}, ("optimistix vmap", "optimistix map"))


def _beside(work: Workload, gtol: float) -> dict[str, Entry]:
    """`solve` on the same fits, and the whole `Fit`: XLA drops the errors unless they are kept."""
    runs = {
        name: Timed(work.vmap(work.solve(solver, gtol, batches.MAX_ITERATIONS)), *work.first())
        for name, solver in (("solve", _solve), ("with_errors", _fit))
    }
    return {
        f"{OURS}.{name}": Entry(run.turn, f"{work.share_solved(run.output.x, gtol):.2%}")
        for name, run in runs.items()
    }


def deblurring(x: Array, observed: Array) -> Array:
    """The logarithm of a signal, from its blurred image and a penalty on roughness."""
    padded = jnp.pad(jnp.exp(x), 1, mode="edge")
    blurred = (padded[:-2] + 2 * padded[1:-1] + padded[2:]) / 4
    return jnp.concatenate([blurred - observed, jnp.diff(x)])


def _banded(n: int) -> list[object]:
    observed = np.exp(np.sin(np.arange(n) / 50)) + 0.1 * np.random.default_rng(0).normal(size=n)
    work = Workload(deblurring, np.zeros(n), (observed,))
    run = Timed(work.solve(_ours, singles.GTOL, singles.MAX_ITERATIONS), work.x0, observed)
    grad_norm = float(work.grad_norm(run.output.x, observed))
    solved, temporary = grad_norm <= singles.GTOL, run.temporary_bytes
    costs = int(run.output.iterations), 1e3 * run.turn(), f"{temporary:,}", temporary / (8 * n)
    return [f"{n:,}", solved, grad_norm, *costs]


def small_and_banded(settings: Settings) -> Ratios:
    works = workloads.residual_fits(settings.size(4096), _POINTS)
    ratios = batches.race_all("least-squares fits", works, settings, _FIELD, beside=_beside)
    print_table(
        "A fit with a banded Jacobian",
        ["n", "solved", "largest gradient", "iterations", "ms", "temporary bytes", "in vectors"],
        (_banded(settings.size(n)) for n in (100_000, 400_000)),
    )
    return ratios
