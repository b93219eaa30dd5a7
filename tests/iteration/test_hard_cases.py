"""Objectives that have tripped other optimisers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import jaxstep
from jaxstep import Status, solve

pytestmark = pytest.mark.usefixtures("compiler")

# One of each kind of search: by slopes, by values alone, and none.
METHODS = ["auto", "lbfgs", "cg_hager_zhang", "spg2", "adaptive_gradient"]
every_kind = pytest.mark.parametrize("method", METHODS)
both_dtypes = pytest.mark.parametrize("x64", [False, True])


def status(result):
    return Status(int(result.status))


def rosenbrock(x, offset=0.0):
    return offset + 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.sweep
@both_dtypes
def test_a_trial_outside_the_domain_is_a_step_too_long(x64):
    with jax.enable_x64(x64):
        results = jaxstep.solve_batch(lambda x: x - 10 * jnp.log(x), [1.6, 10.5, 100.0])
        assert results.success.all()
        np.testing.assert_allclose(results.x, 10, rtol=1e-5)


@pytest.mark.sweep
@every_kind
def test_a_gradient_that_does_not_change_breaks_no_formula(method):
    result = solve(lambda x: 100 - x + jnp.exp(x - 100), 0.0, method)
    assert result.success
    np.testing.assert_allclose(result.x, 100, rtol=1e-5)


@pytest.mark.slow
def test_a_naive_summed_logistic_loss_in_float32():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(1000, 8))
    labels = 1.0 * (rng.random(1000) < scipy.special.expit(data @ rng.normal(size=8)))

    def loss(w):
        p = 1 / (1 + jnp.exp(-data @ w))
        return -jnp.sum(labels * jnp.log(p) + (1 - labels) * jnp.log(1 - p))

    score = lambda w: data.T @ (scipy.special.expit(data @ w) - labels)  # noqa: E731
    result = solve(loss, jnp.zeros(8))
    assert result.success
    assert result.evaluations < 100
    np.testing.assert_allclose(result.x, scipy.optimize.fsolve(score, np.zeros(8)), atol=5e-6)


@pytest.mark.parametrize("offset", [0.0, 1e4])
def test_rosenbrock_in_float32(offset):
    result = solve(rosenbrock, [-1.2, 1.0], args=(offset,))
    assert result.success
    assert result.evaluations < 150
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.sweep
@pytest.mark.parametrize("offset", [0.0, 1e4])
def test_a_tolerance_beyond_the_precision_ends_promptly(offset):
    def shifted(x, offset):
        # No float32 is the minimiser, so the gradient cannot be exactly 0.
        return rosenbrock(x, offset) + 1e-3 * jnp.sum(x)

    result = solve(shifted, [-1.2, 1.0], args=(offset,), gtol=1e-12)
    assert status(result) == Status.PRECISION_LIMIT
    assert not result.success
    assert "precision" in result.message
    assert result.evaluations < 500


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "spg2", "cg_polak_ribiere", "wolfe"])
def test_a_stall_in_a_narrow_valley_is_no_success(method):
    rng = np.random.default_rng(0)
    rotations = np.linalg.qr(rng.normal(size=(200, 3, 3)))[0]
    matrices = np.float32(
        np.geomspace(1, 10 ** rng.uniform(2, 3.2, 200), 3).T[..., None] * rotations
    )
    centres = np.float32(rng.normal(size=(200, 3)))

    def f(x, matrix, centre):
        return 1000 + jnp.sum((matrix @ (x - centre)) ** 2)

    options = {"args": (matrices, centres), "args_axes": 0, "max_iterations": 2000}
    results = jaxstep.solve_batch(f, np.zeros((200, 3)), method, **options)
    gaps = np.sum(np.einsum("kij,kj->ki", matrices, np.float64(results.x) - centres) ** 2, axis=1)
    assert gaps[np.asarray(results.success)].max() < 200 * np.spacing(np.float32(1000))
    assert method != "auto" or results.success.all()


@pytest.mark.slow
def test_a_matrix_that_is_singular_to_float32_still_leads_along_a_valley():
    meyer = jaxstep.problems.get("meyer")
    starts = meyer.x0 * np.random.default_rng(0).normal(1, 0.01, (40, 3))
    results = jaxstep.solve_batch(meyer.f, starts, lanes=1)
    assert results.success.all()
    with jax.enable_x64(True):
        assert np.all(jax.vmap(meyer.f)(np.float64(results.x)) < 1.01 * meyer.minimum)


@pytest.mark.slow
@every_kind
def test_a_start_that_is_not_finite_fails_at_once(method):
    def f(x, added, shift):
        return added + jnp.sqrt(x[0] + shift) ** 3 + jnp.sqrt(x[0] + shift)

    starts = np.float32([[1, 1], [1, 1], [1, 1], [np.nan, 1], [1, np.nan], [1, np.inf]])
    args = np.float32([np.nan, np.inf, 0, 0, 0, 0]), np.float32([0, 0, -1, 0, 0, 0])
    results = jaxstep.solve_batch(f, starts, method, args=args, args_axes=0)
    np.testing.assert_array_equal(results.status, Status.NON_FINITE_START)
    np.testing.assert_array_equal(results.evaluations, 1)
    np.testing.assert_array_equal(results.x, starts)
    assert "not finite" in results.message


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "spg2"])
def test_one_nan_in_a_long_gradient_is_seen(method):
    x0 = jnp.zeros(20_000).at[7].set(1)
    result = solve(lambda x: 0 * jnp.sqrt(1 - x[7]) + 0 * jnp.sum(x), x0, method)
    assert status(result) == Status.NON_FINITE_START


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "spg2"])
def test_a_finite_value_with_a_nan_gradient_is_a_step_too_long(method):
    def f(x):
        # Beyond 1.1 the value is finite and low, but the unused branch spoils the gradient.
        return (x - 1) ** 2 + 0 * jnp.where(x < 1.1, jnp.sqrt(1.1 - x), 0)

    result = solve(f, 0.3, method)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


def downhill(x, linear, square):
    return jnp.sum(linear * x - square * x**2)


@pytest.mark.slow
@every_kind
@both_dtypes
def test_an_unbounded_function_is_reported(method, x64):
    with jax.enable_x64(x64):
        for args in (1.0, 0.0), (0.0, 1.0):
            result = solve(downhill, jnp.ones(3), method, args=args)
            assert status(result) == Status.UNBOUNDED
            assert np.isfinite(result.x).all()


@jax.custom_vjp
def mislabelled(x):
    return jnp.sum((x - 1) ** 2)


mislabelled.defvjp(lambda x: (mislabelled(x), x), lambda x, g: (-2 * g * (x - 1),))


@pytest.mark.slow
@every_kind
@both_dtypes
def test_a_gradient_with_the_wrong_sign_is_reported(method, x64):
    with jax.enable_x64(x64):
        for x0 in [3.0, -2.0], [0.0, 0.0], [1.01, 1.0]:
            result = solve(mislabelled, x0, method)
            # With no search, the steps go uphill unchecked.
            unguarded = method == "adaptive_gradient"
            assert status(result) == (Status.DIVERGED if unguarded else Status.BAD_GRADIENT)
            assert result.value <= mislabelled(jnp.array(x0))


@pytest.mark.slow
@both_dtypes
def test_a_rate_far_too_high_is_not_blamed_on_the_gradient(x64):
    """The amplitude collapses first, and from there Newton's step leaps onto a plateau."""
    t = np.linspace(0, 10, 30)
    y = 2 * np.exp(0.3 * t) + np.random.default_rng(0).normal(0, 0.3, t.size)
    expected, _ = scipy.optimize.curve_fit(lambda t, a, b: a * np.exp(b * t), t, y, (2, 0.3))
    starts = np.random.default_rng(1).uniform([0.1, 1], [10, 2.5], (50, 2))
    with jax.enable_x64(x64):
        results = jaxstep.solve_batch(
            lambda p: jnp.sum((p[0] * jnp.exp(p[1] * t) - y) ** 2), starts
        )
        assert results.success.all()
        np.testing.assert_allclose(results.x, np.tile(expected, (50, 1)), rtol=1e-3)


@pytest.mark.slow
def test_a_value_of_zero_and_a_start_at_the_minimiser():
    def f(x):
        return jnp.sum(x**2) - 2

    result = solve(f, jnp.ones(2))
    assert result.success
    np.testing.assert_allclose(result.x, 0, atol=1e-7)
    result = solve(f, jnp.zeros(2))
    assert (result.success, result.iterations, result.evaluations) == (True, 0, 1)


def scaled_quadratic(x, scale):
    return scale * jnp.sum(jnp.arange(1, 6) * (x - 2) ** 2)


@pytest.mark.slow
@every_kind
@both_dtypes
def test_the_scale_of_the_objective_does_not_matter(method, x64):
    with jax.enable_x64(x64):
        for scale in 1e12, 1e-12:
            result = solve(scaled_quadratic, jnp.zeros(5), method, args=(scale,))
            assert result.success
            np.testing.assert_allclose(result.x, 2, rtol=1e-4)


@pytest.mark.slow
def test_a_tiny_objective_with_a_relative_tolerance(float64):
    result = solve(scaled_quadratic, jnp.zeros(5), args=(1e-12,), gtol=0, rtol=1e-8)
    assert result.success
    np.testing.assert_allclose(result.x, 2, rtol=1e-7)


@pytest.mark.slow
@both_dtypes
def test_zakharov_from_far_away(x64):
    def zakharov(x):
        mixed = jnp.sum(0.5 * jnp.arange(1, 7) * x)
        return x @ x + mixed**2 + mixed**4

    with jax.enable_x64(x64):
        result = solve(zakharov, [600, 700, 200, 100, 90, 1e4])
        assert result.success
        np.testing.assert_allclose(result.x, 0, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "spg2"])
@pytest.mark.parametrize("budget", ["max_iterations", "max_evaluations"])
def test_the_result_belongs_to_its_point_at_every_budget(method, budget, float64):
    def f(x):
        return rosenbrock(x), x

    for limit in range(1, 31):
        result = solve(f, [-1.2, 1.0], method, has_aux=True, **{budget: limit})
        assert getattr(result, budget.removeprefix("max_")) <= limit
        np.testing.assert_array_equal(result.aux, result.x)
        np.testing.assert_allclose(result.value, scipy.optimize.rosen(np.array(result.x)))
        np.testing.assert_allclose(
            result.grad, scipy.optimize.rosen_der(np.array(result.x)), atol=1e-10
        )
        assert result.success or status(result).name == budget.upper()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "spg2"])
@pytest.mark.parametrize("power", [1.05, 1.0])
def test_a_kink_ends_at_the_best_point_with_a_true_status(method, power):
    def f(x):
        return jnp.sum(jnp.abs(x) ** power)

    result = solve(f, [1.1, -0.7], method, history=True, max_iterations=2000)
    assert result.value == np.nanmin(result.history.value) < 1e-3
    assert not result.success or result.value < 1e-6


@pytest.mark.slow
def test_steps_too_short_to_matter_do_not_use_up_the_budget(float64):
    # Near its minimum this sum cancels to exactly 0, so a search by values passes only tiny steps.
    def arrowhead(x):
        return jnp.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3)

    shrinking = jaxstep.searches.backtracking(0.87)
    search = jaxstep.searches.armijo(decrease=0.38, strategy=shrinking, max_trials=1000)
    method = dataclasses.replace(jaxstep.methods.modified_armijo(), search=search)
    options = {"gtol": 1e-6, "norm": 2, "max_evaluations": 2000}
    result = jaxstep.solve(arrowhead, jnp.ones(10_000), method, **options)
    assert result.success
    assert jnp.linalg.norm(jax.grad(arrowhead)(result.x)) <= 1e-6
