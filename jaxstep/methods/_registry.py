"""Presets by name."""

import functools
from collections.abc import Callable
from typing import TypeVar

from jaxstep._core.checks import check_choice
from jaxstep._method import Method

_Preset = TypeVar("_Preset", bound=Callable[..., Method])
_PRESETS: dict[str, Callable[..., Method]] = {}


def preset(function: _Preset) -> _Preset:
    """Lets a function's name stand for the method that it returns by default."""
    _PRESETS[function.__name__] = function
    return function


def names() -> list[str]:
    """The name of every preset, in alphabetical order. Each is also a function here."""
    return sorted(_PRESETS)


@functools.cache
def _by_name(name: str) -> Method:
    check_choice("method", name, names())
    return _PRESETS[name]()


def resolve(method: str | Method) -> Method:
    if isinstance(method, str):
        return _by_name(method)
    if not isinstance(method, Method):
        hint = " Did you forget to call it?" if callable(method) else ""
        raise TypeError(f"`method` must be a preset's name or a `Method`, not {method!r}.{hint}")
    return method
