"""Fits from poor guesses, with and without `starts=64`, in float32.

Each parameter is guessed wrongly by up to 10 times, or as 1. A fit is at the best minimum if it
succeeds within 0.1% of the sum of squares that is reached from the truth.
"""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import exp

import jaxstep
from bench.report import print_machine, print_table

# Each has its true parameters, and the end of its range of `t`.
_MODELS: dict[str, tuple[Any, list[float], float]] = {
    "Gaussian peak": (
        lambda t, a, m, w, b: a * exp(-(((t - m) / w) ** 2) / 2) + b,
        [20, 6, 0.7, 3],
        10,
    ),
    "Lorentzian peak": (lambda t, a, m, w, b: a / (1 + ((t - m) / w) ** 2) + b, [5, 42, 3, 1], 100),
    "two peaks": (
        lambda t, a, m, b, n, w: a * exp(-(((t - m) / w) ** 2)) + b * exp(-(((t - n) / w) ** 2)),
        [3, 3, 5, 6.5, 1.1],
        10,
    ),
    "ringing": (lambda t, a, k, w, p: a * exp(-k * t) * jnp.cos(w * t + p), [2, 0.3, 4, 0.8], 10),
    "sine": (lambda t, a, w, p, b: a * jnp.sin(w * t + p) + b, [1.5, 2.2, 1, 4], 10),
    "two exponentials": (
        lambda t, a, k, b, h: a * exp(-k * t) + b * exp(-h * t),
        [8, 2, 3, 0.2],
        10,
    ),
    "three exponentials": (
        lambda t, a, k, b, h, c, g: a * exp(-k * t) + b * exp(-h * t) + c * exp(-g * t),
        [5, 6, 4, 1, 3, 0.1],
        10,
    ),
    "stretched decay": (lambda t, a, s, b: a * exp(-((t / s) ** b)), [100, 12, 0.6], 60),
    "logistic": (lambda t, a, k, m: a / (1 + exp(-k * (t - m))), [250, 0.3, 20], 50),
    "Gompertz": (lambda t, a, b, k: a * exp(-b * exp(-k * t)), [70, 8, 0.15], 40),
    "Hill": (lambda t, a, k, n, b: a / (1 + (k / t) ** n) + b, [90, 12, 2.5, 5], 50),
    "resonance": (lambda t, a, w, g: a / jnp.hypot(w**2 - t**2, g * t), [30, 5, 0.6], 10),
}


def _row(name: str, count: int, rng: Any) -> list[Any]:
    model, truth, end = _MODELS[name]
    t = np.linspace(end / 100, end, 100, dtype="float32")
    clean = np.array(model(t, *truth))
    ys = clean + 0.01 * np.ptp(clean) * rng.normal(size=(count, t.size))

    def fitter(starts: int | None) -> Any:
        def fit(guess: Any, y: Any) -> Any:
            found = jaxstep.least_squares(lambda p: model(t, *p) - y, guess, starts=starts)
            return jnp.where(found.success, found.value, jnp.inf)

        return jax.jit(jax.vmap(fit))

    alone, search = fitter(None), fitter(64)
    truths = np.broadcast_to(np.array(truth, "float32"), (count, len(truth)))
    guesses, best = truths * 10 ** rng.uniform(-1, 1, truths.shape), alone(truths, ys)
    runs = alone(guesses, ys), search(guesses, ys), search(guesses**0, ys)
    return [name, *(100 * float(np.mean(each <= 1.001 * best)) for each in runs)]


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m bench starts", description=__doc__)
    parser.add_argument("--count", type=int, default=50, help="fits of each model")
    count, rng = parser.parse_args(argv).count, np.random.default_rng(0)
    print_machine()
    rows = [_row(name, count, rng) for name in _MODELS]
    rows.append(["all", *np.mean([row[1:] for row in rows], axis=0).tolist()])
    print_table("Percent at the best minimum", ["model", "alone", "starts=64", "from ones"], rows)
