"""Standard errors from the Hessian of a negative log-likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

from jaxstep import solve, uncertainty

RNG = np.random.default_rng(0)
T, NOISE = np.linspace(0, 1, 30), RNG.normal(size=30)


def test_a_logit_in_float32_on_unscaled_columns_matches_statsmodels():
    spector = sm.datasets.spector.load()
    columns = sm.add_constant(np.asarray(spector.exog)) * [1, 1e-4, 1e4, 1]
    outcomes = np.asarray(spector.endog)
    expected = sm.Logit(outcomes, columns).fit(disp=False)

    def f(weights):
        scores = columns @ weights
        return jnp.sum(jax.nn.softplus(scores) - outcomes * scores)

    found = uncertainty(f, solve(f, jnp.zeros(4)).x)
    np.testing.assert_allclose(found.standard_errors, expected.bse, rtol=1e-3)
    np.testing.assert_allclose(found.covariance, expected.cov_params(), rtol=5e-3)


def test_rows_follow_the_leaves_and_frozen_ones_are_zero(float64):
    columns = RNG.normal(size=(300, 75))
    counts = RNG.poisson(np.exp(0.2 * columns[:, 0]))
    free = ~np.isin(np.arange(75), [1, 72])
    expected = sm.Poisson(counts, columns[:, free]).fit(disp=False)
    weights = np.zeros(75)
    weights[free] = expected.params

    def f(x):
        scores = columns @ jnp.hstack([x["a"], x["b"], x["c"], x["d"]])
        return jnp.sum(jnp.exp(scores) - counts * scores)

    x = {"a": weights[:2], "b": weights[2:72], "c": weights[72], "d": weights[73:], "name": "fit"}
    frozen = {"a": np.array([False, True]), "b": False, "c": True, "d": False, "name": False}
    covariance, errors = uncertainty(f, x, frozen=frozen)
    np.testing.assert_allclose(covariance[free][:, free], expected.cov_params(), atol=1e-10)
    np.testing.assert_array_equal(covariance[~free], 0)
    errors = np.hstack([errors[key] for key in "abcd"])
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=1e-10)


@pytest.mark.sweep
@pytest.mark.parametrize("wide", [False, True], ids=["float32", "float64"])
def test_only_what_is_undetermined_has_an_infinite_error(wide):
    def f(x, slope):
        a, b, offset, _ = x
        return jnp.sum((a * b * T + offset - slope * T - NOISE) ** 2) / 2

    def errors(slope):
        x = solve(f, jnp.array([1.0, 0.5, 0.0, 0.0]), args=(slope,), gtol=1e-4).x
        return uncertainty(f, x, args=(slope,)).standard_errors

    with jax.enable_x64(wide):
        found = np.asarray(jax.jit(jax.vmap(errors))(jnp.linspace(2, 9, 24)))
    of_offset = np.sqrt(np.linalg.inv(np.vander(T, 2).T @ np.vander(T, 2))[1, 1])
    np.testing.assert_allclose(found, [[np.inf, np.inf, of_offset, np.inf]] * 24, rtol=1e-3)


def test_a_point_that_is_no_minimum_gives_nan():
    def f(x, signs):
        return signs @ jnp.array([x[0] ** 2, x[1] ** 2, x[0] * x[1]])

    for signs in [1.0, -1.0, 0.0], [0.0, 0.0, 1.0], [np.nan, 1.0, 0.0]:
        found = uncertainty(f, jnp.zeros(2), args=(jnp.array(signs),))
        assert np.all(np.isnan(found.standard_errors))
        assert np.all(np.isnan(found.covariance))


def test_an_error_can_be_differentiated_to_design_an_experiment():
    def error(time):
        def f(rate):
            return (jnp.exp(-rate * time) - jnp.exp(-time)) ** 2 / 2

        return uncertainty(f, 1.0).standard_errors  # exp(time) / time

    np.testing.assert_allclose(jax.jit(jax.grad(error))(2.0), np.exp(2) / 4, rtol=1e-4)


def test_a_likelihood_on_the_host_needs_only_its_gradient():
    counts = np.float32([3, 5, 2, 6])

    def on_host(function):
        return lambda rate: jax.pure_callback(function, jax.ShapeDtypeStruct((), "float32"), rate)

    f = on_host(lambda rate: np.sum(rate - counts * np.log(rate)))
    gradient = on_host(lambda rate: np.sum(1 - counts / rate))
    np.testing.assert_allclose(uncertainty(f, 4.0, gradient=gradient).standard_errors, 1, rtol=2e-3)
