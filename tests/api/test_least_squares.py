"""Fits, against closed forms, SciPy, statsmodels and NIST's certified values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxstep
from jaxstep import Status, least_squares, problems

T = np.linspace(0.1, 4, 50)
NOISE = np.random.default_rng(0).normal(size=T.shape)
DECAY = 2 * np.exp(-1.3 * T) + 0.05 * NOISE
WILD = 1 + 2 * T + 0.1 * NOISE + 30 * (np.arange(50) % 10 == 3)
DESIGN = np.column_stack([np.ones_like(T), T])
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def decay(p, y=DECAY, sigma=1.0, t=T):
    return (p[0] * jnp.exp(p[1] * t) - y) / sigma


def line(p, y):
    return p[0] + p[1] * T - y


def linear(p, matrix, y):
    return matrix @ p - y


def fit_decay(x0=(1.0, 0.0), y=DECAY, sigma=1.0, t=T):
    """Every call shares one compiled program."""
    return least_squares(decay, jnp.array(x0), args=(y, np.broadcast_to(sigma, T.shape), t))


@pytest.fixture(scope="module")
def by_scipy():
    return scipy.optimize.curve_fit(lambda t, a, b: a * np.exp(b * t), T, DECAY, (2, -1), **TIGHT)


def test_a_curve_and_its_errors_are_scipys(by_scipy):
    fit, (x, covariance) = fit_decay(), by_scipy
    assert isinstance(fit, jaxstep.Result)
    assert fit.success
    assert_allclose(fit.x, x, rtol=1e-5)
    assert_allclose(fit.covariance, covariance, rtol=1e-3)
    assert_allclose(fit.standard_errors, np.diag(covariance) ** 0.5, rtol=1e-3)
    assert_allclose(fit.residuals, decay(x), atol=1e-5)
    assert_allclose(fit.value, np.sum(decay(x) ** 2) / 2, rtol=1e-5)
    assert f"x[1]         {x[1]:.3f} +/- {covariance[1, 1] ** 0.5:.3f}" in repr(fit)


@pytest.mark.parametrize(("height", "time"), [(1e-9, 1e9), (1e9, 1e-9), (1e-6, 1e-6), (1e6, 1e6)])
def test_units_do_not_matter(height, time):
    plain, units = fit_decay(), np.array([height, 1 / time])
    fit = fit_decay((height, 0.0), height * DECAY, t=time * T)
    assert fit.success
    assert_allclose(fit.x / units, plain.x, rtol=1e-5)
    assert_allclose(fit.standard_errors / units, plain.standard_errors, rtol=1e-4)
    assert abs(fit.iterations - plain.iterations) <= 2


@pytest.mark.parametrize("x0", [(1.0, 0.0), (2.0, -1.5), (0.0, 0.0)])
def test_exact_data_are_fitted_promptly(x0):
    fit = fit_decay(x0, np.asarray(decay(jnp.array([2.0, -1.5]), 0.0), float))
    assert fit.success
    assert fit.evaluations <= 16
    assert_allclose(fit.x, [2, -1.5], rtol=1e-6)
    assert np.all(fit.standard_errors < 1e-6)


@pytest.mark.parametrize("x0", [(1.0, 8.0), (1e-3, -3.0), (1e-6, 5.0)])
def test_a_rate_at_which_trials_overflow(x0):
    fit = fit_decay(x0, 2 * np.exp(1.5 * T))
    assert fit.success
    assert_allclose(fit.x, [2, 1.5], rtol=1e-4)


@pytest.mark.parametrize(
    "spoilt", [{"y": np.where(T[7] == T, np.nan, DECAY)}, {"sigma": 1.0 * (T[7] != T)}]
)
def test_a_residual_that_is_not_finite_is_named(spoilt):
    fit = fit_decay(**spoilt)
    assert fit.status == Status.NON_FINITE_START
    assert fit.evaluations == 1
    assert "a residual is not finite: residuals[7]" in repr(fit)
    assert not np.any(np.isfinite(fit.standard_errors))


@pytest.mark.slow
def test_what_the_data_leave_open_has_an_infinite_error():
    y, matrix = 1 + 2 * T + 0.1 * NOISE, np.column_stack([np.ones_like(T), T, T])
    fit, ols = least_squares(linear, jnp.zeros(3), args=(matrix, y)), sm.OLS(y, DESIGN).fit()
    assert fit.success
    assert_allclose(fit.x, ols.params[[0, 1, 1]] / [1, 2, 2], rtol=1e-4)
    assert_allclose(fit.standard_errors, [ols.bse[0], np.inf, np.inf], rtol=0.02)
    assert "undetermined" in repr(fit)


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 12])
def test_fewer_residuals_than_variables(count):
    def residuals(p):
        return (p[0] - 3) / 0.5, jnp.sum(p[1:] ** 2) - 1

    fit = least_squares(residuals, jnp.ones(count), absolute_sigma=True)
    assert fit.success
    assert_allclose(fit.residuals, 0, atol=1e-5)
    assert_allclose(fit.standard_errors, [0.5] + [np.inf] * (count - 1), rtol=1e-5)


@pytest.mark.slow
def test_a_saddle_is_no_success():
    fit = least_squares(lambda p: p[0] * p[1] * T - 2 * T, jnp.zeros(2))
    assert fit.success
    assert_allclose(fit.x[0] * fit.x[1], 2, rtol=1e-5)


@pytest.mark.slow
def test_float32_survives_a_condition_number_that_cannot_be_squared():
    matrix = np.vander(T + 3, 5).astype(np.float32)
    assert np.linalg.cond(matrix / np.linalg.norm(matrix, axis=0)) > 1e4
    y = (np.sin(T) + 1e-3 * NOISE).astype(np.float32)
    fit = least_squares(linear, jnp.zeros(5), args=(matrix, y))
    ols = sm.OLS(y.astype(float), matrix.astype(float)).fit()
    assert fit.success
    assert_allclose(fit.x, ols.params, rtol=1e-2)
    assert_allclose(fit.standard_errors, ols.bse, rtol=1e-2)


@pytest.mark.sweep
def test_a_step_and_its_errors_are_sound_on_both_sides_of_the_normal_equations_limit():
    rng = np.random.default_rng(1)
    left, right = (np.linalg.qr(rng.normal(size=(rows, 4)))[0] for rows in (50, 4))
    for condition in (2, 10, 30, 100, 300, 3000, 30_000):
        matrix = (left * np.geomspace(1, 1 / condition, 4)) @ right
        truth = rng.uniform(1, 2, 4)
        start = truth * rng.uniform(0.9, 1.1, 4)
        data = matrix, matrix @ truth
        fit = least_squares(linear, start, args=data, absolute_sigma=True, max_iterations=1)
        # To square the largest of these condition numbers would leave no digit.
        assert_allclose(fit.x, truth, atol=max(1e-4, 1e-6 * condition), err_msg=str(condition))
        errors = np.linalg.norm(np.linalg.pinv(matrix), axis=1)
        assert_allclose(fit.standard_errors, errors, rtol=max(5e-4, 1e-6 * condition))


@pytest.mark.sweep
@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_robust_losses_are_scipys(loss):
    fit = least_squares(line, jnp.zeros(2), args=(WILD,), loss=loss, loss_scale=0.15)
    found = scipy.optimize.least_squares(
        line, [1, 2], args=(WILD,), loss=loss, f_scale=0.15, **TIGHT
    )
    assert fit.success
    assert_allclose(fit.x, found.x, rtol=1e-4)
    assert_allclose(fit.value, found.cost, rtol=1e-5)


def test_robust_errors_are_statsmodels():
    rlm = sm.RLM(WILD, DESIGN, sm.robust.norms.HuberT(1.0)).fit(tol=1e-12, conv="coefs")
    fit = least_squares(line, jnp.zeros(2), args=(WILD,), loss="huber", loss_scale=float(rlm.scale))
    assert_allclose(fit.x, rlm.params, rtol=1e-4)
    assert_allclose(fit.standard_errors, rlm.bse, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("count", [6, 30])
def test_bounds_give_scipys_answer_in_few_steps(count):
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(50, 1)) + 0.05 * rng.normal(size=(50, count))
    y = matrix @ rng.normal(0.3, 1, count)
    fit = least_squares(linear, jnp.full(count, 0.5), args=(matrix, y), lower=0.0, upper=1.0)
    found = scipy.optimize.lsq_linear(matrix, y, (0, 1), method="bvls")
    assert fit.success
    assert fit.active_bounds == np.count_nonzero(found.active_mask) > 1
    assert_allclose(fit.x, found.x, atol=1e-3)
    assert fit.iterations <= 10


@pytest.mark.slow
def test_pytrees_frozen_entries_aux_and_history():
    def residuals(p):
        misses = p["line"][0] + p["line"][1] * T + p["line"][2] * T**2 + p["bias"] - DECAY
        return {"early": misses[:20], "late": misses[20:].reshape(5, 6)}, p["line"][1]

    x0 = {"bias": 1.0, "line": jnp.zeros(3), "name": "run"}
    frozen = {"bias": True, "line": [False, False, True], "name": False}
    fit = least_squares(residuals, x0, frozen=frozen, has_aux=True, history=True, max_iterations=20)
    ols = sm.OLS(DECAY - 1, DESIGN).fit()
    assert_allclose(fit.x["line"], [*ols.params, 0], rtol=1e-4)
    assert_allclose(fit.standard_errors["line"], [*ols.bse, 0], rtol=1e-4)
    assert_allclose(fit.covariance, np.pad(ols.cov_params(), 1), rtol=1e-4)
    assert fit.aux == fit.x["line"][1]
    assert fit.residuals["late"].shape == (5, 6)
    assert fit.history.value[fit.iterations] == fit.value
    assert "x['line'][1]" in repr(fit)


@pytest.mark.slow
def test_complex_variables_and_residuals():
    wave = np.exp(2j * T)
    y = (1 - 2j) * wave + 0.1 * (NOISE + 1j * NOISE[::-1])
    fit = least_squares(lambda c: c * wave - y, 0j)
    best = np.mean(y / wave)
    error = np.sqrt(np.sum(np.abs(best * wave - y) ** 2) / (100 - 2) / 50)
    assert_allclose(fit.x, best, rtol=1e-5)
    assert_allclose(fit.standard_errors, error * (1 + 1j), rtol=1e-4)
    assert ")j" in repr(fit)


@pytest.mark.slow
def test_any_preset_fits(by_scipy):
    fit = least_squares(decay, jnp.array([1.0, 0.0]), "bfgs")
    assert_allclose(fit.x, by_scipy[0], rtol=1e-4)
    assert_allclose(fit.covariance, by_scipy[1], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_a_batch_fails_only_where_its_data_do(lanes, by_scipy):
    ys = DECAY * np.array([1, np.nan, 3])[:, None]
    fits = jax.vmap(lambda y: least_squares(decay, jnp.ones(2), args=(y,), lanes=lanes))(ys)
    assert fits.success.tolist() == [True, False, True]
    assert_allclose(fits.x[2], by_scipy[0] * [3, 1], rtol=1e-4)
    assert_allclose(fits.standard_errors[2], fits.standard_errors[0] * np.array([3, 1]), rtol=1e-3)
    assert "residuals[0] is nan" in repr(fits)


@pytest.mark.slow
def test_derivatives_use_the_true_hessian(float64):
    def outputs(y):
        # A copy, since JAX remembers an array's dtype from before x64 was switched.
        fit = least_squares(decay, jnp.array([1.0, 0.0]), args=(y, 1.0, T.copy()))
        return jnp.array([fit.x[1], fit.standard_errors[1], fit.residuals[3], fit.value])

    # Residuals this large put Gauss-Newton's matrix far from the Hessian.
    y, change = DECAY + 0.5 * np.sin(3 * T), NOISE[::-1]
    differences = (outputs(y + 1e-5 * change) - outputs(y - 1e-5 * change)) / 2e-5
    assert_allclose(jax.jacrev(outputs)(y) @ change, differences, rtol=1e-5)


def looped(p, y):
    def step(carry):
        return carry[0] + 1, carry[1] * jnp.exp(p[1] * T / 4)

    return jax.lax.while_loop(lambda c: c[0] < 4, step, (0, jnp.full(T.shape, p[0])))[1] - y


@jax.custom_vjp
def reverse_exp(x):
    return jnp.exp(x)


reverse_exp.defvjp(lambda x: (jnp.exp(x),) * 2, lambda value, cotangent: (value * cotangent,))


@pytest.mark.slow
@pytest.mark.parametrize("residuals", [looped, lambda p, y: p[0] * reverse_exp(p[1] * T) - y])
def test_residuals_with_only_one_mode(residuals, by_scipy):
    fit = least_squares(residuals, jnp.array([1.0, 0.0]), args=(DECAY,))
    assert fit.success
    assert fit.evaluations <= 15
    assert_allclose(fit.x, by_scipy[0], rtol=1e-4)
    assert_allclose(fit.covariance, by_scipy[1], rtol=1e-3)


def banded(x, observed, units):
    x = x / units
    return jnp.exp(x) - observed, 3 * jnp.diff(x)


@pytest.mark.slow
def test_many_variables_in_any_units():
    rng = np.random.default_rng(0)
    observed = np.exp(np.sin(np.arange(300) / 20)) + 0.1 * rng.normal(size=300)
    units = 10 ** rng.uniform(-3, 3, 300)
    fit = least_squares(banded, jnp.zeros(300), args=(observed, units))
    found = scipy.optimize.least_squares(
        lambda x: np.concatenate([np.exp(x) - observed, 3 * np.diff(x)]),
        np.zeros(300),
        lambda x: np.vstack([np.diag(np.exp(x)), 3 * np.diff(np.eye(300), axis=0)]),
    )
    covariance = np.linalg.inv(found.jac.T @ found.jac) * 2 * found.cost / 299
    assert fit.success
    assert fit.iterations <= 15
    assert_allclose(fit.x / units, found.x, atol=1e-3)
    assert_allclose(fit.standard_errors / units, np.diag(covariance) ** 0.5, rtol=1e-2)


@pytest.mark.slow
def test_a_banded_fit_takes_linear_memory():
    count = 100_000
    observed = jnp.exp(jnp.sin(jnp.arange(count) / 50))
    options = {"args": (observed, 1.0), "compiler": "xla", "sparsity": False}
    solve = jax.jit(lambda x0: least_squares(banded, x0, **options))
    compiled = solve.lower(jnp.zeros(count)).compile()
    fit = compiled(jnp.zeros(count))
    assert fit.success
    assert np.max(np.abs(fit.grad)) < 1e-4
    assert fit.covariance is fit.standard_errors is None
    assert compiled.memory_analysis().temp_size_in_bytes < 60 * 4 * count


@pytest.mark.slow
@pytest.mark.parametrize("name", problems.nist_names())
def test_nists_certified_values(name, float64):
    data = problems.nist(name)
    for x0 in data.starts:
        fit = least_squares(data.residuals, x0)
        assert fit.success
        assert_allclose(fit.x, data.certified, rtol=1e-6)
        assert_allclose(fit.standard_errors, data.standard_errors, rtol=1e-5)


@pytest.mark.parametrize(
    ("residuals", "options", "words"),
    [
        (decay, {"loss": "l1"}, "soft_l1"),
        (decay, {"loss_scale": 0.0}, "loss_scale"),
        (decay, {"loss_scale": np.ones(50)}, "scalar"),
        (decay, {"gradient": decay}, "custom_jvp"),
        (decay, {"has_aux": True}, "pair"),
        (decay, {"method": "lm"}, "levenberg_marquardt"),
        (lambda p: (p, 3), {}, r"output\[1\] is int"),
        (lambda p: None, {}, "no numbers"),
        (DECAY, {}, "function"),
    ],
)
def test_a_wrong_call_is_explained(residuals, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        least_squares(residuals, jnp.ones(2), **options)
