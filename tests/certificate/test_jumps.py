"""The certificate where `f` holds a solver of its own."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_verdicts import evaluator_of, judged

from jaxstep import Status, least_squares, solve
from jaxstep._certificate import jumps, merits, model, verdict
from jaxstep._certificate.claim import claim_of


@pytest.mark.parametrize(
    ("rough", "least", "most"),
    [
        (lambda t: 1e-5 * (t > 1e-6), 1e-5, 1e-3),
        (lambda t: 1e-5 * jnp.sin(1e6 * t + 1), 1e-5, 1e-3),
        (lambda t: 1e3 * t**4, 0, 1e-12),
        (lambda t: 1e-2 * jnp.abs(t), 0, 1e-12),
    ],
    ids=["step", "noise", "quartic", "kink"],
)
def test_a_jump_is_measured_and_a_shape_is_not(float64, rough, least, most):
    @jax.jit
    def measured(x):
        evaluator = evaluator_of(lambda x: (1 + (x[0] - 1) ** 2 + rough(x[0] - 1), None), 1)
        claim = claim_of(merits.Objective(evaluator), x, 3 * x, evaluator.eps)
        stiffness = jnp.sqrt(2) * claim.sizes
        return jumps.measured_jump(claim, model.Model.blank(x, 1)._replace(stiffness=stiffness))

    assert least <= measured(jnp.ones(1)) <= most


@pytest.mark.slow
def test_the_values_that_measure_a_jump_are_counted_without_a_model():
    calls = []

    def f(x):
        jax.debug.callback(calls.append, x)
        return jnp.sum((x - 1) ** 2), None

    merit = merits.AugmentedLagrangian(
        evaluator_of(f).bare(False), jnp.zeros(0), jnp.zeros(0, bool), 1e-7
    )
    found = jax.jit(judged)(merit, jnp.ones(2), jnp.full(2, 3.0))
    jax.effects_barrier()
    assert not merit.has_model and len(calls) == verdict.fixed_cost(merit) + found.evaluations


def integrated(slope, start, times):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: slope(y)),
        diffrax.Tsit5(),
        0.0,
        times[-1],
        0.1,
        start,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-4, atol=1e-6),
        adjoint=diffrax.ForwardMode(),
        throw=False,
        max_steps=256,
    )
    return solution.ys


@pytest.mark.slow
def test_a_cooling_curve_through_diffrax_is_fitted_and_a_straight_line_is_not():
    times = np.linspace(0.2, 5, 25)

    @jax.jit
    def fit(y):
        def residuals(p):
            return integrated(lambda y: -p[1] * (y - p[2]), p[0], times) - y

        return least_squares(residuals, jnp.array([3.0, 0.5, 1]), lower=jnp.array([-9, 0, -np.inf]))

    curved = fit(3 * np.exp(-1.2 * times) + 0.5 + np.random.default_rng(0).normal(0, 0.01, 25))
    assert curved.success
    np.testing.assert_allclose(curved.x, [3.5, 1.2, 0.5], 0.03)
    # The rate falls to 0 as the final temperature runs off.
    assert not fit(3 - 0.3 * times - 0.02 * times**2).success


@pytest.mark.slow
def test_a_valley_is_followed_though_f_calls_python():
    times = np.linspace(0.1, 2, 20)

    def lomax(p):
        jax.debug.callback(lambda: None)
        return jnp.sum(p[1] - p[0] + (jnp.exp(p[0]) + 1) * jnp.log1p(times * jnp.exp(-p[1])))

    assert solve(lomax, jnp.ones(2)).status == Status.PLATEAU
