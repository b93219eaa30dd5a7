"""Counts false claims, and the share solved, on generated problems with an independent judge.

docs/referee.md gives the method. `--show` takes the name of a case, as the last table prints it.
"""

import argparse
import sys
from collections.abc import Iterator, Sequence

import numpy as np

from bench.referee import cases, draws, peer, solver, tables
from bench.referee.cases import Program
from bench.referee.families import FAMILIES, GROUPS
from bench.referee.family import DTYPES
from bench.referee.judge import Ruling
from bench.referee.posing import FORMS
from bench.referee.problem import quietly

# Compiling is most of the cost, so by default each other form gets this share of its programs.
_SAMPLED_SHARE = {"bare": 0.05, "alone": 0.1, "redundant": 0.1, "slack": 0.1, "repeated": 0.2}
_SAMPLED_SHARE |= {"looped": 0.15, "opaque": 0.15, "padded": 0.15, "projected": 0.5}


def programs(
    names: Sequence[str], forms: Sequence[str] | None, dtypes: Sequence[str], seed: int
) -> Iterator[Program]:
    """With no `forms`, every plain program and a seeded sample of the others."""
    for name in names:
        for form in forms or FORMS:
            for dtype in dtypes:
                lot = draws.generator(name, form, dtype, seed).random()
                is_chosen = (
                    forms or form in FAMILIES[name].forms or lot < _SAMPLED_SHARE.get(form, 1)
                )
                if is_chosen and (program := Program(name, form, dtype)).exists:
                    yield program


def run(program: Program, seed: int, count: int, peer_count: int = 0) -> list[tables.Record]:
    """Judges jaxstep on `count` draws, and SciPy on the first `peer_count` of them."""
    made, family = cases.cases(program, seed, count), FAMILIES[program.family]
    peers: dict[str, Ruling] = {}
    has_peer = family.is_solvable and not family.profile and program[1:] == ("plain", "float64")
    if peer_count and has_peer:
        shared = cases.cases(program, seed, min(count, peer_count))
        answers = zip(shared, peer.claims(shared), strict=True)
        peers = {case.name: case.rule(claim) for case, claim in answers}
    return [
        tables.Record(case.name, program, case.variation, case.rule(claim), peers.get(case.name))
        for case, claim in zip(made, solver.claims(made), strict=True)
    ]


def show(case: cases.Case) -> None:
    """Solves one case again, and prints all that is needed to write it out by hand."""
    (claim,), problem = solver.claims([case]), case.problem
    natural, ruling = case.natural(claim), case.rule(claim)
    with quietly(), np.printoptions(floatmode="unique", linewidth=100, threshold=sys.maxsize):
        print(f"{case.name}, a {problem.family.kind}\n\nWhat the solver was given:")
        for field, value in case.setting._asdict().items():
            print(f"  {field} = {value!r}")
        print(f"\nIt returned {claim.status} at {claim.point!r}\n\nIn natural units:")
        for label, p in ("claim", natural.point), ("reference", problem.reference):
            print(f"  {label} {p}, value {problem.value(p):.10g}")
        if natural.ends is not None:
            print(f"  ends\n{natural.ends}\n{natural.end_statuses}")
        print(f"\nRuling: {ruling.verdict}. {ruling.reason}")


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m bench referee", description=__doc__)
    add, choices = parser.add_argument, [*GROUPS, *FAMILIES]
    add(
        "--families", nargs="+", choices=choices, default=GROUPS, metavar="NAME", help="%(choices)s"
    )
    add("--forms", nargs="+", choices=FORMS, help="default: plain, and a sample of the others")
    add("--dtypes", nargs="+", choices=DTYPES, default=DTYPES, help="default: both")
    add("--draws", type=int, default=24, help="for each program; default: %(default)s")
    add("--peer-draws", type=int, default=4, help="those that SciPy gets; default: %(default)s")
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("--show", metavar="CASE", help="solve and print this case alone")
    options = parser.parse_args(argv)
    if options.draws < 1 or min(options.peer_draws, options.seed) < 0:
        parser.error("`--draws` must be 1 or more, and `--peer-draws` and `--seed` 0 or more.")
    if options.show:
        if not (case := cases.named(options.show)):
            parser.error("No such case. A name is family/form/dtype/variation/seed/draw.")
        return show(case)

    groups = (
        [f.name for f in GROUPS[name]] if name in GROUPS else [name] for name in options.families
    )
    names = list(dict.fromkeys(name for group in groups for name in group))
    records = []
    for program in programs(names, options.forms, options.dtypes, options.seed):
        print(*program, file=sys.stderr, flush=True)
        records += run(program, options.seed, options.draws, options.peer_draws)
    tables.print_counts(records)
    tables.print_false_claims(records)
