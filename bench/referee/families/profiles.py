"""Profile intervals. Each family has its profile in closed form, or by a search in one variable."""

import numpy as np

from bench.referee.family import Array, Draw, Family, Namespace, Rng, about

# Each term of a decay spans a few per cent of a small rate, and about 0.2 of a large one.
_RATES = np.concatenate([np.geomspace(1e-10, 1, 300), np.linspace(1.05, 30, 580)])
# Each narrows the search twentyfold.
_ZOOMS = 3


def _short_decay(xp: Namespace, p: Array, x: Array, measured: Array) -> Array:
    return p[0] + p[1] * xp.exp(-p[2] * x) - measured


def _four_points(rng: Rng) -> Draw:
    """Several ends are infinite. With more noise, negative rates would give a second branch."""
    measured = np.array([37.98, 11.68, 3.65, 3.93]) + rng.normal(0, 0.1, 4)
    return Draw((np.array([1, 3, 5, 7]), measured), about(rng, [0.1, 1, 1]), [2.5, 70, 0.7])


def _short_decay_profile(i: int, value: float, x: Array, measured: Array) -> float:
    def unexplained(columns: Array, target: Array) -> Array:
        return target - columns * (columns @ target / np.sum(columns**2, axis=1))[:, None]

    def centred(rows: Array) -> Array:
        return rows - rows.mean(axis=-1, keepdims=True)

    if i == 2:
        column = np.expm1(-value * (x - x[0 if value > 0 else -1]))
        return np.sum(unexplained(centred(column[None]), centred(measured)) ** 2) / 2
    rates = _RATES
    for _ in range(_ZOOMS + 1):
        terms = np.exp(-rates[:, None] * x)
        misses = centred(value * terms - measured) if i else unexplained(terms, measured - value)
        squares = np.sum(misses**2, axis=1)
        best = int(np.argmin(squares))
        rates = np.linspace(rates[max(best - 1, 0)], rates[min(best + 1, len(rates) - 1)], 41)
    return squares[best] / 2


def _raised(xp: Namespace, p: Array, centre: Array, constant: Array) -> Array:
    return constant + (p[0] - centre) ** 2 / 2


def _large_constant(rng: Rng) -> Draw:
    centre = about(rng, 3)
    return Draw((centre, about(rng, 1e6, 10)), about(rng, [1]), [centre])


def _normal(xp: Namespace, p: Array, count: Array, mean: Array, variance: Array) -> Array:
    """By its sufficient statistics, which give the large value of a long sum without its cost."""
    squares = (variance + (p[0] - mean) ** 2) / p[1] ** 2
    return count * (xp.log(p[1] * (2 * np.pi) ** 0.5) + squares / 2)


def _many_points(rng: Rng) -> Draw:
    mean, width = about(rng, [5, 2])
    return Draw((about(rng, 1e5, 30), mean, width**2), about(rng, [4, 3]), [mean, width])


def _normal_profile(i: int, value: float, count: float, mean: float, variance: float) -> float:
    p = [mean, value] if i else [value, np.sqrt(variance + (value - mean) ** 2)]
    return _normal(np, p, count, mean, variance)


def _on_off(xp: Namespace, p: Array, on: Array, off: Array) -> Array:
    """Counts of a signal with its background, and of the background alone."""
    signal, background = p
    return signal + 2 * background - on * xp.log(signal + background) - off * xp.log(background)


def _counts(rng: Rng) -> Draw:
    off = 3 + rng.poisson(8)
    on = off + 1 + rng.poisson(8)
    return Draw((on, off), about(rng, [5, 5]), [on - off, off], 10.0)


def _on_off_profile(i: int, value: float, on: float, off: float) -> float:
    if i:
        return _on_off(np, [max(on - value, 0), value], on, off)
    half = (on + off - 2 * value) / 4
    background = half + np.sqrt(half**2 + off * value / 2)
    return _on_off(np, [value, background], on, off)


FAMILIES = [
    Family("short_decay", "fit", _short_decay, _four_points, profile=_short_decay_profile),
    Family(
        "raised_parabola",
        "minimum",
        _raised,
        _large_constant,
        profile=lambda i, value, *data: _raised(np, [value], *data),
        unique=True,
    ),
    Family("large_sample", "minimum", _normal, _many_points, profile=_normal_profile, unique=True),
    Family(
        "on_off",
        "minimum",
        _on_off,
        _counts,
        lower=np.array([0, 1e-3]),
        profile=_on_off_profile,
        unique=True,
    ),
]
