"""Pins the public names and signatures. To accept a change, run `python tests/test_api.py`."""

import dataclasses
import enum
import inspect
import re
from pathlib import Path

import jaxstep

SNAPSHOT = Path(__file__).with_name("api.txt")
REFERENCE = Path(__file__).parent.parent / "docs" / "api.md"


def public(module):
    """Each public object under a module, with its full name."""
    for name in sorted(module.__all__):
        item = getattr(module, name)
        yield f"{module.__name__}.{name}", item
        if inspect.ismodule(item):
            yield from public(item)


def signature(function):
    # Annotations print differently from one version of Python or JAX to the next.
    def plain(parameter):
        default = ... if parameter.default is dataclasses.MISSING else parameter.default
        return parameter.replace(annotation=parameter.empty, default=default)

    parameters = map(plain, inspect.signature(function).parameters.values())
    return re.sub(r" at 0x\w+", "", str(inspect.Signature(list(parameters))))


def describe_class(name, cls):
    if issubclass(cls, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in cls)
        fields = cls.__members__
    else:
        yield f"class {name}{signature(cls)}"
        fields = inspect.signature(cls).parameters
    ours = [base for base in cls.__mro__ if base.__module__.startswith("jaxstep")]
    members = {key: item for base in reversed(ours) for key, item in vars(base).items()}
    for key, item in sorted(members.items()):
        if not key.startswith(("_", "tree_")) and key not in fields:
            yield f"{name}.{key}{signature(item) if inspect.isfunction(item) else ''}"


def describe():
    for name, item in public(jaxstep):
        if inspect.isclass(item):
            yield from describe_class(name, item)
        else:
            yield f"{name}{signature(item) if callable(item) else ''}"


def test_the_public_names_and_signatures_match_the_snapshot():
    assert list(describe()) == SNAPSHOT.read_text().splitlines(), __doc__


def test_every_public_name_has_a_docstring():
    assert [name for name, item in public(jaxstep) if not item.__doc__] == []


def test_the_reference_includes_every_public_module():
    modules = {name for name, item in public(jaxstep) if inspect.ismodule(item)}
    included = re.findall(r"^::: (\S+)$", REFERENCE.read_text(), re.MULTILINE)
    assert set(included) == {"jaxstep", *modules}


if __name__ == "__main__":
    SNAPSHOT.write_text("\n".join(describe()) + "\n")
