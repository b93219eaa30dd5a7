"""Each paper's experiment: its methods, its stopping rule and the file of its printed counts."""

import csv
import dataclasses
import math
from pathlib import Path
from typing import Any

from jaxstep import Method, methods, searches


@dataclasses.dataclass(frozen=True)
class Table:
    name: str
    title: str
    columns: dict[str, Method]
    options: dict[str, Any]  # For `solve`.

    def printed(self) -> list[dict[str, str]]:
        """The rows: a problem, its size, and iterations or iterations/evaluations by column."""
        with Path(__file__).with_name(f"{self.name}.csv").open(encoding="utf-8") as file:
            return list(csv.DictReader(file))


def _modified(estimate: str) -> dict[str, Method]:
    return {
        "NA": methods.modified_armijo(estimate=estimate),
        "NG": methods.modified_goldstein(estimate=estimate),
        "NW": methods.modified_wolfe(estimate=estimate),
    }


def _classical() -> dict[str, Method]:
    rules = {
        "OA": searches.armijo(decrease=0.38, strategy=searches.backtracking(0.87), max_trials=1000),
        "OG": searches.goldstein(decrease=0.38),
        "OW": searches.wolfe(decrease=0.38, curvature=0.618, strategy=searches.bisection()),
    }
    base = methods.modified_armijo()
    return {name: dataclasses.replace(base, search=search) for name, search in rules.items()}


_SHI = "Shi, Kendricks, Xu and Tang (2013)"
_SHI_COLUMNS = _classical() | _modified("bb1_absolute")
_SHI_OPTIONS = {"gtol": 1e-6, "norm": 2, "max_evaluations": 10_000}

TABLES = (
    Table(
        "dai_yuan_yuan",
        "Dai, Yuan and Yuan (2002), Table 1",
        {
            "SPG2": methods.spg2(),
            "3.1": methods.dai_yuan_quadratic(),
            "3.2": methods.dai_yuan_cubic(),
        },
        {"gtol": 1e-6, "norm": math.inf, "max_evaluations": 9_999},
    ),
    Table(
        "shi_shen",
        "Shi and Shen (2005), Table 1",
        {
            "A1": methods.lipschitz_bb1(),
            "A2": methods.lipschitz_bb2(),
            "A3": methods.lipschitz_ratio(),
            "A4": methods.lipschitz_interpolation(),
            "PR": methods.cg_polak_ribiere(),
            "CBB": methods.cbb(),
            "A2, can_fall": methods.lipschitz_bb2(can_fall=True),
        },
        {"gtol": 1e-8, "norm": 2, "max_iterations": 20_000},
    ),
    Table("shi_et_al_1", f"{_SHI}, Table 1", _SHI_COLUMNS, _SHI_OPTIONS),
    Table("shi_et_al_2", f"{_SHI}, Table 2", _modified("ratio"), _SHI_OPTIONS),
    Table("shi_et_al_3", f"{_SHI}, Table 3", _SHI_COLUMNS, _SHI_OPTIONS),
    Table(
        "chen_et_al",
        "Chen, Luo, Han and Chen (2018), Table 1",
        {"L=100": methods.extended_descent(lipschitz=100.0), "default": methods.extended_descent()},
        {"gtol": 1e-5, "norm": 2, "max_iterations": 20_000},
    ),
)
