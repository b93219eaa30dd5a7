"""Neither a start that is far too large nor the rounding in `f` excuses a wrong point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from test_verdicts import evaluator_of

from jaxstep import Status, fixed_point, least_squares, root, solve, uncertainty
from jaxstep._certificate import merits
from jaxstep._certificate.claim import claim_of

slow = pytest.mark.slow


def test_a_tiny_variable_is_judged_at_zero_or_in_its_own_size():
    @jax.jit
    def claimed(least):
        merit = merits.Objective(evaluator_of(lambda x: ((x[0] - least) ** 2, None), 1))
        claim = claim_of(merit, jnp.full(1, 1e-12), jnp.ones(1), merit.evaluator.eps)
        return claim.x[0], claim.sizes[0]

    np.testing.assert_allclose(claimed(0.0), [0, 1])
    np.testing.assert_allclose(claimed(1.1e-12), [1e-12, 1e-12])


@slow
def test_a_tiny_budget_is_shared_out_from_a_start_of_ones():
    weights = jnp.array([1.0, 2, 3, 4])

    def shares(f, budget):
        result = solve(f, jnp.ones(4), equalities=lambda x, b: x.sum() - b, lower=0, args=(budget,))
        return result.success, result.x / budget

    budgets = 10.0 ** -np.arange(6, 15)
    for f, expected in [
        (lambda x, b: jnp.sum(x * x / weights), weights / 10),
        (lambda x, b: -jnp.sum(jnp.log2(1 + x / (b * weights**2 / 10))), [0.65, 0.35, 0, 0]),
    ]:
        success, found = jax.vmap(lambda budget, f=f: shares(f, budget))(budgets)
        assert success.all()
        np.testing.assert_allclose(found, np.tile(expected, (len(budgets), 1)), atol=1e-3)


def recaptures(p, animals, captures, gammaln=jax.scipy.special.gammaln, xp=jnp):
    total, chance = p
    chances = captures * xp.log(chance) + (5 * total - captures) * xp.log1p(-chance)
    return gammaln(total - animals + 1) - gammaln(total + 1) - chances


@slow
def test_a_population_is_found_through_float32s_noise_but_not_without_recaptures():
    @jax.jit
    def estimated(animals, captures):
        options = {"args": (animals, captures), "lower": jnp.array([animals, 1e-12])}
        upper = jnp.array([np.inf, 0.999])
        result = solve(recaptures, jnp.array([2 * animals, 0.1]), upper=upper, **options)
        return result, uncertainty(recaptures, result, **options).standard_errors[0]

    def profiled(total):
        return recaptures((total, 1002 / (5 * total)), 1000, 1002, scipy.special.gammaln, np)

    best = scipy.optimize.minimize_scalar(profiled, bounds=(1e5, 1e6)).x
    curvature = np.diff(profiled(best * np.array([0.99, 1, 1.01])), 2)[0] / (0.01 * best) ** 2
    result, error = estimated(1000.0, 1002.0)
    assert result.success
    np.testing.assert_allclose([result.x[0], error], [best, curvature**-0.5], 0.02)
    for animals in 20.0, 50.0, 100.0, 300.0:
        assert estimated(animals, animals)[0].status == Status.PLATEAU


@slow
@pytest.mark.parametrize(
    "equations",
    [
        lambda x, k: x[0] * (1 - jnp.exp(-k * x[1])) - k,
        lambda x, k: jnp.hypot(x[0] - k, x[1]) - jnp.hypot(x[0] + k, x[1]) - k,
    ],
    ids=["saturation", "hyperbolas"],
)
def test_residuals_that_round_to_zero_along_an_asymptote_are_no_root(equations):
    starts = 10 ** np.random.default_rng(0).uniform(-2, 2, (200, 2))
    runs = jax.vmap(lambda x0: root(equations, x0, args=(jnp.array([1.0, 2]),)))(starts)
    assert not runs.success.any()


@slow
def test_rates_that_have_merged_get_the_errors_of_an_exact_jacobian():
    t = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24])

    def residuals(p, y):
        return p[2] * p[0] / (p[0] - p[1]) * (jnp.exp(-p[1] * t) - jnp.exp(-p[0] * t)) - y

    data = np.float32(t * np.exp(-0.3 * t) + np.random.default_rng(0).normal(0, 0.05, (32, 10)))
    fits = jax.vmap(lambda y: least_squares(residuals, jnp.array([1, 0.1, 2]), args=(y,)))(data)
    with jax.enable_x64(True):
        columns = jax.vmap(jax.jacfwd(residuals))(np.float64(fits.x), data)
        exact = np.linalg.norm(np.linalg.pinv(columns), axis=2)
    exact *= np.sqrt(2 * np.asarray(fits.value) / 7)[:, None]
    errors, gaps = np.asarray(fits.standard_errors), np.abs(fits.x[:, 0] / fits.x[:, 1] - 1)
    assert np.sum((gaps > 1e-4) & (gaps < 1e-2)) > 4
    np.testing.assert_allclose(errors[gaps > 1e-4], exact[gaps > 1e-4], 0.01)
    # Any nearer, and float32 cannot hold the difference between two columns.
    assert np.all(errors[gaps <= 1e-4] > 100 * np.asarray(fits.x)[gaps <= 1e-4])


@pytest.mark.slow
def test_noise_beside_a_bound_does_not_excuse_a_likelihood():
    def loss(p, y, xp=jnp):
        return xp.sum(xp.log(p[0]) + (1 + 1 / p[1]) * xp.log(1 + p[1] * y / p[0]))

    samples = np.float32([np.random.default_rng(k).exponential(0.8, 100) for k in range(20)])
    runs = jax.vmap(lambda y: solve(loss, jnp.ones(2), args=(y,), lower=1e-6))(samples)
    assert np.mean(runs.success) >= 0.75
    for x, y in zip(np.float64(runs.x)[runs.success], samples[runs.success], strict=True):
        args, bounds = (np.float64(y), np), [(1e-6, None)] * 2
        least = scipy.optimize.minimize(loss, [x[0], 0.05], args, "L-BFGS-B", bounds=bounds).fun
        assert loss(x, *args) < least + 1e-3


@pytest.mark.slow
def test_a_residual_that_rounds_to_zero_is_no_root():
    def magnetisation(m, field):
        z = (field + 1.6e-3 * m) / 1100
        return 1.6e6 * (1 / jnp.tanh(z) - 1 / z)

    fields = jnp.array([0.25, 0.3, 1, 2])
    roots = jax.vmap(lambda field: fixed_point(magnetisation, 1.0, args=(field,)))(fields)
    # Langevin's function is a third of a small argument.
    slope = 1.6e6 / 3300
    expected = fields * slope / (1 - 1.6e-3 * slope)
    assert roots.success.sum() >= 2
    np.testing.assert_allclose(roots.x[roots.success], expected[roots.success], 1e-3)


@pytest.mark.slow
def test_a_price_at_which_nobody_buys_is_no_optimum():
    def demand(prices):
        weights = jnp.exp(np.array([5, 4]) - 0.47 * prices)
        return 1e4 * weights / (1 + weights.sum())

    result = solve(
        lambda prices: (10 - prices) @ demand(prices),
        jnp.zeros(2),
        inequalities=lambda prices: 3000 - demand(prices).sum(),
        lower=0,
    )
    assert result.status == Status.PLATEAU
