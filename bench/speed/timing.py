"""Timing, and the table that sets jaxstep's time against the fastest peer's."""

import itertools
import math
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax

from bench import peers
from bench.report import geometric_mean, print_table

Ratios = dict[str, str]

_TURNS = 4
_SECONDS_A_TURN = 0.2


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
    """A function compiled for its arguments and run once."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self._args = jax.block_until_ready(jax.device_put(args))
        self.compiled: Any = jax.jit(function).lower(*self._args).compile()
        self.output = jax.block_until_ready(self.compiled(*self._args))

    def turn(self) -> float:
        """The least time of the runs that fill one turn."""
        stamps = [time.perf_counter()]
        while stamps[-1] - stamps[0] < _SECONDS_A_TURN:
            jax.block_until_ready(self.compiled(*self._args))
            stamps.append(time.perf_counter())
        return min(end - start for start, end in itertools.pairwise(stamps))

    def best(self) -> float:
        return min(self.turn() for _ in range(_TURNS))


class Entry(NamedTuple):
    """One solver on one problem. With no way to time it, it does not count: the note says why."""

    turn: Callable[[], float] | None
    note: str = ""

    def describe(self, seconds: float | None) -> str:
        if seconds is None:
            return self.note
        ms = 1000 * seconds
        return (f"{ms:,.0f}" if ms >= 100 else f"{ms:.3g}") + f" ({self.note})" * bool(self.note)


def time_in_turns(entries: dict[str, Entry]) -> dict[str, float]:
    """The least time of each solver that counts.

    They alternate, so that a slow spell of the machine does not fall on one of them. After two
    turns only jaxstep and the two fastest others go on.
    """
    turns = {solver: entry.turn for solver, entry in entries.items() if entry.turn}
    times: dict[str, float] = {}
    for done in range(_TURNS):
        trailing = sorted(times.keys() - {"jaxstep"}, key=times.__getitem__)[2:]
        for solver, turn in turns.items():
            if done < 2 or solver not in trailing:
                times[solver] = min(turn(), times.get(solver, math.inf))
    return times


def compare(title: str, legend: str, races: Iterable[tuple[str, dict[str, Entry]]]) -> Ratios:
    """Print a row for each problem, from its entries by solver, and return the mean ratio."""
    rows, ratios, failures = {}, {}, 0
    for problem, entries in races:
        times = time_in_turns(entries)
        rows[problem] = {name: entry.describe(times.get(name)) for name, entry in entries.items()}
        ours = times.pop("jaxstep", None)
        ratios[problem] = min(times.values()) / ours if ours and times else None
        failures += ours is None

    solvers = list(dict.fromkeys(solver for row in rows.values() for solver in row))
    cells = ([problem, *map(row.get, solvers), ratios[problem]] for problem, row in rows.items())
    print_table(title, ["problem", *solvers, "ratio"], cells)
    print(f"\nMilliseconds. {legend}")
    counted = [ratio for ratio in ratios.values() if ratio is not None]
    mean = f"{geometric_mean(counted):.3g}x on {len(counted)} of {len(rows)} problems"
    if failures:
        mean += f", jaxstep failing on {failures}"
    if counted:
        print(f"Geometric mean: {mean}.")
    return {title: mean}
