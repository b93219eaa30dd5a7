"""The Moré-Garbow-Hillstrom problems of variable size.

Each costs O(n) except Chebyquad, which costs O(n^2). The three linear functions have m = 2n
residuals, and Chebyquad has m = n.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ._problem import Definition, Sizes, Vector, repeat
from ._terms import indices, objective, shifted, squares


@objective
def watson(x: jax.Array) -> jax.Array:
    t = indices(x, 29) / 29
    polynomial = x[::-1]
    slope = jnp.polyval((x * (indices(x) - 1))[:0:-1], t)
    return squares(slope - jnp.polyval(polynomial, t) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1)


@objective
def extended_rosenbrock(x: jax.Array) -> jax.Array:
    a, b = x.reshape(-1, 2).T
    return jnp.sum(100 * (b - a**2) ** 2 + (1 - a) ** 2)


@objective
def extended_powell(x: jax.Array) -> jax.Array:
    a, b, c, d = x.reshape(-1, 4).T
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


@objective
def penalty_1(x: jax.Array) -> jax.Array:
    return 1e-5 * squares(x - 1) + (squares(x) - 0.25) ** 2


@objective
def penalty_2(x: jax.Array) -> jax.Array:
    i = indices(x)
    e = jnp.exp(x / 10)
    excess = e - jnp.exp(i / 10)
    small = squares(excess[1:] + excess[:-1], e[1:] - float(np.exp(-0.1)))
    return 1e-5 * small + squares(x[0] - 0.2, jnp.sum(i[::-1] * x**2) - 1)


@objective
def variably_dimensioned(x: jax.Array) -> jax.Array:
    s = jnp.sum(indices(x) * (x - 1))
    return squares(x - 1, s, s**2)


@objective
def trigonometric(x: jax.Array) -> jax.Array:
    # Equal to 1 - cos(x), which would lose every digit near the start when n is large.
    versine = 2 * jnp.sin(x / 2) ** 2
    return squares(jnp.sum(versine) + indices(x) * versine - jnp.sin(x))


@objective
def brown_almost_linear(x: jax.Array) -> jax.Array:
    return squares(x[:-1] - 1 + jnp.sum(x - 1), jnp.prod(x) - 1)


@objective
def discrete_boundary_value(x: jax.Array) -> jax.Array:
    h = 1 / (x.size + 1)
    t = h * indices(x)
    return squares(2 * x - shifted(x, -1) - shifted(x, 1) + h**2 / 2 * (x + t + 1) ** 3)


@objective
def discrete_integral_equation(x: jax.Array) -> jax.Array:
    h = 1 / (x.size + 1)
    t = h * indices(x)
    cube = (x + t + 1) ** 3
    up_to = jnp.cumsum(t * cube)
    beyond = shifted(jax.lax.cumsum((1 - t) * cube, reverse=True), 1)
    return squares(x + h / 2 * ((1 - t) * up_to + t * beyond))


@objective
def broyden_tridiagonal(x: jax.Array) -> jax.Array:
    return squares((3 - 2 * x) * x - shifted(x, -1) - 2 * shifted(x, 1) + 1)


@objective
def broyden_banded(x: jax.Array) -> jax.Array:
    coupling = x * (1 + x)
    neighbours = sum(shifted(coupling, k) for k in (-5, -4, -3, -2, -1, 1))
    return squares(x * (2 + 5 * x**2) + 1 - neighbours)


@objective
def linear_full_rank(x: jax.Array) -> jax.Array:
    common = jnp.mean(x) + 1
    return squares(x - common) + x.size * common**2


@objective
def linear_rank_1(x: jax.Array) -> jax.Array:
    return squares(indices(x, 2 * x.size) * jnp.sum(indices(x) * x) - 1)


@objective
def linear_rank_1_zero(x: jax.Array) -> jax.Array:
    s = jnp.sum((indices(x) * x)[1:-1])
    return 2 + squares(indices(x, 2 * x.size - 2) * s - 1)


@objective
def chebyquad(x: jax.Array) -> jax.Array:
    z = 2 * x - 1

    # The recurrence, unlike cos(i arccos z), holds outside [0, 1] too.
    def raise_degree(
        pair: tuple[jax.Array, jax.Array], _: None
    ) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        previous, current = pair
        return (current, 2 * z * current - previous), jnp.mean(current)

    _, means = jax.lax.scan(raise_degree, (jnp.ones_like(z), z), length=x.size)
    return squares(means[::2], means[1::2] + 1 / (indices(x)[1::2] ** 2 - 1))


def _grid(n: int) -> Vector:
    return np.arange(1.0, n + 1) / (n + 1)


def parabola(n: int) -> Vector:
    """Returns t (t - 1) on the grid of the two discretised equations."""
    return _grid(n) * (_grid(n) - 1)


_ANY = Sizes(10)
_WATSON = {6: 2.28767e-3, 9: 1.39976e-6, 12: 4.72238e-10}
_PENALTY_1 = {4: 2.24997e-5, 10: 7.08765e-5}
_PENALTY_2 = {4: 9.37629e-6, 10: 2.93660e-4}
# For n = 10 the paper's value is only a local minimum; CUTEst records the lower one.
_CHEBYQUAD = dict.fromkeys((1, 2, 3, 4, 5, 6, 7, 9), 0.0) | {8: 3.51687e-3, 10: 4.772713e-3}

BY_NUMBER = {
    20: Definition("watson", watson, Sizes(6, low=2, high=31), repeat(0), _WATSON.get),
    21: Definition(
        "extended_rosenbrock", extended_rosenbrock, Sizes(10, low=2, step=2), repeat(-1.2, 1)
    ),
    22: Definition(
        "extended_powell", extended_powell, Sizes(12, low=4, step=4), repeat(3, -1, 0, 1)
    ),
    23: Definition("penalty_1", penalty_1, _ANY, lambda n: np.arange(1.0, n + 1), _PENALTY_1.get),
    # The data grow like exp(n / 10), so f overflows float64 soon after n = 3500.
    24: Definition("penalty_2", penalty_2, Sizes(10, high=3500), repeat(0.5), _PENALTY_2.get),
    25: Definition(
        "variably_dimensioned", variably_dimensioned, _ANY, lambda n: 1 - np.arange(1.0, n + 1) / n
    ),
    26: Definition(
        "trigonometric",
        trigonometric,
        _ANY,
        lambda n: np.full(n, 1 / n),
        local_minima=lambda n: (2.79506e-5,) if n == 10 else (),
    ),
    27: Definition(
        "brown_almost_linear",
        brown_almost_linear,
        _ANY,
        repeat(0.5),
        local_minima=lambda n: (1.0,) if n >= 3 else (),
    ),
    28: Definition("discrete_boundary_value", discrete_boundary_value, _ANY, parabola),
    29: Definition("discrete_integral_equation", discrete_integral_equation, _ANY, parabola),
    30: Definition("broyden_tridiagonal", broyden_tridiagonal, _ANY, repeat(-1)),
    31: Definition("broyden_banded", broyden_banded, _ANY, repeat(-1)),
    32: Definition("linear_full_rank", linear_full_rank, _ANY, repeat(1), float),
    33: Definition(
        "linear_rank_1", linear_rank_1, _ANY, repeat(1), lambda n: n * (2 * n - 1) / (4 * n + 1)
    ),
    34: Definition(
        "linear_rank_1_zero",
        linear_rank_1_zero,
        Sizes(10, low=3),
        repeat(1),
        lambda n: (2 * n**2 + 3 * n - 3) / (4 * n - 3),
    ),
    35: Definition(
        "chebyquad",
        chebyquad,
        Sizes(8),
        _grid,
        _CHEBYQUAD.get,
        lambda n: (6.50395e-3,) if n == 10 else (),
    ),
}
