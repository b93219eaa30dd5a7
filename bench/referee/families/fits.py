"""Least-squares fits to simulated measurements."""

from functools import partial
from typing import Any

import numpy as np

from bench.referee.families.minima import SIZES
from bench.referee.family import Array, Draw, Family, Model, Namespace, Rng, about, special


def curve_fit(
    name: str,
    curve: Model,
    inputs: Array,
    truth: list[float],
    guess: list[float],
    noise: float,
    spread: float = 1.3,
    **options: Any,
) -> Family:
    """The true parameters and the guess each vary by up to the factor `spread`."""

    def residuals(xp: Namespace, p: Array, inputs: Array, measured: Array) -> Array:
        return curve(xp, inputs, *p) - measured

    def draw(rng: Rng) -> Draw:
        answer = about(rng, truth, spread)
        measured = curve(np, inputs, *answer) + noise * rng.normal(size=len(inputs))
        return Draw((inputs, measured), about(rng, guess, spread), answer)

    return Family(name, "fit", residuals, draw, **options)


def decay(xp: Namespace, t: Array, height: Array, rate: Array, floor: Array) -> Array:
    return height * xp.exp(-rate * t) + floor


def _power_law(xp: Namespace, x: Array, factor: Array, power: Array) -> Array:
    return factor * x**power


def _voigt(xp: Namespace, x: Array, area: Array, centre: Array, *widths: Array) -> Array:
    gauss, lorentz = widths
    z = (x - centre + 1j * lorentz) / (gauss * 2**0.5)
    return area * special(xp).wofz(z).real / (gauss * (2 * np.pi) ** 0.5)


def _michaelis_menten(xp: Namespace, substrate: Array, fastest: Array, half: Array) -> Array:
    return fastest * substrate / (half + substrate)


def _hill(xp: Namespace, log_dose: Array, *p: Array) -> Array:
    bottom, top, middle, slope = p
    return bottom + (top - bottom) * special(xp).expit(slope * (log_dose - middle))


def _peak(xp: Namespace, x: Array, *p: Array) -> Array:
    height, centre, width, floor = p
    return height * xp.exp(-(((x - centre) / width) ** 2) / 2) + floor


def _ringing(xp: Namespace, t: Array, *p: Array) -> Array:
    height, damping, frequency, phase = p
    return height * xp.exp(-damping * t) * xp.cos(frequency * t + phase)


def _oral_dose(xp: Namespace, t: Array, height: Array, uptake: Array, clearance: Array) -> Array:
    return height * (xp.exp(-clearance * t) - xp.exp(-uptake * t))


def _line(xp: Namespace, t: Array, intercept: Array, slope: Array) -> Array:
    return intercept + slope * t


def _thermistor(xp: Namespace, t: Array, factor: Array, energy: Array, shift: Array) -> Array:
    return factor * xp.exp(energy / (t + shift))


def _ranges(xp: Namespace, beacons: Array, east: Array, north: Array, bias: Array) -> Array:
    return xp.hypot(beacons[:, 0] - east, beacons[:, 1] - north) + bias


def _levelling(xp: Namespace, p: Array, rises: Array, heights: Array) -> Array:
    """A line of survey stations, with precise differences and rough absolute heights."""
    misses = xp.diff(p) - rises
    return xp.concatenate([misses + misses**3, (p - heights) / 10])


def _survey(size: int, rng: Rng) -> Draw:
    answer = 5 + np.cumsum(rng.normal(0, 0.3, size))
    rises = np.diff(answer) + rng.normal(0, 0.02, size - 1)
    heights = answer + rng.normal(0, 0.2, size)
    return Draw((rises, heights), heights, answer, 5.0)


def _thermistor_squares(xp: Namespace, p: Array, t: Array, measured: Array) -> Array:
    return xp.sum((_thermistor(xp, t, *p) - measured) ** 2)


_BEACONS = np.array([[0, 0], [100, 5], [90, 80], [10, 95], [50, -30], [-20, 40]])
_KELVIN = np.linspace(277.15, 297.15, 5)
_THERMISTOR = curve_fit(
    "thermistor",
    _thermistor,
    np.linspace(50, 125, 16),
    [0.0056, 6181, 345],
    [0.02, 4000, 250],
    noise=2.5,
    spread=1.02,
)


def _circle(xp: Namespace, p: Array, points: Array) -> Array:
    return xp.hypot(points[0] - p[0], points[1] - p[1]) - p[2]


def _arc(rng: Rng) -> Draw:
    """The guess is on the wrong side of a short arc, from where the best circle is a line."""
    angles, radius = np.linspace(0, 0.6, 15), about(rng, 10)
    points = radius * np.stack([np.cos(angles), np.sin(angles)]) + rng.normal(0, 0.01, (2, 15))
    return Draw((points,), about(rng, [20, 3, 5]), [0, 0, radius], 10.0)


def _travel_times(xp: Namespace, p: Array, stations: Array, arrivals: Array) -> Array:
    """In metres and seconds. The stations are all at the surface, so a depth of 0 is a saddle."""
    distances = xp.sqrt(xp.sum((stations - p[:2]) ** 2, axis=1) + p[2] ** 2)
    return p[3] + distances / 5800 - arrivals


def _earthquake(rng: Rng) -> Draw:
    stations = rng.uniform(-4e4, 4e4, (9, 2))
    answer = np.array([*rng.uniform(-2e4, 2e4, 2), about(rng, 1e4), about(rng, 3600)])
    arrivals = _travel_times(np, answer, stations, rng.normal(0, 0.05, 9))
    return Draw((stations, arrivals), np.zeros(4), answer, np.array([1e4, 1e4, 1e4, 2]))


def _rank_one(xp: Namespace, p: Array, tensor: Array) -> Array:
    """At 0 it has neither slope nor curvature."""
    return (xp.einsum("i,j,k->ijk", *p.reshape(3, 3)) - tensor).ravel()


def _tensor(rng: Rng) -> Draw:
    return Draw((rng.uniform(0, 1, (3, 3, 3)),), np.zeros(9), np.full(9, 0.8))


def _transit(xp: Namespace, t: Array, *p: Array) -> Array:
    depth, middle, half_length, edge, flux = p
    return flux - depth * special(xp).expit((half_length - xp.abs(t - middle)) / edge)


def _svensson(xp: Namespace, years: Array, *p: Array) -> Array:
    short, long = years / p[4], years / p[5]
    slope, hump = ((1 - xp.exp(-each)) / each for each in (short, long))
    return p[0] + p[1] * slope + p[2] * (slope - xp.exp(-short)) + p[3] * (hump - xp.exp(-long))


def _richards(xp: Namespace, t: Array, most: Array, rate: Array, lag: Array, shape: Array) -> Array:
    """As it is usually written, which cancels where the shape is small."""
    return most / (1 + shape * xp.exp(-rate * (t - lag))) ** (1 / shape)


def _scaling_law(xp: Namespace, size: Array, floor: Array, factor: Array, power: Array) -> Array:
    return floor + factor / size**power


def _lifetimes(xp: Namespace, t: Array, *p: Array) -> Array:
    return p[0] * xp.exp(-t / p[1]) + p[2] * xp.exp(-t / p[3]) + p[4]


_SECONDS = np.linspace(-7200, 7200, 60)
_MATURITIES = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30])

FAMILIES = [
    Family("earthquake", "fit", _travel_times, _earthquake),
    Family("tensor", "fit", _rank_one, _tensor, symmetries=2),
    Family("short_arc", "fit", _circle, _arc),
    curve_fit("decay", decay, np.linspace(0, 5, 30), [3, 1.2, 0.5], [1, 1, 1], 0.03),
    # Growth against kelvin, from a rate of the wrong sign.
    curve_fit("kelvin", decay, _KELVIN, [4.7e-19, -0.16, 113], [1.6e-7, 0.07, 60], 0.5, 1.01),
    # Exact data, in joules, whose squares underflow in float32.
    curve_fit("joules", _power_law, np.linspace(1, 2, 10), [3e-21, 2], [1e-21, 1], 0),
    curve_fit("voigt", _voigt, np.linspace(-5, 5, 200), [3, 0.2, 0.5, 0.4], [1, 0.01, 1, 1], 0.01),
    curve_fit("enzyme", _michaelis_menten, np.geomspace(0.02, 2, 12), [200, 0.1], [100, 0.5], 5),
    curve_fit("dose_response", _hill, np.linspace(0, 8, 24), [5, 95, 4, 1.5], [1, 80, 3, 1], 2),
    curve_fit("peak", _peak, np.linspace(0, 10, 40), [8, 5, 0.8, 1], [5, 5, 1.5, 0.5], 0.2, 1.15),
    curve_fit("ringing", _ringing, np.linspace(0, 6, 48), [2, 0.4, 3, 0.5], [1, 0.5, 3, 0.2], 0.05),
    curve_fit("oral_dose", _oral_dose, np.geomspace(0.2, 24, 14), [10, 1.5, 0.1], [5, 1, 0.3], 0.2),
    curve_fit("beacons", _ranges, _BEACONS, [40, 30, 8], [50, 50, 1], 0.5),
    # A charge and a current in SI units, from guesses of 1.
    curve_fit("charging", _line, np.linspace(0, 2, 12), [3e-15, 5e-16], [1, 1], 1e-17),
    curve_fit("transit", _transit, _SECONDS, [0.01, 500, 3000, 200, 1], [1, 1, 1, 1, 1], 0.002),
    curve_fit(
        "yield_curve",
        _svensson,
        _MATURITIES,
        [0.05, -0.02, -0.01, 0.02, 1.5, 10],
        [0.03, -0.03, 0.01, 0.01, 1, 8],
        2e-4,
    ),
    curve_fit(
        "richards",
        _richards,
        np.linspace(0, 24, 20),
        [9, 0.5, 10, 0.5],
        [1, 1, 1, 1],
        0.05,
        lower=1e-7,
    ),
    curve_fit(
        "scaling_law",
        _scaling_law,
        np.geomspace(1e7, 1e10, 15),
        [1.7, 400, 0.34],
        [3, 1, 1],
        1e-3,
        1.1,
        lower=0.0,
    ),
    curve_fit(
        "lifetimes",
        _lifetimes,
        np.linspace(0, 2e-8, 40),
        [5e3, 1e-9, 2e3, 4e-9, 20],
        [1e3, 1e-9, 4e2, 2e-8, 2e2],
        20,
    ),
    _THERMISTOR,
    Family(
        "thermistor_gtol",
        "minimum",
        _thermistor_squares,
        _THERMISTOR.draw,
        gtol=1e-4,
        dtypes=("float64",),
    ),
    *(Family(f"survey_{n}", "fit", _levelling, partial(_survey, n), unique=True) for n in SIZES),
]
