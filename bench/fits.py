"""Penalised linear models on the data sets that ship with scikit-learn."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets

from bench.peers import Objective

# Each takes the linear predictor and the targets, a row for each sample.
_LOSSES: dict[str, Callable[[jax.Array, jax.Array], jax.Array]] = {
    "logistic": lambda z, y: jax.nn.softplus((1 - 2 * y) * z),
    "softmax": lambda z, y: -y * jax.nn.log_softmax(z),
    "ridge": lambda z, y: (z - y) ** 2 / 2,
    "poisson": lambda z, y: jnp.exp(z) - y * z,
    "huber": lambda z, y: jnp.where(abs(z - y) < 1, (z - y) ** 2 / 2, abs(z - y) - 0.5),
}
_MODELS = [
    *itertools.product(["iris", "wine", "digits"], ["softmax"]),
    ("breast_cancer", "logistic"),
    *itertools.product(["diabetes", "linnerud"], ["ridge", "poisson", "huber"]),
]


def names() -> list[str]:
    variants = itertools.product(_MODELS, ["scaled", "unscaled"], ["sum", "mean"])
    return ["-".join([*model, columns, reduction]) for model, columns, reduction in variants]


def load(name: str) -> tuple[Objective, np.ndarray]:
    """Return an objective that computes in its argument's dtype, and a start of zeros."""
    data, loss, columns, reduction = name.split("-")
    # Diabetes alone comes standardised by default.
    raw = {"scaled": False} if data == "diabetes" else {}
    features, targets = getattr(datasets, f"load_{data}")(return_X_y=True, **raw)
    if columns == "scaled":
        spread = features.std(axis=0)
        features = (features - features.mean(axis=0)) / np.where(spread > 0, spread, 1)
    samples = len(features)
    features = np.column_stack([features, np.ones(samples)])
    if loss == "softmax":
        targets = np.eye(targets.max() + 1)[targets]
    targets = targets.reshape(samples, -1)
    shape = (features.shape[1], targets.shape[1])

    def f(x: jax.Array) -> jax.Array:
        predictor = jnp.asarray(features, x.dtype) @ x.reshape(shape)
        # Penalising the intercepts too makes every minimiser unique.
        total = jnp.sum(_LOSSES[loss](predictor, jnp.asarray(targets, x.dtype))) + x @ x / 2
        return total / samples if reduction == "mean" else total

    return f, np.zeros(shape).ravel()
