"""Rerun the papers' tables, with the measured counts beside the printed ones."""

import argparse
import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp

import jaxstep
from bench.report import print_table
from jaxstep import Result, Status, problems

from .tables import TABLES, Table

_FAILURES = {
    Status.MAX_ITERATIONS: "limit",
    Status.MAX_EVALUATIONS: "limit",
    Status.PRECISION_LIMIT: "precision",
}


@functools.cache
def _any_of(names: tuple[str, ...]) -> Callable[[jax.Array, int], jax.Array]:
    """One objective for all the problems of a size, so that a method compiles once for them."""
    objectives = [problems.get(name).f for name in names]
    return lambda x, index: jax.lax.switch(index, objectives, x)


def _counts(result: Result) -> str:
    if result.success:
        return f"{result.iterations}/{result.evaluations}"
    status = Status(int(result.status))
    return _FAILURES.get(status, status.name.lower())


def rerun(table: Table) -> Iterator[list[str]]:
    """A row for each problem, and last how many each method solved and how many counts match."""
    rows = table.printed()
    solved, equal = dict.fromkeys(table.columns, 0), dict.fromkeys(table.columns, 0)
    for row in rows:
        names = tuple(other["problem"] for other in rows if other["n"] == row["n"])
        x0 = jnp.asarray(problems.get(row["problem"], int(row["n"])).x0)
        args, cells = (names.index(row["problem"]),), []
        for column, method in table.columns.items():
            # Native code rounds a sum by the width of the processor's vectors, which moves counts.
            result = jaxstep.solve(
                _any_of(names), x0, method, args=args, compiler="xla", **table.options
            )
            counts, printed = _counts(result), row.get(column)
            solved[column] += bool(result.success)
            equal[column] += printed in (counts, counts.partition("/")[0])
            cells.append(f"{counts} ({printed})" if printed else counts)
        yield [row["problem"], row["n"], *cells]
    yield ["solved", f"of {len(rows)}", *map(str, solved.values())]
    yield ["as printed", "", *(str(n) if column in rows[0] else "-" for column, n in equal.items())]


def main(argv: list[str]) -> None:
    names = [table.name for table in TABLES]
    parser = argparse.ArgumentParser(prog="python -m bench papers", description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=names, default=names)
    chosen = parser.parse_args(argv).tables
    print(f"JAX {jax.__version__}, float64. Cells: iterations/evaluations, measured (printed).")
    with jax.enable_x64(True):
        for table in TABLES:
            if table.name in chosen:
                print_table(table.title, ["problem", "n", *table.columns], rerun(table))
                # Hundreds of compiled programs would otherwise stay in memory.
                jax.clear_caches()
