"""Minima and fits within bounds."""

from functools import partial

import numpy as np

from bench.referee.families.fits import curve_fit
from bench.referee.families.minima import above_inflection, cubic
from bench.referee.family import Array, Draw, Family, Namespace, Rng, about


def _unmixing(xp: Namespace, p: Array, spectra: Array, measured: Array) -> Array:
    return spectra @ p - measured


def _mixture(rng: Rng) -> Draw:
    spectra = np.exp(-((np.linspace(0, 7, 30)[:, None] - np.arange(1, 7)) ** 2) / 2)
    amounts = np.maximum(rng.normal(0.3, 1, 6), 0)
    measured = spectra @ amounts + rng.normal(0, 0.05, 30)
    return Draw((spectra, measured), about(rng, np.ones(6)), amounts, 1.0)


def _random_effects(xp: Namespace, p: Array, effects: Array, variances: Array) -> Array:
    """A meta-analysis, whose variance between studies is often 0."""
    total = variances + p[1]
    return xp.sum(xp.log(total) + (effects - p[0]) ** 2 / total) / 2


def _studies(rng: Rng) -> Draw:
    variances = about(rng, np.full(12, 0.1), 2)
    effects = rng.normal(0.5, np.sqrt(variances + 0.02))
    return Draw((effects, variances), about(rng, [0.2, 0.2], 2), [0.5, 0.02], [0.5, 0.1])


def _oxygen_demand(xp: Namespace, days: Array, limit: Array, rate: Array) -> Array:
    return -limit * xp.expm1(-rate * days)


def _membrane(xp: Namespace, p: Array, loads: Array) -> Array:
    """The energy of a string, by its heights above a floor."""
    return xp.sum(xp.diff(xp.pad(p, 1)) ** 2) / 2 - loads @ p


def _obstacle(size: int, rng: Rng) -> Draw:
    wave = np.sin(np.linspace(0, about(rng, 12), size))
    answer, reaction = np.maximum(wave, 0), np.maximum(-wave, 0) / 100
    loads = -np.diff(np.pad(answer, 1), 2) - reaction
    return Draw((loads,), np.full(size, about(rng, 0.3)), answer, 1.0)


_DAYS = np.array([1, 2, 3, 5, 7, 10])

FAMILIES = [
    Family("cubic_bounded", "minimum", cubic, above_inflection, lower=-2.0, unique=True),
    Family("unmixing", "fit", _unmixing, _mixture, lower=0.0, unique=True),
    Family("meta_analysis", "minimum", _random_effects, _studies, lower=np.array([-np.inf, 0])),
    curve_fit("oxygen_demand", _oxygen_demand, _DAYS, [214, 0.55], [100, 0.75], 8, lower=0.0),
    *(
        Family(f"obstacle_{n}", "minimum", _membrane, partial(_obstacle, n), lower=0.0, unique=True)
        for n in (200, 201)
    ),
]
