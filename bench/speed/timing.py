"""Timing, and the table that sets jaxstep's time against the fastest peer's."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax

from bench import peers
from bench.report import geometric_mean, print_table

Ratios = dict[str, str]


class Settings(NamedTuple):
    ours_only: bool
    smoke: bool

    def size(self, full: int) -> int:
        """The size to run: for a smoke test, about a thousandth of the full one."""
        return 4 * max(full // 4000, 4) if self.smoke else full

    def peers(self, n: int) -> dict[str, peers.Solver]:
        if self.ours_only:
            return {}
        return peers.JAX_PEERS | (peers.DENSE_PEERS if n <= peers.DENSE_LIMIT else {})


class Timed:
    """A function compiled for its arguments and run once, with the least time seen so far."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self._args = jax.block_until_ready(jax.device_put(args))
        self.compiled: Any = jax.jit(function).lower(*self._args).compile()
        self.seconds = math.inf
        self.output = self._run()

    def _run(self) -> Any:
        began = time.perf_counter()
        output = jax.block_until_ready(self.compiled(*self._args))
        self.seconds = min(self.seconds, time.perf_counter() - began)
        return output

    def best(self) -> float:
        """Repeat for about half a second, at least twice, or once if a run is long."""
        for _ in range(1 if self.seconds > 1 else max(2, min(int(0.5 / self.seconds), 1000))):
            self._run()
        return self.seconds


class Entry(NamedTuple):
    """One solver on one problem. With no time it does not count, and the note says why."""

    seconds: float | None
    note: str = ""

    def __str__(self) -> str:
        if self.seconds is None:
            return self.note
        ms = 1000 * self.seconds
        return (f"{ms:,.0f}" if ms >= 100 else f"{ms:.3g}") + f" ({self.note})" * bool(self.note)


def compare(title: str, legend: str, races: Iterable[tuple[str, dict[str, Entry]]]) -> Ratios:
    """Print a row for each problem, from its entries by solver, and return the mean ratio."""
    rows = dict(races)
    solvers = list(dict.fromkeys(solver for entries in rows.values() for solver in entries))
    ratios = {problem: _ratio(entries) for problem, entries in rows.items()}

    def cells() -> Iterator[list[object]]:
        for problem, entries in rows.items():
            yield [problem, *map(entries.get, solvers), ratios[problem]]

    print_table(title, ["problem", *solvers, "ratio"], cells())
    print(f"\nMilliseconds. {legend}")
    counted = [ratio for ratio in ratios.values() if ratio is not None]
    mean = f"{geometric_mean(counted):.3g}x on {len(counted)} of {len(rows)} problems"
    if failures := sum(entries["jaxstep"].seconds is None for entries in rows.values()):
        mean += f", jaxstep failing on {failures}"
    if counted:
        print(f"Geometric mean: {mean}.")
    return {title: mean}


def _ratio(entries: dict[str, Entry]) -> float | None:
    times = {solver: entry.seconds for solver, entry in entries.items() if entry.seconds}
    ours = times.pop("jaxstep", None)
    return min(times.values()) / ours if ours and times else None
