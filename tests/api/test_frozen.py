"""`frozen=`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstep

# A sum or a product would change each of the first three.
ODD = np.float32([-0.0, 1e-42, np.nan, 0.1, 0.0, 0.0])
FROZEN = {"w": np.arange(6) < 4, "table": True, "order": True, "b": False}


def start():
    table = jnp.array([3e-5, 2.0], jnp.float16)
    return {"w": jnp.asarray(ODD), "table": table, "order": jnp.array([5, 4]), "b": jnp.array(0.0)}


def f(x):
    moving = x["w"][x["order"]] - jnp.array([1.0, 2.0]) * x["table"][1] - x["w"][3]
    return jnp.sum(jnp.cosh(moving)) + (x["b"] - x["w"][4]) ** 2


def by_stepping(f, x0, **options):
    stepper = jaxstep.Stepper(f, **options)
    state = stepper.init(x0)
    while not state.done:
        state = stepper.step(state)
    return stepper.result(state)


def in_a_batch(f, x0, **options):
    results = jaxstep.solve_batch(f, jax.tree.map(lambda a: jnp.stack([a, a]), x0), **options)
    return jax.tree.map(lambda leaf: leaf[1], results)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "solve", [jaxstep.solve, in_a_batch, pytest.param(by_stepping, marks=pytest.mark.slow)]
)
def test_frozen_entries_come_back_bit_for_bit(solve):
    x0 = start()
    result = solve(f, x0, frozen=FROZEN)
    assert result.success
    np.testing.assert_allclose([*result.x["w"][4:], result.x["b"]], [4.1, 2.1, 4.1], atol=2e-3)
    assert result.x["w"][:4].tobytes() == ODD[:4].tobytes()
    for name in "table", "order":
        assert result.x[name].dtype == x0[name].dtype
        assert result.x[name].tobytes() == x0[name].tobytes()
    assert not result.grad["w"][:4].any()
    assert result.grad["order"] is None


def test_a_wholly_frozen_leaf_costs_the_solver_no_memory():
    def loss(x):
        return jnp.sum(jnp.cosh(x["w"] - x["big"][:3]))

    def size(length):
        stepper = jaxstep.Stepper(loss, "lbfgs", frozen={"w": False, "big": True})
        state = jax.eval_shape(stepper.init, {"w": jnp.zeros(3), "big": jnp.ones(length)})
        return sum(leaf.size for leaf in jax.tree.leaves(state.run))

    assert size(10**6) == size(3)


@pytest.mark.slow
def test_a_mask_may_be_traced_and_a_frozen_value_differentiated():
    def profile(x0, mask):
        def loss(x):
            return (x[0] - 2 * x[1]) ** 2 + (x[0] + x[1] - 3) ** 2

        return jaxstep.solve(loss, x0, frozen=mask).x

    x0, masks = jnp.array([1.0, 4.0]), jnp.array([[False, True], [True, False], [True, True]])
    found = jax.vmap(profile, (None, 0))(x0, masks)
    np.testing.assert_allclose(found, [[3.5, 4], [1, 0.8], [1, 4]], atol=1e-4)
    slopes = jax.jacrev(profile)(x0, masks[0])
    np.testing.assert_allclose(slopes, [[0, 0.5], [0, 1]], atol=1e-4)


@pytest.mark.slow
def test_with_bounds_a_gradient_function_and_a_history():
    def loss(x):
        return jnp.sum((x - 3) ** 2)

    options = {"upper": 1.0, "gradient": lambda x: 2 * (x - 3), "history": "iterates"}
    result = jaxstep.solve(loss, jnp.array([7.0, 0.0]), frozen=np.array([True, False]), **options)
    assert result.success
    np.testing.assert_array_equal(result.x, [7, 1])
    np.testing.assert_array_equal(result.history.x[: result.iterations + 1, 0], 7)


@pytest.mark.slow
def test_with_everything_frozen_the_start_is_the_answer():
    result = jaxstep.solve(f, start(), frozen=True)
    assert (result.success, result.iterations) == (True, 0)
    assert result.value == pytest.approx(float(f(start())))


@pytest.mark.parametrize(
    ("frozen", "error", "words"),
    [
        (FROZEN | {"b": 1}, TypeError, r"frozen\['b'\]` must be a boolean"),
        (FROZEN | {"w": np.ones(4, bool)}, ValueError, r"frozen\['w'\]` has shape \(4,\)"),
        ({"w": True}, ValueError, "have the entries of the variables"),
        (FROZEN | {"order": False}, TypeError, r"x0\['order'\].*`frozen`"),
    ],
)
def test_a_wrong_mask_is_refused(frozen, error, words):
    with pytest.raises(error, match=words):
        jaxstep.solve(f, start(), frozen=frozen)
