"""General constraints, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import jaxstep
from jaxstep import Status, solve
from jaxstep._linalg import indefinite

slow = pytest.mark.slow


def hs71(p):
    a, b, c, d = p["x"]
    return a * d * (a + b + c) + c, a * b


HS71 = {
    "equalities": lambda p: p["x"] @ p["x"] - 40,
    "inequalities": lambda p: {"product": jnp.prod(p["x"]) - 25, "loose": p["x"][:2]},
    "lower": 1,
    "upper": 5,
    "has_aux": True,
}


def test_hock_and_schittkowskis_problem_71(compiler):
    start = {"x": jnp.array([1.0, 5, 5, 1])}
    result = solve(hs71, start, history="iterates", max_iterations=50, **HS71)
    x, y = result.x["x"], result.multipliers
    assert result.success and result.violation < 1e-4 and x[0] == 1 and result.active_bounds == 1
    np.testing.assert_allclose(x, [1, 4.7429994, 3.8211503, 1.3794082], rtol=1e-5)
    np.testing.assert_allclose([result.value, result.aux], hs71(result.x), rtol=1e-6)
    slopes = 2 * x * y.equalities + 25 / x * y.inequalities["product"]
    np.testing.assert_allclose(result.grad["x"][1:], slopes[1:], rtol=1e-4)
    assert y.inequalities["product"] > 0 and not y.inequalities["loose"].any()
    assert "equalities, inequalities['product']\n" in repr(result)
    points = result.history.x["x"][: result.iterations + 1]
    assert points.min() >= 1 and points.max() <= 5 and np.array_equal(points[-1], x)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("f", "x0", "options", "solutions"),
    [
        (
            jnp.prod,
            [0, 0],
            {"equalities": lambda x: x.sum() - 5, "lower": 0, "upper": [100, 5]},
            [[0, 5], [5, 0]],
        ),
        (jnp.prod, [1, 1], {"equalities": lambda x: x.sum() - 2, "lower": 0}, [[0, 2], [2, 0]]),
        (
            lambda x: x @ x,
            [0, 0],
            {"equalities": lambda x: 1 + x[0] ** 2 / 9 - x[1] ** 2 / 16},
            [[0, 4], [0, -4]],
        ),
        (jnp.sum, [1, 1], {"equalities": lambda x: x @ x - 2}, [[-1, -1]]),
        (
            jnp.sum,
            [3, 0],
            {"equalities": lambda x: [x @ x - 2, x @ x - 2, 3 * x @ x - 6]},
            [[-1, -1]],
        ),
        (jnp.sum, [3, 0], {"inequalities": lambda x: [2 - x @ x, 2 - x @ x, x + 1]}, [[-1, -1]]),
        (
            jnp.sum,
            [5, 9],
            {"equalities": lambda x: [x.sum() - 3, jnp.diff(x) - 1, x.prod() - 2]},
            [[1, 2]],
        ),
        (
            lambda x: 0.0,
            [5, 9],
            {"equalities": lambda x: x**2 - 4, "inequalities": lambda x: x},
            [[2, 2]],
        ),
        (lambda x: x @ x, [1, 2], {"inequalities": lambda x: x, "upper": 9}, [[0, 0]]),
        (lambda x: (x - 1) @ (x - 1) + 1e4, [0, 5], {"inequalities": lambda x: 9 - x}, [[1, 1]]),
        (jnp.sum, [1], {"inequalities": lambda x: -(x**2)}, [[0]]),
        (lambda x: -x[0], [1, 1], {"equalities": lambda x: jnp.exp(x) - 1}, [[0, 0]]),
        (
            lambda x: jnp.sqrt(x[0]) + x[1] ** 2,
            [0.01, 1],
            {"inequalities": lambda x: x[1] - 1, "lower": 0},
            [[0, 1]],
        ),
        (
            lambda x: x @ (jnp.log(x) + np.arange(10)),
            [0.1] * 10,
            {"equalities": lambda x: x.sum() - 1, "lower": 0},
            [special.softmax(-np.arange(10))],
        ),
        (
            lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
            [-1e3, 1e3],
            {"inequalities": lambda x: 1 - x @ x},
            [[0.786415, 0.617698]],
        ),
    ],
)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_saddles_and_redundant_or_degenerate_constraints(f, x0, options, solutions, dtype):
    with jax.enable_x64(dtype == "float64"):
        result = solve(f, np.array(x0, dtype), **options)
    assert result.success and result.iterations < 100
    assert np.abs(np.array(result.x) - solutions).max(axis=1).min() < 1e-4


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("f", "options", "status", "words"),
    [
        (
            lambda x: x @ x,
            {
                "equalities": lambda x: x.sum() - 1,
                "inequalities": lambda x: [x - np.array([2, 0]), 9 - x[0]],
            },
            Status.INFEASIBLE,
            "conflict: equalities, inequalities[0][0], inequalities[0][1]. ",
        ),
        (
            jnp.sum,
            {"equalities": lambda x: x.sum() - 1, "lower": [2, 0]},
            Status.INFEASIBLE,
            "bounds. After",
        ),
        (jnp.sum, {"equalities": lambda x: x @ x + 1}, Status.INFEASIBLE, "the violation 1."),
        (lambda x: -x[0], {"inequalities": lambda x: x}, Status.UNBOUNDED, "unbounded"),
        (
            jnp.sum,
            {"inequalities": lambda x: jnp.log(x - 5)},
            Status.NON_FINITE_START,
            "inequalities[0]",
        ),
        (
            jnp.sum,
            {"inequalities": lambda x: 9 - x @ x, "max_iterations": 2},
            Status.MAX_ITERATIONS,
            "2 it",
        ),
        (jnp.sum, {"inequalities": lambda x: 9 - x @ x, "gtol": 1e-3}, Status.CONVERGED, "gtol"),
        (
            lambda x: (x[0] - 1e-3) ** 4 + x[1],
            {"inequalities": lambda x: x[1], "gtol": 1e-37},
            Status.PRECISION_LIMIT,
            "gtol",
        ),
    ],
)
def test_a_run_says_how_it_ended(f, options, status, words):
    result = solve(f, jnp.zeros(2), **options)
    assert Status(int(result.status)) == status and words in result.message
    assert result.evaluations < 80


def in_units(x0, of_x, of_c, matrix, centre):
    def f(x):
        return of_c[0] * jnp.sum((x / of_x - centre) ** 2)

    def inequalities(x):
        return of_c[2:] * jnp.append(1 - matrix @ (x / of_x), 4 - jnp.sum((x / of_x) ** 2))

    def equalities(x):
        return of_c[1] * (jnp.sum(x / of_x) - 0.5)

    return f, x0 * of_x, {"equalities": equalities, "inequalities": inequalities, "lower": -of_x}


@pytest.mark.slow
@settings(max_examples=50)
@given(seed=st.integers(0, 2**31))
def test_in_any_units_it_meets_the_conditions_of_a_convex_minimum(seed):
    rng = np.random.default_rng(seed)
    matrix, centre, x0 = rng.normal(size=(3, 4)), 2 * rng.normal(size=4), rng.normal(size=4)
    of_x, of_c = 10 ** rng.uniform(-6, 6, 4), 10 ** rng.uniform(-6, 6, 6)
    f, start, options = in_units(x0 * (rng.random(4) < 0.7), of_x, of_c, matrix, centre)
    result = jax.device_get(solve(f, start, **options))
    x, y = result.x / of_x, np.append(*result.multipliers) * of_c[1:] / of_c[0]
    c = np.r_[1 - matrix @ x, 4 - x @ x]
    assert result.success and abs(x.sum() - 0.5) < 1e-5 and c.min() > -1e-5
    slope = 2 * (x - centre) - y @ np.vstack([np.ones(4), -matrix, -2 * x])
    assert y[1:].min() >= 0 and np.abs(y[1:] * c).max() < 1e-4
    assert np.abs(np.minimum(slope, x + 1)).max() < 1e-3


def nearest(b, cap=9.0):
    return solve(
        lambda x, b: ((x[0] - 2) ** 2 + x[1] ** 2, b * x[0]),
        jnp.zeros(2),
        args=(b,),
        equalities=lambda x, b: x.sum() - b,
        inequalities=lambda x, b: x[1] + 1,
        upper=[cap, None],
        has_aux=True,
    )


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacrev, jax.jacfwd])
def test_derivatives_follow_what_is_active_in_each_run(derivative):
    def outputs(inputs):
        result = nearest(*inputs)
        return jnp.array([result.x[0], result.value, result.multipliers.equalities, result.aux])

    inputs = jnp.array([[1.0, 9], [-2, 9], [1, 1], [np.nan, 9]])
    found = jax.jit(jax.vmap(derivative(outputs)))(inputs)
    expected = [
        [[0.5, 0], [-1, 0], [1, 0], [2, 0]],
        [[1, 0], [-6, 0], [2, 0], [-3, 0]],
        [[0, 1], [0, -2], [2, -2], [1, 1]],
    ]
    np.testing.assert_allclose(found[:3], expected, atol=1e-4)
    assert np.isnan(found[3]).all()


@slow
def test_a_second_derivative_through_a_redundant_curved_constraint():
    def least(area):
        return solve(jnp.sum, jnp.ones(2), equalities=lambda x: [x @ x - area] * 2).x[0]

    assert jax.hessian(least)(2.0) == pytest.approx(1 / 16, rel=1e-3)


@jax.custom_vjp
def backward_only(x):
    return x**2


backward_only.defvjp(lambda x: (x**2, x), lambda x, weight: (2 * x * weight,))


def forward_only(x):
    return jax.lax.while_loop(lambda at: at[0] < 2, lambda at: (at[0] + 1, at[1] * x), (0, x**0))[1]


@slow
@pytest.mark.parametrize("square", [backward_only, forward_only, None])
def test_functions_with_one_mode_or_a_gradient_of_the_callers(square):
    def outside(x):
        return jax.pure_callback(lambda x: np.array(x) ** 2, x, x, vmap_method="sequential")

    def solved(c):
        options = {"equalities": lambda x: (square or jnp.square)(x).sum() - c}
        if square is None:
            options["gradient"] = lambda x: outside(x - 3) - outside(x - 4) + 1
        return solve(lambda x: (square or outside)(x - 3).sum(), jnp.array([1.0, 0]), **options).x[
            0
        ]

    np.testing.assert_allclose(jax.value_and_grad(solved)(2.0), [1, 0.25], rtol=1e-2)


@slow
def test_a_batch_with_frozen_entries_is_native():
    def run(radii):
        return jaxstep.solve_batch(
            lambda x, r: x.sum(), jnp.ones((3, 3)), args=(radii,), args_axes=0,
            inequalities=lambda x, r: r**2 - x @ x, frozen=np.arange(3) == 2,
        )  # fmt: skip

    results = run(jnp.array([3, 3**0.5, 0.5]))
    np.testing.assert_allclose(results.x[:2], [[-2, -2, 1], [-1, -1, 1]], rtol=1e-5)
    assert results.status[2] == Status.INFEASIBLE and "In conflict" in repr(results)
    if jaxstep._native.host.obstacle() is None:
        assert jaxstep.which_compiler(run, jnp.ones(3))[0].compiler == "native"


@slow
@pytest.mark.parametrize(("dtype", "error"), [("float32", 2e-3), ("float64", 1e-4)])
def test_a_sparse_problem_with_a_dense_row_and_column(dtype, error):
    """The least time to move a mass by 1 with a force up to `most` is `2 / sqrt(most)`."""

    def motion(p):
        step, mean = p["time"] / 400, (p["v"][1:] + p["v"][:-1]) / 2
        return jnp.diff(p["v"]) - step * p["u"], step * mean.sum() - 1, p["v"][::400]

    def least_time(most):
        start = {"time": 1.0, "u": np.zeros(400), "v": np.ones(401)}
        lower, upper = {"time": 0, "u": -most, "v": None}, {"time": None, "u": most, "v": None}
        return solve(lambda p: p["time"], start, equalities=motion, lower=lower, upper=upper).value

    with jax.enable_x64(dtype == "float64"):
        np.testing.assert_allclose(jax.value_and_grad(least_time)(4.0), [1, -1 / 8], rtol=error)


@slow
def test_minima_that_form_a_surface_are_found_promptly(float64):
    rng = np.random.default_rng(0)
    matrix = np.cov(rng.normal(size=(6, 20)))
    results = jaxstep.solve_batch(
        lambda frame: jnp.trace(frame.T @ matrix @ frame),
        rng.normal(size=(16, 6, 2)),
        equalities=lambda frame: frame.T @ frame - jnp.eye(2),
    )
    assert results.success.all() and results.evaluations.mean() < 40
    np.testing.assert_allclose(results.value, np.linalg.eigvalsh(matrix)[:2].sum(), rtol=1e-10)


@slow
def test_a_valley_too_flat_for_float32_is_followed_and_a_redundant_one_is_not():
    t = np.linspace(0, 1, 40)
    y = np.sin(2 * t) + 0.05 * np.cos(np.arange(40) ** 2)
    powers = [np.vander(t + offset, 4) for offset in (0, 1, 3, 10)]
    redundant = np.c_[np.vander(t, 3), 2 - t]

    def fit(design):
        return solve(
            lambda x: jnp.sum((design @ x - y) ** 2),
            jnp.zeros(4),
            equalities=lambda x: design[-1] @ x - y[-1],
        )

    results = jax.vmap(fit)(np.stack([redundant, *powers]))
    least = [np.linalg.lstsq(np.vander(t - 1, n)[:, :-1], y - y[-1])[1][0] for n in (3, 4, 4, 4, 4)]
    assert results.success.all() and np.abs(results.x[0]).max() < 10
    np.testing.assert_allclose(results.value, least, rtol=1e-2)


@slow
def test_an_assignment_whose_every_vertex_is_degenerate(float64):
    costs = np.random.default_rng(0).random((20, 20))
    result = solve(
        lambda x: jnp.sum(x * costs),
        np.zeros((20, 20)),
        equalities=lambda x: (x.sum(0) - 1, x.sum(1) - 1),
        lower=0,
    )
    assert result.success and result.evaluations < 30
    np.testing.assert_allclose(result.value, costs[optimize.linear_sum_assignment(costs)].sum())


@slow
def test_goddards_rocket_whose_first_speed_is_pinned_on_its_bound():
    def defects(p):
        (height, speed, mass, thrust), step = p["path"], p["time"] / 150
        drag = 310 * speed**2 * jnp.exp(-500 * (height - 1))
        rates = jnp.stack([speed, (thrust - drag) / mass - 1 / height**2, -2 * thrust])
        moves = jnp.diff(p["path"][:3]) - step * (rates[:, 1:] + rates[:, :-1]) / 2
        return moves, height[0] - 1, speed[0], mass[0] - 1, mass[-1] - 0.6

    t = np.linspace(0, 1, 151)
    result = solve(
        lambda p: -p["path"][0, -1],
        {"path": np.stack([1 + 0 * t, t * (1 - t), 1 - 0.4 * t, 1.75 + 0 * t]), "time": 1.0},
        equalities=defects,
        lower={"path": np.c_[[1, 0, 0.6, 0]], "time": 0},
        upper={"path": np.c_[[np.inf, np.inf, 1, 3.5]], "time": None},
    )
    assert result.success and result.value == pytest.approx(-1.01283, abs=2e-5)


@slow
def test_many_dense_constraints_agree_with_a_linear_program(float64):
    rng = np.random.default_rng(0)
    matrix, costs = rng.normal(size=(300, 12)), rng.normal(size=12)
    result = solve(lambda x: costs @ x, np.zeros(12), inequalities=lambda x: 1 - matrix @ x)
    expected = optimize.linprog(costs, matrix, np.ones(300), bounds=(None, None))
    assert result.success
    np.testing.assert_allclose(result.x, expected.x, atol=1e-9)
    np.testing.assert_allclose(
        result.multipliers.inequalities, -expected.ineqlin.marginals, atol=1e-8
    )


@given(seed=st.integers(0, 2**31))
def test_an_indefinite_solve_and_its_inertia(seed):
    rng = np.random.default_rng(seed)
    matrix, targets = np.tril(rng.normal(size=(8, 8)), -1), rng.normal(size=(2, 8))
    matrix = matrix + matrix.T + np.diag(rng.normal(size=8) * (rng.random(8) < 0.3))
    found, negative = jax.jit(indefinite.solve)(matrix, targets)
    assert negative == np.sum(np.linalg.eigvalsh(matrix) < 0)
    np.testing.assert_allclose(found @ matrix, targets, atol=1e-4 * np.abs(found).max())


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"equalities": [jnp.sum]}, TypeError, "`equalities` must be a function"),
        ({"inequalities": lambda x: x >= 0}, TypeError, "`inequalities` must return real"),
        ({"equalities": jnp.sum, "method": "bfgs"}, ValueError, "leave `method` out"),
        ({"equalities": jnp.sum, "project": jnp.abs}, ValueError, "leave `project` out"),
        ({"equalities": jnp.sum, "has_aux": True}, TypeError, "must return a pair"),
        ({"l1": -1}, ValueError, "`l1` must be finite"),
        ({"l1": np.ones(3)}, ValueError, "`l1`"),
        ({"l1": 1, "project": jnp.abs}, ValueError, "`l1` cannot"),
    ],
)
def test_a_wrong_call_names_the_argument(options, error, words):
    with pytest.raises(error, match=words):
        solve(jnp.sum, np.ones(2), **options)


@pytest.mark.slow
def test_a_cycle_of_restorations_ends(float64):
    def inside(p):
        return p[1] - p[0] ** 2, p[1]

    result = solve(lambda p: -p[0], jnp.ones(2), inequalities=inside, max_evaluations=10**6)
    assert not result.success and result.status != Status.MAX_EVALUATIONS
