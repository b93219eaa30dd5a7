"""Look-up of problems by name."""

import difflib

from . import _cute, _mgh_fitting, _mgh_fixed, _mgh_variable, _other
from ._problem import Problem

_MGH = _mgh_fixed.BY_NUMBER | _mgh_fitting.BY_NUMBER | _mgh_variable.BY_NUMBER
_COLLECTIONS = {
    "mgh": tuple(_MGH[number] for number in sorted(_MGH)),
    "raydan": _other.RAYDAN,
    "cute": _cute.CUTE,
}
_ALL = (*(d for group in _COLLECTIONS.values() for d in group), _other.CHAINED_ROSENBROCK)
_BY_NAME = {d.name: d for d in _ALL} | {f"mgh{number}": d for number, d in _MGH.items()}


def get(name: str, n: int | None = None) -> Problem:
    """Returns a test problem.

    Args:
        name: One of `names()`, or `"mgh1"` to `"mgh35"`, in any case.
        n: The number of variables. Where it can vary, the default is 1000 for the `"raydan"` and
            `"cute"` collections, 6 for `"watson"`, 8 for `"chebyquad"`, 12 for
            `"extended_powell"` and 10 for the rest.

    Raises:
        ValueError: If there is no such problem, or it is not defined for `n` variables.

    Examples:
        >>> from jaxstep import problems
        >>> problem = problems.get("mgh21", n=4)
        >>> problem.name, problem.x0.tolist()
        ('extended_rosenbrock', [-1.2, 1.0, -1.2, 1.0])
    """
    key = str(name).lower()
    if key not in _BY_NAME:
        close = [] if key.startswith("mgh") else difflib.get_close_matches(key, names())
        guess = f" Did you mean {' or '.join(map(repr, close))}?" if close else ""
        raise ValueError(
            f"No problem is called {name!r}.{guess} "
            "Use a name from jaxstep.problems.names(), or 'mgh1' to 'mgh35'."
        )
    return _BY_NAME[key].build(n)


def names(collection: str | None = None) -> tuple[str, ...]:
    """Returns the names of the problems in a collection.

    Args:
        collection: `"mgh"` (in the order of the paper), `"raydan"`, `"cute"`, or `None` for
            every problem.

    Raises:
        ValueError: If there is no such collection.

    Examples:
        >>> from jaxstep import problems
        >>> problems.names("raydan")
        ('strictly_convex_1', 'strictly_convex_2')
    """
    group = _ALL if collection is None else _COLLECTIONS.get(str(collection).lower())
    if group is None:
        choices = ", ".join(map(repr, _COLLECTIONS))
        raise ValueError(f"No collection is called {collection!r}. Use {choices} or None.")
    return tuple(d.name for d in group)
