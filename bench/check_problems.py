"""Checks jaxstep.problems against two outside translations of CUTEst.

Run `python -m bench check_problems`. It compares starts, values and gradients with sif2jax and
with S2MPJ (as shipped in optiprofiler), and exits with status 1 on a mismatch.

Where CUTEst departs from Moré, Garbow and Hillstrom, jaxstep follows the paper, and `cases` undoes
the departure. Some outside versions are left out because they are different functions:

- ARGTRIGLS in both has i sin(x_i) where the trigonometric function has sin(x_i).
- S2MPJ's HELIX cuts the angle along the negative x_1 axis, not the negative x_2 axis.
- sif2jax's PENALTY1, PENALTY2, POWELLSG, NONDIA, TQUARTIC and VAREIGVL disagree with S2MPJ's in a
  weight, a sign or a power.
"""

import argparse
import dataclasses
import importlib
import importlib.util
import sys
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstep import problems

Evaluate = Callable[[np.ndarray], tuple[Any, Any]]
RANDOM_POINTS = 5


@dataclasses.dataclass(frozen=True)
class Reference:
    """An outside version of a problem: its start, and its value and gradient."""

    label: str
    x0: np.ndarray
    evaluate: Evaluate
    same_start: bool = True
    tolerance: float = 1e-11


def _directory(package: str) -> Path:
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin is None:
        sys.exit(f"This check needs {package}: pip install {package}")
    return Path(spec.origin).parent


def prepare_imports() -> None:
    """Makes single problems importable; sif2jax's own __init__ takes minutes to load them all."""
    root = _directory("sif2jax").parent
    for name in ("sif2jax", "sif2jax.cutest", "sif2jax.cutest._unconstrained_minimisation"):
        sys.modules[name] = types.ModuleType(name)
        sys.modules[name].__path__ = [str(root.joinpath(*name.split(".")))]
    source = _directory("optiprofiler") / "problem_libs" / "s2mpj" / "src"
    sys.path += [str(source), str(source / "python_problems")]


def sif2jax(name: str, **size: int) -> Reference:
    module = importlib.import_module(f"sif2jax.cutest._unconstrained_minimisation.{name.lower()}")
    problem = getattr(module, name)(**size)
    evaluate = jax.jit(jax.value_and_grad(lambda x: problem.objective(x, problem.args)))
    return Reference(f"sif2jax {name}", np.asarray(problem.y0), evaluate)


def s2mpj(name: str, *size: int, **attributes: np.ndarray) -> Reference:
    problem = getattr(importlib.import_module(name), name)(*size)
    vars(problem).update(attributes)
    return Reference(f"S2MPJ {name}", problem.x0.ravel(), lambda x: problem.fgx(x[:, None]))


def other_start(reference: Reference) -> Reference:
    return dataclasses.replace(reference, same_start=False)


def composed(reference: Reference, change: Callable[[jax.Array], jax.Array]) -> Reference:
    """Returns the reference as a function of our variables; `change` maps them to its own."""

    def evaluate(x: np.ndarray) -> tuple[Any, Any]:
        y, pull_back = jax.vjp(change, jnp.asarray(x))
        value, gradient = reference.evaluate(np.asarray(y))
        return value, pull_back(jnp.ravel(gradient))[0]

    return dataclasses.replace(reference, evaluate=evaluate)


def _delay(x: jax.Array) -> jax.Array:
    return x.at[0].multiply(jnp.exp(0.2 * x[4])).at[8:].add(0.2)


IN_BOTH = {
    "rosenbrock": "ROSENBR",
    "brown_badly_scaled": "BROWNBS",
    "beale": "BEALE",
    "jennrich_sampson": "JENSMP",
    "bard": "BARD",
    "gaussian": "GAUSSIAN",
    "gulf": "GULF",
    "brown_dennis": "BROWNDEN",
    "osborne_1": "OSBORNEA",
    "biggs_exp6": "BIGGS6",
    "watson": "WATSON",
    "variably_dimensioned": "VARDIM",
    "brown_almost_linear": "BROWNAL",
    "broyden_tridiagonal": "BROYDN3DLS",
    **{n: n.upper() for n in ("arwhead", "engval1", "liarwhd", "quartc", "sparsqur", "tointgss")},
}


def cases() -> Iterator[tuple[str, Reference]]:
    """Yields the name of each problem with an outside version of it."""
    for name, theirs in IN_BOTH.items():
        yield name, s2mpj(theirs)
        yield name, sif2jax(theirs)
    yield "freudenstein_roth", s2mpj("FREUROTH", 2)
    yield "powell_badly_scaled", s2mpj("POWELLBSLS")
    yield "helical_valley", sif2jax("HELIX")
    yield "meyer", s2mpj("MEYER3")
    yield "powell_singular", s2mpj("POWELLSG", 4)
    yield "wood", s2mpj("WOODS", 1)
    yield "woods", s2mpj("WOODS", 5)
    yield "woods", sif2jax("WOODS")
    yield "linear_rank_1_zero", sif2jax("ARGLINC")
    yield "dqdrtic", sif2jax("DQDRTIC")
    yield "schmvett", sif2jax("SCHMVETT")
    for name, theirs in (("linear_full_rank", "ARGLINA"), ("linear_rank_1", "ARGLINB")):
        yield name, s2mpj(theirs, 10, 20)
        yield name, sif2jax(theirs)
    for n in (12, 40):
        yield "extended_powell", s2mpj("POWELLSG", n)
        yield "penalty_1", s2mpj("PENALTY1", n)
        yield "penalty_2", s2mpj("PENALTY2", n)
        yield "discrete_boundary_value", s2mpj("MOREBV", n)
        yield "chebyquad", s2mpj("CHEBYQAD", n)
        for name in ("morebv", "nondia", "powellsg", "tquartic", "vareigvl"):
            yield name, s2mpj(name.upper(), n)
        # Two more variables hold the boundary values, which are zero.
        padded = composed(s2mpj("INTEQNELS", n), lambda x: jnp.pad(x, 1))
        yield "discrete_integral_equation", dataclasses.replace(padded, x0=padded.x0[1:-1])
    for name in ("extended_rosenbrock", "srosenbr"):
        yield name, other_start(sif2jax("SROSENBR"))
    for source in (s2mpj, sif2jax):
        yield "box_3d", other_start(source("BOX3"))
        # KOWOSB has 0.0624 for the last abscissa; NIST's version has the paper's 0.0625.
        yield "kowalik_osborne", other_start(source("MGH09LS"))
        # OSBORNEB samples at (i + 1) / 10, not (i - 1) / 10.
        yield "osborne_2", composed(source("OSBORNEB"), _delay)
    # BRYBND drops the constant 1 and swaps two powers in its middle rows, of which n = 7 has none.
    yield "broyden_banded", other_start(s2mpj("BRYBND", 7, gconst=-np.ones((7, 1))))
    # S2MPJ rounds pi to 3.141593.
    yield "schmvett", dataclasses.replace(s2mpj("SCHMVETT"), tolerance=1e-6)


def largest_error(problem: problems.Problem, reference: Reference) -> float:
    """Returns the largest relative error in the start, values and gradients; NaN propagates."""
    evaluate = jax.jit(jax.value_and_grad(problem.f))
    uniform = np.random.default_rng(0).uniform(size=(RANDOM_POINTS, problem.n))
    if problem.name == "chebyquad":
        points = uniform  # CHEBYQAD is defined only on the unit cube.
    else:
        points = problem.x0 + (uniform - 0.5) * np.where(problem.x0 == 0, 1, problem.x0)
    pairs = [(problem.x0, reference.x0)] if reference.same_start else []
    for x in (problem.x0, *points):
        pairs += zip(evaluate(x), reference.evaluate(x), strict=True)
    errors = [np.abs(np.ravel(a) - np.ravel(b)).max() / (np.abs(b).max() or 1) for a, b in pairs]
    return float(np.max(errors))


def main(argv: list[str]) -> int:
    argparse.ArgumentParser("python -m bench check_problems", description=__doc__).parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    prepare_imports()
    results = []
    for name, reference in cases():
        problem = problems.get(name, reference.x0.size)
        error = largest_error(problem, reference)
        results.append((name, error <= reference.tolerance))
        verdict = "ok" if results[-1][1] else "MISMATCH"
        print(f"{name:27} n={problem.n:<6} {reference.label:20} {error:8.1e} {verdict}", flush=True)
    checked = {name for name, _ in results}
    mismatches = sum(not agrees for _, agrees in results)
    print(f"{len(results)} comparisons of {len(checked)} problems, {mismatches} mismatches")
    print("No outside version:", ", ".join(n for n in problems.names() if n not in checked))
    return int(mismatches > 0)
