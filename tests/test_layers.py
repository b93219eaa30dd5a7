"""Each layer of the package imports only from those before it."""

import ast
from pathlib import Path

import pytest

import jaxstep

PACKAGE = Path(jaxstep.__file__).parent
LAYERS = [
    "_core",
    "_native",
    "_linalg",
    "_problem",
    "_certificate",
    "rules",
    "directions",
    "stepsizes",
    "searches",
    "_method",
    "methods",
    "_termination",
    "_iteration",
    "_drivers",
    "_equations",
    "_constrained",
    "_sensitivity",
    "_profile",
    "_tracing",
    "_kinds",
    "_api",
    "compat",
    "problems",
    "plot",
    "__init__",
    "__main__",
]


def layer_of(names):
    return names[0] if names and names[0] in LAYERS else "__init__"


def layer_of_file(path):
    return layer_of(path.relative_to(PACKAGE).with_suffix("").parts)


def imported_layers(path):
    """The layers that a file names in its imports. A public name counts as `__init__`."""
    package = path.relative_to(PACKAGE.parent).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = list(package[: len(package) + 1 - node.level]) if node.level else []
            base += node.module.split(".") if node.module else []
            names = [[*base, alias.name] for alias in node.names]
        else:
            continue
        for root, *rest in names:
            assert (root, *rest[:1]) != ("jax", "_src"), path
            if root == "jaxstep":
                yield layer_of(rest)


def test_every_part_of_the_package_has_a_place():
    parts = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {part.removesuffix(".py") for part in parts} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_nothing_from_a_later_one(layer):
    later = set(LAYERS[LAYERS.index(layer) + 1 :])
    paths = [path for path in PACKAGE.rglob("*.py") if layer_of_file(path) == layer]
    assert paths
    for path in paths:
        assert not later & set(imported_layers(path)), path
