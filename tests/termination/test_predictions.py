"""The decrease that each model predicts, against linear algebra in float64."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from pieces import EPS, at, numbers, squares, summary, vector

from jaxstep import Status
from jaxstep._problem import scaling
from jaxstep._problem.feasible import ConvexSet
from jaxstep._termination import dense, matrix_free, projected

YES, NO = np.True_, np.False_
YEARS = np.arange(1990.0, 2021.0)
CURVE = 0.02 * (YEARS - 2000) ** 2 + 0.3 * np.sin(7 * YEARS)


def by_matrix(f, x, *bounds):
    @jax.jit
    def predict(x):
        problem, point = at(f, x, *bounds)
        return dense.predict(problem, point, point.grad, 0.0, jnp.array(True), jnp.array(True))[1]

    return predict(np.float32(x))


def by_products(f, x, newton=YES, thorough=YES, max_iterations=10_000):
    @jax.jit
    def predict(x, newton, thorough):
        problem, point = at(f, x)
        hessian = problem.hessian_at(point)
        curvature = scaling.measure(problem.domain, point, hessian, 0.0)
        trip = summary(point, max_iterations=max_iterations)
        known = problem.domain, point, hessian, curvature, 4 * EPS * point.value, trip
        options = {"newton": newton, "certifies": True, "eps": EPS}
        return matrix_free.predict(*known, jnp.array(True), thorough, **options)

    return predict(np.float32(x), newton, thorough)


def test_the_decrease_of_a_quadratic_is_exact_in_any_units():
    rng = np.random.default_rng(0)
    f, exact, least = squares(rng.normal(size=(9, 4)) * [1e-6, 1, 1e3, 1e7], rng.normal(size=9))
    found = by_matrix(f, np.zeros(4))
    np.testing.assert_allclose(found.decrease, exact(np.zeros(4)) - least, rtol=1e-5)
    np.testing.assert_allclose(exact(numbers(found.step)), least, rtol=1e-5)
    assert found.definite and not found.ill_conditioned and found.doubt == Status.RUNNING


def test_within_bounds_it_is_that_of_the_bounded_minimum():
    rng = np.random.default_rng(3)
    columns, data = rng.normal(size=(12, 6)) + 2, rng.normal(size=12)
    f, exact, _ = squares(columns, data)
    lower, upper = np.array([0, 0, 0, -0.05, -1, -1]), np.full(6, 0.2)
    expected = scipy.optimize.lsq_linear(columns, data, (lower, upper), method="bvls")
    found = by_matrix(f, np.zeros(6), lower, upper)
    assert 0 < np.count_nonzero(expected.active_mask) < 6
    np.testing.assert_allclose(numbers(found.step), expected.x, atol=1e-5)
    np.testing.assert_allclose(found.decrease, exact(np.zeros(6)) - 2 * expected.cost, rtol=1e-4)


def polynomial_at_the_best_of_a_lower_degree(degree):
    columns = np.vander(YEARS, degree + 1, increasing=True)
    start = np.append(np.polyfit(YEARS, CURVE, 1)[::-1], np.zeros(degree - 1))
    return *squares(columns, CURVE), start


def test_a_curvature_far_below_the_rounding_of_the_largest_is_resolved():
    f, exact, least, start = polynomial_at_the_best_of_a_lower_degree(2)
    found = by_matrix(f, start)
    np.testing.assert_allclose(found.decrease, exact(start) - least, rtol=0.1)
    assert found.ill_conditioned and found.doubt == Status.RUNNING


def test_a_flat_direction_beside_a_weak_one_is_unknown():
    f, _, _, start = polynomial_at_the_best_of_a_lower_degree(4)
    assert by_matrix(f, start).doubt == Status.ILL_CONDITIONED


def three_products(p):
    # The minimum is a curved valley, whose curvatures are weak only by rounding.
    data = np.linspace(1, 2, 7)
    return jnp.sum((p[0] * p[1] * (p[2] + p[3]) - data) ** 2)


@pytest.mark.sweep
@pytest.mark.parametrize("miss", [0, 1e-6, 1e-5])
def test_a_redundant_variable_raises_no_doubt(miss):
    found = by_matrix(three_products, [1.25, 0.6 * (1 + miss), 1.5, 0.5])
    assert found.doubt == Status.RUNNING and not found.definite
    assert found.decrease < 1e-6


def test_a_hessian_that_is_not_finite_is_unknown():
    found = by_matrix(lambda x: jnp.abs(x[0]) ** 1.5 + (x[1] - x[0]) ** 2, [0, 0])
    assert found.doubt == Status.ILL_CONDITIONED


def test_a_saddle_has_a_direction_of_negative_curvature():
    found = by_matrix(lambda x: 1 + x @ x + 3 * x[0] * x[1], [0, 0])
    first, second = numbers(found.weakest)
    assert found.negative and not found.definite
    assert first**2 + second**2 + 3 * first * second < 0


def twins(gap):
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(500, 210))
    data, columns[:, 1] = (
        columns[:, 1] + rng.normal(0, 0.1, 500),
        columns[:, 0] + gap * columns[:, 1],
    )
    start = np.insert(np.linalg.lstsq(np.delete(columns, 1, axis=1), data)[0], 1, 0)
    return *squares(columns, data), start


def test_conjugate_gradients_find_a_valley_that_stiff_directions_hide():
    f, exact, least, start = twins(1e-4)
    found = by_products(f, start + 1e-5)
    np.testing.assert_allclose(found.decrease, exact(start) - least, rtol=0.02)
    assert found.doubt == Status.RUNNING


def test_a_solve_that_is_cut_short_is_unverified():
    f, _, _, start = twins(1e-4)
    assert by_products(f, start + 1e-3, thorough=NO).doubt == Status.UNVERIFIED


def test_one_negative_curvature_among_many_variables_is_found():
    def f(x):
        return 1 + x @ x + 3 * x[0] * x[1]

    found = by_products(f, np.zeros(300), newton=NO)
    assert found.negative
    assert f(numbers(found.weakest) / np.abs(numbers(found.weakest)).max()) < 1


def test_within_a_convex_set_it_is_that_of_the_projection():
    target, start = np.float32([1, 0.5, -0.5]), np.full(3, 1 / 3)

    def f(w):
        return jnp.sum((w - target) ** 2)

    @jax.jit
    def predict(x):
        problem, point = at(f, x)
        simplex = ConvexSet(
            projection=lambda v: vector(optax.projections.projection_simplex(*v.blocks))
        )
        domain, hessian = (
            dataclasses.replace(problem.domain, feasible=simplex),
            problem.hessian_at(point),
        )
        curvature = scaling.measure(domain, point, hessian, 0.0)
        return projected.predict(domain, point, hessian, curvature, EPS, summary(point), YES, NO)

    found = predict(start)
    np.testing.assert_allclose(start + numbers(found.step), [0.75, 0.25, 0], atol=1e-5)
    np.testing.assert_allclose(found.decrease, f(start) - 0.375, rtol=1e-5)
    assert found.doubt == Status.RUNNING
