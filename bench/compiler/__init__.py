"""Hold the native compiler against XLA, on generated programs and on JAX's public functions."""

import argparse
import collections
import gc
from collections.abc import Callable

import jax

from bench.report import print_table

from . import generated, memory, walk
from .programs import Case

# Hypothesis spends more and more of a long run on variations of its earlier examples.
_EXAMPLES_TO_A_SEED = 100
# JAX keeps all that it has traced and compiled for its own functions.
_CHECKS_BETWEEN_CLEARINGS = 1000


class _Counts(collections.Counter[str]):
    def add(self, subject: object, check: Callable[[], list[str]]) -> None:
        try:
            self.update(check())
        except Exception as error:  # The run goes on, to count them all.
            self["wrong" if isinstance(error, AssertionError) else "raw error"] += 1
            print(f"{subject}\n{type(error).__name__}: {error}", flush=True)


def _programs(count: int, seed: int) -> _Counts:
    counts, seen = _Counts(), set[int]()

    def visit(case: Case) -> None:
        if len(seen) < count and (identity := hash(case[:3])) not in seen:
            seen.add(identity)
            counts.add(case, lambda: [generated.check(case)])
            if len(seen) % _CHECKS_BETWEEN_CLEARINGS == 0:
                jax.clear_caches()
                print(dict(counts), flush=True)

    while len(seen) < count:
        generated.for_each_case(_EXAMPLES_TO_A_SEED, seed := seed + 1, visit, shrinks=False)
    return counts


def _functions(dtype: str, seed: int) -> _Counts:
    counts = _Counts()
    for name in walk.functions():

        def check(name: str = name) -> list[str]:
            reasons = walk.check(name, dtype, seed)
            calls = [generated.DECLINED if reason else generated.AGREES for reason in reasons]
            return [*calls, "functions called" if calls else "functions with no call found"]

        counts.add(name, check)
    return counts


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="python -m bench compiler", description=__doc__)
    parser.add_argument("part", choices=["programs", "functions", "memory"])
    parser.add_argument("--count", type=int, default=20_000, help="distinct programs")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    options = parser.parse_args(argv)
    if options.part == "memory":
        print_table("Megabytes for each further model", ["Calls", "Growth"], memory.rows())
        return 0
    # Nothing is timed, and nearly all the time goes on tracing and compiling.
    jax.config.update("jax_disable_most_optimizations", True)
    gc.set_threshold(100_000, 20, 20)
    if options.part == "programs":
        counts = _programs(options.count, options.seed)
    else:
        counts = _functions(options.dtype, options.seed)
    print_table(f"Native code against XLA: {options.part}", ["Outcome", "Count"], counts.items())
    return int(counts["wrong"] + counts["raw error"] > 0)
