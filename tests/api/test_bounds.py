"""Bounds: the answer, the exact landing, and that `f` is never called outside."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from optax_loops import train

import jaxstep
from jaxstep import Method, Status, methods, solve

START, CAP = np.array([-1.2, 1.0], np.float32), np.array([0.5, np.inf], np.float32)
OPEN = np.full(2, np.inf, np.float32)
# A valley whose unconstrained minimum, clipped, is not the answer.
COUPLING = np.array([[2.0, 1.0, 0.0], [1.0, 2.0, 1.0], [0.0, 1.0, 2.0]], np.float32)
ANSWER = np.array([0.0, 0.5, 1.0], np.float32)
TILT = COUPLING @ ANSWER - np.array([1.0, 0.0, -1.0], np.float32)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def valley(x):
    return x @ COUPLING @ x / 2 - TILT @ x + 3


def watched(f):
    """`f`, and the list of the points at which it is called."""
    seen = []

    def logged(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return f(x)

    return logged, seen


def assert_within(seen, lower, upper):
    jax.effects_barrier()
    assert np.min(seen) >= np.float32(lower)
    assert np.max(seen) <= np.float32(upper)


def in_box(start, lower, upper):
    return solve(rosenbrock, np.float32(start), lower=np.float32(lower), upper=np.float32(upper))


@pytest.mark.parametrize("start", [START, [3.0, 3.0]])
def test_a_variable_ends_exactly_on_its_bound(start):
    result = in_box(start, -OPEN, CAP)
    assert result.success
    assert result.x[0] == 0.5
    np.testing.assert_allclose(result.x[1], 0.25, rtol=1e-5)
    assert result.active_bounds == 1
    assert "active" in str(result)


def test_equal_bounds_fix_a_variable():
    result = in_box(START, [2, -np.inf], [2, np.inf])
    assert result.success
    np.testing.assert_allclose(result.x, [2, 4], rtol=1e-6)


@pytest.mark.parametrize(("lower", "upper"), [([0, 2], [0, 2]), ([-3, 2], [-2, 3])])
def test_a_start_with_nowhere_better_to_go_returns_at_once(lower, upper):
    result = in_box([upper[0], upper[1]], lower, upper)
    assert result.success
    assert (result.iterations, result.evaluations) == (0, 1)


def test_infinite_bounds_change_nothing():
    result, plain = in_box(START, -OPEN, OPEN), solve(rosenbrock, START)
    assert result.success
    assert result.active_bounds == 0
    np.testing.assert_allclose(result.x, plain.x, atol=1e-5)


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["auto", "spg2"])
def test_f_is_never_called_outside(method):
    def f(x):
        entropy, cusp = x[:3] * jnp.log(x[:3]), jnp.sqrt(x[3] - 1e-12) + (x[3] + 1) ** 2
        return jnp.sum(entropy * jnp.array([1.0, 2.0, -1.0])) + cusp

    f, seen = watched(f)
    result = solve(f, jnp.array([0.01, 5.0, 0.1, 0.15]), method, lower=1e-12, upper=0.2)
    assert result.success
    np.testing.assert_array_equal(result.x, np.float32([0.2, 0.2, 1e-12, 1e-12]))
    assert_within(seen, 1e-12, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 300])
def test_an_infinite_gradient_at_the_answer_is_harmless(size):
    centres = jnp.where(jnp.arange(size) % 2 == 0, -1.0, 4.25)
    f, seen = watched(lambda x: jnp.sum(jnp.sqrt(x) + (x - centres) ** 2))
    result = solve(f, jnp.full(size, 3.0), lower=0)
    assert result.success
    np.testing.assert_array_equal(result.x[::2], 0)
    free = np.asarray(result.x[1::2])
    np.testing.assert_allclose(0.5 / np.sqrt(free) + 2 * (free - 4.25), 0, atol=1e-3)
    assert_within(seen, 0, np.inf)


@pytest.mark.slow
def test_a_linear_function_ends_in_a_corner():
    lower = np.float32([-0.1, -30, 0.7])
    result = solve(jnp.sum, jnp.ones(3), lower=lower, upper=2.0)
    assert result.success
    np.testing.assert_array_equal(result.x, lower)
    assert solve(jnp.sum, lower, lower=lower, upper=2.0).iterations == 0
    assert not solve(jnp.sum, jnp.ones(3), lower=np.float32([0, 0, -np.inf]), upper=2.0).success


@pytest.mark.slow
def test_a_saddle_on_a_bound_is_left():
    result = solve(lambda x: x[0] ** 2 + jnp.cos(x[1]), jnp.array([1.0, 0.0]), lower=0, upper=3)
    assert result.success
    np.testing.assert_allclose(result.x, [0, 3], atol=1e-3)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"lower": {"a": 2.0, "b": None}, "upper": 1.0}, r"between `lower\['a'\]`"),
        ({"upper": {"a": None, "b": np.nan}}, r"`upper\['b'\]` holds a NaN"),
        ({"lower": {"a": np.zeros(3), "b": 0}}, r"`lower\['a'\]` has shape \(3,\)"),
        ({"lower": {"a": 0}}, r"entries of the variables there: \['a'\], \['b'\]"),
        ({"lower": 0, "project": lambda x: x}, "either `project`"),
    ],
)
def test_a_wrong_bound_is_named(bounds, message):
    with pytest.raises(ValueError, match=message):
        solve(lambda x: jnp.sum(x["a"]) + x["b"], {"a": jnp.ones(2), "b": 1.0}, **bounds)


@pytest.mark.slow
def test_vmap_sweeps_a_bound_and_a_traced_one_that_is_wrong_fails():
    def f(x):
        return jnp.sum((x["a"] - 2) ** 2) + (x["b"] - 2) ** 2

    def capped(cap):
        return solve(f, {"a": jnp.zeros(2), "b": 0.0}, lower=0, upper={"a": cap, "b": None})

    result = jax.vmap(capped)(jnp.array([1.0, 3.0, -1.0, np.nan]))
    np.testing.assert_allclose(result.x["a"][:2], [[1, 1], [2, 2]], rtol=1e-6)
    np.testing.assert_allclose(result.x["b"][:2], 2, rtol=1e-6)
    np.testing.assert_array_equal(result.status[2:], Status.INVALID_BOUNDS)


@pytest.mark.slow
def test_the_tolerance_is_for_the_projected_gradient():
    result = solve(valley, jnp.ones(3), lower=0, upper=1, gtol=1e-4)
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.grad, [1, 0, -1], atol=1e-4)
    assert result.grad_norm <= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [None, pytest.param(4, marks=pytest.mark.slow)])
def test_a_batch_shares_its_bounds(lanes):
    starts = np.random.default_rng(0).normal(size=(9, 3)).astype(np.float32)
    result = jaxstep.solve_batch(valley, starts, lower=0, upper=1, lanes=lanes)
    assert result.success.all()
    np.testing.assert_array_equal(result.x[:, ::2], [[0, 1]] * 9)
    np.testing.assert_allclose(result.x[:, 1], 0.5, atol=1e-5)


@pytest.mark.slow
def test_a_stepper_stays_inside():
    stepper = jaxstep.Stepper(rosenbrock, upper=CAP)
    run = stepper.init(jnp.array([3.0, 3.0]))
    while not run.done:
        assert run.x[0] <= 0.5
        run = stepper.step(run)
    np.testing.assert_allclose(stepper.result(run).x, [0.5, 0.25], rtol=1e-5)


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["auto", "lbfgs", "adaptive_gradient"])
def test_optax_moves_in_and_stays_inside(name):
    path, _ = train(jaxstep.as_optax(name, lower=0, upper=1), valley, jnp.array([3.0, 1, -2]), 40)
    assert_within(path, 0, 1)
    np.testing.assert_array_equal(path[-1, ::2], [0, 1])
    np.testing.assert_allclose(path[-1, 1], 0.5, atol=1e-3)


@pytest.mark.slow
def test_spg2_backtracks_towards_the_projected_spectral_step(float64):
    start = np.array([0.9, 0.1, 0.2])
    path = solve(valley, start, "spg2", lower=0, upper=1, history="iterates", max_iterations=4)
    before, x, after = np.asarray(path.history.x[:3])
    s = x - before
    towards = np.clip(x - (s @ s) / (s @ COUPLING @ s) * (COUPLING @ x - TILT), 0, 1) - x
    assert np.abs(towards).max() > 0.01
    np.testing.assert_allclose(after, x + towards, atol=1e-12)


class Sign(jaxstep.rules.Direction):
    def propose(self, state, iterate):
        return -iterate.grad.map(jnp.sign), state


@pytest.mark.slow
@pytest.mark.parametrize("method", [*methods.names(), Method(direction=Sign())])
def test_every_method_works_within_bounds(method):
    f, seen = watched(valley)
    result = solve(f, jnp.array([0.9, 3.0, 0.2]), method, lower=0, upper=1)
    assert result.success
    np.testing.assert_array_equal(result.x[::2], [0, 1])
    np.testing.assert_allclose(result.x[1], 0.5, atol=2e-3)
    assert_within(seen, 0, 1)
