"""Newton's method, dense and matrix-free."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxstep
from jaxstep import methods

both_ways = pytest.mark.parametrize("dense_limit", [200, 0], ids=["dense", "matrix-free"])


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.slow
def test_one_step_solves_an_ill_conditioned_quadratic(float64):
    rng = np.random.default_rng(0)
    basis, centre = np.linalg.qr(rng.normal(size=(8, 8)))[0], rng.normal(size=8)
    matrix = basis * np.logspace(0, 6, 8) @ basis.T
    result = jaxstep.solve(
        lambda x: (x - centre) @ matrix @ (x - centre), jnp.zeros(8), "newton", gtol=1e-6
    )
    assert result.success
    assert result.iterations == 1
    np.testing.assert_allclose(result.x, centre, rtol=1e-8)


@pytest.mark.sweep
@both_ways
def test_it_goes_downhill_where_the_hessian_is_indefinite_in_any_units(dense_limit):
    def wells(x, units, height):
        z = x / units
        return height * (jnp.sum((z**2 - 1) ** 2) + (z[0] - z[1]) ** 2)

    def run(units, height):
        # Newton's own step would climb to the maximum at 0.
        start, method = (
            units * jnp.array([0.1, 0.05, -0.2]),
            methods.newton(dense_limit=dense_limit),
        )
        result = jaxstep.solve(wells, start, method, args=(units, height))
        assert result.success
        np.testing.assert_allclose(result.x / units, [1, 1, -1], rtol=1e-4)
        return int(result.iterations)

    plain = run(jnp.ones(3), 1.0)
    assert plain < 12
    assert abs(run(jnp.array([2.0**-20, 1, 2.0**17]), 2.0**-30) - plain) <= 1


@pytest.mark.slow
@both_ways
def test_bounds_and_frozen_entries_agree_with_scipy(dense_limit):
    start, upper = np.array([-1.2, 1, 0.3, 0.2, 0.4]), np.array([2, 2, 0.5, 2, 2])
    method = methods.newton(dense_limit=dense_limit)
    result = jaxstep.solve(rosenbrock, start, method, upper=upper, frozen=np.arange(5) == 3)
    bounds = [(None, 2), (None, 2), (None, 0.5), (0.2, 0.2), (None, 2)]
    expected = scipy.optimize.minimize(
        scipy.optimize.rosen, result.x, jac=scipy.optimize.rosen_der, bounds=bounds, tol=1e-14
    )
    assert result.success
    assert result.iterations < 40
    np.testing.assert_allclose(result.x, expected.x, atol=1e-4)


@pytest.mark.slow
def test_many_variables_in_one_leaf_learn_their_own_units():
    units = np.float32(10 ** np.random.default_rng(0).uniform(-3, 3, 1000))

    def chain(x):
        z = x / units - 1
        return jnp.sum(jnp.cosh(z) - 1) + jnp.sum(jnp.diff(z) ** 2)

    result = jaxstep.solve(chain, jnp.zeros(1000), "newton")
    assert result.success
    assert result.iterations < 40
    np.testing.assert_allclose(result.x / units, 1, atol=2e-3)


def test_it_works_through_optax():
    optimiser = jaxstep.as_optax("newton")

    @jax.jit
    def step(x, state):
        value, grad = jax.value_and_grad(rosenbrock)(x)
        updates, state = optimiser.update(
            grad, state, x, value=value, grad=grad, value_fn=rosenbrock
        )
        return optax.apply_updates(x, updates), state

    x = jnp.array([-1.2, 1.0])
    state = optimiser.init(x)
    for _ in range(30):
        x, state = step(x, state)
    np.testing.assert_allclose(x, 1, atol=1e-4)
