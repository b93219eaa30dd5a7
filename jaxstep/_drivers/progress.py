"""Progress bars, fed from inside the compiled loop.

Native code calls a `watcher` by the clock. Under XLA, a call to the host costs as much as hundreds
of small iterations. So the host answers each call with the number of passes to wait before the
next, aiming at a few calls a second.

`jax.checkpoint` refuses an `io_callback`. So the calls pass as pure, and each feeds the next, up to
a last one that is for debugging and cannot be dropped.
"""

import itertools
import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._native.machine import Watcher

_SECONDS_BETWEEN_CALLS = 0.1
_INTEGER = jax.ShapeDtypeStruct((), np.int32)


class Bar(NamedTuple):
    key: Array
    wait: Array
    total: Array  # Of starts, or 0 for a bar of iterations.


def _tqdm() -> Any:
    """The bar for this front end: a widget in a notebook that has ipywidgets, or else text."""
    from tqdm import TqdmWarning

    # Text will do, so the advice to install ipywidgets is only noise.
    with warnings.catch_warnings(action="ignore", category=TqdmWarning):
        from tqdm.auto import tqdm
    return tqdm


class _Display:
    def __init__(self, bar: Any) -> None:
        self.bar = bar
        self.wait = 1
        self.called = time.monotonic()

    def show(self, count: int, figures: dict[str, Any]) -> None:
        self.bar.set_postfix({name: f"{number:.6g}" for name, number in figures.items()}, False)
        self.bar.update(count - self.bar.n)
        now = time.monotonic()
        speedup = _SECONDS_BETWEEN_CALLS / max(now - self.called, 1e-6)
        self.wait, self.called = int(np.clip(self.wait * min(speedup, 8), 1, 2**30)), now


_displays: dict[int, _Display] = {}
_keys = itertools.count()


def watcher(total: int | None) -> Watcher:
    """Shows `total` starts of native code, or its iterations if that is `None`."""
    tqdm, displays = _tqdm(), dict[int, _Display]()

    def watch(call: int, done: int, figures: Sequence[float], last: bool) -> None:
        if call not in displays:
            unit = "start" if total else "it"
            displays[call] = _Display(tqdm(total=total, unit=unit, mininterval=0, miniters=0))
        display = displays.pop(call) if last else displays[call]
        if total:
            display.show(done, {})
        else:
            iterations, value, grad_norm = figures
            display.show(max(int(iterations), 0), {"value": value, "grad_norm": grad_norm})
        if last:
            display.bar.close()

    return watch


def open_bar(total: int | None) -> Bar:
    """A bar of `total` starts, or of iterations if that is `None`, each time it runs."""
    key = jax.pure_callback(lambda: np.int32(next(_keys)), _INTEGER, vmap_method="sequential")
    return Bar(key, jnp.int32(1), jnp.int32(total or 0))


def show(bar: Bar, count: Array, last: Array | bool, **figures: Array) -> Bar:
    """Counts one pass, and updates the bar if its wait is over. The last pass closes it."""
    tqdm = _tqdm()

    def update(bar: Bar, count: Any, numbers: list[Any]) -> np.int32:
        # The compiler may share one key among successive runs, so each opens its own display here.
        if (key := int(bar.key)) not in _displays:
            total, unit = (int(bar.total), "start") if int(bar.total) else (None, "it")
            # The calls are throttled already, so tqdm is to draw every one.
            _displays[key] = _Display(tqdm(total=total, unit=unit, mininterval=0, miniters=0))
        _displays[key].show(int(count), dict(zip(figures, map(float, numbers), strict=True)))
        return np.int32(_displays[key].wait)

    def close(bar: Bar, count: Any, numbers: list[Any]) -> None:
        update(bar, count, numbers)
        _displays.pop(int(bar.key)).bar.close()

    shown = bar, count, list(figures.values())
    wait = jax.lax.cond(
        (bar.wait <= 1) & jnp.logical_not(last),
        lambda: jax.pure_callback(update, _INTEGER, *shown, vmap_method="sequential"),
        lambda: bar.wait - 1,
    )
    jax.lax.cond(last, lambda: jax.debug.callback(close, *shown), lambda: None)
    return bar._replace(wait=wait)
