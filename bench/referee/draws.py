"""Draws the members of a family, each with a solution that the judge has found and passed."""

import dataclasses
import functools
import zlib

import numpy as np

from bench.referee.families import FAMILIES
from bench.referee.family import Family, Rng
from bench.referee.judge import local, minima, roots
from bench.referee.judge.precision import EXACT, strict_room
from bench.referee.problem import Problem, quietly

# Noise leaves a few data sets with no minimum. So many in a row mean that the family is wrong.
_ATTEMPTS = 10


def generator(*keys: int | str) -> Rng:
    """Depends on nothing but the keys, so that any one case can be made again alone."""
    return np.random.default_rng([zlib.crc32(str(key).encode()) for key in keys])


@functools.lru_cache(maxsize=4096)
@quietly()
def problem(name: str, seed: int, draw: int) -> Problem:
    rng = generator(name, seed, draw)
    for _ in range(_ATTEMPTS):
        if found := _solved(FAMILIES[name], rng):
            return found
    raise RuntimeError(f"The judge finds no solution to {name}.")


def _solved(family: Family, rng: Rng) -> Problem | None:
    data, start, answer, size = family.draw(rng)
    # Both precisions then hold the same problem exactly.
    data = tuple(np.asarray(array, np.float32).astype(float) for array in data)
    start, answer = np.asarray(start, float), np.asarray(answer, float)
    size = np.broadcast_to(np.abs(answer) if size is None else size, answer.shape)
    rough = Problem(family, data, start, answer, size)
    if not family.is_solvable:
        return rough
    if family.is_equations:
        root = roots.nearby_root(rough, answer)
        return None if root is None else dataclasses.replace(rough, reference=root)
    p = local.route(rough, answer)[-1]
    polished = dataclasses.replace(rough, reference=p)
    if not np.all(np.abs(polished.misses(p)) <= strict_room(polished, p)):
        return None
    return polished if family.unique or not minima.local_fault(polished, p, EXACT) else None
