"""The penalty `l1`, against soft thresholding and scikit-learn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn import datasets, linear_model

from jaxstep import least_squares, solve, solve_batch

slow = pytest.mark.slow
CENTRE = np.float32([3, -3, 0.5, -0.5, 0, 2])


def bowl(x):
    return jnp.sum((x - CENTRE) ** 2) / 2


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"l1": [1, 1, 1, 0, 1, 5]}, [2, -2, 0, -0.5, 0, 0]),
        (
            {"l1": 1, "lower": [0, 0, 1, -1, -1, -4], "upper": [1, 1, 2, 1, 0, -3]},
            [1, 0, 1, 0, 0, -3],
        ),
        (
            {"l1": 1, "frozen": np.arange(6) == 2, "gradient": lambda x: x - CENTRE},
            [2, -2, 1, 0, 0, 1],
        ),
        ({"l1": 1, "equalities": lambda x: x[:2] @ np.array([1, -1]) - 1}, [0.5, -0.5, 0, 0, 0, 1]),
    ],
)
def test_it_is_soft_thresholding_with_exact_zeros(options, expected):
    result = solve(bowl, jnp.ones(6), **options)
    assert result.success
    np.testing.assert_allclose(result.x, expected, rtol=1e-5)
    weights = np.where(options.get("frozen", False), 0, options["l1"])
    assert result.value == pytest.approx(bowl(result.x) + np.sum(weights * np.abs(result.x)))


@slow
def test_a_batch_and_the_derivative_in_the_weight():
    def solved(weight):
        return solve_batch(bowl, jnp.array([CENTRE, -CENTRE]), l1=weight).x

    x, slopes = jax.jvp(solved, (1.0,), (1.0,))
    np.testing.assert_allclose(slopes, -np.sign(x), atol=1e-5)
    np.testing.assert_allclose(x, 2 * [[2, -2, 0, 0, 0, 1]], rtol=1e-5)


@slow
@pytest.mark.parametrize(("dtype", "error"), [("float32", 1e-3), ("float64", 1e-7)])
def test_a_lasso_path_with_a_free_intercept(dtype, error):
    X, y = datasets.load_diabetes(return_X_y=True)
    weights = np.geomspace(3, 0.002, 12)

    def fit(weight):
        start, l1 = {"b": np.zeros(10), "a": 0.0}, {"b": len(y) * weight, "a": None}
        return least_squares(lambda p: X @ p["b"] + p["a"] - y, start, l1=l1)

    with jax.enable_x64(dtype == "float64"):
        fits = jax.device_get(jax.vmap(fit)(weights))
    expected = np.array(
        [linear_model.Lasso(w, tol=1e-14, max_iter=10**6).fit(X, y).coef_ for w in weights]
    )
    assert fits.success.all()
    np.testing.assert_allclose(fits.x["b"], expected, atol=error * np.abs(expected).max())
    np.testing.assert_array_equal(fits.x["b"] == 0, expected == 0)
    np.testing.assert_array_equal(fits.standard_errors["b"] == 0, expected == 0)
