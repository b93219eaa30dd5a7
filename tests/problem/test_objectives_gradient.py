"""`gradient=`, and curvature from gradients alone."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

import jaxstep
from jaxstep._core.traced import Traced
from jaxstep._core.vector import Vector
from jaxstep._problem.feasible import Box, FeasibleSet
from jaxstep._problem.gradients import differentiate
from jaxstep._tracing.trace import trace

START = np.float32([-1.2, 1.0])


def on_host(function, like=lambda x: x):
    """A NumPy function that JAX can call, but not differentiate."""

    def call(x, *args):
        def typed(*arrays):
            return np.asarray(function(*map(np.asarray, arrays)), x.dtype)

        return jax.pure_callback(typed, like(x), x, *args)

    return call


def value_on_host(function):
    return on_host(function, lambda x: jax.ShapeDtypeStruct((), x.dtype))


def square_root(a):
    """Newton's iteration, which only forward mode can differentiate."""
    return jax.lax.while_loop(
        lambda r: jnp.abs(r * r - a) > 1e-6 * a, lambda r: (r + a / r) / 2, a + 1
    )


def looped(x):
    return (square_root(1 + x[0] ** 2 + x[1] ** 2) - 3) ** 2 + (x[0] - x[1]) ** 2


@pytest.mark.slow
def test_numpy_objective_with_its_own_gradient_alone_and_in_a_batch():
    f = value_on_host(lambda x, shift: rosen(x - shift))
    gradient = on_host(lambda x, shift: rosen_der(x - shift))
    result = jaxstep.solve(f, START, args=(0.5,), gradient=gradient)
    assert result.success
    np.testing.assert_allclose(result.x, 1.5, atol=1e-3)

    shifts = jnp.array([0.0, 1.0, -2.0])
    results = jax.vmap(lambda s: jaxstep.solve(f, START, args=(s,), gradient=gradient))(shifts)
    assert results.success.all()
    np.testing.assert_allclose(results.x, 1 + jnp.stack([shifts, shifts], 1), atol=1e-3)


def test_a_while_loop_is_solved_by_forward_mode():
    result = jaxstep.solve(looped, jnp.array([1.0, 0.5]))
    assert result.success
    np.testing.assert_allclose(result.x, 2, atol=1e-3)


def test_a_custom_vjp_that_calls_itself_needs_no_second_derivative():
    @jax.custom_vjp
    def f(x):
        return jnp.sum(jnp.cosh(x - 2))

    f.defvjp(lambda x: (f(x), x), lambda x, g: (g * jnp.sinh(x - 2),))
    result = jaxstep.solve(f, START)
    assert result.success
    np.testing.assert_allclose(result.x, 2, atol=2e-3)


@pytest.mark.parametrize(
    ("f", "gradient", "error", "words"),
    [
        (value_on_host(rosen), "auto", TypeError, "cannot differentiate `f`.*`gradient=`"),
        (looped, "reverse", TypeError, 'gradient="auto"'),
        (looped, "backward", ValueError, "reverse"),
        (looped, lambda x: x[0], TypeError, "`gradient` must return arrays shaped like"),
    ],
)
def test_a_gradient_that_cannot_be_had_is_refused(f, gradient, error, words):
    with pytest.raises(error, match=words):
        jaxstep.solve(f, START, gradient=gradient)


def hessian_by_differences(value, gradient, x, lower=None, upper=None):
    x = jnp.asarray(x, jnp.float32)
    given = Traced.of(lambda leaves: [gradient(leaves[0])], [x])
    objective = differentiate(trace(lambda leaves: value(leaves[0]), [x], False), given)
    assert not objective.has_hessian
    space = FeasibleSet() if lower is None else Box(lower=Vector((lower,)), upper=Vector((upper,)))
    objective = dataclasses.replace(objective, feasible=space)
    times = objective.hessian_at(objective.evaluate(Vector((x,))))
    return jax.lax.map(lambda axis: times(Vector((axis,))).blocks[0], jnp.eye(len(x)))


def test_differences_are_right_in_any_units():
    @jax.jit
    def hessian(z, units, height, offset):
        def value(x):
            return height * (offset + value_on_host(rosen)(x / units))

        def gradient(x):
            return height * on_host(rosen_der)(x / units) / units

        found = hessian_by_differences(value, gradient, z * units)
        return found * units * units[:, None] / height

    random = np.random.default_rng(0)
    for z in [-1.2, 1, 0.3], [1, 1, 1], [0, 0, 0], [1e-9, 2, -1e-5]:
        z = np.float32(z)
        for offset in [0, 1e3] * 10:
            units, height = 10 ** random.uniform(-6, 6, 3), 10 ** random.uniform(-6, 6)
            exact = rosen_hess(z)
            scale = np.sqrt(np.abs(exact).max(0))
            error = np.abs(hessian(z, units, height, offset) - exact) / np.outer(scale, scale)
            # An offset takes three digits from the values, which check the step.
            assert error.max() < (1e-2 if offset else 3e-3), (z, units, height, offset)


def test_differences_stay_within_the_bounds():
    seen = []

    def gradient(x):
        seen.append(np.array(x))
        return rosen_der(x)

    # On each bound, between bounds that nearly meet, and beside one.
    x = np.float32([0.5, -1, 2, 1e-7])
    lower, upper = np.float32([0.5, -np.inf, 1.999, 0]), np.float32([3, -1, 2.001, np.inf])
    found = hessian_by_differences(value_on_host(rosen), on_host(gradient), x, lower, upper)
    np.testing.assert_allclose(found, rosen_hess(x), atol=0.02 * np.abs(rosen_hess(x)).max())
    assert np.all((lower <= seen) & (seen <= upper))
