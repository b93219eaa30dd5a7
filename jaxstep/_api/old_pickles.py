"""Lets old pickles open. They name their classes by modules that have since moved."""

import importlib.abc
import sys
import types
from importlib.machinery import ModuleSpec
from typing import Any, NamedTuple

from jaxstep._api.complementarity import ComplementarityResult
from jaxstep._api.optax.state import OptaxState, Past
from jaxstep._api.stepper import State
from jaxstep._core.fit import Fit
from jaxstep._core.result import History, Result
from jaxstep._core.status import Status
from jaxstep._core.vector import Vector
from jaxstep._problem.point import Point


class Monitor(NamedTuple):
    start_value: Any
    start_norm: Any
    grad_norm: Any
    best_value: Any
    least_norm: Any
    idle: Any
    jitter: Any


class Run(NamedTuple):
    """A stepper's run as format 1 had it, which only `upgrade` reads."""

    point: Any
    direction: Any
    line: Any
    memory: Any
    monitor: Monitor
    best_x: Any
    step: Any
    status: Any
    failures: Any
    iterations: Any
    evaluations: Any
    gradient_evaluations: Any

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"This state has no `{name}`, since an earlier release saved it. Convert it with "
            "`jaxstep.upgrade(state, stepper.init(x0))`."
        )


_CLASSES_BY_OLD_MODULE: dict[str, list[type]] = {
    "jaxstep._base": [],
    "jaxstep._base.result": [History, Result],
    "jaxstep._base.status": [Status],
    "jaxstep._base.vector": [Vector],
    "jaxstep._complementarity": [ComplementarityResult],
    "jaxstep._fitting": [],
    "jaxstep._fitting.result": [Fit],
    "jaxstep._iteration.objective": [Point],
    "jaxstep._optax": [],
    "jaxstep._optax._state": [OptaxState, Past],
    "jaxstep._result": [History, Result],
    "jaxstep._status": [Status],
    "jaxstep._vector": [Vector],
    "jaxstep.solver": [],
    "jaxstep.solver._iteration": [Run],
    "jaxstep.solver._objective": [Point],
    "jaxstep.solver._stepper": [State],
    "jaxstep.solver._stopping": [Monitor],
}


class OldModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Makes such a module on demand. `pickle` imports `jaxstep` before any module in it."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:  # type: ignore[override]
        return ModuleSpec(name, self, is_package=True) if name in _CLASSES_BY_OLD_MODULE else None

    def exec_module(self, module: types.ModuleType) -> None:
        vars(module).update({cls.__name__: cls for cls in _CLASSES_BY_OLD_MODULE[module.__name__]})


def find_old_modules() -> None:
    sys.meta_path.append(OldModules())
