"""Small problems whose data are drawn at random. Each has one minimum, and variables of about 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Family(NamedTuple):
    """Each function takes `x`, `size` numbers `p` from 0.5 to 1.5, and an array library."""

    size: int
    f: Callable[..., Any]
    equalities: Callable[..., Any]
    inequalities: Callable[..., Any]
    lower: float = -np.inf
    upper: float = np.inf

    def draw(self, count: int, rng: Any) -> tuple[np.ndarray, np.ndarray]:
        """Starts, of which a quarter are 0 unless that is a bound, and data."""
        starts, data = rng.uniform(0.5, 1.5, (2, count, self.size))
        return starts * ((rng.random(starts.shape) > 0.25) | (self.lower == 0)), data


def _none(x: Any, p: Any, xp: Any = jnp) -> Any:
    return x[:0]


FAMILIES = {
    "disc": Family(2, lambda x, p, xp=jnp: -p @ x, _none, lambda x, p, xp=jnp: 1 - x[None] @ x),
    "parabola": Family(
        2,
        lambda x, p, xp=jnp: xp.sum((x - 2 * p) ** 2),
        _none,
        lambda x, p, xp=jnp: xp.append(x[1:] - x[:1] ** 2, 2 - x[:1] - x[1:]),
    ),
    "box": Family(
        3,
        lambda x, p, xp=jnp: p @ (x * xp.roll(x, 1)),
        lambda x, p, xp=jnp: x[:1] * x[1:2] * x[2:] - 1,
        _none,
        0,
    ),
    "ellipsoid": Family(
        4,
        lambda x, p, xp=jnp: xp.sum((x - 3) ** 2),
        lambda x, p, xp=jnp: (p * x)[None] @ x - 2,
        _none,
    ),
    "beam": Family(
        5, lambda x, p, xp=jnp: xp.sum(x), _none, lambda x, p, xp=jnp: 4 - p[None] @ x**-3, 0
    ),
    "entropy": Family(
        6,
        lambda x, p, xp=jnp: x @ (xp.log(x) + 4 * p),
        lambda x, p, xp=jnp: np.ones((1, len(x))) @ x - len(x),
        _none,
        0,
    ),
    "polytope": Family(
        6, lambda x, p, xp=jnp: -p @ x, _none, lambda x, p, xp=jnp: 2 - x - xp.roll(p * x, 1), 0, 2
    ),
    "portfolio": Family(
        8,
        lambda x, p, xp=jnp: xp.sum((p * x + xp.roll(x, 1) / 2) ** 2) / 8 - 4 * p @ x,
        lambda x, p, xp=jnp: np.ones((1, len(x))) @ x - len(x),
        lambda x, p, xp=jnp: 3 - x[:1] - x[1:2] - x[2:3],
        0,
        3,
    ),
    "isotonic": Family(
        8,
        lambda x, p, xp=jnp: xp.sum(xp.cosh(x - p - np.arange(8) / 8)),
        _none,
        lambda x, p, xp=jnp: xp.diff(x),
    ),
    "chain": Family(
        10,
        lambda x, p, xp=jnp: p @ x,
        lambda x, p, xp=jnp: x[::9] - 1,
        lambda x, p, xp=jnp: 0.25 - xp.diff(x) ** 2,
    ),
}
