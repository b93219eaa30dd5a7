"""Markdown tables, and the summaries and times that go in them."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np


def geometric_mean(ratios: Iterable[float]) -> float:
    values = list(ratios)
    return statistics.geometric_mean(values) if values else float("nan")


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print each row as it arrives, since some take minutes."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"
    return "-" if value is None else str(value)


def print_machine() -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    packages = (
        "jaxstep",
        "jax",
        "llvmlite",
        "optax",
        "jaxopt",
        "optimistix",
        "scipy",
        "pycgdescent",
    )
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    print(f"{next(models, platform.machine())}, {cores} core(s), backend {jax.default_backend()}.")
    print(f"Python {platform.python_version()}, {versions}.")


def least_seconds(*functions: Callable[[], Any], turns: int = 3) -> list[float]:
    """The least time of each, which run in turns after one call to compile."""

    def once(function: Callable[[], Any]) -> float:
        began = time.perf_counter()
        jax.block_until_ready(function())
        return time.perf_counter() - began

    return list(np.min([list(map(once, functions)) for _ in range(turns + 1)][1:], axis=0))
