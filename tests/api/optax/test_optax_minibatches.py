"""Losses that change from one update to the next."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax_loops import update

import jaxstep
from bench import minibatch
from jaxstep import Method, directions, searches, stepsizes


@pytest.mark.slow
@pytest.mark.parametrize("task", [minibatch.digits, minibatch.cancer, minibatch.linear])
def test_stochastic_armijo_comes_within_a_point_of_tuned_adam(task):
    adam = max(map(minibatch.scorer(task(), optax.adam), minibatch.LEARNING_RATES))
    ours = minibatch.scorer(task(), functools.partial(jaxstep.as_optax, same_batch=True))
    assert ours(jaxstep.methods.stochastic_armijo()) > adam - 1


def follow(tx, centres, offsets):
    """Each batch is a bowl of curvature 4, with its own centre and height."""

    def step(carry, batch):
        x, state = carry
        updates, state = update(
            tx, lambda x: 2 * jnp.sum((x - batch[0]) ** 2) + batch[1], x, state, cached=True
        )
        return ((x + updates, state),) * 2

    x = jnp.zeros(centres.shape[1])
    return jax.lax.scan(step, (x, tx.init(x)), (centres, offsets))[1]


CENTRES = np.random.default_rng(0).normal(size=(6, 3))
OFFSETS = np.array([100.0, 50, 0, 80, -30, 10])


@pytest.mark.parametrize(
    "method",
    [
        Method(stepsize=stepsizes.barzilai_borwein(), search=searches.armijo()),
        Method(
            stepsize=stepsizes.lipschitz("interpolation", can_fall=True), search=searches.armijo()
        ),
        Method(direction=directions.lbfgs(diagonal=False), search=searches.armijo()),
    ],
    ids=["two_point", "interpolation", "lbfgs"],
)
def test_curvature_comes_from_one_batch(method, float64):
    path, _ = follow(jaxstep.as_optax(method, same_batch=True), CENTRES, OFFSETS)
    np.testing.assert_allclose(path[1:], CENTRES[1:], atol=1e-7)


def test_an_earlier_batch_is_no_reference(float64):
    search = searches.armijo(reference=searches.recent_max())
    _, states = follow(jaxstep.as_optax(Method(search=search), same_batch=True), CENTRES, OFFSETS)
    np.testing.assert_array_equal(states.step, 0.25)


def test_scaled_momentum_descends_on_every_batch():
    centres = np.random.default_rng(1).normal(size=(200, 1)).astype(np.float32)
    tx = jaxstep.as_optax("stochastic_armijo", same_batch=True)
    path, states = follow(tx, centres, np.zeros(200, np.float32))
    assert (np.abs(path[1:] - centres[1:]) < np.abs(path[:-1] - centres[1:])).all()
    assert (np.diff(states.step) > 0).any()
