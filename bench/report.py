"""Markdown tables and the summaries that go in them."""

import os
import platform
import statistics
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path

import jax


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
