"""Successes on ill-conditioned fits in float32: raw years and kelvin, and collinear regressions.

Each problem is given to `solve`, as a sum of squares, and to `least_squares`, with default options.
The judge works in float64 on the same float32 data, in a well-conditioned basis. A success is false
if its sum of squares is over 10% above the least, and a run is close if it is within 1%.
Beyond 200 variables a run gets fewer iterations, so that the hopeless ones end in minutes.
"""

import argparse
import collections
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxstep
from bench.report import print_machine, print_table

FALSE, CLOSE = 1.1, 1.01
_ROWS = 31
# For each number of variables, how many regressions of each kind.
_REGRESSIONS = {2: 80, 5: 80, 20: 80, 100: 12, 201: 8, 500: 3, 2000: 1}


class Case(NamedTuple):
    start: np.ndarray
    inputs: np.ndarray
    data: np.ndarray
    least: float


Model = Callable[[Any, Any, Any], Any]  # Of the parameters, the inputs, and NumPy or JAX's.
Draw = Callable[[np.random.Generator], Case]


def linear(p: Any, columns: Any, xp: Any) -> Any:
    return columns @ p


def polynomial(p: Any, t: Any, xp: Any) -> Any:
    return sum(p[k] * t**k for k in range(len(p)))


def growth(p: Any, t: Any, xp: Any) -> Any:
    return p[0] * xp.exp(p[1] * t)


def log_polynomial(p: Any, t: Any, xp: Any) -> Any:
    return xp.exp(polynomial(p, t, xp))


def arrhenius(p: Any, t: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-p[1] / t)


def _single(array: Any) -> np.ndarray:
    return np.asarray(array, np.float32).astype(float)


def _least_linear(columns: np.ndarray, data: np.ndarray) -> float:
    columns = columns / np.linalg.norm(columns, axis=0)
    return float(np.sum((columns @ np.linalg.lstsq(columns, data)[0] - data) ** 2))


def _years(rng: np.random.Generator) -> np.ndarray:
    return _single(rng.integers(1950, 2000) + rng.choice([0.25, 1, 2]) * np.arange(_ROWS))


def _kelvin(rng: np.random.Generator) -> np.ndarray:
    return _single(rng.uniform(270, 400) + np.linspace(0, 10 ** rng.uniform(1, 2.3), _ROWS))


def _centred(t: np.ndarray, degree: int) -> np.ndarray:
    return np.vander((t - t.mean()) / np.ptp(t) * 2, degree + 1, increasing=True)


def _polynomial_case(inputs: Callable[..., np.ndarray], degree: int, rng: Any) -> Case:
    t = inputs(rng)
    basis = _centred(t, degree)
    curve = basis @ rng.normal(size=degree + 1) + rng.choice([0, 10])
    data = _single(10 ** rng.uniform(-2, 2) * rng.normal(curve, 10 ** rng.uniform(-2, -0.5)))
    return Case(np.full(degree + 1, rng.choice([0.0, 1.0])), t, data, _least_linear(basis, data))


def _exponential_case(model: Model, degree: int, rng: Any) -> Case:
    t = _kelvin(rng) if model is arrhenius else _years(rng)
    basis = _centred(1 / t if model is arrhenius else t, degree)
    rate = rng.uniform(2000, 6000) if model is arrhenius else rng.uniform(0.003, 0.02)
    logs = -rate * (1 / t - np.mean(1 / t)) if model is arrhenius else rate * (t - t.mean())
    logs += rng.uniform(0, 5) + (degree > 1) * rng.normal(0, 0.2) * basis[:, -1]
    data = _single(np.exp(logs) * rng.normal(1, 10 ** rng.uniform(-2.3, -1.3), _ROWS))
    guess = np.linalg.lstsq(basis, np.log(data))[0]
    least = 2 * scipy.optimize.least_squares(lambda p: np.exp(basis @ p) - data, guess).cost
    rate *= rng.uniform(0.5, 1.3)
    if model is log_polynomial:
        start = np.zeros(degree + 1)
    else:
        start = np.array([data.mean() / model([1, rate], t, np).mean(), rate])
    return Case(start, t, data, least)


def _regression_case(kind: str, size: int, rng: Any) -> Case:
    """The data depend on the columns' small differences as much as on anything else."""
    rows, weakest = 2 * size + 40, 10 ** rng.uniform(-6, -1)
    independent = rng.normal(size=(rows, size))
    columns = independent.copy()
    if kind == "spectrum":
        rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
        columns = columns * np.geomspace(1, weakest, size) @ rotation
    elif kind == "twins":
        columns[:, 1] = columns[:, 0] + weakest * columns[:, 1]
        independent[:, 1] *= size**0.5
    else:
        columns[:, 0] = independent[:, 0] = 1
        columns[:, 1:4] += 0.1 / weakest
    columns = _single(columns * 10 ** rng.uniform(-3, 3, size))
    data = _single(independent @ rng.normal(size=size) / size**0.5 + rng.normal(0, 0.1, rows))
    return Case(np.zeros(size), columns, data, _least_linear(columns, data))


def families() -> Iterator[tuple[str, Model, Draw, int]]:
    """The name, the model, the way to draw a case, and their number."""
    for inputs in _years, _kelvin:
        for degree in range(1, 6):
            draw = functools.partial(_polynomial_case, inputs, degree)
            yield f"degree {degree} in {inputs.__name__[1:]}", polynomial, draw, 120
    for model, degree in (growth, 1), (arrhenius, 1), (log_polynomial, 1), (log_polynomial, 2):
        draw = functools.partial(_exponential_case, model, degree)
        yield f"{model.__name__}, n = {degree + 1}", model, draw, 127
    for size, count in _REGRESSIONS.items():
        for kind in "spectrum", "twins", "offsets":
            yield (
                f"{kind}, n = {size}",
                linear,
                functools.partial(_regression_case, kind, size),
                count,
            )


@functools.cache
def _fitter(model: Model, entry: str) -> Callable[..., Any]:
    def fit(start: Any, inputs: Any, data: Any) -> tuple[Any, Any, Any]:
        def residuals(p: Any) -> Any:
            return model(p, inputs, jnp) - data

        budget = 10_000 if start.size <= 200 else 100_000 // start.size
        if entry == "solve":
            result = jaxstep.solve(
                lambda p: jnp.sum(residuals(p) ** 2), start, max_iterations=budget
            )
        else:
            result = jaxstep.least_squares(residuals, start, max_iterations=budget)
        return result.x, result.status, result.success

    return jax.jit(fit)


def judge(model: Model, case: Case, entry: str) -> tuple[jaxstep.Status, bool, float]:
    """The status, whether it is a success, and the sum of squares over the least."""
    x, status, success = _fitter(model, entry)(*map(np.float32, case[:3]))
    misfit = np.sum((model(np.asarray(x, float), case.inputs, np) - case.data) ** 2)
    return jaxstep.Status(int(status)), bool(success), misfit / case.least


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m bench conditioning", description=__doc__)
    parser.add_argument("--only", default="", help="a pattern for the families' names")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    print_machine()
    totals = np.zeros(4, int)

    def rows() -> Iterator[list[object]]:
        for number, (name, model, draw, count) in enumerate(families()):
            if not re.search(options.only, name):
                continue
            rng = np.random.default_rng([options.seed, number])
            cases = [draw(rng) for _ in range(count)]
            for entry in "solve", "least_squares":
                runs = [judge(model, case, entry) for case in cases]
                marks = [[1, won, won and not gap <= FALSE, gap <= CLOSE] for _, won, gap in runs]
                counts = np.sum(marks, axis=0)
                totals[:] += counts
                causes = collections.Counter(status.name for status, won, _ in runs if not won)
                yield [
                    name,
                    entry,
                    *counts,
                    ", ".join(f"{n} {cause}" for cause, n in causes.items()),
                ]
        yield ["all", "", *totals, ""]

    header = ["family", "entry", "runs", "successes", "false", "close", "failures"]
    print_table("Ill-conditioned fits in float32", header, rows())
