"""Real models from diffrax, equinox, flax and NumPyro."""

import pickle

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from flax import serialization
from numpyro.infer.util import initialize_model

import jaxstep

TIMES = np.linspace(0.2, 2, 10, dtype=np.float32)
INPUTS = np.linspace(-1, 1, 20, dtype=np.float32)[:, None]


def decay_misfit(rate, data, adjoint):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, rate: -rate * y),
        diffrax.Tsit5(),
        0.0,
        2.0,
        0.1,
        1.0,
        rate,
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-7),
        adjoint=adjoint,
    )
    return jnp.sum((solution.ys - data) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("adjoint", "lanes"),
    [(diffrax.RecursiveCheckpointAdjoint(), 8), (diffrax.ForwardMode(), None)],
    ids=["reverse", "forward"],
)
def test_a_rate_is_fitted_through_diffrax_to_many_data_sets(adjoint, lanes):
    def fit(data):
        return jaxstep.solve(decay_misfit, 1.0, args=(data, adjoint), lanes=lanes)

    rates = np.linspace(0.3, 3, 100)
    results = jax.vmap(fit)(jnp.exp(-rates[:, None] * TIMES))
    assert results.success.all()
    np.testing.assert_allclose(results.x, rates, rtol=1e-3)


def pooled(pool):
    layers = [
        eqx.nn.Conv1d(1, 1, 1, key=jax.random.key(0)),
        pool,
        eqx.nn.Dropout(0.25, inference=True),
    ]
    return eqx.nn.Sequential(layers)


def pooled_misfit(model, signal):
    return jnp.sum((model(signal) - 3) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "pool", [eqx.nn.MaxPool1d, pytest.param(eqx.nn.AvgPool1d, marks=pytest.mark.slow)]
)
def test_the_settings_of_an_equinox_layer_are_not_variables(pool):
    model = pooled(pool(2, 2))
    result = jaxstep.solve(pooled_misfit, model, args=(INPUTS.T,))
    assert result.success
    np.testing.assert_allclose(result.x(INPUTS.T), 3, atol=1e-3)
    assert eqx.tree_equal(result.x.layers[1:], model.layers[1:])
    assert result.grad.layers[2].p is None


@pytest.mark.slow
@pytest.mark.parametrize("pool", [eqx.nn.MaxPool1d, eqx.nn.AvgPool1d])
def test_an_equinox_model_in_args(pool):
    def misfit(shift, model):
        return pooled_misfit(model, jnp.zeros((1, 4)) + shift)

    model = pooled(pool(2, 2))
    results = jaxstep.solve_batch(misfit, jnp.arange(2.0), args=(model,))
    convolution = model.layers[0]
    expected = (3 - convolution.bias.item()) / convolution.weight.item()
    np.testing.assert_allclose(results.x, expected, rtol=1e-4)


def network_misfit(x):
    return jnp.mean((jax.vmap(x["model"])(INPUTS) - INPUTS ** x["power"]) ** 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning:orbax")
def test_a_state_that_holds_a_model_can_be_compiled_and_saved(tmp_path):
    import orbax.checkpoint as ocp

    model = eqx.nn.MLP(1, 1, 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    stepper = jaxstep.Stepper(network_misfit, "armijo")
    step, fresh = jax.jit(stepper.step), stepper.init({"model": model, "power": 2})
    state = step(fresh)
    assert state.value < fresh.value
    assert state.value == pytest.approx(float(network_misfit(state.x)), rel=1e-5)

    with ocp.StandardCheckpointer() as saver:
        saver.save(tmp_path / "state", state)
        saver.wait_until_finished()
        restored = saver.restore(tmp_path / "state", fresh)
    assert type(restored.x["power"]) is int
    assert eqx.tree_equal(step(restored), step(state))


def test_a_state_keeps_its_settings_through_flax_pickle_and_tree_maps():
    stepper = jaxstep.Stepper(lambda x: jnp.sum(x["w"] ** x["power"]), "armijo")
    shapes = jax.eval_shape(stepper.init, {"w": jnp.ones(2), "power": 2.0})
    state = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), shapes)
    state = state._replace(x=state.x | {"power": 2})
    copies = [
        serialization.from_bytes(state, serialization.to_bytes(state)),
        pickle.loads(pickle.dumps(jax.device_get(state))),
        jax.tree.map(lambda _: 0, state),
    ]
    for copy in copies:
        assert jax.tree.structure(copy) == jax.tree.structure(state)
        assert copy.x["power"] == 2


def test_a_flax_nnx_model(nnx):
    def misfit(parameters, graph, rest):
        return jnp.mean((nnx.merge(graph, parameters, rest)(INPUTS) - INPUTS**2) ** 2)

    rngs = nnx.Rngs(0)
    dropout = nnx.Dropout(0.1, deterministic=True, rngs=rngs)
    model = nnx.Sequential(
        nnx.Linear(1, 8, rngs=rngs), jnp.tanh, dropout, nnx.Linear(8, 1, rngs=rngs)
    )
    graph, parameters, rest = nnx.split(model, nnx.Param, ...)
    result = jaxstep.solve(misfit, parameters, args=(graph, rest), gtol=1e-4)
    assert result.success
    nnx.update(model, result.x)
    np.testing.assert_allclose(model(INPUTS), INPUTS**2, atol=0.05)


def test_a_flax_nnx_module_as_the_start(nnx):
    model = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    result = jaxstep.solve(lambda m: jnp.sum((m(INPUTS) - 2 * INPUTS - 1) ** 2), model)
    assert result.success
    np.testing.assert_allclose(result.x(INPUTS), 2 * INPUTS + 1, atol=1e-4)


@pytest.mark.slow
def test_a_numpyro_posterior_mode():
    def model(counts):
        rate = numpyro.sample("rate", dist.Gamma(3.0, 2.0))
        shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
        numpyro.sample("counts", dist.Poisson(rate * shares).to_event(1), obs=counts)

    counts = jnp.array([4, 9, 17])
    info = initialize_model(jax.random.key(0), model, model_args=(counts,))
    result = jaxstep.solve(info.potential_fn, info.param_info.z)
    assert result.success
    # The potential includes the Jacobians of the transforms, so these modes are the means.
    mode = info.postprocess_fn(result.x)
    np.testing.assert_allclose(mode["rate"], (3 + 30) / (2 + 1), rtol=2e-3)
    np.testing.assert_allclose(mode["shares"], (counts + 1) / 33, rtol=2e-3)
