"""Roots and fixed points of small systems, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import jaxstep
from jaxstep import Status, fixed_point, root

slow = pytest.mark.slow


def circle(p, radius=2.0):
    return {"on": p["x"] ** 2 + p["y"] ** 2 - radius**2, "under": jnp.exp(p["x"]) + p["y"] - 1}


def test_a_pytree_with_its_residuals_and_history(compiler):
    result = root(circle, {"x": 1.0, "y": -1.0}, history="iterates", max_iterations=20)
    expected = optimize.brentq(lambda x: x**2 + (1 - np.exp(x)) ** 2 - 4, 0, 2)
    assert isinstance(result, jaxstep.Result) and result.success
    assert result.x["x"] == pytest.approx(expected, rel=1e-6)
    np.testing.assert_allclose(
        *map(jax.tree.leaves, (result.residuals, circle(result.x))), atol=1e-6
    )
    rows = jax.tree.map(lambda column: column[: result.iterations + 1], result.history)
    assert (rows.x["x"][0], rows.x["x"][-1]) == (1, result.x["x"])
    assert rows.grad_norm[0] == 2 and rows.evaluations[-1] <= result.evaluations < 10
    assert "max|F|" in repr(result) and "gradient" not in repr(result)


def polynomial(x, c):
    return c[0] + x * (c[1] + x * (c[2] + x * c[3]))


@pytest.mark.parametrize(
    ("coefficients", "x0", "roots"),
    [
        ([0, -2, 1, 0], 1, [0, 2]),
        ([2, -2, 0, 1], 0, [-1.7692923]),  # Newton's steps cycle between 0 and 1.
        ([0, 0, 1, 0], 1, [0]),
        ([0, 0, 0, 1], -1e6, [0]),
        ([-1e-20, 1, 0, 0], 1, [1e-20]),
        ([-1e-12, 0, 1, 0], 1e6, [1e-6]),
        ([-2, 0, 1, 0], 2**0.5, [2**0.5]),
        ([0, 0, 0, 0], 3, [3]),
        *(([scale, 0, scale, 0], x0, []) for scale in (1e-12, 1, 1e12) for x0 in (0, 1, 1e9)),
        ([1e-20, 0, 1, 0], 1, []),
        ([1, 0, 0, 0], 1, []),
    ],
)
def test_a_root_is_found_and_nothing_else_is_one(coefficients, x0, roots):
    result = root(polynomial, float(x0), args=(np.float32(coefficients),))
    assert result.success == bool(roots)
    if roots:
        assert any(result.x == pytest.approx(each, rel=1e-6, abs=0) for each in roots)
    else:
        assert result.status == Status.NOT_A_SOLUTION and "largest residual" in result.message


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("F", "x0", "expected", "error"),
    [
        (lambda p: (p - np.array([1, 2])) ** 2, [2, 2], [1, 2], 1e-5),
        (lambda x: x * x - 2 * x + 1, [3], [1], 1e-3),
        (lambda x: (x + 1e3) - 1e3 - 0.1 - 0 * x, [1], [0.1], 1e-4),
        (lambda x: jnp.exp(x) - 1, [50], [0], 1e-6),
        (jnp.arctan, [10], [0], 0),
        (jnp.cbrt, [1], [0], 0),
        (lambda x: jnp.log(x) + 3, [10], [np.exp(-3)], 1e-7),
        (
            lambda x: jnp.stack([x[0] + x[1] - 3, x[0] - x[1] + 1, x[0] * x[1] - 2]),
            [5, 9],
            [1, 2],
            1e-6,
        ),
        (lambda x: x @ x - 8, [1, 1], [2, 2], 1e-6),
        (lambda z: z**3 - 1, [-1 + 1j], [np.exp(2j * np.pi / 3)], 1e-6),
    ],
)
def test_awkward_equations(F, x0, expected, error):
    result = root(F, np.array(x0) * 1.0)
    assert result.success
    np.testing.assert_allclose(result.x, expected, atol=error, rtol=0)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("F", "x0", "bounds"),
    [
        (jnp.tan, 1.2, (1, 2)),
        (jnp.tan, np.pi / 2, (1, 2)),
        (lambda x: 1 / (x - 0.3), 0.5, (0, 1)),
        (lambda x: x + jnp.where(x > 0.3, 1, -1), 0.5, (0, 1)),
        (lambda x: jnp.exp(-x), 1.0, (None, None)),
        (lambda x: jnp.tanh(x) - 1, 0.0, (None, None)),
        (lambda x: jnp.abs(x - 1) + 1e-4, 0.0, (None, None)),
        (lambda x: x - 3, 0.5, (0, 1)),
        (lambda x: jnp.stack([x[0] + x[1] - 1, x[0] + x[1] - 1.0001]), np.zeros(2), (None, None)),
    ],
)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_pole_a_jump_an_asymptote_or_a_near_miss_is_no_root(F, x0, bounds, dtype):
    with jax.enable_x64(dtype == "float64"):
        result = root(F, x0, lower=bounds[0], upper=bounds[1])
    assert result.status == Status.NOT_A_SOLUTION


def tails(x, kind):
    gaussian = 1e-6 * jnp.exp(-((x / 2) ** 2))
    shapes = jax.scipy.special.erf(x) - 1, jax.nn.sigmoid(x) - 1, gaussian, jnp.exp(x) - x
    return jnp.stack([*shapes, jnp.maximum(2 - jnp.sqrt(x + 5), 0), jnp.exp(x + 84) - 2])[kind]


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_neither_an_underflow_nor_an_overflow_makes_a_root(dtype):
    with jax.enable_x64(dtype == "float64"):
        solve = jax.jit(jax.vmap(lambda x, kind: root(tails, x, args=(kind,)), (0, None)))
        *none, clipped, steep = (solve(np.linspace(-4, 3, 50), kind) for kind in range(6))
    none, clipped, steep = jax.device_get((none, clipped, steep))
    assert all(np.all(np.asarray(each.status) == Status.NOT_A_SOLUTION) for each in none)
    assert np.all(clipped.success) and np.min(clipped.x) >= -1 - 1e-5 and np.all(steep.success)
    np.testing.assert_allclose(steep.x, np.log(2) - 84, 1e-6)


@slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("size", [60, 300])
def test_a_singular_system_is_solved_nearby_or_has_no_solution(size, dtype):
    x0, rises = np.random.default_rng(0).normal(size=(2, size))
    with jax.enable_x64(dtype == "float64"):
        level, *rising = (
            root(lambda x, rises: x - jnp.roll(x, 1) + rises, x0, args=(each,))
            for each in (rises - np.roll(rises, 1), np.ones(size), np.eye(size)[0])
        )
    assert level.success and np.abs(level.x).max() < 10
    assert [int(each.status) for each in rising] == [Status.NOT_A_SOLUTION] * 2


@slow
def test_float32_solves_on_a_grid_whose_condition_number_is_beyond_it():
    result = root(lambda u: jnp.diff(jnp.pad(u, 1), 2) * 5001.0**2 + jnp.exp(u), np.zeros(5000))
    assert result.success and result.x.max() == pytest.approx(0.14054, rel=0.01)


@slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_family_of_fixed_points_is_met_where_the_plain_iteration_meets_it(dtype):
    points, log_sum = np.linspace(0, 1, 30), jax.scipy.special.logsumexp
    cost = (points[:, None] - points**2) ** 2 / 0.02
    with jax.enable_x64(dtype == "float64"):
        result = fixed_point(
            lambda p: -log_sum(-log_sum(p[:, None] - cost, 0) - cost, 1), points * 0
        )
    plan = special.softmax(np.float64(result.x)[:, None] - cost, axis=0)
    assert result.success and np.abs(result.x).max() < 20
    np.testing.assert_allclose(plan.sum(axis=1), 1, 1e-4)


def test_an_error_in_the_jacobian_is_not_taken_for_noise():
    result = root(lambda x: 3 * x + jax.lax.stop_gradient(jnp.roll(x, 1)) - 1, jnp.arange(5.0))
    assert result.success
    np.testing.assert_allclose(result.x, 0.25, 2e-6)


def awkward(x, kind, centre):
    z = x - centre
    shapes = [
        z**9,
        jnp.cbrt(z),
        jnp.tanh(1e4 * z),
        jnp.expm1(jnp.minimum(z, 50)),
        z + 0.9 * jnp.sin(z),
    ]
    return jnp.stack(shapes)[kind]


@settings(max_examples=200)
@given(kind=st.integers(0, 4), seed=st.integers(0, 2**31))
@example(kind=4, seed=120)
def test_a_bracket_always_converges_in_a_few_times_the_steps_of_bisection(kind, seed):
    rng = np.random.default_rng(seed)
    centre = np.float32(rng.choice([0, 1, -1]) * 10 ** rng.uniform(-2, 2))
    lower, upper = centre + np.array([-1, 1]) * 10 ** rng.uniform(-1, 4, 2)
    x0 = rng.uniform(lower, upper)
    result = root(awkward, x0, args=(kind, centre), lower=lower, upper=upper)
    assert result.success and result.evaluations <= 3 * 32
    assert result.x == pytest.approx(centre, rel=1e-5, abs=1e-4 if kind == 0 else 1e-30)


def coupled(x, matrix, solution):
    z = matrix @ (x - solution)
    return z + 0.3 * jnp.roll(z, 1) ** 2 * jnp.tanh(z)


@settings(max_examples=50)
@given(seed=st.integers(0, 2**31))
def test_units_change_neither_the_root_nor_the_cost(seed):
    rng = np.random.default_rng(seed)
    matrix, solution = np.eye(4) + 0.2 * rng.normal(size=(4, 4)), rng.normal(size=4)
    x0 = rng.normal(size=4) * (rng.random(4) < 0.7)

    def solve(of_x, of_F):
        return root(lambda x: of_F * coupled(x / of_x, matrix, solution), x0 * of_x)

    of_x, of_F = 10 ** rng.uniform(-6, 6, (2, 4))
    scaled, plain = solve(of_x, of_F), solve(of_x**0, of_F**0)
    assert scaled.success and abs(scaled.evaluations - plain.evaluations) <= 2
    np.testing.assert_allclose(scaled.x / of_x, solution, atol=1e-5)


def test_tolerances_budgets_and_a_start_that_is_not_finite():
    def run(x0, tol, iterations, evaluations):
        return root(
            lambda x: x**2 - 2, x0, tol=tol, max_iterations=iterations, max_evaluations=evaluations
        )

    cases = [(50, 0.5, 99, 99), (50, 0, 99, 99), (50, 0, 2, 99), (50, 0, 99, 4), (np.nan, 1, 9, 9)]
    results = jax.vmap(run)(*np.float32(cases).T)
    assert [Status(status).name for status in results.status.tolist()] == [
        "CONVERGED", "PRECISION_LIMIT", "MAX_ITERATIONS", "MAX_EVALUATIONS", "NON_FINITE_START",
    ]  # fmt: skip
    assert 1e-4 < results.residuals[0] <= 0.5
    assert (results.iterations[2], results.evaluations[3]) == (2, 4)


@slow
def test_nothing_is_evaluated_outside_the_bounds_even_without_derivatives():
    seen = []

    def outside(x):
        seen.append(np.array(x))
        return np.float32([np.sqrt(x[0]) + x[1] - 1.1, x[0] + x[1] ** 2 - 1.01])

    result = root(
        lambda x: jax.pure_callback(outside, x, x), np.array([0.4, 0.9]), lower=0, upper=[0.5, 1]
    )
    assert result.success and np.all((np.array(seen) >= 0) & (np.array(seen) <= [0.5, 1]))
    np.testing.assert_allclose(result.x, [0.01, 1], atol=1e-5)


@slow
def test_frozen_entries_stay_and_have_no_say():
    def solved(c):
        return root(lambda x: x[:2] * x[2] - c, jnp.full(3, 2.0), frozen=np.arange(3) == 2).x

    x, slopes = jax.jvp(solved, (jnp.array([1.0, 6.0]),), (jnp.ones(2),))
    np.testing.assert_allclose([x, slopes], [[0.5, 3, 2], [0.5, 0.5, 0]], atol=1e-6)


def lambert(c):
    result = root(lambda w, c: (w * jnp.exp(w) - c, 2 * w + c), 1.0, args=(c,), has_aux=True)
    return result.x, result.aux


@pytest.mark.sweep
@pytest.mark.parametrize("derivative", [jax.jacrev, jax.jacfwd])
def test_derivatives_in_a_batch_where_one_run_fails(derivative):
    c = np.float32([0.5, 3, -1])
    w = special.lambertw(c[:2]).real
    slopes = w / (c[:2] * (1 + w))
    found = np.array(jax.jit(jax.vmap(derivative(lambert)))(c))
    np.testing.assert_allclose(found[:, :2], [slopes, 2 * slopes + 1], rtol=1e-5)
    assert np.isnan(found[:, 2]).all()


@slow
def test_a_second_derivative_and_none_at_a_multiple_root():
    assert jax.hessian(lambda c: root(lambda x: x**2 - c, 1.0).x)(4.0) == pytest.approx(-1 / 32)
    assert np.isnan(jax.grad(lambda c: root(lambda x: (x - 1) ** 2 - c, 2.0).x)(0.0))
    assert np.isnan(jax.grad(lambda c: root(lambda x: x.sum() - c, jnp.ones(2)).x[0])(1.0))


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["auto", "anderson", "spectral_residual"])
def test_fixed_points_that_attract_slowly_or_repel(method):
    assert fixed_point(jnp.cos, 1.0, method).x == pytest.approx(0.7390851, rel=1e-5)
    for rate in 0.999, 2.0:
        result = fixed_point(lambda x, rate: rate * x + (1 - rate), 5.0, method, args=(rate,))
        assert result.success and result.evaluations < 60
        assert result.x == pytest.approx(1, abs=1e-3)
    assert fixed_point(lambda x: x + 1 + x**2, 1.0, method).status == Status.NOT_A_SOLUTION


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["anderson", "auto", "spectral_residual"])
def test_an_iteration_that_runs_off_has_no_fixed_point_though_its_steps_round_away(method):
    def g(x, kind):
        steps = 1, 1 + jnp.sin(x) ** 2, jnp.exp(-x), 1 / x, jnp.log(2 + x**2), jnp.maximum(5 - x, 0)
        return x + jnp.array(steps)[kind]

    *endless, clipped = (fixed_point(g, 1.0, method, args=(kind,)) for kind in range(6))
    assert [each.status for each in endless] == [Status.NOT_A_SOLUTION] * 5
    assert clipped.success and clipped.x >= 5 - 1e-5


@pytest.mark.parametrize(
    ("entry", "F", "options", "error", "words"),
    [
        (root, jnp.sin, {"method": "hybr"}, ValueError, "Unknown `method`"),
        (root, jnp.sin, {"method": "anderson"}, ValueError, "Unknown `method`"),
        (root, jnp.sum, {"method": "spectral_residual"}, ValueError, "as many equations"),
        (root, jnp.sin, {"tol": -1}, ValueError, "`tol`"),
        (root, jnp.sin, {"sparsity": "yes"}, ValueError, "`sparsity`"),
        (root, jnp.sin, {"sparsity": np.eye(3)}, ValueError, r"needs \(2, 2\)"),
        (root, lambda x: x > 0, {}, TypeError, "`F` must return floating"),
        (root, None, {}, TypeError, "`F` must be a function"),
        (fixed_point, jnp.sum, {}, TypeError, "`g` must return a pytree like `x0`"),
    ],
)
def test_a_wrong_call_names_the_argument(entry, F, options, error, words):
    with pytest.raises(error, match=words):
        entry(F, np.ones(2), **options)
