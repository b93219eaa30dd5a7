"""Many problems at once: jaxstep under plain `vmap`, each peer under `vmap` and `lax.map`."""

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import numpy as np

from bench import peers
from bench.speed import costly, fresh, limit, workloads
from bench.speed.timing import LIMIT, OURS, Called, Entry, Ratios, Settings, Timed, compare
from bench.speed.workloads import Workload

MAX_ITERATIONS = 1000
_SAMPLE = 512
_SHARE = 0.99
# A sample is held to a looser share, so that chance alone excludes no peer.
_SAMPLE_SHARE = 0.95
_SLOWER = 3


class Field(NamedTuple):
    """Who races. Unless peers are chosen, variants not `usual` run only if none of those counts."""

    ours: peers.Solver
    peers: dict[str, peers.Solver]
    usual: Collection[str]


# Compiling all ten variants takes longer than timing them, and the others have not led.
_FIELD = Field(
    peers.ours, peers.JAX_PEERS | peers.DENSE_PEERS, ("optimistix_bfgs map", "optax map")
)


def _race(work: Workload, field: Field, gtol: float, settings: Settings) -> dict[str, Entry]:
    grad_norms, leader = jax.jit(work.vmap(work.grad_norm)), math.inf

    def run(solve: Callable[..., Any], count: int | None = None) -> tuple[Timed, np.ndarray]:
        """Run the first `count` problems, and recompute which of them are solved."""
        x0, *args = work.first(count)
        timed = Timed(solve, x0, *args)
        return timed, np.asarray(grad_norms(timed.output.x, *args) <= gtol)

    def enter(timed: Timed, solved: np.ndarray) -> Entry:
        nonlocal leader
        if solved.sum() < _SHARE * ours.sum():
            return Entry(None, f"solves {solved.mean():.1%}")
        # Not its sample's time: under `vmap`, one slow start later on holds up all.
        leader = min(leader, timed.first)
        return Entry(timed.turn, f"{solved.mean():.2%}")

    timed, ours = run(work.vmap(work.solve(field.ours, gtol, MAX_ITERATIONS)))
    entries = {OURS: Entry(timed.turn, f"{ours.mean():.2%}")}
    variants = {
        f"{name} {way}": batched(work.solve(peer, gtol, MAX_ITERATIONS))
        for name, peer in settings.among(field.peers).items()
        for way, batched in (("vmap", work.vmap), ("map", work.map))
    }
    # The usual ones lead where a small loop becomes one kernel. Elsewhere any might.
    if (
        settings.chosen is None
        and jax.__version_info__ >= (0, 12)
        and jax.default_backend() == "cpu"
    ):
        entries |= {name: enter(*run(variants.pop(name))) for name in field.usual}
        if leader < math.inf:
            return entries

    # Some variants take a minute on the whole batch, so a sample decides which are worth it.
    samples = {name: run(solve, _SAMPLE) for name, solve in variants.items()}
    seconds = {name: sample.turn() for name, (sample, _) in samples.items()}
    for name in sorted(seconds, key=seconds.__getitem__):
        sample, solved = samples[name]
        projected = seconds[name] * len(ours) / len(solved)
        if projected > _SLOWER * leader:
            entries[name] = Entry(None, f"dropped, {projected / leader:.0f}x")
        elif len(solved) < len(ours) and solved.sum() >= _SAMPLE_SHARE * ours[:_SAMPLE].sum():
            entries[name] = enter(*run(variants[name]))
        else:
            entries[name] = enter(sample, solved)
    return entries


def _in_c(work: Workload, gtol: float) -> dict[str, Entry]:
    if not (solve := limit.build(work, gtol, MAX_ITERATIONS)):
        return {}
    run = Called(solve)
    return {LIMIT: Entry(run.turn, f"{work.share_solved(run.output, gtol):.2%}")}


def race_all(
    title: str,
    works: list[Workload],
    settings: Settings,
    field: Field = _FIELD,
    gtol: float = 1e-6,
    beside: Callable[[Workload, float], dict[str, Entry]] = lambda *_: {},
) -> Ratios:
    """`beside` gives entries that are timed with the others, but are no peers."""
    legend = (
        f"In brackets is the share that reaches max|g| <= {gtol:g} within {MAX_ITERATIONS} "
        f"iterations. A peer counts only if it solves {_SHARE:.0%} as many as jaxstep. A variant "
        f"is dropped if its time on the first {_SAMPLE}, scaled up, is over {_SLOWER} times that "
        "of the fastest that counts on the whole batch. `--peers` enters those that are not shown."
    )
    races = (
        (work.name, _race(work, field, gtol, settings) | beside(work, gtol))
        for work in settings.select(works)
    )
    return compare(f"{len(works[0].x0):,} {title}", legend, races)


def starts(settings: Settings) -> Ratios:
    return race_all("starts", workloads.multistart(settings.size(8192)), settings, beside=_in_c)


def fresh_starts(settings: Settings) -> Ratios:
    return race_all("starts of fresh objectives", fresh.multistart(settings.size(8192)), settings)


def costly_starts(settings: Settings) -> Ratios:
    works = costly.build(4, 100) if settings.smoke else costly.build(32, 4000)
    return race_all("starts of a costly f", works, settings)


def float32(settings: Settings) -> Ratios:
    with jax.enable_x64(False):
        works = workloads.multistart(settings.size(8192))
        return race_all("starts in float32", works, settings, gtol=1e-3)


def fits(settings: Settings) -> Ratios:
    return race_all("curve fits", workloads.curve_fits(settings.size(10_000)), settings)
