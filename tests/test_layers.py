"""Each layer of the package imports only from those before it."""

import ast
from pathlib import Path

import pytest

import jaxstep

PACKAGE = Path(jaxstep.__file__).parent
LAYERS = [
    "_base",
    "_native",
    "rules",
    "directions",
    "stepsizes",
    "searches",
    "_method",
    "methods",
    "_iteration",
    "_drivers",
    "_implicit",
    "_fitting",
    "_tracing",
    "_api",
    "compat",
    "problems",
    "plot",
    "__init__",
    "__main__",
]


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
                yield rest[0] if rest and rest[0] in LAYERS else "__init__"


def test_every_part_of_the_package_has_a_place():
    parts = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {part.removesuffix(".py") for part in parts} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_nothing_from_a_later_one(layer):
    later = set(LAYERS[LAYERS.index(layer) + 1 :])
    for path in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]:
        assert not later & set(imported_layers(path)), path
