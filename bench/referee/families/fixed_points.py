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
    Family("mean_field", "fixed point", _mean_field, _magnet),
    Family("bellman", "fixed point", _bellman, _choices),
    *(Family(f"epidemic_{n}", "fixed point", _final_size, partial(_towns, n)) for n in (200, 201)),
    Family("phase_slip", "fixed point", _slipping, _oscillator, defect="no root"),
]
