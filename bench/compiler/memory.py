"""How a process grows with each new model, once more have been solved than are kept."""

import gc
import resource
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxstep
from jaxstep._tracing.programs import MOST_STRUCTURES

_SETTLING, _MEASURED = MOST_STRUCTURES + 16, 64
_TIMES = np.linspace(0, 1, 20, dtype="float32")


def _model(number: int) -> Callable[[Any], Any]:
    """Each binary digit picks a term, so no two have one structure."""

    def residuals(p: Any) -> Any:
        y = p[0] * _TIMES + p[1]
        for digit in f"{number:08b}":
            y += (jnp.sin if digit == "1" else jnp.tanh)(y) / 10
        return y - _TIMES

    return residuals


def _resident_megabytes() -> float:
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def _growth(call: Callable[[Any], Any]) -> float:
    sizes = []
    for number in range(_SETTLING + _MEASURED):
        jax.block_until_ready(call(_model(number)))
        if number >= _SETTLING:
            sizes.append(_resident_megabytes())
    return float(np.polyfit(range(_MEASURED), sizes, 1)[0])


def rows() -> Iterator[tuple[str, float]]:
    x0 = jnp.ones(2)
    yield "JAX alone: `jit(jacfwd(f))`", _growth(lambda f: jax.jit(jax.jacfwd(f))(x0))
    yield "`least_squares`", _growth(lambda f: jaxstep.least_squares(f, x0))
