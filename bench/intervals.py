"""Toys of a binned likelihood with profile intervals, against iminuit's MIGRAD and MINOS.

iminuit has `f` and its gradient compiled, and is timed on a sample. Both are in float64.
For its ends alone its tolerance is tightened, since by default they are good to only about 1%.
"""

import argparse
import subprocess
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bench.report import least_seconds, print_machine, print_table

_EDGES = np.linspace(0, 10, 50)
_TRUTH, _LOWER = np.array([30, 5, 0.6, 40, 0.15]), np.array([0, 0, 0.1, 0, 0])


def _mean(p: Any) -> Any:
    return p[0] * jnp.exp(-(((_EDGES - p[1]) / p[2]) ** 2) / 2) + p[3] * jnp.exp(-p[4] * _EDGES)


def _f(p: Any, counts: Any) -> Any:
    return jnp.sum(_mean(p) - counts * jnp.log(_mean(p)))


def _toys(count: int) -> np.ndarray:
    return np.random.default_rng(0).poisson(_mean(_TRUTH), (count, _EDGES.size)).astype(float)


def _ours(counts: Any, with_errors: bool = False) -> Any:
    import jaxstep

    options = {"args": (counts,), "lower": _LOWER}
    x = jaxstep.solve(_f, _TRUTH, **options).x  # type: ignore[arg-type]
    if with_errors:
        jax.block_until_ready(jaxstep.uncertainty(_f, x, **options))  # type: ignore[arg-type]
    found = jaxstep.profile(_f, x, **options)  # type: ignore[arg-type]
    return jnp.stack([found.lower, found.upper]) - x


_COMPILED = jax.jit(_f), jax.jit(jax.grad(_f))


def _theirs(counts: Any, tol: float = 0.1) -> np.ndarray:
    from iminuit import Minuit

    (f, grad), counts = _COMPILED, jnp.asarray(counts)
    minuit = Minuit(lambda p: float(f(p, counts)), _TRUTH, grad=lambda p: np.array(grad(p, counts)))
    minuit.errordef, minuit.limits = Minuit.LIKELIHOOD, [(low, None) for low in _LOWER]
    minuit.tol = tol
    errors = minuit.migrad().hesse().minos().merrors.values()
    return np.array([[each.lower, each.upper] for each in errors]).T


def _first(library: str) -> float:
    """A whole new process, with its imports."""
    command = [sys.executable, "-m", "bench", "intervals", "--first", library]
    return least_seconds(lambda: subprocess.run(command, check=True).returncode, turns=2)[0]


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m bench intervals", description=__doc__)
    parser.add_argument("--first", choices=["jaxstep", "iminuit"], help="give one answer, and end")
    library, count, sample = parser.parse_args(argv).first, 2000, 50
    jax.config.update("jax_enable_x64", True)
    toys = _toys(count)
    if library:
        np.array(_ours(toys[0], True) if library == "jaxstep" else _theirs(toys[0]))
        return
    print_machine()
    batch = jax.jit(jax.vmap(_ours))
    ours, theirs = least_seconds(lambda: batch(toys), lambda: list(map(_theirs, toys[:sample])))
    ends, expected = np.array(batch(toys)), np.array([_theirs(toy, 1e-3) for toy in toys[:sample]])
    firsts = _first("jaxstep"), _first("iminuit")
    rows = [
        [f"{count:,} toys, warm", ours, theirs * count / sample, theirs * count / sample / ours],
        ["one, in a new process", *firsts, firsts[1] / firsts[0]],
    ]
    print_table("Fits with intervals", ["work", "jaxstep, s", "iminuit, s", "ratio"], rows)
    gaps = np.abs(ends[:sample] / expected - 1)
    print(f"\n{np.isfinite(ends).mean():.2%} of the ends are finite. Of the sample's, as distances")
    print(
        f"from the minimum, {np.mean(gaps < 0.01):.1%} are within 1%. The worst: {gaps.max():.2%}."
    )
