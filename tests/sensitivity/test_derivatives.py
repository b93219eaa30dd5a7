import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit
from sklearn.datasets import load_breast_cancer

import jaxstep

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(20, 4)), RNG.normal(size=20)


def parabola(x, theta):
    return theta * x**2 / 2 - x


def test_a_parabola_in_both_modes_and_to_second_order():
    def by_args(theta):
        return jaxstep.solve(parabola, 0.0, args=(theta,)).x

    def by_closure(theta):
        return jaxstep.solve(lambda x: parabola(x, theta), 0.0).x

    np.testing.assert_allclose(jax.jvp(by_args, (2.0,), (1.0,)), (0.5, -0.25), rtol=1e-5)
    # Forward over reverse: the slope is reverse mode's, and its tangent the second derivative.
    both = jax.jit(lambda theta: jax.jvp(jax.grad(by_closure), (theta,), (1.0,)))
    np.testing.assert_allclose(both(2.0), (-0.25, 0.25), rtol=1e-5)


def ridge(w, penalty, rows):
    residuals = (A @ jnp.append(w["head"], w["last"]) - B)[rows]
    size = w["head"] @ w["head"] + w["last"] ** 2
    return residuals @ residuals + penalty * size, (penalty * size, jnp.sum(residuals > 0))


@pytest.mark.slow
def test_ridge_regression_matches_its_closed_form_to_second_order(float64):
    def solved(penalty):
        start = {"head": jnp.zeros(3), "last": 0.0}
        result = jaxstep.solve(ridge, start, args=(penalty, jnp.arange(20)), has_aux=True)
        return jnp.hstack([result.x["head"], result.x["last"], result.value, result.aux[0]])

    def exact(penalty):
        w = jnp.linalg.solve(A.T @ A + penalty * jnp.eye(4), A.T @ B)
        return jnp.hstack([w, jnp.sum((A @ w - B) ** 2) + penalty * w @ w, penalty * w @ w])

    def two_orders(function):
        return jax.jit(lambda penalty: jax.jvp(jax.jacrev(function), (penalty,), (1.0,)))(3.0)

    np.testing.assert_allclose(two_orders(solved), two_orders(exact), rtol=1e-6)


@pytest.mark.slow
def test_a_complex_solution_matches_finite_differences(float64):
    @jax.jit
    def solved(c):
        def f(z):
            return jnp.sum(jnp.abs(z**2 + z[::-1] - c) ** 2) + jnp.sum(jnp.abs(z - 1) ** 2)

        return jaxstep.solve(f, jnp.ones(2, complex), gtol=1e-12).x

    c, tangent = jnp.array([2 + 1j, 3 - 0.5j]), jnp.array([0.3 - 1j, 0.7 + 0.2j])

    @jax.jit
    def derivatives(c):
        x, forward = jax.linearize(solved, c)
        return x, forward(tangent), jax.linear_transpose(forward, c)(tangent)[0]

    _, found, pulled = derivatives(c)
    expected = (derivatives(c + 1e-5 * tangent)[0] - derivatives(c - 1e-5 * tangent)[0]) / 2e-5
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    np.testing.assert_allclose((pulled @ tangent).real, (tangent @ expected).real, rtol=1e-5)


def awkward(x, theta, weights):
    """Each row of `CASES` picks some of these terms."""
    u, v = x
    terms = [(u - theta) ** 2, v**2, (u * v - theta) ** 2, (u - theta) ** 4, (u + v - theta) ** 2]
    determined = jnp.where(weights[2] > 0, u * v, jnp.where(weights[4] > 0, u + v, u))
    return weights @ jnp.array(terms), jnp.where(weights[3] > 0, 1, theta) * determined


CASES = {
    "regular": ([1, 1, 0, 0, 0], [0.3, 0.7], 100),
    "unused variable": ([1, 0, 0, 0, 0], [0.3, 0.7], 100),
    "curve of minima": ([0, 0, 1, 0, 0], [0.3, 0.7], 100),
    "line of minima": ([0, 0, 0, 0, 1], [0.3, 0.7], 100),
    "quartic": ([0, 1, 0, 1, 0], [0.3, 0.7], 100),
    "exactly at a quartic's minimum": ([0, 1, 0, 1, 0], [2, 0], 100),
    "maximum": ([-1, -1, 0, 0, 0], [2, 0], 100),
    "start at the minimum": ([1, 1, 0, 0, 0], [2, 0], 100),
    "unconverged": ([1, 1, 0, 1, 0], [30, 7], 1),
    "NaN start": ([1, 1, 0, 0, 0], [np.nan, 0.7], 100),
}


def all_cases(theta):
    def one(weights, x0, limit):
        result = jaxstep.solve(
            awkward, x0, args=(theta, weights), has_aux=True, gtol=1e-10, max_iterations=limit
        )
        # Where `u` is undetermined, take what is determined instead.
        u, v = result.x
        # A product with the NaN start would turn a cotangent of 0 into NaN before `solve` saw it.
        product = jnp.prod(jnp.where(weights[2] > 0, result.x, 0))
        determined = jnp.where(weights[2] > 0, product, jnp.where(weights[4] > 0, u + v, u))
        return jnp.array([determined, result.aux, result.value])

    return jax.vmap(one)(
        *(jnp.array(column, float) for column in zip(*CASES.values(), strict=True))
    )


@pytest.mark.slow
def test_a_derivative_that_does_not_exist_is_nan_and_can_be_masked(float64):
    @jax.jit
    def both_modes(theta):
        value, forward = jax.linearize(all_cases, theta)
        # Each cotangent is 0 for every lane but one, and all the lanes share theta.
        basis = jnp.eye(value.size).reshape(-1, *value.shape)
        (reverse,) = jax.vmap(jax.linear_transpose(forward, theta))(basis)
        return forward(1.0), reverse.reshape(value.shape), forward(0.0)

    forward, reverse, unmoved = both_modes(2.0)
    regular, singular, failed = [1, 4, 0], [np.nan, np.nan, 0], [np.nan] * 3
    expected = [regular, regular, regular, regular, [1, 1, 0], singular, singular, regular]
    expected += [failed, failed]
    np.testing.assert_allclose(forward, expected, atol=1e-6)
    np.testing.assert_allclose(reverse, expected, atol=1e-6)
    np.testing.assert_array_equal(unmoved, 0)


@pytest.mark.slow
def test_any_order_with_vmap_and_solve_batch():
    thetas = jnp.array([1.0, 2.0, 4.0])

    def batch(thetas):
        return jaxstep.solve_batch(parabola, jnp.zeros(3), args=(thetas,), args_axes=0).x

    def one(theta, x0):
        return jaxstep.solve(parabola, x0, args=(theta,), lanes=1).x

    np.testing.assert_allclose(jax.jit(jax.jacfwd(batch))(thetas), np.diag(-(thetas**-2)), 1e-5)
    slopes, of_start = jax.jit(jax.vmap(jax.grad(one, (0, 1))))(thetas, jnp.ones(3))
    np.testing.assert_allclose(slopes, -(thetas**-2), 1e-5)
    np.testing.assert_array_equal(of_start, 0)


@pytest.mark.slow
def test_float32_logistic_regression_on_unscaled_columns():
    data, labels = load_breast_cancer(return_X_y=True)
    data, signs = np.c_[data, np.ones(len(data))], 2.0 * labels - 1

    def loss(w, penalty):
        return jnp.sum(jax.nn.softplus(-signs * (data @ w))) + penalty * w @ w / 2

    def solved(penalty):
        return jaxstep.solve(loss, jnp.zeros(31), args=(penalty,)).x

    _, found = jax.jit(lambda penalty: jax.jvp(solved, (penalty,), (1.0,)))(1.0)
    w = np.zeros(31)
    for _ in range(30):
        wrong = expit(-signs * (data @ w))
        hessian = data.T * (wrong * (1 - wrong)) @ data + np.eye(31)
        w -= np.linalg.solve(hessian, w - data.T @ (signs * wrong))
    assert np.linalg.cond(hessian) > 1e7
    expected = -np.linalg.solve(hessian, w)
    assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)


@pytest.mark.slow
def test_a_solve_inside_an_objective():
    def outer(log_theta):
        return (jaxstep.solve(parabola, 0.0, args=(jnp.exp(log_theta),)).x - 0.25) ** 2

    result = jaxstep.solve(outer, 0.0)
    assert result.success
    np.testing.assert_allclose(result.x, np.log(4), rtol=1e-3)


def test_the_backward_pass_keeps_nothing_for_each_iteration():
    def kept(limit):
        def solved(target):
            def f(x):
                return jnp.sum(jnp.cosh(x - target))

            return jaxstep.solve(f, jnp.zeros(1000), max_iterations=limit).x

        backward = jax.eval_shape(lambda target: jax.vjp(solved, target)[1], jnp.ones(1000))
        return sum(leaf.size for leaf in jax.tree.leaves(backward))

    assert 0 < kept(10) == kept(10**6) < 40 * 1000
