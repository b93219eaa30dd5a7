"""Bad numbers, narrow and mixed dtypes, long runs and eager loops, through optax."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax_loops import bowl, presets, start, train, update

import jaxstep
from jaxstep import Method, Status, methods, stepsizes

BARZILAI_BORWEIN = Method(stepsize=stepsizes.barzilai_borwein(), search=None)
FLOAT32_NAMES = [
    "lbfgs",
    "bfgs",
    "cg_hager_zhang",
    "spg2",
    "stochastic_armijo",
    "adaptive_gradient",
]


def awkward(case, x):
    """One compiled loop serves all these objectives."""
    cases = [
        lambda x: x - 10 * jnp.log(x),
        lambda x: 100 - x + jnp.exp(x - 100),
        lambda x: x * jnp.nan,
        lambda x: x + jnp.inf,
        lambda x: jnp.sqrt(x * x),
        lambda x: 2 * jax.lax.stop_gradient(x**2) - x**2,
        lambda x: x**4,
        lambda x: 1e12 * (x - 2) ** 2,
        lambda x: 1e-12 * (x - 2) ** 2,
        lambda x: -(x**2),
    ]
    return jax.lax.switch(case, cases, x)


LOG, PLATEAU, NAN, INFINITE, NAN_GRADIENT, WRONG_SIGN, QUARTIC, HUGE, TINY, CONCAVE = range(10)


@functools.cache
def runner(name):
    tx = jaxstep.as_optax(name)
    return jax.jit(lambda case, x: train(tx, functools.partial(awkward, case), x, 500, False))


def run(name, case, x0):
    return jax.device_get(runner(name)(case, np.float32(x0)))


def is_finite(tree):
    return all(np.isfinite(np.asarray(leaf, float)).all() for leaf in jax.tree.leaves(tree))


@pytest.fixture(scope="module", params=presets("lbfgs", "adaptive_gradient"))
def preset(request):
    """Its scope runs each preset's tests together, so that parallel workers share the compiling."""
    return request.param


@pytest.mark.parametrize("x0", [1.6, 10.5, 100.0])
def test_a_trial_that_is_not_finite_is_too_long(preset, x0):
    assert run(preset, LOG, x0)[0][-1] == pytest.approx(10, abs=0.02)


def test_a_gradient_that_does_not_change_breaks_no_formula(preset):
    path, states = run(preset, PLATEAU, 0.0)
    assert path[-1] == pytest.approx(100, abs=0.01)
    assert is_finite(states)


@pytest.mark.parametrize(
    ("case", "x0"), [(NAN, 1.0), (INFINITE, 1.0), (NAN_GRADIENT, 0.0), (QUARTIC, np.nan)]
)
def test_a_start_that_is_not_finite_is_reported_and_never_moves(preset, case, x0):
    path, states = run(preset, case, x0)
    np.testing.assert_array_equal(path, x0)
    np.testing.assert_array_equal(states.status, Status.NON_FINITE_START)
    assert not states.trials.any()
    assert is_finite(states._replace(value=None))


def test_a_gradient_of_the_wrong_sign_is_not_followed(preset):
    path, states = run(preset, WRONG_SIGN, 1.0)
    assert is_finite(path)
    if getattr(methods, preset)().search is not None:
        np.testing.assert_array_equal(path, 1)
        np.testing.assert_array_equal(states.status, Status.SEARCH_FAILED)


def test_a_zero_gradient_is_no_failure(preset):
    path, states = run(preset, QUARTIC, 0.0)
    assert not path.any()
    np.testing.assert_array_equal(states.status, Status.CONVERGED)
    assert is_finite(states)


@pytest.mark.parametrize("x0", [0.0, 1.0])
def test_the_scale_of_the_loss_does_not_matter(preset, x0):
    # The Wolfe-type condition refuses any step over `1 / decrease`.
    for case in [HUGE] if preset == "wolfe_type" else [HUGE, TINY]:
        assert run(preset, case, x0)[0][-1] == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("case", [CONCAVE, QUARTIC])
def test_all_stays_finite_whether_or_not_there_is_a_minimum(preset, case):
    path, states = run(preset, case, 1.0)
    assert is_finite((path, states._replace(value=None)))
    assert abs(path[-1]) < 0.1 if case == QUARTIC else abs(path[-1]) >= 1


def test_types_are_kept_from_one_update_to_the_next(preset, float64):
    x0 = {"narrow": jnp.zeros(3, jnp.bfloat16), "single": jnp.zeros(70, jnp.complex64)}

    def loss(x):
        return sum(jnp.sum(jnp.abs(leaf - 2).astype(jnp.float32) ** 2) for leaf in x.values())

    tx = jaxstep.as_optax(preset)
    before = jax.eval_shape(lambda x: (x, tx.init(x)), x0)
    after = jax.eval_shape(functools.partial(update, tx, loss), *before)
    assert jax.tree.all(jax.tree.map(lambda a, b: a.dtype == b.dtype, before, after))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, jnp.float32) for name in FLOAT32_NAMES]
    + [(name, jnp.float16) for name in ("lbfgs", "spg2", "adaptive_gradient")]
    + [("lbfgs", jnp.bfloat16)],
)
def test_all_stays_finite_long_past_convergence(name, dtype):
    x0 = jnp.array([1.0, -2.0, 0.3], dtype)
    path, states = train(jaxstep.as_optax(name), lambda x: jnp.sum(x**4), x0, 500, False)
    assert is_finite((path, states))
    assert np.abs(np.asarray(path[-1], float)).max() < 0.05


@pytest.mark.parametrize("method", ["adaptive_gradient", BARZILAI_BORWEIN], ids=["adaptive", "bb"])
def test_gradients_alone_come_to_rest_and_outlive_a_nan(method):
    tx = jaxstep.as_optax(method)

    def step(carry, poison):
        x, state = carry
        updates, state = tx.update(jax.grad(bowl)(x) | {"b": poison + 1e-9 * x["b"]}, state, x)
        return ((optax.apply_updates(x, updates), state),) * 2

    poison = np.where(np.arange(1000) == 4, np.nan, 0).astype(np.float32)
    path, states = jax.device_get(jax.lax.scan(step, (start(), tx.init(start())), poison)[1])
    assert states.status[4] == Status.NON_FINITE_START
    np.testing.assert_array_equal(path["w"][4], path["w"][3])
    assert is_finite((path, states._replace(value=None)))
    np.testing.assert_allclose(path["w"][500:, 1:], 1, atol=1e-4)


def test_a_point_with_a_nan_gradient_is_refused_and_the_next_trial_is_shorter():
    tx, x = jaxstep.as_optax(methods.lipschitz_known(1.0)), jnp.array(1.0)
    path, states = train(tx, lambda x: jnp.sqrt(x * x), x, 2)
    assert list(states.status) == [Status.RUNNING] * 2
    assert list(path) == [0.5, 0.25]


def test_every_leaf_keeps_its_dtype(float64):
    x0 = {"narrow": jnp.zeros(3, jnp.bfloat16), "single": jnp.zeros(70, jnp.float32)}

    def loss(x):
        return sum(jnp.sum((leaf.astype(jnp.float32) - 2) ** 2) for leaf in x.values())

    path, _ = train(jaxstep.as_optax("lbfgs"), loss, x0, 5)
    for key, leaf in x0.items():
        assert path[key].dtype == leaf.dtype
        np.testing.assert_allclose(path[key][-1].astype(float), 2, atol=0.02)


@pytest.mark.parametrize(("name", "same_batch"), [("bfgs", False), ("cbb", False), ("spg2", True)])
def test_complex_parameters(name, same_batch):
    def loss(z):
        return jnp.abs(z - (1 + 2j)) ** 2 + 3 * (z.imag - 2) ** 2

    path, _ = train(jaxstep.as_optax(name, same_batch=same_batch), loss, jnp.array(0j), 15)
    np.testing.assert_allclose(path[-1], 1 + 2j, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lbfgs", "spg2", "lipschitz_hessian"])
def test_eager_updates_compile_nothing_after_the_first(name, caplog):
    tx, x = jaxstep.as_optax(name), start()
    state = tx.init(x)
    for k in range(8 if name == "lipschitz_hessian" else 50):
        with jax.log_compiles(k > 0):
            updates, state = update(tx, lambda x, k=k: bowl(x) + 0.01 * k, x, state)
            x = optax.apply_updates(x, updates)
    assert not [message for message in caplog.messages if "Compiling" in message]
    assert bowl(x) < 0.2 * bowl(start())
    with jax.log_compiles():
        jax.jit(lambda x: x + 1)(1.0)
    assert "Compiling" in caplog.text
