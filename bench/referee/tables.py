"""Counts the rulings and prints them."""

import collections
from collections.abc import Callable, Sequence
from typing import NamedTuple

from bench.referee.cases import Program
from bench.referee.families import FAMILIES, GROUPS
from bench.referee.judge import FALSE_CLAIMS, SOLVED, Ruling
from bench.report import print_table

_GROUP_OF = {family.name: group for group, families in GROUPS.items() for family in families}


class Record(NamedTuple):
    name: str
    program: Program
    variation: str
    ruling: Ruling
    # SciPy's, if it was given this case.
    peer: Ruling | None


def _share(rulings: Sequence[Ruling | None]) -> str | None:
    solved = [ruling.verdict == SOLVED for ruling in rulings if ruling]
    return f"{sum(solved) / len(solved):.1%}" if solved else None


def _counts(records: Sequence[Record]) -> list[object]:
    verdicts = collections.Counter(record.ruling.verdict for record in records)
    solvable = [record for record in records if FAMILIES[record.program.family].is_solvable]
    shared = [record for record in solvable if record.peer]
    return [
        len(records),
        *(verdicts[verdict] for verdict in FALSE_CLAIMS),
        len(solvable),
        _share([record.ruling for record in solvable]),
        len(shared),
        _share([record.ruling for record in shared]),
        _share([record.peer for record in shared]),
    ]


def _by(records: Sequence[Record], key: Callable[[Record], str]) -> dict[str, list[Record]]:
    groups = collections.defaultdict(list)
    for record in records:
        groups[key(record)].append(record)
    return groups


def print_counts(records: Sequence[Record]) -> None:
    keys: dict[str, Callable[[Record], str]] = {
        "family": lambda record: record.program.family,
        "group": lambda record: _GROUP_OF[record.program.family],
        "variation": lambda record: record.variation,
        "form": lambda record: record.program.form,
        "precision": lambda record: record.program.dtype,
        "total": lambda record: "all",
    }
    header = ["cases", *FALSE_CLAIMS, "with a solution", "solved"]
    header += ["shared with SciPy", "jaxstep", "SciPy"]
    for title, key in keys.items():
        rows = ([name, *_counts(group)] for name, group in _by(records, key).items())
        print_table(f"By {title}", [title, *header], rows)


def print_false_claims(records: Sequence[Record]) -> None:
    """One case to look at for each kind of false claim in each family."""

    def kind(record: Record) -> str:
        verdict, reason = record.ruling
        return f"{record.program.family}: {verdict}, {reason.partition(':')[0]}"

    false = _by([record for record in records if record.ruling.verdict in FALSE_CLAIMS], kind)
    rows = ([name, len(group), group[0].name] for name, group in false.items())
    print_table("False claims", ["kind", "cases", "first case"], rows)
