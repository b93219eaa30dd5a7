"""`as_optax` and `scale_by_search`: their iterates, their state and their errors."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax_loops import bowl, presets, start, train, update

import jaxstep
from jaxstep import Method, Status, directions, methods, rules, searches, stepsizes

GRAD = jax.jit(jax.grad(bowl))


def quartic(x):
    return jnp.sum(np.array([0.3, 0.7, 1.9]) * (x**2 + 0.1 * x**4))


@pytest.mark.slow
@pytest.mark.parametrize("name", presets("auto", "spg2"))
def test_iterates_are_those_of_solve(name, float64):
    x0 = np.array([2.0, -1.5, 1.0])
    # Asking for `x` alone spares the compiler the rest of the result.
    expected = jax.jit(lambda x0: jaxstep.solve(quartic, x0, name, max_iterations=5).x)(x0)
    path, states = jax.device_get(train(jaxstep.as_optax(name), quartic, x0, 5, cached=False))
    np.testing.assert_array_equal(states.status, Status.RUNNING)
    np.testing.assert_allclose(path[np.argmin(states.value)], expected, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(states.value, jax.vmap(quartic)(path), rtol=1e-12)
    np.testing.assert_allclose(states.grad, jax.vmap(jax.grad(quartic))(path), atol=1e-12)


class Seen(NamedTuple):
    value: jax.Array
    grad: rules.Vector


class FromLastValue(rules.StepSize):
    """A user's rule, whose state has the names that optax looks for."""

    needs_value = True

    def init(self, x):
        return Seen(jnp.zeros(()), x.zeros_like())

    def propose(self, state, iterate, direction):
        step = 2 * (state.value - iterate.value) / (state.grad @ state.grad)
        return jnp.where(iterate.fresh, 0.1, step), Seen(iterate.value, iterate.grad)


@pytest.mark.slow
def test_a_users_rule_may_have_fields_called_value_and_grad(float64):
    method = Method(stepsize=FromLastValue(), search=searches.armijo())
    path, _ = train(jaxstep.as_optax(method), bowl, start(), 5)
    expected = jaxstep.solve(bowl, start(), method, max_iterations=5)
    np.testing.assert_allclose(path["w"][-1], expected.x["w"], rtol=1e-10)


@pytest.mark.sweep
@pytest.mark.parametrize("with_params", [True, False])
@pytest.mark.parametrize(
    "method",
    [
        methods.adaptive_gradient(initial=0.03),
        Method(direction=directions.lbfgs(), search=None),
    ],
    ids=["adaptive_gradient", "lbfgs"],
)
def test_gradients_alone_are_enough_without_a_search(method, with_params, float64):
    tx = jaxstep.as_optax(method)
    # Without `params`, rules take the variables to be no larger than 1.
    x = x0 = jnp.array([0.9, -0.6, 0.3])
    state = tx.init(x)
    for _ in range(6):
        updates, state = tx.update(jax.grad(quartic)(x), state, x if with_params else None)
        x = optax.apply_updates(x, updates)
    expected = jaxstep.solve(quartic, x0, method, max_iterations=6)
    np.testing.assert_allclose(x, expected.x, rtol=1e-8)
    assert state.value == jnp.inf  # So `value_and_grad_from_state` computes it.


def test_polyak_without_a_search_needs_only_the_value():
    tx, x = jaxstep.as_optax(methods.polyak(safeguard=False)), jnp.array([3.0, 4.0])
    updates, _ = tx.update(2 * x, tx.init(x), value=25.0)
    np.testing.assert_allclose(updates, -x / 2)
    with pytest.raises(TypeError, match="needs `value`"):
        tx.update(2 * x, tx.init(x))


def test_the_last_step_is_the_one_really_taken(float64):
    """A later member halves each update, and the two-point step still sees the true curvature."""
    method = Method(stepsize=stepsizes.barzilai_borwein(), search=None)
    tx = optax.chain(jaxstep.as_optax(method), optax.scale(0.5))
    path, _ = train(tx, lambda x: 3.5 * x**2, jnp.array(0.2, float), 4, cached=False)
    np.testing.assert_allclose(path[1:], path[:-1] / 2)


def test_rejected_trials_cost_no_gradient():
    calls = []

    @jax.custom_vjp
    def square(x):
        return x**2

    def backward(x, cotangent):
        calls.append(x)
        return (2 * x * cotangent,)

    square.defvjp(lambda x: (x**2, x), backward)
    tx, x = jaxstep.scale_by_search(searches.armijo()), jnp.array(1.0)
    updates, state = tx.update(-24.0 * x, tx.init(x), x, value=1.0, grad=2 * x, value_fn=square)
    assert (state.trials, state.step, updates) == (5, 1 / 16, -1.5)
    assert (state.value, state.grad, calls) == (0.25, -1, [-0.5])


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16, jnp.float16])
def test_an_update_lands_on_the_point_that_was_tested(dtype):
    seen = []

    def loss(x):
        seen.append(x)
        return jnp.sum(x.astype(jnp.float32) ** 2)

    tx, x = jaxstep.scale_by_search(searches.armijo()), jnp.linspace(1, 100, 50, dtype=dtype)
    updates, _ = tx.update(-0.99 * x, tx.init(x), x, value=loss(x), grad=2 * x, value_fn=loss)
    np.testing.assert_array_equal(optax.apply_updates(x, updates), seen[1])


@pytest.mark.parametrize(
    "direction", [optax.scale_by_adam(b1=0.0), optax.scale_by_lbfgs()], ids=["adam", "lbfgs"]
)
def test_a_search_behind_an_optax_direction_meets_its_conditions(direction, float64):
    search = jaxstep.scale_by_search(searches.strong_wolfe(decrease=0.1, curvature=0.3))
    path, _ = train(optax.chain(direction, optax.scale(-1.0), search), bowl, start(), 6)
    points = [start(), *(jax.tree.map(lambda a, k=k: a[k], path) for k in range(6))]
    for old, new in itertools.pairwise(points):
        step = optax.tree.sub(new, old)
        slope = optax.tree.vdot(GRAD(old), step)
        assert bowl(new) <= bowl(old) + 0.1 * slope < bowl(old)
        assert abs(optax.tree.vdot(GRAD(new), step)) <= -0.3 * slope


def test_a_direction_that_climbs_gives_a_zero_update():
    tx = jaxstep.scale_by_search()
    updates, state = update(tx, bowl, start(), tx.init(start()))
    assert optax.tree.norm(updates) == 0
    assert (state.status, state.trials, state.step) == (Status.SEARCH_FAILED, 0, 0)


@pytest.mark.parametrize("name", ["lbfgs", "spg2"])
def test_the_update_after_a_failed_search_recovers(name):
    tx, x = jaxstep.as_optax(name), start()
    state = tx.init(x)
    for _ in range(2):
        updates, state = update(tx, bowl, x, state)
        x = optax.apply_updates(x, updates)
    value, grad = jax.value_and_grad(bowl)(x)
    updates, state = tx.update(
        grad, state, x, value=value, grad=grad, value_fn=lambda x: jnp.nan * x["b"]
    )
    assert state.status == Status.SEARCH_FAILED
    assert optax.tree.norm(updates) == 0
    assert state.value == value
    jax.tree.map(np.testing.assert_array_equal, state.grad, grad)

    updates, state = update(tx, bowl, x, state)
    assert state.status == Status.RUNNING
    assert bowl(optax.apply_updates(x, updates)) < value


class ByFreshness(rules.StepSize):
    def propose(self, state, iterate, direction):
        return jnp.where(iterate.fresh, 0.25, 0.125), state


def test_rules_are_told_to_start_afresh_after_a_failed_search():
    tx, x = jaxstep.as_optax(Method(stepsize=ByFreshness(), search=searches.armijo())), 1.0
    state, steps = tx.init(x), []
    for loss in (jnp.square, jnp.square, lambda x: x * jnp.nan, jnp.square, jnp.square):
        updates, state = tx.update(2 * x, state, x, value=x**2, grad=2 * x, value_fn=loss)
        x, steps = x + updates, [*steps, state.step]
    assert steps == [0.25, 0.125, 0, 0.25, 0.125]


def test_value_fn_gets_the_keywords_that_it_takes():
    tx, x = jaxstep.scale_by_search(searches.armijo()), jnp.array(1.0)
    seen = []

    def named(x, centre, *, scale=1.0):
        seen.append((centre, scale))
        return x**2

    def open_ended(x, **keywords):
        seen.append(keywords)
        return x**2

    for loss in (named, functools.partial(named, scale=3.0), open_ended):
        tx.update(-x, tx.init(x), x, value=1.0, grad=2 * x, value_fn=loss, centre=2.0, other=5)
    assert seen[::2] == [(2.0, 1.0), (2.0, 3.0), {"centre": 2.0, "other": 5}]


@pytest.mark.parametrize("missing", ["params", "value", "grad", "value_fn"])
@pytest.mark.parametrize(
    "tx",
    [
        jaxstep.as_optax(),
        jaxstep.as_optax(methods.cbb(safeguard=False)),
        jaxstep.as_optax("adaptive_gradient", same_batch=True),
        jaxstep.scale_by_search(),
    ],
)
def test_a_missing_argument_shows_the_call_to_write(tx, missing):
    x = jnp.ones(2)
    arguments = {"params": x, "value": 2.0, "grad": x, "value_fn": jnp.sum, missing: None}
    with pytest.raises(TypeError, match=f"needs `{missing}`") as error:
        tx.update(x, tx.init(x), **arguments)
    call = "tx.update(grad, state, params, value=value, grad=grad, value_fn=loss)"
    assert call in str(error.value)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"value": jnp.ones(2)}, "`value` must be"),
        ({"value_fn": 2.0}, "`value_fn` must be a function"),
        ({"value_fn": lambda x: x}, "`value_fn` must return a scalar"),
        ({"value_fn": lambda x: (x.sum(), x)}, "auxiliary"),
        ({"grad": jnp.ones(3)}, "`grad` has floating leaves of shapes"),
        ({"params": {"x": jnp.ones(2)}}, "`params` must have the structure"),
    ],
)
def test_a_wrong_argument_is_named(wrong, message):
    tx, x = jaxstep.as_optax(), jnp.ones(2)
    arguments = {"params": x, "value": 2.0, "grad": x, "value_fn": jnp.sum} | wrong
    with pytest.raises((TypeError, ValueError), match=message):
        tx.update(x, tx.init(x), **arguments)


def test_wrong_settings_are_named():
    with pytest.raises(ValueError, match="Did you mean 'lbfgs'"):
        jaxstep.as_optax("l-bfgs")
    with pytest.raises(TypeError, match="`search` must be a Search"):
        jaxstep.scale_by_search(searches.armijo)
    with pytest.raises(TypeError, match="`same_batch`"):
        jaxstep.as_optax(same_batch="yes")
    with pytest.raises(TypeError, match="`params` holds no floating"):
        jaxstep.as_optax().init(jnp.arange(3))


def test_rules_that_need_a_search_are_refused_without_one():
    with pytest.raises(ValueError, match="only guesses a first trial"):
        dataclasses.replace(methods.stochastic_armijo(), search=None)


@pytest.mark.parametrize(
    ("typed", "meant"), [("bacth", "batch"), ("value_fun", "value_fn"), ("vaule", "value")]
)
def test_a_misspelt_keyword_is_named(typed, meant):
    def loss(x, batch=1.0):
        return batch * jnp.sum(x**2)

    tx, x = jaxstep.as_optax("adaptive_gradient"), jnp.ones(2)
    keywords = {"value": loss(x), "value_fn": loss, "batch": 2.0, "for_another_member": 1}
    tx.update(x, tx.init(x), x, **keywords)
    keywords[typed] = keywords.pop(meant)
    with pytest.warns(UserWarning, match=f"ignores `{typed}`. Did you mean `{meant}`"):
        tx.update(x, tx.init(x), x, **keywords)
