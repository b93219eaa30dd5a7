"""Train on minibatches: `stochastic_armijo`, untuned, against Adam at its best learning rate."""

import argparse
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn import datasets

import jaxstep
from bench.report import print_machine, print_table

BATCH, EPOCHS = 64, 20
LEARNING_RATES = (1e-4, 1e-3, 1e-2, 1e-1)


class Task(NamedTuple):
    """A network and its data. Integer targets are classes, and floating ones are regressed."""

    inputs: np.ndarray
    targets: np.ndarray
    training: int
    widths: tuple[int, ...]
    activation: Callable[[Array], Array] = jax.nn.relu


def digits() -> Task:
    inputs, labels = datasets.load_digits(return_X_y=True)
    return Task(inputs / 16, labels, 1408, (64, 64, 10))


def cancer() -> Task:
    """Logistic regression on few rows, with strongly correlated columns."""
    inputs, labels = datasets.load_breast_cancer(return_X_y=True)
    return Task((inputs - inputs.mean(0)) / inputs.std(0), labels, 384, (30, 2))


def friedman() -> Task:
    """Regression with noise, so that no weights fit every batch."""
    inputs, targets = datasets.make_friedman1(6096, noise=1.0, random_state=0)
    return Task(inputs, targets / 5, 4096, (10, 64, 64, 1), jnp.tanh)


def linear() -> Task:
    """Least squares on unevenly scaled columns. Half the variance is noise, so steps must decay."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(3048, 20)) * np.logspace(-1, 0.5, 20)
    signal = inputs @ rng.normal(size=20)
    return Task(inputs, signal / signal.std() + rng.normal(size=3048), 2048, (20, 1))


def clusters() -> Task:
    """Classes of several clusters, with noisy labels."""
    inputs, labels = datasets.make_classification(
        10192, 20, n_informative=8, n_classes=5, n_clusters_per_class=3, flip_y=0.1, random_state=0
    )
    return Task(inputs / inputs.std(0), labels, 8192, (20, 48, 48, 48, 5), jax.nn.gelu)


def shells() -> Task:
    """Concentric classes. No default was tuned on this task."""
    inputs, labels = datasets.make_gaussian_quantiles(
        n_samples=6096, n_features=6, n_classes=4, random_state=0
    )
    return Task(inputs, labels, 4096, (6, 32, 32, 4))


TASKS = {task.__name__: task for task in (digits, cancer, friedman, linear, clusters, shells)}


def _predict(task: Task, layers: list[Any], inputs: Array) -> Array:
    for weight, bias in layers[:-1]:
        inputs = task.activation(inputs @ weight + bias)
    return inputs @ layers[-1][0] + layers[-1][1]


def _loss(task: Task, layers: list[Any], inputs: Array, targets: Array) -> Array:
    outputs = _predict(task, layers, inputs)
    if task.widths[-1] == 1:
        return jnp.mean((outputs[:, 0] - targets) ** 2)
    return optax.softmax_cross_entropy_with_integer_labels(outputs, targets).mean()


def _train(task: Task, optimiser: Any, inputs: Array, targets: Array, key: Array) -> list[Any]:
    optimiser = optax.with_extra_args_support(optimiser)

    def step(carry: Any, rows: Array) -> Any:
        layers, state = carry
        loss = functools.partial(_loss, task, inputs=inputs[rows], targets=targets[rows])
        value, grad = jax.value_and_grad(loss)(layers)
        updates, state = optimiser.update(
            grad, state, layers, value=value, grad=grad, value_fn=loss
        )
        return (optax.apply_updates(layers, updates), state), None

    order_key, *keys = jax.random.split(key, len(task.widths))
    layers = [
        (jax.nn.initializers.he_normal()(key, shape), jnp.zeros(shape[1]))
        for key, shape in zip(keys, itertools.pairwise(task.widths), strict=True)
    ]
    rows = jnp.tile(jnp.arange(len(inputs)), (EPOCHS, 1))
    batches = jax.random.permutation(order_key, rows, axis=1, independent=True).reshape(-1, BATCH)
    return jax.lax.scan(step, (layers, optimiser.init(layers)), batches)[0][0]


def scorer(task: Task, make: Callable[[Any], Any], seeds: int = 3) -> Callable[[Any], float]:
    """Maps `make`'s argument to the held-out accuracy or explained variance, in percent."""
    order = np.random.default_rng(0).permutation(len(task.inputs))
    inputs, targets = jnp.asarray(task.inputs[order]), jnp.asarray(task.targets[order])
    seen, unseen = slice(task.training), slice(task.training, None)

    @jax.jit
    def score(setting: Any, seed: int) -> Array:
        layers = _train(task, make(setting), inputs[seen], targets[seen], jax.random.key(seed))
        if task.widths[-1] == 1:
            return 1 - _loss(task, layers, inputs[unseen], targets[unseen]) / targets[unseen].var()
        return jnp.mean(_predict(task, layers, inputs[unseen]).argmax(1) == targets[unseen])

    return lambda setting: 100 * float(np.mean([score(setting, seed) for seed in range(seeds)]))


def _rows(tasks: list[Task], methods: list[str], seeds: int) -> Iterator[list[str]]:
    cells = []
    for task in tasks:
        adam = scorer(task, optax.adam, seeds)
        best, rate = max((adam(rate), rate) for rate in LEARNING_RATES)
        cells.append(f"{best:.1f} ({rate:g})")
    yield ["Adam, at the best of four rates", *cells]
    make = functools.partial(jaxstep.as_optax, same_batch=True)
    for name in methods:
        method = getattr(jaxstep.methods, name)()
        yield [f"`{name}`", *(f"{scorer(task, make, seeds)(method):.1f}" for task in tasks)]


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m bench minibatch", description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument(
        "--methods",
        nargs="+",
        choices=jaxstep.methods.names(),
        metavar="PRESET",
        default=["stochastic_armijo", "adaptive_gradient", "lipschitz_ratio", "spg2", "lbfgs"],
    )
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args(argv)
    print_machine()
    rows = _rows([TASKS[name]() for name in options.tasks], options.methods, options.seeds)
    print_table("Held-out score in percent", ["optimiser", *options.tasks], rows)
