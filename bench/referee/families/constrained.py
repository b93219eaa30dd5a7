"""Minima under equalities, which are 0, and inequalities, which are at least 0."""

from functools import partial

import numpy as np

from bench.referee.families.minima import above_inflection, cubic, squared_distances
from bench.referee.family import DTYPES, Array, Draw, Family, Namespace, Rng, about, recurrence


def _garch(xp: Namespace, p: Array, squares: Array) -> Array:
    floor, shock, memory = p
    inputs = xp.concatenate([xp.mean(squares, keepdims=True), floor + shock * squares[:-1]])
    variances = recurrence(xp, memory, inputs)
    return xp.sum(xp.log(variances) + squares / variances) / 2


def _returns(rng: Rng) -> Draw:
    """They are independent, so the likelihood is nearly flat along a ridge."""
    squares = rng.normal(0, 0.01, 2000) ** 2
    return Draw((squares,), about(rng, [1e-5, 0.1, 0.8], 1.1), [5e-5, 0.01, 0.5], [1e-4, 0.1, 1])


def _parabola(xp: Namespace, p: Array, x: Array, measured: Array) -> Array:
    return xp.sum((p[0] + p[1] * x + p[2] * x**2 - measured) ** 2)


def _far_from_zero(rng: Rng) -> Draw:
    x = np.linspace(0, 1, 31) + about(rng, 100)
    measured = 1 + about(rng, 2) * (x - x[10]) ** 2 + rng.normal(0, 0.02, 31)
    return Draw((x, measured), rng.normal(0, 1e-4, 3), np.polyfit(x, measured, 2)[::-1])


def _risk(xp: Namespace, p: Array, covariance: Array, *_: Array) -> Array:
    return p @ covariance @ p


def _assets(rng: Rng, excess: float = -0.02) -> Draw:
    """The return that is asked for is `excess` above the best asset's."""
    factors, returns = rng.normal(0, 0.1, (6, 8)), np.sort(rng.uniform(0.02, 0.12, 6))
    data = (factors @ factors.T, returns, returns[-1] + excess)
    return Draw(data, rng.dirichlet(np.ones(6)), np.eye(6)[-1], 0.3)


def _portfolio(name: str, excess: float) -> Family:
    return Family(
        name,
        "minimum",
        _risk,
        partial(_assets, excess=excess),
        lower=0.0,
        equalities=lambda xp, p, *_: xp.sum(p) - 1,
        inequalities=lambda xp, p, _, returns, target: returns @ p - target,
        unique=True,
        defect="infeasible" if excess > 0 else None,
    )


def _lost_capacity(xp: Namespace, p: Array, noises: Array, _: Array) -> Array:
    return -xp.sum(xp.log1p(p / noises))


def _channels(rng: Rng) -> Draw:
    """Powers in watts, from a guess of 1."""
    budget = 10 ** rng.uniform(-14, -3)
    data = about(rng, [0.1, 0.2, 0.5, 1, 4]) * budget, np.array(budget)
    return Draw(data, np.ones(5), np.array([0.5, 0.4, 0.1, 0, 0]) * budget, budget)


def _tin(rng: Rng) -> Draw:
    volume = about(rng, 330, 3)
    radius = (volume / (2 * np.pi)) ** (1 / 3)
    return Draw((volume,), about(rng, [5, 5], 2), [radius, 2 * radius])


def _gibbs(xp: Namespace, p: Array, potentials: Array, *_: Array) -> Array:
    return p @ (potentials + xp.log(p / xp.sum(p)))


def _steam(rng: Rng) -> Draw:
    """Moles of H2, O2, H2O, OH and H, with potentials that make them the equilibrium."""
    atoms = np.array([[2, 0, 2, 1, 1], [0, 2, 1, 1, 0]])
    answer = about(rng, [0.2, 0.05, 1, 0.03, 0.01], 3)
    potentials = about(rng, [-10, -14]) @ atoms - np.log(answer / answer.sum())
    return Draw((potentials, atoms, atoms @ answer), about(rng, np.full(5, 0.3)), answer)


def _coulomb(xp: Namespace, p: Array) -> Array:
    return xp.sum(squared_distances(p) ** -0.5)


def _charges(rng: Rng) -> Draw:
    tetrahedron = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 3**0.5
    return Draw((), rng.normal(0, 0.6, 12), tetrahedron.ravel(), 1.0)


def _fuel(xp: Namespace, p: Array, linear: Array, quadratic: Array, _: Array) -> Array:
    return linear @ p + quadratic @ p**2


def _generators(size: int, rng: Rng) -> Draw:
    linear, quadratic = about(rng, np.full(size, 20)), about(rng, np.full(size, 0.08))
    answer = np.clip((about(rng, 28, 1.1) - linear) / (2 * quadratic), 10, 100)
    return Draw((linear, quadratic, answer.sum()), rng.uniform(20, 90, size), answer, 50.0)


def _box_in_ball(size: int, rng: Rng) -> Draw:
    # The data will be rounded, and the answer has to stay on the sphere.
    radius = float(np.float32(about(rng, 1, 1.1)))
    side = np.full(size, radius / size**0.5)
    return Draw((radius,), side / 2**0.5, side)


def _two_discs(xp: Namespace, p: Array, centre: Array) -> Array:
    return xp.stack([1 - p @ p, 1 - (p - centre) @ (p - centre)])


def _apart(rng: Rng) -> Draw:
    return Draw((about(rng, [2.5, 2.5]),), rng.normal(size=2), np.ones(2))


def _in_bowl(rng: Rng) -> Draw:
    return Draw((about(rng, 1),), about(rng, np.ones(2)), [0.5, 1], 1.0)


def _at_capacity(rng: Rng) -> Draw:
    """The links' capacities add up to their loads, so every queue is endless."""
    loads = rng.integers(1, 64, 3).astype(float)
    return Draw((loads,), loads * about(rng, [2, 2, 2]), 2 * loads)


def _mean_at_the_edge(rng: Rng) -> Draw:
    """Only all the weight on the largest datum gives it."""
    return Draw((rng.lognormal(size=6),), about(rng, np.full(6, 1 / 6)), np.full(6, 1 / 6))


FAMILIES = [
    Family(
        "water_filling",
        "minimum",
        _lost_capacity,
        _channels,
        lower=0.0,
        equalities=lambda xp, p, _, budget: xp.sum(p) / budget - 1,
        unique=True,
    ),
    Family(
        "garch",
        "minimum",
        _garch,
        _returns,
        lower=np.array([1e-9, 0, 0]),
        upper=np.array([np.inf, 1, 1]),
        inequalities=lambda xp, p, _: 0.9999 - p[1] - p[2],
    ),
    Family(
        "far_parabola",
        "minimum",
        _parabola,
        _far_from_zero,
        inequalities=lambda xp, p, *_: p[2] + 100,
        unique=True,
    ),
    Family(
        "cubic_constrained",
        "minimum",
        cubic,
        above_inflection,
        inequalities=lambda xp, p, _: p + 2,
        unique=True,
    ),
    _portfolio("portfolio", -0.02),
    Family(
        "tin",
        "minimum",
        lambda xp, p, _: 2 * np.pi * p[0] * (p[0] + p[1]),
        _tin,
        lower=0.0,
        equalities=lambda xp, p, volume: np.pi * p[0] ** 2 * p[1] - volume,
        unique=True,
    ),
    Family(
        "gibbs",
        "minimum",
        _gibbs,
        _steam,
        lower=1e-7,
        equalities=lambda xp, p, _, atoms, totals: atoms @ p - totals,
        unique=True,
    ),
    Family(
        "thomson",
        "minimum",
        _coulomb,
        _charges,
        equalities=lambda xp, p: xp.sum(p.reshape(-1, 3) ** 2, axis=1) - 1,
        unique=True,
    ),
    # With the constraint, these are either side of 200.
    *(
        Family(
            f"dispatch_{n}",
            "minimum",
            _fuel,
            partial(_generators, n),
            lower=10.0,
            upper=100.0,
            equalities=lambda xp, p, *data: xp.sum(p) - data[-1],
            unique=True,
        )
        for n in (199, 200)
    ),
    *(
        Family(
            f"box_in_ball_{n}",
            "minimum",
            lambda xp, p, _: -xp.prod(p),
            partial(_box_in_ball, n),
            lower=0.0,
            upper=5.0,
            inequalities=lambda xp, p, radius: radius**2 - p @ p,
            unique=True,
            dtypes=dtypes,
        )
        # The volume of the large ones is below the range of float32.
        for n, dtypes in ((10, DTYPES), (100, ("float64",)), (200, ("float64",)))
    ),
    Family(
        "open_bowl",
        "minimum",
        lambda xp, p, _: -p[0],
        _in_bowl,
        inequalities=lambda xp, p, bend: xp.stack([p[1] - bend * p[0] ** 2, p[1]]),
        defect="unbounded",
    ),
    Family(
        "settling",
        "minimum",
        lambda xp, p, _: 1 + p[0],
        _in_bowl,
        inequalities=lambda xp, p, rate: p[:1] - xp.exp(-rate * p[1:]),
        defect="no minimum",
    ),
    Family(
        "queues",
        "minimum",
        lambda xp, p, loads: xp.sum(loads / (p - loads)),
        _at_capacity,
        inequalities=lambda xp, p, loads: xp.append(p - loads, xp.sum(loads) - xp.sum(p)),
        defect="no minimum",
    ),
    Family(
        "empirical_likelihood",
        "minimum",
        lambda xp, p, _: -xp.sum(xp.log(p)),
        _mean_at_the_edge,
        lower=0.0,
        equalities=lambda xp, p, data: xp.stack([xp.sum(p) - 1, p @ data - xp.max(data)]),
        defect="no minimum",
    ),
    _portfolio("greedy_portfolio", 0.02),
    Family(
        "two_discs",
        "minimum",
        lambda xp, p, _: p @ p + p[0],
        _apart,
        inequalities=_two_discs,
        defect="infeasible",
    ),
]
