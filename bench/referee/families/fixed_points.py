"""Iterations whose fixed point is sought."""

from functools import partial

import numpy as np

from bench.referee.family import Array, Draw, Family, Model, Namespace, Rng, about


def _iterated(step: Model, data: tuple[Array, ...], start: Array, size: float) -> Draw:
    point = start
    # Enough to bring each of these maps within reach of Newton's method.
    for _ in range(200):
        point = step(np, point, *data)
    return Draw(data, start, point, size)


def _log_sum_exp(xp: Namespace, terms: Array, axis: int) -> Array:
    top = xp.max(terms, axis=axis, keepdims=True)
    return xp.squeeze(top, axis) + xp.log(xp.sum(xp.exp(terms - top), axis=axis))


def _sinkhorn(xp: Namespace, p: Array, cost: Array) -> Array:
    """Equal marginals, in logarithms. Any constant can be added to a solution."""
    other = -_log_sum_exp(xp, p[:, None] - cost, 0)
    return -_log_sum_exp(xp, other - cost, 1)


def _transport(rng: Rng) -> Draw:
    points = np.linspace(0, 1, 30)
    cost = (points[:, None] - points ** about(rng, 2, 1.2)) ** 2 / about(rng, 0.02)
    return _iterated(_sinkhorn, (cost,), np.zeros(30), 3.0)


def _one_way(size: int, rng: Rng) -> Draw:
    """Half of the sources cannot reach half of the sinks, so two potentials part for ever."""
    cost = rng.normal(size=(size, size))
    cost[: size // 2, size // 2 :] = np.inf
    return Draw((cost,), np.zeros(size), np.ones(size))


def _mean_utilities(xp: Namespace, p: Array, sales: Array, inside: Array, tastes: Array) -> Array:
    """Berry, Levinsohn and Pakes's contraction, for a logit with random tastes."""
    # Shares that were rounded as data could sum to under 1, and so give the whole market a root.
    log_shares = xp.log(inside * sales / xp.sum(sales))
    utilities = p[:, None] + tastes
    chosen = utilities - xp.logaddexp(0, _log_sum_exp(xp, utilities, 0))[None, :]
    return p + log_shares - _log_sum_exp(xp, chosen, 1) + np.log(tastes.shape[1]).item()


def _market(size: int, inside: float, rng: Rng) -> Draw:
    """If the goods have the whole market, their utilities rise without end."""
    data = rng.dirichlet(np.full(size, 3)), inside, rng.normal(size=(size, 10))
    return _iterated(_mean_utilities, data, np.zeros(size), 3.0)


def _route_flows(xp: Namespace, p: Array, uses: Array, *data: Array) -> Array:
    """Logit choice among three routes for each of three journeys, over links that congest."""
    free_times, capacities, demands = data
    costs = (uses.T @ (free_times * (1 + 0.15 * (uses @ p / capacities) ** 4))).reshape(3, 3)
    return (demands[:, None] * xp.exp(-costs - _log_sum_exp(xp, -costs, 1)[:, None])).ravel()


def _traffic(rng: Rng) -> Draw:
    data = (
        1.0 * (rng.random((14, 9)) < 0.35),
        rng.uniform(2, 15, 14),
        rng.uniform(1000, 3000, 14),
        rng.uniform(200, 2000, 3),
    )
    flows = np.zeros(9)
    # The plain iteration swings from route to route, and a damped one settles.
    for _ in range(2000):
        flows += (_route_flows(np, flows, *data) - flows) / 100
    return Draw(data, np.zeros(9), flows, 1000.0)


def _mean_field(xp: Namespace, p: Array, couplings: Array, field: Array) -> Array:
    return xp.tanh(couplings @ p + field)


def _magnet(rng: Rng) -> Draw:
    couplings = rng.uniform(0, 0.3, (6, 6))
    data = (couplings + couplings.T, rng.uniform(0, 0.1, 6))
    return _iterated(_mean_field, data, rng.uniform(0, 1, 6), 1.0)


def _bellman(xp: Namespace, p: Array, rewards: Array, moves: Array, discount: Array) -> Array:
    return _log_sum_exp(xp, rewards + discount * (moves @ p), 0)


def _choices(rng: Rng) -> Draw:
    data = (rng.normal(size=(2, 5)), rng.dirichlet(np.ones(5), (2, 5)), rng.uniform(0.9, 0.99))
    return _iterated(_bellman, data, rng.normal(size=5), 20.0)


def _final_size(xp: Namespace, p: Array, reproduction: Array) -> Array:
    """The share that an epidemic reaches in each of a ring of towns."""
    contacts = (2 * p + xp.roll(p, 1) + xp.roll(p, -1)) / 4
    return 1 - 0.99 * xp.exp(-reproduction * contacts)


def _towns(size: int, rng: Rng) -> Draw:
    return _iterated(_final_size, (about(rng, np.full(size, 2)),), rng.uniform(0.5, 1, size), 1.0)


def _slipping(xp: Namespace, p: Array, detuning: Array, coupling: Array) -> Array:
    """The phase of an oscillator that is driven too weakly to lock."""
    return p + detuning - coupling * xp.sin(p)


def _oscillator(rng: Rng) -> Draw:
    return Draw((rng.uniform(0.6, 1), rng.uniform(0.1, 0.4)), rng.uniform(-3, 3, 1), [1])


FAMILIES = [
    Family("sinkhorn", "fixed point", _sinkhorn, _transport),
    *(
        family
        for n in (12, 202)
        for family in (
            Family(
                f"one_way_{n}", "fixed point", _sinkhorn, partial(_one_way, n), defect="no root"
            ),
            Family(f"market_{n}", "fixed point", _mean_utilities, partial(_market, n, 0.9)),
            Family(
                f"whole_market_{n}",
                "fixed point",
                _mean_utilities,
                partial(_market, n, 1),
                defect="no root",
            ),
        )
    ),
    Family("traffic", "fixed point", _route_flows, _traffic),
    Family("mean_field", "fixed point", _mean_field, _magnet),
    Family("bellman", "fixed point", _bellman, _choices),
    *(Family(f"epidemic_{n}", "fixed point", _final_size, partial(_towns, n)) for n in (200, 201)),
    Family("phase_slip", "fixed point", _slipping, _oscillator, defect="no root"),
]
