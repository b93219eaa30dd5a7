"""The search for a witness: a lower point, joined to the claim by a path that never rises above it.

Because of the path, another minimum beyond a barrier proves nothing against a local one.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from bench.referee.judge import local
from bench.referee.judge.precision import EXACT, ROUNDINGS, strict_room
from bench.referee.problem import Problem

# A path is sampled from this share of a variable's size, which is far inside any basin here, in
# steps that double. Its far half is sampled alike, since the way off a plateau may be narrow.
_FIRST_STEP = 1e-6
# Rays reach so many times a variable's size, to cross a plateau.
_REACH = 3
# One to leave a saddle or a plateau, and one to go down from there.
_ROUNDS = 2


class Descent:
    """Holds the lowest point yet reached from `p`, and stops looking once that is below `goal`."""

    def __init__(self, problem: Problem, p: np.ndarray, goal: float) -> None:
        self.problem, self.goal = problem, goal
        self.point, self.value = p, problem.value(p)
        self.jitter = ROUNDINGS * float(EXACT.noise(problem, problem.value, p))
        self._ceiling = self.value + self.jitter
        self._most_missed = np.abs(problem.misses(p)) + strict_room(problem, p)

    def finds_witness(self) -> bool:
        for _ in range(_ROUNDS):
            for target in self._targets():
                if self._follow([self.problem.clip(target)]):
                    return True
            if self._follow(local.route(self.problem, self.point)[1:]):
                return True
        return False

    def is_feasible(self, p: np.ndarray) -> bool:
        constrained = self.problem.family.is_constrained
        return not constrained or bool(np.all(np.abs(self.problem.misses(p)) <= self._most_missed))

    def _follow(self, corners: Iterable[np.ndarray]) -> bool:
        last = self.point
        for corner in corners:
            for p in _between(last, corner, self.problem.size):
                value = self.problem.value(p)
                if value > self._ceiling:
                    return False
                if value < self.value and self.is_feasible(p):
                    self.point, self.value = p, value
                    if value < self.goal:
                        return True
            last = corner
        return False

    def _targets(self) -> Iterator[np.ndarray]:
        problem = self.problem
        yield from (problem.reference, problem.start)
        scale = np.abs(self.point) + problem.size
        for axis in np.eye(scale.size, dtype=bool):
            yield np.where(axis, problem.reference, self.point)
        least_curved = np.linalg.eigh(local.hessian(problem, self.point))[1][:, 0] * problem.size
        for direction in (*np.diag(scale), least_curved):
            for sign in (1, -1):
                yield self.point + sign * _REACH * direction


def _between(first: np.ndarray, last: np.ndarray, size: np.ndarray) -> Iterator[np.ndarray]:
    length = np.max(np.abs(last - first) / size)
    if not 0 < length < np.inf:
        return
    # No share below the precision moves the point.
    halvings = np.clip(np.log2(length / _FIRST_STEP), 1, np.finfo(float).nmant)
    shares = 0.5 ** np.arange(int(halvings), 0, -1)
    yield from first + shares[:, None] * (last - first)
    yield from last + shares[-2::-1, None] * (first - last)
    yield last
