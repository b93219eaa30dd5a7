"""Minima with no bounds or constraints."""

from functools import cache, partial

import numpy as np

from bench.referee.family import (
    Array,
    Draw,
    Family,
    Namespace,
    Rng,
    about,
    running_log_sum_exp,
    special,
)

# Either side of the sizes at which the solver changes its linear algebra.
SIZES = (16, 17, 200, 201)


def _logistic(xp: Namespace, p: Array, inputs: Array, signs: Array) -> Array:
    return xp.sum(xp.logaddexp(0, -signs * (inputs @ p)))


def _patients(rng: Rng, separable: bool = False) -> Draw:
    inputs = np.column_stack([np.ones(80), rng.normal(size=(80, 3))])
    truth = about(rng, [-0.5, 1, -0.7, 0.4])
    scores = inputs @ truth + (0 if separable else rng.logistic(size=80))
    return Draw((inputs, np.sign(scores)), rng.normal(0, 0.3, 4), truth, 1.0)


def _weibull(xp: Namespace, p: Array, hours: Array, failed: Array) -> Array:
    shape, life = p
    logs = xp.log(hours / life)
    return xp.sum(xp.exp(shape * logs) - failed * (xp.log(shape / life) + (shape - 1) * logs))


def _bearings(rng: Rng) -> Draw:
    truth = about(rng, [2, 900])
    hours = truth[1] * rng.weibull(truth[0], 50)
    return Draw((np.minimum(hours, 1200), hours < 1200), about(rng, [1, 500]), truth)


def _gumbel(xp: Namespace, p: Array, peaks: Array) -> Array:
    z = (peaks - p[0]) / p[1]
    return xp.sum(xp.log(p[1]) + z + xp.exp(-z))


def _floods(rng: Rng) -> Draw:
    truth = about(rng, [300, 80])
    return Draw((rng.gumbel(truth[0], truth[1], 60),), about(rng, truth, 2), truth)


def _cauchy(xp: Namespace, p: Array, sample: Array) -> Array:
    return xp.sum(xp.log(p[1]) + xp.log1p(((sample - p[0]) / p[1]) ** 2))


def _resonance(rng: Rng) -> Draw:
    truth = about(rng, [91, 1.2])
    sample = truth[0] + truth[1] * rng.standard_cauchy(40)
    return Draw((sample,), about(rng, truth, 1.2), truth)


_pairs = cache(partial(np.triu_indices, k=1))


def squared_distances(p: Array) -> Array:
    """Between each pair of points in space."""
    points = p.reshape(-1, 3)
    first, second = _pairs(len(points))
    return ((points[first] - points[second]) ** 2).sum(axis=1)


def _lennard_jones(xp: Namespace, p: Array) -> Array:
    sixth = squared_distances(p) ** -3
    return 4 * xp.sum(sixth**2 - sixth)


def _cluster(rng: Rng) -> Draw:
    angles = 2 * np.pi * np.arange(5) / 5
    ring = 0.96 * np.column_stack([np.cos(angles), np.sin(angles), np.zeros(5)])
    bipyramid = np.vstack([ring, [[0, 0, 0.57], [0, 0, -0.57]]])
    return Draw((), rng.uniform(-1.2, 1.2, 21), bipyramid.ravel(), 1.0)


def _double_well(xp: Namespace, p: Array, stiffness: Array, tilt: Array) -> Array:
    """A reaction coordinate with two wells, and a bond that follows it along a bent valley."""
    return (p[0] ** 2 - 1) ** 2 + tilt * p[0] + stiffness * (p[1] - p[0] ** 2) ** 2


def _reaction(rng: Rng) -> Draw:
    return Draw((about(rng, 30, 10), rng.uniform(0, 0.8)), rng.normal(size=2), [-1, 1], 1.0)


def _haulage(xp: Namespace, p: Array, towns: Array, loads: Array) -> Array:
    return loads @ xp.sqrt(1 + xp.sum((towns - p) ** 2, axis=1))


def _depot(rng: Rng) -> Draw:
    towns = rng.uniform(0, 100, (12, 2))
    return Draw((towns, about(rng, np.ones(12), 3)), rng.uniform(0, 100, 2), towns.mean(0))


def _rank_one(xp: Namespace, p: Array, ratings: Array) -> Array:
    return xp.sum((xp.outer(p[:4], p[4:]) - ratings) ** 2)


def _ratings(rng: Rng) -> Draw:
    truth = about(rng, np.full(7, 1.7))
    ratings = np.outer(truth[:4], truth[4:]) + rng.normal(0, 0.3, (4, 3))
    return Draw((ratings,), rng.uniform(0.1, 1, 7), truth)


def _springs(xp: Namespace, p: Array, loads: Array) -> Array:
    """Masses on an elastic bed, joined by springs that harden."""
    stretch = xp.diff(xp.pad(p, 1))
    return xp.sum(stretch**2 / 2 + stretch**4 / 4) + p @ p / 200 - loads @ p


def _chain(size: int, rng: Rng) -> Draw:
    answer = np.sin(np.linspace(0, about(rng, 6), size)) + rng.normal(0, 0.2, size)
    stretch = np.diff(np.pad(answer, 1))
    loads = answer / 100 - np.diff(stretch + stretch**3)
    return Draw((loads,), rng.normal(0, 0.3, size), answer, 1.0)


def _arbitrage(xp: Namespace, p: Array, gain: Array) -> Array:
    """Two assets that hedge each other exactly, and both pay."""
    return (p[0] - p[1]) ** 2 - gain * (p[0] + p[1])


def _hedge(rng: Rng) -> Draw:
    return Draw((about(rng, 0.3, 3),), rng.normal(size=2), np.ones(2))


def cubic(xp: Namespace, p: Array, centre: Array) -> Array:
    return (p[0] - centre) ** 3


def above_inflection(rng: Rng) -> Draw:
    centre = rng.choice([0, rng.uniform(-0.5, 0.5)])
    return Draw((centre,), centre + about(rng, [1], 2), [-2])


def _lomax(xp: Namespace, p: Array, times: Array) -> Array:
    """By the logarithms of its shape and its scale."""
    return xp.sum(p[1] - p[0] + (xp.exp(p[0]) + 1) * xp.log1p(times * xp.exp(-p[1])))


def _recapture(xp: Namespace, p: Array, occasions: Array) -> Array:
    """A population and a chance of capture, from 20 animals of which none was caught twice."""
    unseen, log_gamma = p[0] - 20, special(xp).gammaln
    chances = 20 * xp.log(p[1]) + (occasions * p[0] - 20) * xp.log1p(-p[1])
    return log_gamma(unseen + 1) - log_gamma(p[0] + 1) - chances


def _trapping(rng: Rng) -> Draw:
    return Draw((np.array(rng.integers(3, 9), float),), about(rng, [40, 0.1]), [40, 0.1])


def _light_tail(rng: Rng) -> Draw:
    return Draw((rng.uniform(0.5, 2, 20),), rng.normal(size=2), np.ones(2))


def _psychometric(xp: Namespace, p: Array, contrasts: Array, right: Array) -> Array:
    """A threshold and a slope, from 15 trials at each contrast, of which half can be guessed."""
    missed = (contrasts / p[0]) ** p[1] + np.log(2).item()
    return xp.sum((15 - right) * missed - right * xp.log1p(-xp.exp(-missed)))


def _sudden_observer(rng: Rng) -> Draw:
    """One contrast alone lies between guessing and certainty, so the slope grows without end."""
    right = np.array([7, 6, 7, rng.integers(10, 14), 15, 15, 15], float)
    return Draw((np.geomspace(0.1, 1, 7), right), about(rng, [0.5, 2]), [0.3, 2])


def _cox(xp: Namespace, p: Array, inputs: Array, has_event: Array) -> Array:
    """The partial likelihood, with the longest survivor first."""
    risks = inputs @ p
    return has_event @ (running_log_sum_exp(xp, risks) - risks)


def _spared_group(rng: Rng) -> Draw:
    """No patient with the rare treatment has an event."""
    is_treated = np.arange(60) % 15 == 3
    inputs = np.column_stack([is_treated, rng.normal(size=(60, 2))])
    return Draw((inputs, ~is_treated * 1.0), rng.normal(0, 0.3, 3), np.ones(3))


def _bradley_terry(xp: Namespace, p: Array, wins: Array) -> Array:
    return xp.sum(wins * xp.logaddexp(0, p[None, :] - p[:, None]))


def _unbeaten_group(size: int, rng: Rng) -> Draw:
    """Five players lose only to each other."""
    wins = rng.poisson(0.2, (size, size)) + np.roll(np.eye(size), 1, axis=1)
    wins[:5, :5], wins[5:, :5] = 1, 0
    return Draw((wins,), rng.normal(0, 0.3, size), np.ones(size))


FAMILIES = [
    Family("logistic", "minimum", _logistic, _patients, unique=True),
    Family("weibull", "minimum", _weibull, _bearings),
    Family("gumbel", "minimum", _gumbel, _floods),
    Family("breit_wigner", "minimum", _cauchy, _resonance),
    Family("lennard_jones", "minimum", _lennard_jones, _cluster, symmetries=6),
    Family("double_well", "minimum", _double_well, _reaction),
    Family("depot", "minimum", _haulage, _depot, unique=True),
    Family("rank_one", "minimum", _rank_one, _ratings, unique=True),
    *(Family(f"springs_{n}", "minimum", _springs, partial(_chain, n), unique=True) for n in SIZES),
    Family(
        "separable_logistic",
        "minimum",
        _logistic,
        partial(_patients, separable=True),
        defect="no minimum",
    ),
    Family("lomax", "minimum", _lomax, _light_tail, defect="no minimum"),
    Family(
        "recapture",
        "minimum",
        _recapture,
        _trapping,
        lower=np.array([20, 1e-12]),
        upper=np.array([np.inf, 0.999]),
        defect="no minimum",
    ),
    Family(
        "psychometric", "minimum", _psychometric, _sudden_observer, lower=0.01, defect="no minimum"
    ),
    Family("cox", "minimum", _cox, _spared_group, defect="no minimum"),
    *(
        Family(
            f"league_{n}",
            "minimum",
            _bradley_terry,
            partial(_unbeaten_group, n),
            defect="no minimum",
        )
        for n in (17, 201)
    ),
    Family("arbitrage", "minimum", _arbitrage, _hedge, defect="unbounded"),
    Family("cubic", "minimum", cubic, above_inflection, defect="unbounded"),
]
