"""Square systems: those of Moré, Garbow and Hillstrom, and CUTEst's as sif2jax has them."""

import csv
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bench import cutest_problems


def rosenbrock(x: Array) -> Array:
    return jnp.stack([1 - x[0], 10 * (x[1] - x[0] ** 2)])


def powell_singular(x: Array) -> Array:
    a, b, c, d = x
    return jnp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def powell_badly_scaled(x: Array) -> Array:
    return jnp.stack([1e4 * x[0] * x[1] - 1, jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001])


def wood(x: Array) -> Array:
    a, b, c, d = x
    first, second = b - a**2, d - c**2
    return jnp.stack(
        [
            -200 * a * first - (1 - a),
            200 * first + 20.2 * (b - 1) + 19.8 * (d - 1),
            -180 * c * second - (1 - c),
            180 * second + 20.2 * (d - 1) + 19.8 * (b - 1),
        ]
    )


def helical_valley(x: Array) -> Array:
    turns = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return jnp.stack([10 * (x[2] - 10 * turns), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def watson(x: Array) -> Array:
    """Half the gradient of the sum of squares."""

    def half(x: Array) -> Any:
        powers = (np.arange(1, 30) / 29)[:, None] ** np.arange(x.size)
        misses = powers[:, :-1] @ (np.arange(1, x.size) * x[1:]) - (powers @ x) ** 2 - 1
        return (misses @ misses + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2) / 2

    return jax.grad(half)(x)


def chebyquad(x: Array) -> Array:
    rows = [jnp.ones_like(x), 2 * x - 1]
    while len(rows) <= x.size:
        rows.append(2 * (2 * x - 1) * rows[-1] - rows[-2])
    integrals = [0 if k % 2 else -1 / (k * k - 1) for k in range(1, x.size + 1)]
    return jnp.mean(jnp.stack(rows[1:]), axis=1) - np.array(integrals)


def brown_almost_linear(x: Array) -> Array:
    return jnp.append(x[:-1] + jnp.sum(x) - (x.size + 1), jnp.prod(x) - 1)


def _grid(n: int) -> np.ndarray:
    return np.arange(1, n + 1) / (n + 1)


def boundary_value(x: Array) -> Array:
    padded, t = jnp.pad(x, 1), _grid(x.size)
    return 2 * x - padded[:-2] - padded[2:] + t[0] ** 2 * (x + t + 1) ** 3 / 2


def integral_equation(x: Array) -> Array:
    t = _grid(x.size)
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] / 2 * kernel @ (x + t + 1) ** 3


def trigonometric(x: Array) -> Array:
    return x.size - jnp.sum(jnp.cos(x)) + np.arange(1, x.size + 1) * (1 - jnp.cos(x)) - jnp.sin(x)


def variably_dimensioned(x: Array) -> Array:
    k = np.arange(1.0, x.size + 1)
    total = k @ (x - 1)
    return x - 1 + k * total * (1 + 2 * total**2)


def broyden_tridiagonal(x: Array) -> Array:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(x: Array) -> Array:
    offsets = np.subtract.outer(np.arange(x.size), np.arange(x.size))
    band = 1.0 * ((offsets <= 5) & (offsets >= -1) & (offsets != 0))
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


STARTS: dict[Callable[[Array], Array], Callable[[int], Any]] = {
    rosenbrock: lambda n: [-1.2, 1],
    powell_singular: lambda n: [3, -1, 0, 1],
    powell_badly_scaled: lambda n: [0, 1],
    wood: lambda n: [-3, -1, -3, -1],
    helical_valley: lambda n: [-1, 0, 0],
    watson: np.zeros,
    chebyquad: _grid,
    brown_almost_linear: lambda n: np.full(n, 0.5),
    boundary_value: lambda n: _grid(n) * (_grid(n) - 1),
    integral_equation: lambda n: _grid(n) * (_grid(n) - 1),
    trigonometric: lambda n: np.full(n, 1 / n),
    variably_dimensioned: lambda n: 1 - np.arange(1, n + 1) / n,
    broyden_tridiagonal: lambda n: -np.ones(n),
    broyden_banded: lambda n: -np.ones(n),
}


def tuning_set() -> Iterator[tuple[str, Callable[[Array], Array], np.ndarray]]:
    """The name, the function and the start of each system on which the default was developed."""
    by_name = {F.__name__: F for F in STARTS}
    with Path(__file__).with_name("tuning.csv").open() as file:
        for name, n, multiple in list(csv.reader(file))[1:]:
            if name not in by_name:
                yield name, *cutest_problems.load_equations(name)
                continue
            x0 = np.array(STARTS[by_name[name]](int(n)), float)
            # As in MINPACK's tests, a multiple of 0 is that number throughout.
            x0 = int(multiple) * (x0 if x0.any() or multiple == "1" else x0 + 1)
            yield f"{name} {n} x{multiple}", by_name[name], x0
