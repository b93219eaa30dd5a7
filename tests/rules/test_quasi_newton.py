"""The quasi-Newton directions, against the textbook's update of a dense matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxstep import directions
from jaxstep.rules import Iterate, Vector

SIZE = 7


def blocks(array):
    return Vector((jnp.asarray(array[:3]), jnp.asarray(array[3:]).reshape(2, 2)))


def flat(vector):
    return np.concatenate([np.ravel(block) for block in vector.blocks])


def updated(matrix, s, y):
    left = np.eye(SIZE) - np.outer(s, y) / (s @ y)
    return left @ matrix @ left.T + np.outer(s, s) / (s @ y)


def walk(rule, same_batch=False, bad=()):
    """Feeds the rule random pairs, and yields those that were good, with its answer."""

    @jax.jit
    def propose(state, g, s, y, fresh):
        return rule.propose(
            state, Iterate(g, 0.0, g, s, y, 0.0, 1.0, fresh, True, same_batch, None)
        )

    rng = np.random.default_rng(0)
    g, pairs = rng.normal(size=SIZE), []
    _, state = propose(rule.init(blocks(g)), blocks(g), blocks(0 * g), blocks(0 * g), True)
    for k in range(9):
        s = rng.normal(size=SIZE)
        y = -s if k in bad else s * rng.uniform(0.1, 3, SIZE)
        g = rng.normal(size=SIZE) if same_batch else g + y
        pairs += [] if k in bad else [(s, y)]
        direction, state = propose(state, blocks(g), blocks(s), blocks(y), False)
        yield pairs, g, flat(direction), state


@pytest.mark.parametrize("self_scaling", [False, True])
def test_bfgs(self_scaling, float64):
    matrix, seen = np.eye(SIZE), 0
    for pairs, g, direction, _ in walk(directions.bfgs(self_scaling=self_scaling), bad=[4]):
        for s, y in pairs[seen:]:
            ratio = s @ y / (y @ matrix @ y)
            scale = ratio if not seen else max(ratio, 1) if self_scaling else 1
            matrix, seen = updated(scale * matrix, s, y), len(pairs)
        np.testing.assert_allclose(direction, -matrix @ g, rtol=1e-9)


@pytest.mark.parametrize("same_batch", [False, True])
@pytest.mark.parametrize("diagonal", [False, True])
def test_lbfgs(diagonal, same_batch, float64):
    rule = directions.lbfgs(memory=3, diagonal=diagonal)
    for pairs, g, direction, state in walk(rule, same_batch, bad=[1]):
        s, y = pairs[-1]
        first = flat(state.initial) if diagonal else np.full(SIZE, s @ y / (y @ y))
        assert (first > 0).all()
        matrix = np.diag(first)
        for s, y in pairs[-3:]:
            matrix = updated(matrix, s, y)
        np.testing.assert_allclose(direction, -matrix @ g, rtol=1e-9)
