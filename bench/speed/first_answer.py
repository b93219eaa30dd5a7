"""From the call to the first answer, in a new process, in float32 and with default options."""

import functools
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats

import jaxstep
from bench import peers
from bench.speed.timing import OURS, Entry, Ratios, Settings, compare

# The peers need a tolerance. In float32 they reach this one.
_PEER_TOLERANCE = 1e-4


def two_decays(p: Array, t: Array) -> Array:
    return p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t)


def power_law(p: Array, t: Array) -> Array:
    return p[0] * t ** p[1]


def lorentzians(p: Array, t: Array) -> Array:
    heights, centres, widths = p.reshape(3, -1, 1)
    return jnp.sum(heights / (1 + ((t - centres) / widths) ** 2), axis=0)


def seasons(p: Array, t: Array) -> Array:
    return p[0] + p[1] * t + p[2] * jnp.sin(p[3] * t + p[4]) + p[5] * jnp.tanh(t - p[6])


def weibull(p: Array, features: Array, y: Array) -> Array:
    shape, scaled = jnp.exp(p[0]), jnp.log(y) - p[1]
    return -jnp.mean(p[0] + shape * scaled - jnp.exp(shape * scaled))


def student_regression(p: Array, features: Array, y: Array) -> Array:
    return -jnp.mean(stats.t.logpdf(y, 4, features @ p[1:], jnp.exp(p[0])))


def negative_binomial(p: Array, features: Array, y: Array) -> Array:
    size = jnp.exp(p[0])
    return -jnp.mean(
        stats.nbinom.logpmf(jnp.round(y), size, jax.nn.sigmoid(p[0] - features @ p[1:]))
    )


def probit(p: Array, features: Array, y: Array) -> Array:
    return -jnp.mean(stats.norm.logcdf(jnp.sign(y - 2) * (features @ p)))


class _Task(NamedTuple):
    """A model with its true parameters, or a likelihood with a start."""

    function: Callable[..., Array]
    parameters: list[float]
    rows: int
    is_fit: bool


_TASKS = {
    f"{task.function.__name__}, n = {len(task.parameters)}": task
    for task in (
        _Task(power_law, [2, 0.7], 200, True),
        _Task(two_decays, [3, 2.5, 1, 0.3], 500, True),
        _Task(seasons, [1, 0.2, 0.8, 3, 0.5, 1, 4], 1000, True),
        _Task(lorentzians, [2, 1, 3, 2, 1, 3, 5, 7, 0.3, 0.4, 0.3, 0.5], 800, True),
        _Task(weibull, [0] * 2, 1000, False),
        _Task(student_regression, [0] * 5, 300, False),
        _Task(negative_binomial, [0] * 8, 600, False),
        _Task(probit, [0] * 12, 1000, False),
    )
}


def _call(task: _Task, solver: str) -> Callable[[], Any]:
    """What a user would write. It returns the solution."""
    import optimistix

    rng, x0 = np.random.default_rng(0), np.array(task.parameters, "float32")
    if not task.is_fit:
        features = rng.standard_normal((task.rows, x0.size - (task.function != probit)), "float32")
        args = features, np.float32(rng.gamma(3, np.exp(features[:, 0] / 3)))
        if solver == OURS:
            return lambda: jaxstep.solve(task.function, x0, args=args).x

        def by_optax(x0: Array, *args: Array) -> Array:
            lbfgs = peers.JAX_PEERS["optax"]
            return lbfgs(lambda x: task.function(x, *args), x0, _PEER_TOLERANCE, 1000).x

        return lambda: jax.jit(by_optax)(x0, *args)

    t = np.linspace(0.1, 8, task.rows, dtype="float32")
    y = np.float32(jax.jit(task.function)(x0, t) + rng.normal(0, 0.02, t.size))
    x0 *= rng.uniform(0.95, 1.05, x0.size)

    def residuals(p: Any, data: Any) -> Any:
        return task.function(p, data[0]) - data[1]

    if solver == OURS:
        return lambda: jaxstep.least_squares(residuals, x0, args=((t, y),)).x
    marquardt: Any = optimistix.LevenbergMarquardt(_PEER_TOLERANCE, _PEER_TOLERANCE)
    return lambda: optimistix.least_squares(residuals, marquardt, x0, (t, y), throw=False).value


def _in_a_new_process(name: str, solver: str) -> float:
    command = [
        sys.executable,
        "-c",
        f"import {__name__} as row; row.time_here({name!r}, {solver!r})",
    ]
    return float(subprocess.run(command, capture_output=True, check=True).stdout)


def time_here(name: str, solver: str) -> None:
    call = _call(_TASKS[name], solver)
    jnp.zeros(1).block_until_ready()  # Starting the backend is no solver's cost.
    began = time.perf_counter()
    solution = np.asarray(call())
    print(time.perf_counter() - began)
    assert np.isfinite(solution).all()


def new_process(settings: Settings) -> Ratios:
    def race(name: str) -> dict[str, Entry]:
        peer = "optimistix" if _TASKS[name].is_fit else "optax"
        solvers = [OURS, *settings.among({peer: None})]
        return {each: Entry(functools.partial(_in_a_new_process, name, each)) for each in solvers}

    names = [name for name in _TASKS if settings.only in name]
    races = ((name, race(name)) for name in (names[:1] if settings.smoke else names))
    return compare("First answer", "Imports are not timed, and there is no cache.", races)
