"""The problems that are timed. Data are passed as arguments, so no solver compiles them in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bench.peers import Outcome, Solver, max_norm


class Workload(NamedTuple):
    """In a batch, `x0` and each of `args` have a row for each problem."""

    f: Callable[..., Array]
    x0: np.ndarray
    args: tuple[np.ndarray, ...] = ()

    @property
    def name(self) -> str:
        return f"{self.f.__name__}, n = {self.x0.shape[-1]:,}"

    def solve(self, solver: Solver, gtol: float, max_iterations: int) -> Callable[..., Outcome]:
        return lambda x0, *args: solver(lambda x: self.f(x, *args), x0, gtol, max_iterations)

    def grad_norm(self, x: Any, *args: Any) -> Array:
        return max_norm(jax.grad(self.f)(x, *args))


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rosenbrock_pairs(x: Array) -> Array:
    a, b = x.reshape(2, -1)
    return jnp.sum(100 * (b - a**2) ** 2 + (1 - a) ** 2)


def powell_singular(x: Array) -> Array:
    a, b, c, d = x.reshape(4, -1)
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def styblinski_tang(x: Array) -> Array:
    return jnp.sum(x**4 - 16 * x**2 + 5 * x) / 2


def dixon_price(x: Array) -> Array:
    weights = jnp.arange(2, x.size + 1, dtype=x.dtype)
    return (x[0] - 1) ** 2 + jnp.sum(weights * (2 * x[1:] ** 2 - x[:-1]) ** 2)


def broyden_tridiagonal(x: Array) -> Array:
    padded = jnp.pad(x, 1)
    return jnp.sum(((3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1) ** 2)


def quadratic(x: Array, curvatures: Array) -> Array:
    return jnp.sum(curvatures * x**2) / 2


def denoising(x: Array, signal: Array) -> Array:
    return jnp.sum((x - signal) ** 2) / 2 + jnp.sum(jnp.sqrt(0.25 + jnp.diff(x) ** 2) - 0.5)


def poisson_smoothing(x: Array, counts: Array) -> Array:
    return jnp.sum(jnp.exp(x) - counts * x) + 5 * jnp.sum(jnp.diff(x) ** 2)


def logistic(x: Array, signed_features: Array) -> Array:
    return jnp.sum(jax.nn.softplus(-signed_features @ x)) + x @ x / 2


def small() -> list[Workload]:
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 50))
    labels = np.sign(features @ rng.normal(size=50) + 3 * rng.normal(size=200))
    return [
        Workload(rosenbrock, np.array([-1.2, 1.0])),
        Workload(powell_singular, np.array([3.0, -1.0, 0.0, 1.0])),
        Workload(rosenbrock, np.tile([-1.2, 1.0], 5)),
        Workload(dixon_price, np.ones(25)),
        Workload(logistic, np.zeros(50), (labels[:, None] * features,)),
        Workload(broyden_tridiagonal, -np.ones(100)),
    ]


def large(n: int) -> list[Workload]:
    rng = np.random.default_rng(0)
    wave = np.sin(np.arange(n) / 50)
    return [
        Workload(rosenbrock_pairs, np.repeat([-1.2, 1.0], n // 2)),
        Workload(broyden_tridiagonal, -np.ones(n)),
        Workload(quadratic, rng.normal(size=n), (np.geomspace(1, 30, n),)),
        Workload(denoising, np.zeros(n), (np.sign(wave) + 0.3 * rng.normal(size=n),)),
        Workload(poisson_smoothing, np.zeros(n), (1.0 * rng.poisson(np.exp(2 + wave / 2)),)),
    ]


def multistart(count: int) -> list[Workload]:
    """Starts that are uniform in [-2, 2]."""
    sizes = [
        (rosenbrock, 2),
        (rosenbrock, 10),
        (powell_singular, 4),
        (styblinski_tang, 5),
        (dixon_price, 7),
    ]
    return [Workload(f, np.random.default_rng(0).uniform(-2, 2, (count, n))) for f, n in sizes]


_TIMES = np.linspace(0.1, 4, 32)


def decay(p: Array) -> Array:
    return p[0] * jnp.exp(-p[1] * _TIMES) + p[2]


def saturation(p: Array) -> Array:
    return p[0] * _TIMES / (p[1] + _TIMES)


def peak(p: Array) -> Array:
    return p[0] * jnp.exp(-(((_TIMES - p[1]) / p[2]) ** 2)) + p[3]


def sigmoid(p: Array) -> Array:
    return p[0] * jax.nn.sigmoid(p[1] * (_TIMES - p[2]))


def ringing(p: Array) -> Array:
    return p[0] * jnp.exp(-p[1] * _TIMES) * jnp.cos(p[2] * _TIMES + p[3])


def curve_fits(count: int) -> list[Workload]:
    """Least squares on 32 noisy points each, from a guess within 25% of the truth."""
    rng = np.random.default_rng(0)

    def fit(model: Callable[[Array], Array], *guess: float) -> Workload:
        def f(p: Array, observed: Array) -> Array:
            return jnp.sum((model(p) - observed) ** 2)

        f.__name__ = model.__name__
        x0 = np.tile(guess, (count, 1))
        curves = np.asarray(jax.vmap(model)(jnp.asarray(x0 * rng.uniform(0.8, 1.25, x0.shape))))
        return Workload(f, x0, (curves + 0.05 * rng.normal(size=curves.shape),))

    return [
        fit(decay, 2.0, 1.0, 0.5),
        fit(saturation, 2.0, 1.0),
        fit(peak, 2.0, 2.0, 0.8, 0.5),
        fit(sigmoid, 2.0, 2.0, 2.0),
        fit(ringing, 2.0, 0.5, 3.0, 0.5),
    ]
