"""Whether one callback can stand in for another. A function that is traced again makes new ones."""

import dataclasses
import functools
import types
from typing import Any


class Alike:
    """Equal to a wrapper of any function with the same code, over objects that are equal now.

    A callback reads what it closes over when it runs, so nothing that it has seen can be stale.
    """

    def __init__(self, thing: Any) -> None:
        self.thing = thing

    def __hash__(self) -> int:
        return hash(type(self.thing))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Alike) and _are_alike(self.thing, other.thing, {})


def _parts(thing: Any) -> list[Any] | None:
    if isinstance(thing, types.FunctionType):
        cells = thing.__closure__ or ()
        defaults = thing.__defaults__, thing.__kwdefaults__
        return [thing.__code__, id(thing.__globals__), *defaults, *cells]
    if isinstance(thing, types.CellType):
        return [] if thing == types.CellType() else [thing.cell_contents]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, tuple | list | dict):
        return list(thing.items() if isinstance(thing, dict) else thing)
    wraps_a_rule = callable(thing) and type(thing).__module__.startswith("jax.")
    if (wraps_a_rule or dataclasses.is_dataclass(thing)) and not isinstance(thing, type):
        return list(vars(thing).items()) if hasattr(thing, "__dict__") else None
    return None


def _are_alike(first: Any, second: Any, seen: dict[tuple[int, int], Any]) -> bool:
    if first is second or (id(first), id(second)) in seen:
        return True
    if type(first) is not type(second):
        return False
    seen[id(first), id(second)] = first, second
    ours, theirs = _parts(first), _parts(second)
    if ours is None or theirs is None:
        return type(first).__hash__ is not None and (first == second) is True
    pairs = zip(ours, theirs, strict=False)
    return len(ours) == len(theirs) and all(_are_alike(*pair, seen) for pair in pairs)
