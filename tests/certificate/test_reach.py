"""The certificate among many variables, through loops and callbacks, and under a projection."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxstep import Status, fixed_point, least_squares, root, solve

pytestmark = pytest.mark.slow


def test_a_rare_category_that_separates_is_named_among_many_features():
    rng = np.random.default_rng(0)
    inputs, signs = rng.normal(size=(2000, 250)), rng.choice([-1.0, 1], 2000)
    inputs[:, 77] = np.where(np.arange(2000) < 3, signs, 0)

    def fit(ridge):
        def loss(w):
            return jnp.sum(jax.nn.softplus(-signs * (inputs @ w))) + ridge * w @ w

        return solve(loss, jnp.zeros(250))

    free, held = fit(0.0), fit(1e-3)
    assert free.status == Status.PLATEAU and "x[77]" in free.message
    assert held.success


def test_a_valley_of_two_variables_among_many():
    times = np.linspace(0.1, 2, 20)

    def f(p):
        lomax = jnp.sum(p[1] - p[0] + (jnp.exp(p[0]) + 1) * jnp.log1p(times * jnp.exp(-p[1])))
        return lomax + jnp.mean((p[2:] - 1) ** 2)

    assert solve(f, jnp.zeros(300).at[:2].set(1)).status == Status.PLATEAU


@pytest.mark.parametrize("given", [False, True])
def test_an_inflection_among_many_variables_is_left(given):
    def f(x):
        return x[5] ** 3 + jnp.sum((jnp.delete(x, 5) - 1) ** 2) + 1

    result = solve(f, jnp.full(300, 0.5), lower=-2, gradient=jax.grad(f) if given else "auto")
    assert result.success
    np.testing.assert_allclose(result.x, np.where(np.arange(300) == 5, -2, 1), 1e-3)


def test_one_saturated_equation_spoils_a_sparse_root():
    def equations(x, target):
        return (x - 1).at[0].set(jax.scipy.special.erf(x[0]) - target)

    assert root(equations, jnp.zeros(300), args=(1.0,)).status == Status.NOT_A_SOLUTION
    assert root(equations, jnp.zeros(300), args=(0.9,)).success


def test_a_fit_through_a_loop_does_not_end_as_a_straight_line():
    t = np.linspace(0, 5, 30)
    y = 3 * np.exp(-1.2 * t) + 0.5 + np.random.default_rng(0).normal(0, 0.03, 30)

    def residuals(p):
        def advance(at):
            return at[0] + 1, at[1] * jnp.exp(-p[1] * t / 4)

        return jax.lax.while_loop(lambda at: at[0] < 4, advance, (0, p[0] + 0 * t))[1] + p[2] - y

    starts = np.random.default_rng(1).uniform(0.2, 3, (40, 3)) * [1, -1, 1]
    fits = jax.vmap(lambda x0: least_squares(residuals, x0))(starts)
    least = scipy.optimize.least_squares(lambda p: p[0] * np.exp(-p[1] * t) + p[2] - y, [3, 1, 0])
    assert fits.success.mean() > 0.8
    np.testing.assert_allclose(fits.value[np.asarray(fits.success)], least.cost, 1e-3)


def test_an_inflection_under_a_projection_is_left():
    result = solve(lambda x: jnp.sum(x**3), jnp.ones(1), project=lambda x: jnp.clip(x, -2, 2))
    assert result.success and result.x[0] == -2


def test_calls_to_python_are_counted_and_keep_within_the_budget():
    calls = []

    def cos(x):
        calls.append(x)
        return np.cos(x)

    def g(x):
        return jax.pure_callback(cos, x, x)

    def run(budget):
        calls.clear()
        result = jax.block_until_ready(fixed_point(g, 1.0, max_evaluations=budget))
        assert len(calls) == result.evaluations <= budget
        return result

    whole = run(1000)
    assert whole.success and run(int(whole.evaluations)).success
    assert run(int(whole.evaluations) - 1).status == Status.MAX_EVALUATIONS


def test_a_constrained_gtol_is_held_at_the_numbers_that_are_returned():
    def run(gtol):
        return solve(
            lambda x: 1e4 * jnp.sum((x * x - jnp.array([2.0, 3])) ** 2),
            jnp.ones(2),
            inequalities=lambda x: 9 - x,
            gtol=gtol,
        )

    # At the float32 nearest to sqrt(2), the slope is 4e-3.
    assert run(1e-1).success and run(1e-5).status == Status.PRECISION_LIMIT


@pytest.mark.parametrize("ridge", [0.0, 1e-2])
def test_a_valley_that_twenty_of_many_variables_share(ridge):
    wins = np.random.default_rng(0).poisson(0.2, (220, 220))
    wins[20:, :20] = 0

    def f(p):
        return jnp.sum(wins * jax.nn.softplus(p[None, :] - p[:, None])) + ridge * p @ p

    result = solve(f, jnp.zeros(220))
    assert result.success if ridge else result.status == Status.PLATEAU


def test_a_valley_within_a_projected_set():
    rng = np.random.default_rng(0)
    inputs, signs = np.round(8 * rng.normal(size=(40, 3))) / 8, rng.choice([-1.0, 1], 40)
    inputs[:, 0] = np.where(np.arange(40) < 4, signs, 0) - inputs[:, 1]

    def loss(w):
        return jnp.sum(jax.nn.softplus(-signs * (inputs @ w)))

    assert solve(loss, jnp.zeros(3), project=lambda w: w.at[0].max(0)).status == Status.PLATEAU


def test_a_slow_tail_is_a_plateau_and_the_edge_of_a_smooth_hinge_is_not():
    def results(term):
        starts = np.random.default_rng(0).uniform(0.5, 1.5, (40, 2))
        return jax.vmap(lambda x0: solve(lambda p: term(p[0]) + jnp.exp(p[1]) - p[1], x0))(starts)

    assert np.all(results(jax.scipy.special.i0e).status == Status.PLATEAU)
    assert results(lambda x: jnp.maximum(2 - x, 0) ** 3).success.all()


@pytest.mark.parametrize("goods", [6, 300])
def test_utilities_are_found_only_if_the_goods_leave_some_of_the_market(goods):
    rng = np.random.default_rng(0)
    tastes, shares = rng.normal(size=(goods, 10)), rng.dirichlet(np.full(goods, 3))

    def predicted(xp, utilities):
        odds = xp.exp(utilities[:, None] + tastes)
        return xp.mean(odds / (1 + xp.sum(odds, 0, keepdims=True)), 1)

    def contraction(utilities, inside):
        return utilities + jnp.log(inside * shares) - jnp.log(predicted(jnp, utilities))

    part, whole = (fixed_point(contraction, jnp.zeros(goods), args=(s,)) for s in (0.5, 1.0))
    assert part.success and not whole.success
    np.testing.assert_allclose(predicted(np, np.asarray(part.x, float)), shares / 2, 1e-4)


def test_a_drift_along_a_symmetry_does_not_excuse_potentials_that_part_for_ever(float64):
    costs = np.random.default_rng(0).normal(size=(24, 12, 12))

    def sinkhorn(p, cost):
        other = -jax.nn.logsumexp(p[:, None] - cost, 0)
        return -jax.nn.logsumexp(other[None, :] - cost, 1)

    solve_all = jax.vmap(lambda cost: fixed_point(sinkhorn, jnp.zeros(12), args=(cost,)))
    assert np.all(solve_all(costs).success)
    costs[:, :6, 6:] = np.inf
    assert not np.any(solve_all(costs).success)


def test_a_design_does_not_end_where_its_determinant_is_all_rounding():
    def loss(points):
        rows = jnp.vander(points, 4)
        return -jnp.linalg.slogdet(rows.T @ rows)[1]

    starts = np.random.default_rng(0).uniform(-1, 1, (256, 4))
    runs = jax.vmap(lambda x0: solve(loss, x0, lower=-1, upper=1))(starts)
    # For a cubic, the ends and the roots of the derivative of Legendre's third polynomial.
    errors = np.abs(np.sort(runs.x) - [-1, -(0.2**0.5), 0.2**0.5, 1]).max(axis=1)
    np.testing.assert_array_equal(runs.success, errors < 0.01)
    assert np.mean(runs.success) > 0.9


def test_a_map_that_contracts_slowly_is_solved_to_the_precision_of_its_unknowns():
    places = np.arange(1, 202) * (spacing := 1000 / 202)

    def sweep(heads):
        edged = jnp.concatenate([jnp.full(1, 100.0), heads, jnp.full(1, 98.0)])
        return (edged[2:] + edged[:-2]) / 2 + spacing**2 / 4e4

    result = fixed_point(sweep, jnp.full(201, 99.0))
    assert result.success and result.x.dtype == jnp.float32
    np.testing.assert_allclose(result.x, 100 - places / 500 + places * (1000 - places) / 4e4, 1e-5)


def test_marginals_that_agree_only_in_float32_have_potentials():
    rng = np.random.default_rng(0)
    cost, (rows, columns) = rng.uniform(0, 8, (300, 300)), rng.dirichlet(np.ones(300), 2)

    def sinkhorn(p):
        other = jnp.log(columns) - jax.nn.logsumexp(p[:, None] - cost, 0)
        return jnp.log(rows) - jax.nn.logsumexp(other[None, :] - cost, 1)

    result = fixed_point(sinkhorn, jnp.zeros(300))
    plan = np.exp(np.asarray(result.x, float)[:, None] - cost)
    assert result.success
    np.testing.assert_allclose(np.sum(plan * columns / plan.sum(0), 1), rows, 1e-4)


def test_a_product_of_many_factors_leaves_its_start_at_zero():
    rng = np.random.default_rng(0)
    tensor = np.einsum("i,j,k->ijk", *(rng.uniform(0.5, 1, size) for size in (200, 4, 4)))

    def residuals(factors):
        return jnp.einsum("i,j,k->ijk", *factors) - tensor

    fit = least_squares(residuals, [jnp.zeros(size) for size in tensor.shape])
    assert fit.success and np.abs(residuals(fit.x)).max() < 1e-5
