"""Large sparse problems, each with a Jacobian that is written out for SciPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


class Large(NamedTuple):
    F: Callable[..., Any]  # Of `x`, and then `jax.numpy` or `numpy`.
    jacobian: Callable[[np.ndarray], Any]
    x0: np.ndarray


def bratu(side: int, strength: float = 6.0) -> Large:
    """`laplacian(u) + strength * exp(u) = 0` on the unit square."""
    source = strength / (side + 1) ** 2
    line = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    laplacian = sparse.kronsum(line, line)

    def F(u: Any, xp: Any = jnp) -> Any:
        p = xp.pad(u, 1)
        return p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2] - 4 * u + source * xp.exp(u)

    def jacobian(u: np.ndarray) -> Any:
        return laplacian + sparse.diags_array(source * np.exp(u).ravel())

    return Large(F, jacobian, np.zeros((side, side)))


def pose_graph(poses: int, seed: int = 0) -> Large:
    """A robot mows a lawn, and measures each pose from the last and from one in the last row."""
    rng, width, k = np.random.default_rng(seed), round(poses**0.5), np.arange(poses)
    row = k // width
    truth = np.c_[
        np.where(row % 2, width - 1 - k % width, k % width), row, rng.normal(0, 0.3, poses)
    ]
    closing = k[(row > 0) & (rng.random(poses) < 0.3)]
    first = np.r_[k[:-1], 2 * width * row[closing] - 1 - closing]
    second = np.r_[k[1:], closing]

    def relative(x: Any, xp: Any) -> Any:
        (dx, dy, turn), angle = (x[second] - x[first]).T, x[first, 2]
        c, s = xp.cos(angle), xp.sin(angle)
        return xp.stack([c * dx + s * dy, c * dy - s * dx, turn], axis=1)

    measured = relative(truth, np) + rng.normal(0, 0.02, (len(first), 3))

    def F(x: Any, xp: Any = jnp) -> Any:
        return xp.concatenate([(relative(x, xp) - measured).ravel(), x[0] - truth[0]])

    def jacobian(x: np.ndarray) -> Any:
        (along, across, _), c, s = relative(x, np).T, np.cos(x[first, 2]), np.sin(x[first, 2])
        zero, one = 0 * c, 0 * c + 1
        blocks = [
            [-c, -s, across, c, s, zero],
            [s, -c, -along, -s, c, zero],
            [zero, zero, -one, zero, zero, one],
        ]
        values = np.moveaxis(np.array(blocks), 2, 0)
        columns = np.c_[3 * first[:, None] + np.arange(3), 3 * second[:, None] + np.arange(3)]
        rows, columns = np.broadcast_arrays(
            np.arange(3 * len(first)).reshape(-1, 3, 1), columns[:, None]
        )
        edges = sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())))
        edges.eliminate_zeros()
        return sparse.vstack([edges, sparse.eye_array(3, x.size)], "csr")

    drift = np.cumsum(rng.normal(0, 0.2, (poses, 3)), axis=0) / poses**0.5
    return Large(F, jacobian, truth + drift * [10, 10, 1] + rng.normal(0, 0.1, truth.shape))


def by_hand(problem: Large, tolerance: float = 1e-8) -> tuple[np.ndarray, int]:
    """Newton's or Gauss-Newton's steps by SciPy's LU, until one is short, and their count."""
    x = problem.x0
    for count in range(1, 100):
        matrix, target = problem.jacobian(x), problem.F(x, np).ravel()
        if matrix.shape[0] != matrix.shape[1]:
            matrix, target = matrix.T @ matrix, matrix.T @ target
        step = splu(matrix.tocsc()).solve(target).reshape(x.shape)
        x = x - step
        if np.abs(step).max() <= tolerance * np.abs(x).max():
            return x, count
    raise RuntimeError("It did not converge.")
