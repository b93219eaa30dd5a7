"""The transformations among optax's own, and in flax and equinox."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen
from flax.training.train_state import TrainState
from optax_loops import bowl, start, train, update

import jaxstep
from jaxstep import Status, methods

INPUTS = np.random.default_rng(0).normal(size=(20, 3)).astype(np.float32)
WEIGHTS = np.array([[1.0], [-2.0], [0.5]], np.float32)


def error(outputs):
    return jnp.mean((outputs - (INPUTS @ WEIGHTS + 3)) ** 2)


def test_flax_train_state_takes_a_method_that_needs_gradients_alone():
    model = linen.Dense(1)
    params = model.init(jax.random.key(0), INPUTS)
    tx = optax.chain(optax.clip_by_global_norm(100.0), jaxstep.as_optax("adaptive_gradient"))
    state = TrainState.create(apply_fn=model.apply, params=params, tx=tx)

    @jax.jit
    def step(state):
        grads = jax.grad(lambda params: error(model.apply(params, INPUTS)))(state.params)
        return state.apply_gradients(grads=grads)

    for _ in range(100):
        state = step(state)
    np.testing.assert_allclose(state.params["params"]["kernel"], WEIGHTS, atol=1e-4)


def test_nnx_optimizer_forwards_the_keywords(nnx):
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    optimiser = nnx.Optimizer(model, jaxstep.as_optax("lbfgs"), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimiser):
        graph, _ = nnx.split(model)
        value, grad = nnx.value_and_grad(lambda model: error(model(INPUTS)))(model)

        def loss(params):
            return error(nnx.merge(graph, params)(INPUTS))

        optimiser.update(model, grad, value=value, grad=grad, value_fn=loss)

    for _ in range(15):
        step(model, optimiser)
    np.testing.assert_allclose(model.kernel[...], WEIGHTS, atol=1e-4)


@pytest.mark.parametrize("whole_model", [True, False])
def test_a_filtered_equinox_model(whole_model):
    layers = [eqx.nn.Linear(3, 1, key=jax.random.key(0)), eqx.nn.Dropout(0.5, inference=True)]
    model = eqx.nn.Sequential([*layers, eqx.nn.Lambda(jnp.positive)])
    params, rest = eqx.partition(model, eqx.is_inexact_array)
    tx = jaxstep.as_optax("spg2")

    def loss(model):
        return error(jax.vmap(model if whole_model else eqx.combine(model, rest))(INPUTS))

    @eqx.filter_jit
    def step(model, state):
        value, grad = eqx.filter_value_and_grad(loss)(model)
        updates, state = tx.update(grad, state, model, value=value, grad=grad, value_fn=loss)
        return eqx.apply_updates(model, updates), state

    model, state = model if whole_model else params, tx.init(params)
    for _ in range(25):
        model, state = step(model, state)
    np.testing.assert_allclose(model.layers[0].weight, WEIGHTS.T, atol=1e-4)


def test_inject_hyperparams_schedules_a_constant():
    @optax.inject_hyperparams
    def make(lipschitz):
        return jaxstep.as_optax(methods.lipschitz_known(lipschitz))

    path, _ = train(make(lambda count: 2.0 + count), lambda x: x**2 / 2, jnp.array(1.0), 3)
    np.testing.assert_allclose(path, [1 / 2, 1 / 3, 1 / 4], rtol=1e-6)


def test_apply_if_finite_skips_a_nan_and_keeps_the_memory():
    tx = optax.apply_if_finite(jaxstep.as_optax("spg2"), 3)
    step = jax.jit(lambda x, state, k: update(tx, lambda x: k * bowl(x), x, state))
    updates, state = step(start(), tx.init(start()), 1.0)
    x = optax.apply_updates(start(), updates)
    skipped, after = step(x, state, np.nan)
    assert optax.tree.norm(skipped) == 0
    jax.tree.map(np.testing.assert_array_equal, step(x, after, 1.0)[0], step(x, state, 1.0)[0])
    assert optax.tree.get(after, "status") == Status.RUNNING


@pytest.mark.slow
def test_each_lane_of_a_vmap_is_as_it_would_be_alone(float64):
    def run(x):
        path, states = train(jaxstep.as_optax("lbfgs"), lambda x: jnp.sum(jnp.cosh(x)), x, 4)
        return path, states.status, states.trials

    starts = np.array([[1.0, 7.0], [0.0, 0.0], [np.nan, 1.0], [0.01, -0.02]])
    together, alone = jax.vmap(run)(starts), jax.jit(run)
    for lane, x in enumerate(starts):
        for batched, single in zip(together, alone(x), strict=True):
            np.testing.assert_allclose(batched[lane], single, atol=1e-12)


def test_tree_map_params_reaches_the_gradient_alone():
    tx = jaxstep.as_optax("lbfgs")
    state = tx.init(start())
    mapped = optax.tree_map_params(tx, lambda leaf: leaf + 1, state)
    np.testing.assert_array_equal(mapped.grad["w"], 1)
    jax.tree.map(np.testing.assert_array_equal, mapped.past, state.past)


def test_the_state_can_be_donated():
    tx, x = jaxstep.as_optax("lbfgs"), start()
    step = jax.jit(lambda x, state: update(tx, bowl, x, state), donate_argnums=(0, 1))
    assert step(x, tx.init(x))[1].status == Status.RUNNING


def test_a_zeroed_gradient_freezes_a_parameter():
    tx = optax.chain(optax.freeze({"w": False, "b": True}), jaxstep.as_optax("lbfgs"))
    path, _ = train(tx, bowl, start(), 25)
    np.testing.assert_array_equal(path["b"], start()["b"])
    np.testing.assert_allclose(
        jax.grad(bowl)({k: v[-1] for k, v in path.items()})["w"], 0, atol=2e-3
    )


def test_masking_serves_gradients_alone_and_refuses_a_search():
    mask = {"w": True, "b": False}
    tx = optax.selective_transform(
        jaxstep.as_optax("adaptive_gradient"), freeze_mask={"w": False, "b": True}
    )
    updates, _ = tx.update(jax.grad(bowl)(start()), tx.init(start()), start())
    assert updates["b"] == 0
    assert updates["w"].all()
    tx = optax.masked(jaxstep.as_optax("lbfgs"), mask)
    with pytest.raises(ValueError, match="to freeze parameters"):
        update(tx, bowl, start(), tx.init(start()))


def test_partition_passes_the_keywords_to_a_method_that_needs_none():
    parts = {"ours": jaxstep.as_optax("adaptive_gradient"), "theirs": optax.sgd(0.2)}
    tx = optax.partition(parts, {"w": "ours", "b": "theirs"})
    path, _ = train(tx, bowl, start(), 150, cached=False)
    np.testing.assert_allclose(path["w"][-1], 1, atol=1e-3)
    np.testing.assert_allclose(path["b"][-1], -0.5, atol=1e-3)


def test_lookahead_resets_the_state_in_a_scan():
    tx = optax.lookahead(jaxstep.as_optax("adaptive_gradient"), 10, 0.8, reset_state=True)

    def step(carry, _):
        x, state = carry
        updates, state = tx.update(jax.grad(bowl)(x.fast), state, x)
        return (optax.apply_updates(x, updates), state), None

    x = optax.LookaheadParams.init_synced(start())
    (x, _), _ = jax.lax.scan(step, (x, tx.init(x)), length=300)
    np.testing.assert_allclose(x.slow["w"], 1, atol=1e-3)


def test_a_frozen_subnormal_leaf_is_unchanged():
    x = {"free": jnp.float16(0.001), "frozen": jnp.float16(3e-5)}
    tx = optax.chain(optax.freeze({"free": False, "frozen": True}), jaxstep.as_optax("lbfgs"))

    def loss(x):
        return (100 * jnp.float32(x["free"]) - 0.003) ** 2 + jnp.float32(x["frozen"]) ** 2

    path, _ = train(tx, loss, x, 10, cached=False)
    np.testing.assert_array_equal(path["frozen"], x["frozen"])
    np.testing.assert_allclose(np.float32(path["free"][-1]), 3e-5, rtol=0.01)


@pytest.mark.parametrize("name", ["lbfgs", "spg2", "adaptive_gradient"])
def test_healthy_eager_updates_raise_no_alarm_under_debug_nans(name):
    tx, x = jaxstep.as_optax(name), start()
    with jax.debug_nans(True):
        state = tx.init(x)
        for _ in range(3):
            updates, state = update(tx, bowl, x, state)
            x = optax.apply_updates(x, updates)
    assert bowl(x) < bowl(start())
