"""From the call to the first answer, in a new process, in float32 and with default options."""

import functools
import itertools
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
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


def _ode_call(entry: str, solver: str) -> Callable[[], Any]:
    """Lotka and Volterra's equations, fitted through diffrax's adaptive steps."""
    import diffrax
    import optimistix

    def rates(t: Any, y: Any, p: Any) -> Any:
        return [(p[0] - p[1] * y[1]) * y[0], (p[2] * y[0] - p[3]) * y[1]]

    t, true = np.linspace(0, 5, 25, dtype="float32"), [1.1, 0.6, 0.4, 0.9]
    data = scipy.integrate.odeint(lambda y, t: rates(t, y, true), [2, 1], t)
    data = np.float32(data + np.random.default_rng(0).normal(0, 0.03, data.shape))
    adjoint = diffrax.RecursiveCheckpointAdjoint() if entry == "solve" else diffrax.ForwardMode()

    def residuals(p: Array, _: Any = None) -> Any:
        options: Any = {
            "saveat": diffrax.SaveAt(ts=jnp.asarray(t)),
            "adjoint": adjoint,
            "throw": False,
        }
        options["stepsize_controller"] = diffrax.PIDController(1e-5, 1e-6)
        term, first = diffrax.ODETerm(lambda *at: jnp.stack(rates(*at))), jnp.array([2.0, 1.0])
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 5, 0.1, first, p, **options).ys - data

    def f(p: Array, _: Any = None) -> Array:
        return jnp.sum(residuals(p) ** 2)

    x0, tolerances = jnp.array([1, 0.5, 0.5, 1]), (_PEER_TOLERANCE, _PEER_TOLERANCE)
    if solver == OURS:
        fit: Any = jaxstep.solve if entry == "solve" else jaxstep.least_squares
        return lambda: fit(f if entry == "solve" else residuals, x0).x
    method: Any = (optimistix.BFGS if entry == "solve" else optimistix.LevenbergMarquardt)(
        *tolerances
    )
    return lambda: optimistix.least_squares(residuals, method, x0, throw=False).value


def _network_call(layers: int, width: int, solver: str) -> Callable[[], Any]:
    """A hundred iterations on a perceptron, with two leaves for each layer."""
    import optax

    rng, sizes = np.random.default_rng(0), [4, *[width] * (layers - 1), 1]
    inputs: Any = rng.standard_normal((128, 4), "float32")
    shapes = itertools.pairwise(sizes)
    x0 = [(np.float32(rng.normal(0, a**-0.5, (a, b))), np.zeros(b, "float32")) for a, b in shapes]

    def f(x: Any) -> Array:
        hidden = functools.reduce(
            lambda h, layer: jnp.tanh(h @ layer[0] + layer[1]), x[:-1], inputs
        )
        return jnp.mean(((hidden @ x[-1][0] + x[-1][1])[:, 0] - np.sin(inputs.sum(axis=1))) ** 2)

    if solver == OURS:
        return lambda: jaxstep.solve(f, x0, max_iterations=100).x[0][0]
    lbfgs, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(f)

    def step(_: Any, carry: Any) -> Any:
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = lbfgs.update(grad, state, x, value=value, grad=grad, value_fn=f)
        return optax.apply_updates(x, updates), state

    return lambda: jax.jit(lambda x: jax.lax.fori_loop(0, 100, step, (x, lbfgs.init(x))))(x0)[0][0][
        0
    ]


# For each problem, its peer, and the call for a solver.
_SMALL: dict[str, tuple[str, Callable[[str], Any]]] = {
    name: ("optimistix" if task.is_fit else "optax", functools.partial(_call, task))
    for name, task in _TASKS.items()
}
_HEAVY: dict[str, tuple[str, Callable[[str], Any]]] = {
    **{
        f"diffrax, {entry}": ("optimistix", functools.partial(_ode_call, entry))
        for entry in ("least_squares", "solve")
    },
    **{
        f"{layers} layers of {width}": ("optax", functools.partial(_network_call, layers, width))
        for layers, width in ((6, 64), (12, 16))
    },
}


def _in_a_new_process(name: str, solver: str) -> float:
    command = [
        sys.executable,
        "-c",
        f"import {__name__} as row; row.time_here({name!r}, {solver!r})",
    ]
    return float(subprocess.run(command, capture_output=True, check=True).stdout)


def time_here(name: str, solver: str) -> None:
    call = (_SMALL | _HEAVY)[name][1](solver)
    jnp.zeros(1).block_until_ready()  # Starting the backend is no solver's cost.
    began = time.perf_counter()
    solution = np.asarray(call())
    print(time.perf_counter() - began)
    assert np.isfinite(solution).all()


def _races(title: str, problems: dict[str, Any], settings: Settings) -> Ratios:
    def race(name: str) -> dict[str, Entry]:
        solvers = [OURS, *settings.among({problems[name][0]: None})]
        return {each: Entry(functools.partial(_in_a_new_process, name, each)) for each in solvers}

    names = [name for name in problems if settings.only in name]
    races = ((name, race(name)) for name in (names[:1] if settings.smoke else names))
    return compare(title, "Imports are not timed, and there is no cache.", races)


def new_process(settings: Settings) -> Ratios:
    return _races("First answer", _SMALL, settings)


def heavy(settings: Settings) -> Ratios:
    return _races("First answer with a long f", _HEAVY, settings)
