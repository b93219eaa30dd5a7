"""The main job: real data, the record of a run, and what a run costs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn import datasets, linear_model

import jaxstep
from jaxstep import Status, methods, solve

rosenbrock = jaxstep.problems.get("chained_rosenbrock").f


@pytest.fixture(scope="module")
def digits():
    images, labels = datasets.load_digits(return_X_y=True)
    fit = linear_model.LogisticRegression(solver="newton-cg", tol=1e-12, max_iter=1000)
    return images / 16, labels, fit.fit(images / 16, labels)


@pytest.mark.sweep
@pytest.mark.parametrize(("x64", "error"), [(True, 1e-6), (False, 1e-3)])
def test_logistic_regression_matches_scikit_learn(digits, x64, error):
    images, labels, fit = digits

    def loss(params, images, labels):
        scores = jax.nn.log_softmax(images @ params["w"] + params["b"])
        return jnp.sum(params["w"] ** 2) / 2 - jnp.sum(scores * jax.nn.one_hot(labels, 10))

    with jax.enable_x64(x64):
        x0 = {"w": jnp.zeros((64, 10)), "b": jnp.zeros(10)}
        result = solve(loss, x0, args=(images, labels))
    assert result.success
    np.testing.assert_allclose(result.x["w"].T, fit.coef_, atol=error)
    # Adding one number to every intercept changes nothing.
    intercepts = np.asarray(result.x["b"])
    np.testing.assert_allclose(intercepts - intercepts.mean(), fit.intercept_, atol=10 * error)


@pytest.mark.slow
@pytest.mark.parametrize("norm", [2, np.inf])
def test_the_history_describes_each_point(norm, float64):
    result = solve(
        rosenbrock, [-1.2, 1.0, 0.5], gtol=1e-5, norm=norm, history="iterates", max_iterations=99
    )
    history, rows = result.history, int(result.iterations) + 1
    points = np.asarray(history.x[:rows])
    norms = [np.linalg.norm(scipy.optimize.rosen_der(x), norm) for x in points]
    np.testing.assert_allclose(history.value[:rows], scipy.optimize.rosen(points.T), atol=1e-12)
    np.testing.assert_allclose(history.grad_norm[:rows], norms, atol=1e-10)
    assert norms[-1] <= 1e-5 < min(norms[:-1])
    np.testing.assert_array_equal(points[-1], result.x)
    assert history.step[0] == 0 < history.step[1:rows].min()
    assert history.evaluations[0] == 1 <= np.diff(history.evaluations[:rows]).min()
    assert history.evaluations[rows - 1] == result.evaluations
    assert history.value.shape == (100,)
    assert np.isnan(history.value[rows:]).all()


@pytest.mark.slow
def test_a_healthy_history_raises_no_alarm_under_debug_nans():
    with jax.debug_nans(True):
        result = solve(rosenbrock, [-1.2, 1.0], history="iterates", max_iterations=99)
    assert result.success
    assert result.history.value[result.iterations] == result.history.value.min() == result.value


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["auto", "spg2"])
def test_evaluations_are_the_points_at_which_f_ran(method, float64):
    points = set()

    def f(x):
        jax.debug.callback(lambda x: points.add(tuple(np.round(x, 13).tolist())), x)
        return rosenbrock(x)

    result = jax.block_until_ready(solve(f, [-1.2, 1.0], method, gtol=1e-4))
    jax.effects_barrier()
    assert result.evaluations == len(points) > result.iterations + 1
    by_values = method == "spg2"
    assert result.gradient_evaluations == (result.iterations + 1 if by_values else len(points))


@pytest.mark.slow
def test_a_failed_nonmonotone_run_returns_its_best_point():
    stopped_above = 0
    for limit in range(1, 30):
        stepper = jaxstep.Stepper(rosenbrock, "spg2", max_iterations=limit)
        states = [stepper.init([-1.2, 1.0])]
        while not states[-1].done:
            states.append(stepper.step(states[-1]))
        result, lowest = stepper.result(states[-1]), min(states, key=lambda state: state.value)
        np.testing.assert_array_equal(result.x, lowest.x)
        stopped_above += states[-1].value > lowest.value
    assert stopped_above


@pytest.mark.slow
def test_noise_far_above_the_rounding_of_f_is_measured(float64):
    def f(x):
        # Each term rounds at 1e-8, though the sum is near 0.
        return jnp.sum((1e8 + jnp.arange(1, 21) * jnp.cosh(x - 1)) - 1e8) - 210

    result = solve(f, jnp.zeros(20), gtol=1e-9)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-9)


@pytest.mark.slow
def test_variables_of_very_different_scales_are_learnt(float64):
    scales = np.geomspace(1e-3, 1e3, 1000)

    def f(x):
        z = scales * x - 1
        return jnp.sum(z**2) + jnp.sum(jnp.diff(z) ** 2)

    result = solve(f, jnp.zeros(1000), gtol=1e-8, max_iterations=400)
    assert result.success
    np.testing.assert_allclose(result.x, 1 / scales, rtol=1e-4)


def _count(jaxpr, primitive, apart=None):
    inner = (
        getattr(item, "jaxpr", item)
        for equation in jaxpr.eqns
        if equation.primitive.name != apart
        for value in equation.params.values()
        for item in (value if isinstance(value, tuple) else [value])
    )
    own = sum(equation.primitive.name == primitive for equation in jaxpr.eqns)
    return own + sum(_count(item, primitive, apart) for item in inner if hasattr(item, "eqns"))


@pytest.mark.sweep
@pytest.mark.parametrize("method", methods.names())
def test_the_objective_appears_in_the_trial_in_the_check_and_in_any_rules_hessian(method):
    def run(x0):
        return solve(lambda x: jnp.sum(jnp.arctan(x) ** 2), x0, method, compiler="xla")

    rules = getattr(methods, method)()
    copies = 2 + (rules.direction.needs_hessian or rules.stepsize.needs_hessian)
    jaxpr = jax.make_jaxpr(run)(jnp.ones(3)).jaxpr
    assert _count(jaxpr, "atan", apart="jaxstep_in_float64") == copies
    # The certificate has it in its screen, its two precisions, two Hessians and three searches.
    assert _count(jaxpr, "atan") == copies + 8


@pytest.mark.slow
def test_the_direction_is_traced_once():
    calls = []

    class Counted(jaxstep.rules.Direction):
        def propose(self, state, iterate):
            calls.append(None)
            return -iterate.grad, state

    method = jaxstep.Method(direction=Counted())
    jax.make_jaxpr(lambda x: solve(rosenbrock, x, method, compiler="xla"))(jnp.ones(2))
    assert len(calls) == 2  # Once to see what the rule does now, and once in the program.


def test_a_result_prints_a_short_summary():
    text = str(solve(rosenbrock, [-1.2, 1.0], max_iterations=3))
    assert text.splitlines()[0] == "Result: MAX_ITERATIONS"
    assert "Raise `max_iterations`" in text
    assert len(text.splitlines()) == 6
    results = jaxstep.solve_batch(rosenbrock, [[1, 1], [0, 0], [np.nan, 0]])
    assert "2 of 3 converged" in str(results)
    assert "1 NON_FINITE_START" in str(results)


def test_every_status_has_its_own_message():
    assert len({status.message for status in Status}) == len(Status)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "vectors"), [(methods.lbfgs(memory=7), 2 * 7 + 17), ("spg2", 15), ("abb", 15)]
)
def test_a_large_solve_holds_few_vectors(method, vectors):
    def f(x, weights):
        return jnp.sum(weights * (x - 1) ** 2)

    def held(function):
        memory = jax.jit(function).lower(vector, vector).compile().memory_analysis()
        return (memory.temp_size_in_bytes + memory.output_size_in_bytes) // (4 * vector.size)

    vector = jax.ShapeDtypeStruct((10**6,), jnp.float32)
    solving = held(lambda x, weights: solve(f, x, method, args=(weights,)))
    assert 3 <= solving - held(jax.value_and_grad(f)) <= vectors
