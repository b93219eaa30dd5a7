"""Objectives that nothing was tuned on, to check that the speeds of the other rows are general."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bench.speed.workloads import Workload

_ANCHORS = np.array([[0, 0, 0], [9, 0, 1], [0, 8, 2], [7, 9, 0], [4, 4, 9], [-3, 5, 4.0]])


def beale(x: Array) -> Array:
    misses = np.array([1.5, 2.25, 2.625]) - x[0] * (1 - jnp.stack([x[1], x[1] ** 2, x[1] ** 3]))
    return misses @ misses + x @ x / 100


def trilateration(position: Array) -> Array:
    ranges = np.linalg.norm(_ANCHORS - [2, 3, 1], axis=1) + np.cos(np.arange(6)) / 10
    return jnp.sum((jnp.linalg.norm(_ANCHORS - position, axis=1) - ranges) ** 2)


def portfolio(logits: Array) -> Array:
    weights, k = jax.nn.softmax(logits), np.arange(logits.size)
    risk = weights @ (0.6 ** abs(k - k[:, None]) * np.sqrt(np.outer(k + 1, k + 1))) @ weights
    return risk - weights @ k / 4 + logits @ logits / 50


def spin_ring(angles: Array) -> Array:
    return -jnp.sum(jnp.cos(angles - jnp.roll(angles, 1) - 0.3) + jnp.cos(angles) / 2)


def pendulum_control(torques: Array) -> Array:
    def step(state: tuple[Array, Array], torque: Array) -> tuple[tuple[Array, Array], Array]:
        speed = state[1] + 0.3 * (torque - jnp.sin(state[0]))
        return (state[0] + 0.3 * speed, speed), (state[0] - 1) ** 2

    rest = jnp.zeros((), torques.dtype)
    return jnp.sum(jax.lax.scan(step, (rest, rest), torques)[1]) + torques @ torques / 4


def charges_in_a_trap(x: Array) -> Array:
    points, (i, j) = x.reshape(-1, 2), np.triu_indices(x.size // 2, 1)
    gaps = jnp.sum((points[i] - points[j]) ** 2, axis=1)
    return jnp.sum(jax.lax.rsqrt(gaps + 0.1)) + jnp.sum(points**2 * np.array([0.5, 0.8]))


def _starts(sizes: list[tuple], *count: int) -> list[Workload]:
    return [Workload(f, np.random.default_rng(0).uniform(-1, 1, (*count, n))) for f, n in sizes]


def multistart(count: int) -> list[Workload]:
    sizes = [(beale, 2), (trilateration, 3), (portfolio, 5), (charges_in_a_trap, 6)]
    return _starts([*sizes, (spin_ring, 8), (pendulum_control, 10)], count)


def small() -> list[Workload]:
    sizes = [(beale, 2), (trilateration, 3), (portfolio, 8), (charges_in_a_trap, 14)]
    return _starts([*sizes, (pendulum_control, 20), (spin_ring, 50)])
