"""Derivatives of solutions when JAX can differentiate `f` in one mode, or not at all."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstep

DATA = np.float32(np.linspace(1, 3, 40))


def on_host(function, *arrays):
    shape = jax.ShapeDtypeStruct(arrays[0].shape, arrays[0].dtype)
    return jax.pure_callback(function, shape, *arrays, vmap_method="sequential")


@jax.custom_vjp
def exp_backward_only(x):
    return on_host(np.exp, x)


exp_backward_only.defvjp(lambda x: (exp_backward_only(x),) * 2, lambda y, weight: (weight * y,))


def exp_forward_only(x):
    def add(carry):
        k, term, total = carry
        return k + 1, term * x / k, total + term

    return jax.lax.while_loop(lambda c: c[0] < 40, add, (1.0, jnp.ones_like(x), 0 * x))[2]


def exp_on_host(x):
    return on_host(np.exp, x)


KINDS = {
    "custom_vjp": (exp_backward_only, None),
    "while_loop": (exp_forward_only, None),
    "gradient in JAX": (exp_on_host, jnp.exp),
    "gradient on the host": (exp_on_host, exp_on_host),
}


def solved(kind, data, upper=None):
    """Each variable is the log of its mean. The second is in units of 1e-3."""
    exp, given = KINDS[kind]
    units = jnp.array([1, 1e3])

    def means(data):
        return exp(jnp.log(data.reshape(2, -1).mean(axis=1)))

    def f(x, data):
        z = x / units
        return jnp.sum(exp(z) - means(data) * z), exp(z)[0]

    def gradient(x, data):
        return (given(x / units) - data.reshape(2, -1).mean(axis=1)) / units

    options = {"gradient": gradient} if given else {}
    result = jaxstep.solve(f, jnp.zeros(2), args=(data,), has_aux=True, upper=upper, **options)
    return jnp.hstack([result.x / units, result.value, result.aux])


def exact(data, upper=jnp.inf):
    means = data.reshape(2, -1).mean(axis=1)
    z = jnp.minimum(jnp.log(means), upper / jnp.array([1, 1e3]))
    return jnp.hstack([z, jnp.sum(jnp.exp(z) - means * z), jnp.exp(z[0])])


def both_modes(function, at):
    forward = jax.linearize(function, at)[1]
    (rows,) = jax.vmap(jax.linear_transpose(forward, at))(jnp.eye(4))
    return forward(jnp.cos(at)), rows


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_both_modes_match_the_closed_form(kind):
    found = jax.jit(lambda data: both_modes(lambda data: solved(kind, data), data))(DATA)
    for ours, expected in zip(found, both_modes(exact, DATA), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=5e-3, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_with_a_bound_that_moves_under_vmap(kind):
    def slopes(function):
        def one(p):
            return both_modes(lambda p: function(p[0] * DATA, p[1]), p)

        return jax.jit(jax.vmap(one))(jnp.array([[1.0, 500.0], [1.2, 5000.0]]))

    found = slopes(lambda data, upper: solved(kind, data, upper))
    for ours, expected in zip(found, slopes(exact), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=5e-3, atol=1e-5)


def test_a_second_derivative_that_would_need_differences_is_refused():
    with pytest.raises(TypeError, match="cannot be differentiated again"):
        jax.eval_shape(jax.hessian(lambda data: solved("gradient on the host", data)[0]), DATA)


@pytest.mark.slow
def test_a_rate_fitted_through_diffrax():
    diffrax = pytest.importorskip("diffrax")
    times = jnp.linspace(0.2, 2, 8)

    def by_solver(rate):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, rate: -rate * y),
            diffrax.Tsit5(),
            0.0,
            2.0,
            0.1,
            1.0,
            args=rate,
            saveat=diffrax.SaveAt(ts=times),
        ).ys

    def fitted(model, data):
        return jaxstep.solve(lambda rate: jnp.sum((model(rate) - data) ** 2), 1.0).x

    def slopes(model, data):
        forward = jax.linearize(lambda data: fitted(model, data), data)[1]
        return forward(times), jax.linear_transpose(forward, data)(1.0)[0]

    data = jnp.exp(-0.7 * times) + 0.02 * jnp.sin(9 * times)
    found = jax.jit(slopes, static_argnums=0)(by_solver, data)
    expected = jax.jit(slopes, static_argnums=0)(lambda rate: jnp.exp(-rate * times), data)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=5e-3)
