"""Whether one callback can stand in for another. A function that is traced again makes new ones."""

import dataclasses
import dis
import functools
import types
from typing import Any


class Alike:
    """Equal to a wrapper of any function with the same code, over the same objects.

    A callback may write to what it closes over, so a list of the caller's must be the very same
    list. Only what cannot change, and what JAX wraps round a callback, may be an equal copy.
    """

    def __init__(self, thing: Any) -> None:
        self.thing = thing

    def __hash__(self) -> int:
        return hash(type(self.thing))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Alike) and _are_alike(self.thing, other.thing, True, {})


def _is_from_jax(module: str | None) -> bool:
    return (module or "").startswith(("jax.", "jaxlib."))


def _assigned(code: types.CodeType) -> set[str]:
    """The names that it, or a function within it, may assign by `nonlocal`."""
    own = (op.argval for op in dis.get_instructions(code) if op.opname == "STORE_DEREF")
    inner = (_assigned(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return set(own).union(*inner)


def _parts(thing: Any, is_jax_own: bool) -> tuple[list[Any], bool] | None:
    """What it is made of, if a copy could stand in for it, and whether JAX made those."""
    if isinstance(thing, types.FunctionType):
        code, cells = thing.__code__, thing.__closure__ or ()
        if _assigned(code) & set(code.co_freevars):
            return None
        contents = [() if cell == types.CellType() else (cell.cell_contents,) for cell in cells]
        defaults = thing.__defaults__, *(thing.__kwdefaults__ or {}).items()
        is_jax_own = _is_from_jax(thing.__globals__.get("__name__"))
        return [code, id(thing.__globals__), *defaults, *contents], is_jax_own
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, *thing.keywords.items()], False
    if isinstance(thing, tuple) or (is_jax_own and type(thing) in (list, dict)):
        return list(thing.items() if isinstance(thing, dict) else thing), is_jax_own
    is_jax_own = _is_from_jax(type(thing).__module__)
    if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        fields = [getattr(thing, field.name) for field in dataclasses.fields(thing)]
        is_frozen = thing.__dataclass_params__.frozen  # type: ignore[attr-defined]
        return (fields, is_jax_own) if is_jax_own or is_frozen else None
    wraps_a_rule = is_jax_own and callable(thing) and hasattr(thing, "__dict__")
    return (list(vars(thing).items()), True) if wraps_a_rule else None


def _is_same_value(first: Any, second: Any) -> bool:
    if isinstance(first, float | complex):
        return repr(first) == repr(second)
    # An object with attributes of its own can change, whatever its `==` says.
    can_change = bool(getattr(first, "__dict__", None)) and not isinstance(first, types.MethodType)
    is_value = _is_from_jax(type(first).__module__) or not can_change
    return is_value and type(first).__hash__ is not None and (first == second) is True


def _are_alike(first: Any, second: Any, is_jax_own: bool, seen: dict[tuple[int, int], Any]) -> bool:
    if first is second or (id(first), id(second)) in seen:
        return True
    if type(first) is not type(second):
        return False
    seen[id(first), id(second)] = first, second
    ours, theirs = _parts(first, is_jax_own), _parts(second, is_jax_own)
    if ours is None or theirs is None:
        return _is_same_value(first, second)
    pairs = zip(ours[0], theirs[0], strict=False)
    return len(ours[0]) == len(theirs[0]) and all(_are_alike(*p, ours[1], seen) for p in pairs)
