"""The CUTEst problems of sif2jax, loaded one at a time.

Importing sif2jax builds every problem that it has, which takes minutes. So its packages are
registered without running their `__init__`, and only the wanted problem's module is imported.
"""

import ast
import functools
import importlib
import importlib.util
import sys
from pathlib import Path
from typing import Any

import jax
from jax.flatten_util import ravel_pytree

from bench.peers import Objective

_UNCONSTRAINED = "sif2jax.cutest._unconstrained_minimisation"
_BOUNDED = "sif2jax.cutest._bounded_minimisation"
_EQUATIONS = "sif2jax.cutest._nonlinear_equations"

# The default method was developed on these alone. The rest show whether its gains are general.
TUNING_SET = tuple(Path(__file__).with_name("cutest_tuning.txt").read_text().split())
BOUNDED_TUNING_SET = tuple(
    Path(__file__).with_name("cutest_bounded_tuning.txt").read_text().split()
)


@functools.cache
def _modules(collection: str) -> dict[str, str]:
    """Map each problem's class name to its module, by reading the package's index."""
    for package in ("sif2jax", "sif2jax.cutest", collection):
        spec = importlib.util.find_spec(package)
        if spec is None:
            raise ModuleNotFoundError("sif2jax is missing: install jaxstep's `bench` extra.")
        sys.modules.setdefault(package, importlib.util.module_from_spec(spec))
    index = ast.parse(Path(str(sys.modules[collection].__file__)).read_text(encoding="utf-8"))
    listed = {
        node.func.id
        for node in ast.walk(index)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    }
    return {
        alias.name: f"{collection}.{node.module}"
        for node in index.body
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
        if alias.name in listed
    }


def names() -> list[str]:
    return sorted(_modules(_UNCONSTRAINED))


def build(collection: str, name: str) -> tuple[Any, Objective, jax.Array]:
    jax.config.update("jax_enable_x64", True)
    problem = getattr(importlib.import_module(_modules(collection)[name]), name)()
    x0, unravel = ravel_pytree(problem.y0)
    args = problem.args
    return problem, lambda x: problem.objective(unravel(x), args), x0.astype("float64")


def load(name: str) -> tuple[Objective, jax.Array]:
    """Return the objective and its standard start. This turns on float64."""
    return build(_UNCONSTRAINED, name)[1:]


def load_bounded(name: str) -> tuple[Objective, jax.Array, tuple[jax.Array, ...]]:
    """As `load`, with the lower and upper bounds too."""
    problem, f, x0 = build(_BOUNDED, name)
    return f, x0, tuple(ravel_pytree(bound)[0].astype("float64") for bound in problem.bounds)


def load_equations(name: str) -> tuple[Objective, Any]:
    """Return the residuals and their standard start. This turns on float64."""
    problem, _, x0 = build(_EQUATIONS, name)
    unravel = ravel_pytree(problem.y0)[1]
    return lambda x: ravel_pytree(problem.constraint(unravel(x))[0])[0], x0
