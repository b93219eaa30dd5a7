"""A batch on every core, against the same on one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bench import peers
from bench.speed import workloads
from bench.speed.singles import GTOL, MAX_ITERATIONS
from bench.speed.timing import OURS, Entry, Ratios, Settings, Timed, compare


@contextmanager
def _on_one_core() -> Iterator[None]:
    """A batch gets a thread for each core that it may use when it is compiled."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def _race(work: workloads.Workload) -> dict[str, Entry]:
    def batch() -> Timed:
        return Timed(work.vmap(work.solve(peers.ours, GTOL, MAX_ITERATIONS)), *work.first())

    every = batch()
    with _on_one_core():
        one = batch()
    same = np.array_equal(every.output.x, one.output.x, equal_nan=True)
    return {
        OURS: Entry(every.turn, f"{work.share_solved(every.output.x, GTOL):.2%}"),
        "one core": Entry(one.turn, "the same x" if same else "another x"),
    }


def every_core(settings: Settings) -> Ratios:
    count = settings.size(8192)
    races = ((work.name, _race(work)) for work in settings.select(workloads.multistart(count)))
    return compare(f"{count:,} starts on every core", "The share solved is in brackets.", races)
