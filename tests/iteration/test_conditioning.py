"""Runs that float32 can barely finish, or cannot: each is solved, or fails with its cause."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxstep
from jaxstep import Status, least_squares, solve

YEARS = np.arange(1990.0, 2021.0)
CURVE = 0.02 * (YEARS - 2000) ** 2 + 0.3 * np.sin(7 * YEARS)


def regression(p, columns, data):
    return jnp.sum((columns @ p - data) ** 2)


def excess(x, columns, data):
    """The sum of squares over the least, in float64."""
    columns, data = np.float64(np.float32(columns)), np.float64(np.float32(data))
    unit = columns / np.linalg.norm(columns, axis=0)
    least = np.sum((unit @ np.linalg.lstsq(unit, data)[0] - data) ** 2)
    return np.sum((columns @ np.float64(x) - data) ** 2) / least


def test_a_parabola_through_raw_years_is_found():
    columns = np.vander(YEARS, 3, increasing=True)
    result = solve(regression, np.ones(3), args=(columns, CURVE))
    assert result.success
    assert excess(result.x, columns, CURVE) < 1.02


def test_a_quartic_through_raw_years_fails_with_a_remedy():
    columns, data = np.vander(YEARS, 5, increasing=True), CURVE + 1e-3 * (YEARS - 2005) ** 4
    result = solve(regression, np.zeros(5), args=(columns, data))
    assert result.status == Status.ILL_CONDITIONED
    assert all(word in result.message for word in ("conditioned", "Centre", "float64"))
    centred = np.vander((YEARS - 2005) / 15, 5)
    result = solve(regression, np.zeros(5), args=(centred, data))
    assert result.success and excess(result.x, centred, data) < 1.001


@pytest.mark.slow
def test_units_may_differ_within_a_large_leaf():
    i, j = np.arange(1.0, 501)[:, None], np.arange(1.0, 202)
    columns = np.sin(i * j + j * j)
    data = columns.sum(axis=1) + 0.1 * np.cos(3 * i[:, 0] ** 2)
    first = np.eye(201)[0]
    for decades in 0 * first, 7 * first, -7 * first, np.random.default_rng(0).uniform(-6, 6, 201):
        result = solve(regression, np.zeros(201), args=(columns * 10**decades, data))
        assert result.success and result.evaluations < 60
        assert excess(result.x, columns * 10**decades, data) < 1.0001


@pytest.mark.slow
def test_a_valley_that_conjugate_gradients_cannot_cross_is_no_success():
    rng = np.random.default_rng(0)
    left, right = (
        np.linalg.qr(rng.normal(size=(230, 210)))[0],
        np.linalg.qr(rng.normal(size=(210, 210)))[0],
    )
    columns, data = left * np.geomspace(1, 1e-6, 210) @ right, rng.normal(size=230)
    start = np.linalg.lstsq(columns, data, rcond=1e-2)[0]
    result = solve(regression, start, "spg2", args=(columns, data), max_iterations=1000)
    assert not result.success and excess(result.x, columns, data) > 2


@pytest.mark.slow
def test_a_plateau_is_left_among_many_variables():
    def f(x):
        return jnp.sum((x[1:] - 1) ** 2) + (jnp.exp(-x[0]) - 0.5) ** 2

    result = solve(f, jnp.zeros(300).at[0].set(200))
    assert result.success
    np.testing.assert_allclose(result.x[0], np.log(2), rtol=1e-3)


@pytest.mark.slow
def test_a_minimum_on_a_kink_is_a_success():
    x, y = np.arange(5.0), np.array([0, 0, -0.2, 1, 2])
    fit = least_squares(lambda p: p[1] + p[2] * jnp.maximum(x - p[0], 0) - y, [1.5, 0, 1])
    assert fit.success
    np.testing.assert_allclose([fit.x[0], 2 * fit.value], [2, 0.0275], rtol=1e-4)


@pytest.mark.slow
def test_a_kink_that_still_falls_along_its_ridge_is_followed():
    def f(x):
        return 1 + jnp.sum(jnp.abs(x[1:] - x[0])) + (x[0] - 3) ** 2

    starts = np.random.default_rng(0).normal(size=(50, 2))
    results = jaxstep.solve_batch(f, starts)
    assert results.success.all()
    np.testing.assert_allclose(results.value, 1, atol=1e-5)


@pytest.mark.slow
def test_a_minimum_where_many_kinks_meet_stalls():
    result = solve(lambda x: 1 + jnp.sum(jnp.abs(x - jnp.arange(300.0) / 7)), jnp.ones(300))
    assert result.status == Status.STALLED
    assert "kink" in result.message


@pytest.mark.sweep
@pytest.mark.parametrize("gtol", [None, 1e-4])
def test_a_map_that_is_no_projection_is_named(gtol):
    def f(w):
        return jnp.sum((w - jnp.array([1, 0.5, -0.5])) ** 2)

    def normalise(w):
        return jnp.maximum(w, 0) / jnp.sum(jnp.maximum(w, 0))

    result = solve(f, jnp.ones(3) / 3, project=normalise, gtol=gtol)
    assert result.status == Status.BAD_PROJECTION
    result = solve(f, jnp.ones(3) / 3, project=optax.projections.projection_simplex, gtol=gtol)
    assert result.success
    np.testing.assert_allclose(result.x, [0.75, 0.25, 0], atol=1e-4)


@pytest.mark.slow
def test_starts_near_the_top_of_float32_end_at_the_minimum_or_fail():
    t = np.linspace(0.1, 4, 50)
    y = 2 * np.exp(1.5 * t) + np.sin(37 * t)
    starts = np.random.default_rng(0).uniform([0.1, 8.3], [10, 10.2], (1000, 2))
    results = jaxstep.solve_batch(lambda p: jnp.sum((p[0] * jnp.exp(p[1] * t) - y) ** 2), starts)
    assert results.success.mean() > 0.9
    assert np.abs(results.x[results.success] - np.array([2, 1.5])).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("gtol", [None, 1e-6])
def test_a_fall_that_outlasts_the_digits_of_x_is_unbounded(gtol, float64):
    def indefinite(x):
        return jnp.sum(x) + jnp.sum(jnp.cos(2 * x[1:-1] - x[0] - x[-1])) / 2

    for size in 50, 1000:
        assert solve(indefinite, np.linspace(0, 1, size), gtol=gtol).status == Status.UNBOUNDED


@pytest.mark.slow
def test_a_bound_far_from_a_tiny_start_is_no_sign_of_a_fall_without_end():
    result = solve(lambda x: -jnp.sum(x), jnp.full(2, 1e-20), upper=1.0)
    assert result.success and result.value == -2


@pytest.mark.slow
def test_the_program_does_not_grow_with_the_leaves():
    def length(count):
        def run(leaves):
            return solve(lambda x: jnp.sum(jnp.cosh(jnp.stack(x))), leaves, compiler="xla").value

        return str(jax.make_jaxpr(run)([jnp.ones(100)] * count)).count(" dot_general")

    assert length(4) == length(12) > 0
