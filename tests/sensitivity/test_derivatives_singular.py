"""Derivatives of solutions at which the Hessian is singular."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstep


def both_modes(function, at):
    value, forward = jax.linearize(function, at)
    return forward(jnp.ones_like(at)), jax.linear_transpose(forward, at)(jnp.ones_like(value))[0]


@pytest.mark.slow
def test_a_sum_is_determined_though_its_terms_are_not():
    def total(c):
        a, b = jaxstep.solve(lambda x: (x[0] + x[1] - c) ** 2, (0.0, 0.0)).x
        return a + b

    np.testing.assert_allclose(jax.jit(jax.grad(total))(3.0), 1, rtol=1e-5)


@pytest.mark.slow
def test_a_product_in_any_units_and_to_second_order():
    t = np.linspace(0, 1, 20, dtype="float32")
    noise = np.float32(np.random.default_rng(0).normal(size=20))

    def slope(c, units):
        def f(x):
            a, b = x / units
            return jnp.sum((a * b * t - c**2 * t - noise) ** 2)

        return jnp.prod(jaxstep.solve(f, units * jnp.array([1.0, 0.5])).x / units)

    two_orders = jax.jit(
        lambda c, units: jax.jvp(lambda c: jax.grad(slope)(c, units), (c,), (1.0,))
    )
    for units in [1.0, 1.0], [1e-5, 1e4]:
        for c in 1.5, 2.0, 3.0, 7.0:
            np.testing.assert_allclose(two_orders(c, jnp.array(units)), (2 * c, 2), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("size", [8, 210], ids=["dense", "matrix-free"])
def test_a_circuit_has_differences_of_potential_but_no_potentials(size):
    def potentials(currents):
        def power(v):
            return jnp.sum((v - jnp.roll(v, 1)) ** 2) / 2 - currents @ v

        return jaxstep.solve(power, jnp.zeros(size)).x

    @jax.jit
    def responses(currents):
        forward = jax.linearize(potentials, currents)[1]
        backward = jax.linear_transpose(forward, currents)
        vectors = jnp.stack([currents, jnp.eye(size)[0]])
        return jax.vmap(forward)(vectors), jax.vmap(backward)(vectors)[0]

    for balanced, unbalanced in responses(jnp.eye(size)[0] - jnp.eye(size)[1]):
        np.testing.assert_allclose(balanced[0] - balanced[1], 1 - 1 / size, rtol=1e-3)
        assert np.all(np.isnan(unbalanced))


@pytest.mark.slow
def test_a_flat_minimum_never_gives_a_wrong_number():
    def solved(theta, weights):
        def f(x):
            u, v = x
            terms = [(u + v - theta) ** 4 + (u - v) ** 2, u**4 - (theta - 2) * u + v**2]
            return weights @ jnp.array(terms)

        return jaxstep.solve(f, jnp.array([0.3, 0.7])).x[0]

    slopes = jax.jit(lambda weights: both_modes(lambda theta: solved(theta, weights), 2.0))
    for slope in slopes(jnp.array([1.0, 0.0])):
        assert np.isnan(slope) or abs(slope - 0.5) < 0.01
    # Here the true slope is infinite.
    assert np.all(np.isnan(slopes(jnp.array([0.0, 1.0]))))
