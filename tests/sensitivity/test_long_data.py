"""Rank and errors where float32 sums run over many rows."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxstep


@pytest.mark.slow
@pytest.mark.parametrize(("groups", "rows"), [(2, 100_000), (2, 1000), (4, 10_000)])
def test_an_intercept_beside_every_dummy_is_undetermined(groups, rows):
    rng, group = np.random.default_rng(0), np.arange(rows) % groups
    columns = np.column_stack([np.ones(rows), np.eye(groups)[group], rng.normal(size=rows)])
    data = group + rng.normal(size=rows)
    fit = jaxstep.least_squares(
        lambda p, a, y: a @ p - y, np.zeros(groups + 2), args=(columns, data)
    )
    assert fit.success
    assert np.isinf(fit.standard_errors[:-1]).all()
    np.testing.assert_allclose(fit.standard_errors[-1], rows**-0.5, rtol=0.1)


@pytest.mark.sweep
@pytest.mark.parametrize(("rows", "low"), [(10**6, 10), (10**6, 100), (10**7, 10)])
def test_an_error_is_right_or_infinite(rows, low):
    x = np.linspace(low, low + 1, rows)
    columns, data = np.column_stack([x, np.ones(rows)]), 2 * x + 1

    def f(p, columns, data):
        return jnp.sum((columns @ p - data) ** 2) / 2

    errors = jaxstep.uncertainty(f, [2.0, 1.0], args=(columns, data)).standard_errors
    right = np.allclose(errors, np.sqrt(np.diag(np.linalg.inv(columns.T @ columns))), rtol=0.02)
    assert right or (np.isinf(errors).all() and (rows, low) != (10**6, 10))
