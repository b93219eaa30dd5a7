"""Many small problems at once: jaxstep under plain `vmap`, each peer under `vmap` and `lax.map`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bench import peers
from bench.speed import workloads
from bench.speed.timing import Entry, Ratios, Settings, Timed, compare, time_in_turns
from bench.speed.workloads import Workload

MAX_ITERATIONS = 1000
_SAMPLE = 512
_SHARE = 0.99
_SLOWER = 3


def _looped(solve: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *batch: jax.lax.map(lambda row: solve(*row), batch)


@functools.partial(jax.jit, static_argnums=0)
def _grad_norms(f: Callable[..., Any], *batch: Any) -> jax.Array:
    return jax.vmap(peers.max_norm)(jax.vmap(jax.grad(f))(*batch))


def _run(
    work: Workload, solve: Callable[..., Any], gtol: float, count: int | None = None
) -> tuple[Timed, np.ndarray]:
    """Run the first `count` problems, and recompute which of them are solved."""
    x0, *args = (array[:count] for array in (work.x0, *work.args))
    run = Timed(solve, x0, *args)
    return run, np.asarray(_grad_norms(work.f, run.output.x, *args) <= gtol)


def _race(work: Workload, gtol: float, settings: Settings) -> dict[str, Entry]:
    run, ours = _run(work, jax.vmap(work.solve(peers.ours, gtol, MAX_ITERATIONS)), gtol)
    entries = {"jaxstep": Entry(run.turn, f"{ours.mean():.2%}")}
    variants = {
        f"{name} {way}": batched(work.solve(peer, gtol, MAX_ITERATIONS))
        for name, peer in settings.peers(work.x0.shape[1]).items()
        for way, batched in (("vmap", jax.vmap), ("map", _looped))
    }
    # Some variants take a minute on the whole batch, so a sample decides which are worth it.
    samples = {name: _run(work, solve, gtol, _SAMPLE) for name, solve in variants.items()}
    seconds = time_in_turns({name: Entry(sample.turn) for name, (sample, _) in samples.items()})
    leader = math.inf
    for name in sorted(seconds, key=seconds.__getitem__):
        sample, solved = samples[name]
        projected = seconds[name] * len(ours) / len(solved)
        if projected > _SLOWER * leader:
            entries[name] = Entry(None, f"dropped, {projected / leader:.0f}x")
            continue
        # A sample is held to a looser share, so that chance alone excludes no peer.
        if solved.sum() >= 0.95 * ours[:_SAMPLE].sum():
            whole = len(solved) == len(ours)
            run, solved = (sample, solved) if whole else _run(work, variants[name], gtol)
            if solved.sum() >= _SHARE * ours.sum():
                entries[name] = Entry(run.turn, f"{solved.mean():.2%}")
                # Not its sample's time: under `vmap`, one slow start later on holds up all.
                leader = min(leader, run.turn())
                continue
        entries[name] = Entry(None, f"solves {solved.mean():.1%}")
    return {name: entries[name] for name in ("jaxstep", *variants)}


def _compare(title: str, works: list[Workload], gtol: float, settings: Settings) -> Ratios:
    legend = (
        f"In brackets is the share that reaches max|g| <= {gtol:g} within {MAX_ITERATIONS} "
        f"iterations. A peer counts only if it solves {_SHARE:.0%} as many as jaxstep. A variant "
        f"is dropped if its time on the first {_SAMPLE}, scaled up, is over {_SLOWER} times that "
        "of the fastest that counts on the whole batch."
    )
    races = ((work.name, _race(work, gtol, settings)) for work in works)
    return compare(f"{len(works[0].x0):,} {title}", legend, races)


def starts(settings: Settings) -> Ratios:
    return _compare("starts", workloads.multistart(settings.size(8192)), 1e-6, settings)


def float32(settings: Settings) -> Ratios:
    with jax.enable_x64(False):
        works = workloads.multistart(settings.size(8192))
        return _compare("starts in float32", works, 1e-3, settings)


def fits(settings: Settings) -> Ratios:
    return _compare("curve fits", workloads.curve_fits(settings.size(10_000)), 1e-6, settings)
