"""Models whose value is finite where JAX's derivative is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxstep
from jaxstep._core.traced import Traced
from jaxstep._problem.singular import mend_derivatives
from jaxstep._tracing.trace import trace

DOSES, FAR = np.array([0.0, 1, 2, 4, 8]), np.array([0.0, 48, 49, 50, 51, 52])
MODELS = {
    "hill": (lambda p, x: 1 / (1 + (x / p[0]) ** p[1]), DOSES, [2, 0.5]),
    "inverted": (lambda p, x: 1 / (1 + (p[0] / x) ** p[1]), DOSES, [2, 0.5]),
    "by logarithms": (lambda p, x: 1 / (1 + jnp.exp(p[1] * jnp.log(x / p[0]))), DOSES, [2, 0.5]),
    "in a call": (jax.jit(lambda p, x: jnp.exp(-((x / p[0]) ** p[1]))), DOSES, [2, 0.5]),
    "diffusion": (lambda p, x: jnp.sqrt(p[0] * x[:, None]).ravel() + p[1], DOSES, [2, 0.5]),
    "threshold": (lambda p, x: jnp.maximum(1 - x / p[0], 0) ** p[1], DOSES, [5, 0.4]),
    "relu": (lambda p, x: jax.nn.relu(1 - x / p[0]) ** p[1], DOSES, [5, 0.4]),
    "where": (lambda p, x: jnp.where(x < p[0], 1 - x / p[0], 0) ** p[1], DOSES, [5, 0.4]),
    "arrhenius": (lambda p, x: p[0] * jnp.exp(-p[1] / x), DOSES, [2, 1]),
    "logistic": (lambda p, x: 1 / (1 + jnp.exp(-p[1] * (x - p[0]))), FAR, [50, 2]),
    "nearly": (lambda p, x: 1 / (1 + jnp.exp(-p[1] * (x - p[0]))), FAR, [50, 1.75]),
    "gompertz": (lambda p, x: jnp.exp(-jnp.exp(-p[1] * (x - p[0]))), FAR, [50, 2]),
    "soliton": (lambda p, x: jnp.cosh(p[1] * (x - p[0])) ** -2, FAR, [50.2, 2]),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", MODELS)
def test_both_modes_match_differences_in_float64(name):
    model, x, at = MODELS[name]
    with jax.enable_x64(True):
        wide = jax.jit(lambda p: model(p, jnp.array(x)))
        steps = 1e-6 * np.eye(2)
        expected = np.transpose([np.subtract(wide(at + h), wide(at - h)) / 2e-6 for h in steps])

    @jax.jit
    def derivatives(p, x):
        plain = Traced.of(lambda p: model(p, x), p)
        mended = mend_derivatives(plain, p)
        modes = jax.jacfwd(mended)(p), jax.jacrev(mended)(p)
        return mended(p) - plain(p), modes, jax.hessian(mended)(p), jax.jacfwd(plain)(p)

    change, modes, second, unmended = derivatives(np.float32(at), np.float32(x))
    assert not np.isfinite(unmended).all()
    assert not change.any() and np.isfinite(second).all()
    np.testing.assert_allclose(modes, [expected, expected], atol=1e-5)


@pytest.mark.parametrize(
    "f", [jnp.sqrt, lambda x: (x * np.ones(1)) ** 0.5, lambda x: jnp.sqrt(x**2)]
)
def test_a_zero_that_depends_on_the_variable_keeps_its_singularity(f):
    problem = trace(lambda leaves: jnp.sum(f(leaves[0])), [jnp.zeros(1)], False)
    assert not np.isfinite(problem.gradient(problem.layout.pack([jnp.zeros(1)])).blocks[0])


def test_a_function_that_needs_no_mending_is_not_traced_again():
    traced = Traced.of(lambda p: p[0] * jnp.exp(-((FAR - p[1]) ** 2) / p[2]), jnp.ones(3))
    assert mend_derivatives(traced, jnp.ones(3)) is traced


@pytest.mark.sweep
@pytest.mark.parametrize(("name", "start"), [("hill", [1.0, 1.0]), ("logistic", [49, 0.5])])
def test_a_fit_has_the_estimates_and_the_errors_of_scipy(name, start):
    model, x, true = MODELS[name]
    y = np.float64(model(true, jnp.array(x))) + 0.01 * np.cos(7 * np.arange(x.size))
    with jax.enable_x64(True):
        expected, covariance = scipy.optimize.curve_fit(lambda x, *p: model(p, x), x, y, true)
    fit = jaxstep.least_squares(lambda p: model(p, np.float32(x)) - np.float32(y), start)
    assert fit.success
    np.testing.assert_allclose(fit.x, expected, rtol=1e-4)
    np.testing.assert_allclose(fit.standard_errors, np.sqrt(np.diag(covariance)), rtol=1e-2)


def test_a_variable_that_is_huge_only_by_its_units_keeps_its_derivative():
    mass, sun = jnp.full(1, 3e32), jnp.float32(1e32)
    problem = trace(lambda leaves: jnp.sum(jnp.exp(-leaves[0] / sun)), [mass], False)
    slope = problem.gradient(problem.layout.pack([mass])).blocks[0]
    np.testing.assert_allclose(slope, -np.exp(-3) / 1e32, 1e-5)
