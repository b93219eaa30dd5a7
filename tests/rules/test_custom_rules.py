"""A user's rules, written with public names only."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstep
from jaxstep import Method, methods, rules, searches, stepsizes

CURVATURES = np.array([1.0, 3.0, 8.0], np.float32)
STARTS = np.random.default_rng(1).uniform(2, 4, (6, 3)).astype(np.float32)


def f(x):
    return jnp.sum(CURVATURES * (x - 1) ** 2) / 2


class Alternating(rules.StepSize):
    """A short step and a long one in turn."""

    short: float
    long: float

    def init(self, x):
        return jnp.int32(0)

    def propose(self, state, iterate, direction):
        return jnp.where(state % 2 == 0, self.short, self.long), state + 1


class Thirds(rules.Search):
    """Cuts the step to a third until `f` falls."""

    needs_slope = False

    def update(self, state, line, trial):
        return rules.Decision(trial.value < line.reference, trial.step / 3), state


class Stubborn(rules.Search):
    max_trials = 4

    def update(self, state, line, trial):
        return rules.Decision(False, trial.step / 2), state


def by_hand(x, iterations):
    steps = []
    for k in range(iterations):
        step, g = (0.1, 2.0)[k % 2], CURVATURES * (x - 1)
        while f(x - step * g) >= f(x):
            step /= 3
        x = x - step * g
        steps.append(step)
    return steps


def test_a_new_step_size_and_a_new_search_run_alone_and_under_vmap():
    def solve(x0):
        method = Method(stepsize=Alternating(0.1, 2.0), search=Thirds())
        return jaxstep.solve(f, x0, method, gtol=1e-4, max_iterations=200, history=True)

    batch = jax.vmap(solve)(STARTS)
    assert batch.success.all()
    for x0, steps in zip(STARTS, batch.history.step, strict=True):
        alone = solve(x0)
        np.testing.assert_allclose(alone.x, 1, atol=1e-4)
        np.testing.assert_allclose(alone.history.step[1:9], by_hand(x0, 8), rtol=1e-5)
        np.testing.assert_allclose(steps[1:9], by_hand(x0, 8), rtol=1e-5)
        assert alone.gradient_evaluations == alone.iterations + 1 < alone.evaluations


@pytest.mark.slow
def test_a_search_that_fails_leaves_the_run_at_its_lowest_trial():
    method = Method(search=Stubborn())
    result = jaxstep.solve(f, STARTS[0], method, max_iterations=1, history=True)
    steps, g = [1, 0.5, 0.25, 0.125], CURVATURES * (STARTS[0] - 1)
    assert result.history.step[1] == min(steps, key=lambda step: f(STARTS[0] - step * g))


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda c: Method(stepsize=Alternating(0.1, c), search=Thirds()),
        lambda c: methods.armijo(shrink=c),
        lambda c: methods.extended_descent(weight=c, lipschitz=8.0),
        lambda c: Method(
            stepsize=stepsizes.lipschitz(factor=c),
            search=searches.armijo(reference=searches.averaged(c)),
        ),
    ],
)
def test_vmap_sweeps_a_rules_constants(build):
    def solve(constant):
        return jaxstep.solve(f, STARTS[0], build(constant), max_iterations=6).x

    constants = jnp.array([0.55, 0.7, 0.9])
    swept = jax.vmap(solve)(constants)
    np.testing.assert_allclose(swept, [solve(constant) for constant in constants], rtol=1e-4)
    assert len(np.unique(swept[:, 0])) == 3


@pytest.mark.slow
def test_a_sweep_matches_single_solves_after_a_long_extrapolation(float64):
    # The first search magnifies one rounding error in x0 about 10,000 times: too much for float32.
    def solve(weight):
        method = methods.extended_descent(weight=weight)
        return jaxstep.solve(f, STARTS[0].astype(float), method, max_iterations=6).x

    weights = jnp.array([0.55, 0.7, 0.9])
    swept = jax.vmap(solve)(weights)
    np.testing.assert_allclose(swept, [solve(weight) for weight in weights], rtol=1e-10)
    assert len(np.unique(swept[:, 0])) == 3


def test_a_direction_that_needs_the_jacobian_runs_in_a_fit_and_nowhere_else():
    class GaussNewton(jaxstep.rules.Direction):
        needs_jacobian = True

        def propose(self, state, iterate):
            step = jnp.linalg.solve(iterate.jacobian, -iterate.residuals)
            return jaxstep.rules.Vector((step,)), state

    def residuals(p):
        return jnp.array([[2.0, 1], [0, 3]]) @ p - jnp.array([4, 6])

    for direction in GaussNewton(), jaxstep.directions.levenberg_marquardt():
        method = jaxstep.Method(direction=direction)
        fit = jaxstep.least_squares(residuals, jnp.ones(2), method, max_iterations=1)
        np.testing.assert_allclose(fit.x, [1, 2], rtol=1e-5)
        with pytest.raises(ValueError, match="only `least_squares`"):
            jaxstep.solve(jnp.sum, jnp.ones(2), method)
        with pytest.raises(ValueError, match="only `least_squares`"):
            jaxstep.as_optax(method)


@pytest.mark.slow
def test_a_direction_of_the_callers_is_told_the_scales_only_when_it_is_fresh():
    class Scaled(jaxstep.rules.Direction):
        needs_scales = True

        def init(self, x):
            return x.zeros_like()

        def propose(self, state, iterate):
            scales = state if iterate.scales is None else iterate.scales
            return -iterate.grad * scales, scales

    def f(x):
        return jnp.sum(jnp.cosh(x * jnp.array([1e-4, 1e4]) - 1))

    # A stepper does not store the scales, so a rule that read them again would get others.
    stepper = jaxstep.Stepper(f, jaxstep.Method(direction=Scaled()))
    state = stepper.init(jnp.zeros(2))
    for _ in range(8):
        state = stepper.step(state)
    np.testing.assert_allclose(state.x, [1e4, 1e-4], rtol=1e-3)
