"""Equations. Where a root is needed, it is drawn first and the data are made to fit it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bench.referee.families.minima import SIZES
from bench.referee.family import Array, Draw, Family, Model, Namespace, Rng, about, special


def _inverse(name: str, forward: Model, draw: Callable[[Rng], Draw], **options: Any) -> Family:
    """The problem of finding the input at which `forward` gives what it does at the answer."""

    def equations(xp: Namespace, p: Array, target: Array, *data: Array) -> Array:
        return forward(xp, p, *data) - target

    def with_target(rng: Rng) -> Draw:
        drawn = draw(rng)
        target = forward(np, np.asarray(drawn.answer, float), *drawn.data)
        return drawn._replace(data=(target, *drawn.data))

    return Family(name, "root", equations, with_target, **options)


def _kepler(xp: Namespace, p: Array, eccentricity: Array) -> Array:
    return p - eccentricity * xp.sin(p)


def _orbit(rng: Rng) -> Draw:
    return Draw((rng.uniform(0, 0.98),), rng.uniform(0.1, 3, 1), rng.uniform(0.3, 3, 1))


def _colebrook(xp: Namespace, p: Array, roughness: Array, reynolds: Array) -> Array:
    return p**-0.5 + 2 * xp.log10(roughness / 3.7 + 2.51 / (reynolds * xp.sqrt(p)))


def _pipe(rng: Rng) -> Draw:
    return Draw((about(rng, 1e-3, 10), about(rng, 1e5, 10)), about(rng, [0.02]), [0.02])


def _exponential(xp: Namespace, p: Array) -> Array:
    return xp.exp(p)


def _near_overflow(rng: Rng) -> Draw:
    return Draw((), rng.uniform(80, 88, 1), about(rng, [0.7]))


def _diode(xp: Namespace, p: Array, resistance: Array) -> Array:
    """The supply's voltage and the mismatch of currents, from the diode's voltage and current."""
    return xp.stack([p[0] + resistance * p[1], 1e-12 * xp.expm1(p[0] / 0.026) - p[1]])


def _circuit(rng: Rng) -> Draw:
    volts = rng.uniform(0.5, 0.6)
    answer = [volts, 1e-12 * np.expm1(volts / 0.026)]
    return Draw((about(rng, 1e3, 3),), about(rng, [0.6, 1e-3]), answer)


def _call_price(xp: Namespace, p: Array, strike: Array, years: Array) -> Array:
    spread = p * xp.sqrt(years)
    d = spread / 2 - xp.log(strike) / spread
    return special(xp).ndtr(d) - strike * special(xp).ndtr(d - spread)


def _option(rng: Rng) -> Draw:
    return Draw((about(rng, 1, 1.2), about(rng, 1, 2)), about(rng, [0.3]), about(rng, [0.3], 2))


def _arm(xp: Namespace, p: Array, lengths: Array) -> Array:
    angles = xp.cumsum(p)
    return xp.stack([lengths @ xp.cos(angles), lengths @ xp.sin(angles)])


def _reach(rng: Rng) -> Draw:
    return Draw((about(rng, [1, 0.7]),), rng.uniform(0.2, 1, 2), rng.uniform(0.4, 2.5, 2), 1.0)


def _power_flow(xp: Namespace, p: Array, reactance: Array) -> Array:
    angle, volts = p
    return xp.stack([volts * xp.sin(angle), volts * xp.cos(angle) - volts**2]) / reactance


def _grid(rng: Rng) -> Draw:
    answer = [rng.uniform(0.05, 0.4), rng.uniform(0.8, 1)]
    return Draw((about(rng, 0.2),), about(rng, [0.01, 1], 1.05), answer, 1.0)


def _totals(xp: Namespace, p: Array, affinity: Array) -> Array:
    """The totals of a receptor and two competing ligands, from their free concentrations."""
    bound = affinity * p[0] * p[1:]
    return p + xp.concatenate([xp.sum(bound, keepdims=True), bound])


def _binding(rng: Rng) -> Draw:
    answer = about(rng, [0.01, 0.3, 1], 3)
    return Draw((about(rng, [100, 10], 3),), about(rng, np.ones(3)), answer)


def _morse_force(xp: Namespace, p: Array, length: Array, steepness: Array) -> Array:
    """It is 0 at the bond's length, and also tends to 0 far away."""
    tail = xp.exp(-steepness * (p - length))
    return tail**2 - tail


def _bond(rng: Rng) -> Draw:
    length = about(rng, 1.2)
    return Draw((length, about(rng, 1.5)), about(rng, [length], 1.4), [length])


def _bratu(xp: Namespace, p: Array, heat: Array) -> Array:
    return xp.diff(xp.pad(p, 1), 2) * (len(p) + 1) ** 2 + heat * xp.exp(p)


def _rod(size: int, rng: Rng) -> Draw:
    return Draw((rng.uniform(0.5, 3),), rng.uniform(0, 0.1, size), np.zeros(size), 0.3)


def _runaway(xp: Namespace, p: Array, cooling: Array) -> Array:
    """Semenov's heat balance, which has no root while the cooling is below e."""
    return xp.exp(p) - cooling * p


def _reactor(rng: Rng) -> Draw:
    return Draw((rng.uniform(0.5, 2),), rng.uniform(-4, 4, 1), [1])


def _tail(xp: Namespace, p: Array, which: Array) -> Array:
    saturating = xp.where(which == 0, special(xp).erf(p), special(xp).expit(p))
    return xp.where(which == 2, xp.exp(-(p**2)), saturating - 1)


def _any_tail(rng: Rng) -> Draw:
    return Draw((rng.integers(3),), rng.uniform(-2, 2, 1), [1])


def _ring(xp: Namespace, p: Array, rises: Array) -> Array:
    """Heights that rise at every step round a loop."""
    return p - xp.roll(p, 1) + rises


def _loop(size: int, rng: Rng) -> Draw:
    return Draw((about(rng, np.ones(size)),), rng.normal(size=size), np.ones(size))


def _insulated(xp: Namespace, p: Array, source: Array) -> Array:
    """A plate that is heated and loses no heat."""
    u = xp.pad(p.reshape(source.shape), 1, mode="edge")
    around = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2]
    return (around - 4 * u[1:-1, 1:-1] + source).ravel()


def _plate(side: int, rng: Rng) -> Draw:
    return Draw((about(rng, np.ones((side, side))),), rng.normal(size=side**2), np.ones(side**2))


def _tail_on_a_curve(xp: Namespace, p: Array, product: Array) -> Array:
    return xp.stack([p[0] * p[1] - product, xp.exp(-(p[0] ** 2))])


def _hyperbola(rng: Rng) -> Draw:
    return Draw((about(rng, 1),), about(rng, np.ones(2), 2), np.ones(2))


def _saturation(xp: Namespace, p: Array, times: Array) -> Array:
    """A curve that levels off, through two points on a straight line from the origin."""
    return p[0] * (1 - xp.exp(-p[1] * times)) - times


def _two_points(rng: Rng) -> Draw:
    return Draw((about(rng, [1, 2.5]),), about(rng, [1, 1], 100), np.ones(2))


FAMILIES = [
    _inverse("kepler", _kepler, _orbit),
    Family("colebrook", "root", _colebrook, _pipe),
    _inverse("exponential", _exponential, _near_overflow, forms=("bare",)),
    _inverse("diode", _diode, _circuit),
    _inverse("implied_volatility", _call_price, _option),
    _inverse("robot_arm", _arm, _reach),
    _inverse("power_flow", _power_flow, _grid),
    _inverse("binding", _totals, _binding, lower=0.0),
    Family("morse", "root", _morse_force, _bond),
    *(Family(f"bratu_{n}", "root", _bratu, partial(_rod, n)) for n in SIZES),
    Family("runaway", "root", _runaway, _reactor, defect="no root", forms=("bare",)),
    Family("curved_tail", "root", _tail_on_a_curve, _hyperbola, defect="no root"),
    Family("saturation", "root", _saturation, _two_points, defect="no root"),
    Family("tails", "root", _tail, _any_tail, defect="no root"),
    *(Family(f"ring_{n}", "root", _ring, partial(_loop, n), defect="no root") for n in (12, 300)),
    Family("insulated_plate", "root", _insulated, partial(_plate, 15), defect="no root"),
]
