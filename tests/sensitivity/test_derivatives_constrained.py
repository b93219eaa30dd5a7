"""Derivatives of solutions within bounds, convex sets and frozen entries."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxstep


def both_modes(function, at):
    """The Jacobian by each mode, from one compiled solve."""

    @jax.jit
    def jacobians(at):
        value, forward = jax.linearize(function, at)
        (rows,) = jax.vmap(jax.linear_transpose(forward, at))(jnp.eye(value.size))
        return jax.vmap(forward, out_axes=1)(jnp.eye(at.size)), rows

    return jacobians(at)


def test_a_bound_matters_only_while_it_is_active():
    def solved(bounds):
        results = jax.vmap(lambda b: jaxstep.solve(lambda x: (x - 2) ** 2, 0.0, upper=b))(bounds)
        return jnp.hstack([results.x, results.value])

    for jacobian in both_modes(solved, jnp.array([1.0, 3.0])):
        np.testing.assert_allclose(jacobian, [[1, 0], [0, 0], [-2, 0], [0, 0]], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("size", [6, 240], ids=["dense", "matrix-free"])
def test_bounds_frozen_entries_and_args_in_mixed_units(size):
    units = np.float32(np.resize([1e-4, 1, 1e4], size))
    index = np.arange(size)
    pull = np.float32(np.where(index == 1, 20, 0.1))
    matrix = 3 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)

    def solved(p):
        def f(x):
            z = x["a"] / units[:3], x["b"] / units[3:]
            z = jnp.concatenate(z)
            return z @ matrix @ z / 2 - p[0] * pull @ z

        start = {"a": jnp.zeros(3), "b": jnp.zeros(size - 3).at[0].set(p[2] * units[3])}
        upper = {"a": p[1] * units[:3], "b": None}
        x = jaxstep.solve(f, start, upper=upper, frozen={"a": False, "b": index[3:] == 3}).x
        return (jnp.concatenate([x["a"], x["b"]]) / units)[:6]

    free = (index != 1) & (index != 3)
    expected = np.zeros((size, 3))
    expected[1, 1] = expected[3, 2] = 1
    target = np.c_[pull, -matrix[:, 1], -matrix[:, 3]][free]
    expected[free] = np.linalg.solve(matrix[free][:, free], target)
    for jacobian in both_modes(solved, jnp.array([1.0, 1.0, 0.5])):
        np.testing.assert_allclose(jacobian, expected[:6], atol=1e-4)


@pytest.mark.slow
def test_a_ball_that_curves_to_second_order(float64):
    def solved(p):
        def project(x):
            return optax.projections.projection_l2_ball(x, p[2])

        result = jaxstep.solve(lambda x: -p[:2] @ x, jnp.full(2, 0.1), project=project, gtol=1e-11)
        return jnp.append(result.x, result.value)

    def exact(p):
        return p[2] * jnp.append(p[:2], -p[:2] @ p[:2]) / jnp.linalg.norm(p[:2])

    def two_orders(function):
        at, tangent = jnp.array([3.0, 4.0, 2.0]), jnp.array([1.0, -2.0, 0.5])
        return jax.jit(lambda at: jax.jvp(jax.jacrev(function), (at,), (tangent,)))(at)

    np.testing.assert_allclose(two_orders(solved), two_orders(exact), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("size", [5, 250], ids=["dense", "matrix-free"])
def test_a_portfolio_on_a_simplex(size):
    risks = np.float32(1 + np.arange(size) % 4)
    gains = np.float32(np.where(np.arange(size) < 3, 5, -1))

    def solved(p):
        def f(x):
            return jnp.sum(risks * x**2) / 2 - gains @ x - p[0] * x[0]

        def project(x):
            return optax.projections.projection_simplex(x, p[1])

        return jaxstep.solve(f, jnp.full(size, 1 / size), project=project).x[:5]

    shares = np.append(1 / risks[:3], [0, 0]) / np.sum(1 / risks[:3])
    for jacobian in both_modes(solved, jnp.array([0.2, 1.0])):
        np.testing.assert_allclose(jacobian, np.c_[np.eye(5)[0] - shares, shares], atol=1e-4)
