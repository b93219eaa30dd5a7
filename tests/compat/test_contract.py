"""Calls with seeded random arguments go through both libraries, with JAX left at float32."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy.optimize import OptimizeWarning

from jaxstep import compat

slow = pytest.mark.slow
LOSSES = ["linear", "huber", "soft_l1", "cauchy", "arctan"]


def both(name, *args, **options):
    ours = getattr(compat, name)(*args, **options)
    with jax.enable_x64(True):
        return ours, getattr(scipy.optimize, name)(*args, **options)


def bowl(x, matrix, centre):
    z = matrix @ (x - centre)
    return (z**2 + z**4).sum() + 1


def bowl_data(rng):
    return np.eye(3) + 0.2 * rng.normal(size=(3, 3)), rng.normal(size=3)


def decay(t, size, rate):
    return size / (1 + rate * t) ** 2


def decay_data(rng):
    t = np.sort(rng.uniform(0, 4, 25))
    y = decay(t, *rng.uniform(1, 3, 2)) + 0.03 * rng.normal(size=25)
    return t, y + (np.arange(25) == 9)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("method", "bounded"), [(None, False), (None, True), ("BFGS", False), ("CG", False)]
)
def test_minimize(method, bounded):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x0 = [list, np.float32, np.float64][seed % 3](rng.normal(size=3))
        bounds = [(low, low + 1) for low in rng.normal(size=3)] if bounded else None
        ours = compat.minimize(bowl, x0, args := bowl_data(rng), method, bounds=bounds)
        theirs = scipy.optimize.minimize(bowl, np.float64(x0), args, method, bounds=bounds)
        assert ours.success and ours.x.dtype == np.float64 and type(ours.fun) is float
        assert ours.fun <= theirs.fun + 1e-13
        np.testing.assert_allclose(ours.x, theirs.x, atol=1e-3)
    assert not jax.config.jax_enable_x64


@slow
def test_jax_arrays_keep_their_dtype():
    args = bowl_data(np.random.default_rng(0))
    assert compat.minimize(bowl, jnp.zeros(3), args).x.dtype == jnp.float32
    t, y = decay_data(np.random.default_rng(0))
    assert compat.curve_fit(decay, t, jnp.asarray(y))[1].dtype == jnp.float32
    with pytest.warns(RuntimeWarning, match="`xdata`"):
        compat.curve_fit(lambda t, a: a * t, 1e9 + t, jnp.asarray(y))


@slow
@pytest.mark.parametrize(
    ("method", "options", "stops_early"),
    [
        ("L-BFGS-B", {"tol": 0.1}, True),
        ("L-BFGS-B", {"options": {"ftol": 0.1}}, True),
        ("Newton-CG", {"tol": 0.3}, True),
        ("BFGS", {"tol": 0.1}, False),
    ],
)
def test_tol_is_a_test_of_what_it_tests_in_scipy(method, options, stops_early):
    """The gradient stays far above the tolerance until long after `f` and `x` have settled."""

    def f(x):
        return 1e6 * (jnp.sum((x - 1) ** 4) + 1)

    for result in both("minimize", f, [3.0, -2.0], (), method, jax.grad(f), **options):
        assert result.success
        assert (np.abs(result.jac).max() > 0.1) == stops_early


@slow
def test_bfgs_has_no_ftol():
    args = bowl_data(np.random.default_rng(0))
    for library in compat, scipy.optimize:
        with pytest.warns(OptimizeWarning, match="Unknown solver options"):
            result = library.minimize(bowl, np.zeros(3), args, "BFGS", options={"ftol": 0.5})
        assert result.fun == pytest.approx(1)


def test_args_are_the_very_objects():
    table, ordered = pd.DataFrame({"y": [1.0, 2.0, 6.0]}), {"b": 1.0, "a": 2.0}

    def f(x, *args):
        assert args[0] is table and args[1] is ordered and type(args[2]) is int
        return (
            x[0] - len(args[0]) * args[0].y.std() * next(iter(args[1].values())) * 2 ** -args[2]
        ) ** 2

    ours, theirs = both("minimize", f, [0], (table, ordered, 3))
    assert ours.x == pytest.approx(theirs.x, rel=1e-6)


@slow
def test_a_table_that_meets_the_variables_keeps_its_meaning():
    table = pd.DataFrame({"t": [1.0, 2.0, 4.0], "y": [1.0, 2.0, 6.0]}, index=[2, 1, 0])

    def f(x, table, weights):
        first = next(iter(weights.values()))
        errors = (table["y"] - x[0] * (table.t * 2) - table.y[0]) / (table.y + 1).std()
        return (errors**2).sum() / len(table) + first * x[0] ** 2

    ours, theirs = both("minimize", f, [0], (table, {"b": 1.0, "a": 9.0}))
    assert (ours.x[0], ours.fun) == pytest.approx((theirs.x[0], theirs.fun), rel=1e-5)


@pytest.mark.parametrize("index", [2, -3, np.array([0, 2])])
@pytest.mark.parametrize("name", ["minimize", "least_squares"])
def test_a_start_that_is_too_short_is_an_error(name, index):
    for library in compat, scipy.optimize:
        with pytest.raises(IndexError):
            getattr(library, name)(lambda x: (x[index] ** 2).sum(), [1.0, 2.0])


@slow
@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B"])
def test_hess_inv_is_that_of_the_function_as_it_was(method):
    matrix, centre = bowl_data(np.random.default_rng(0))
    expected = np.linalg.inv(2 * matrix.T @ matrix)
    ours, theirs = both("minimize", bowl, np.zeros(3), (matrix, centre), method)
    matrix *= 2
    assert hasattr(ours.hess_inv, "todense") == hasattr(theirs.hess_inv, "todense")
    np.testing.assert_allclose(ours["hess_inv"] @ np.eye(3), expected, rtol=1e-8)


def test_a_result_can_be_changed_and_pickled(capsys):
    args = bowl_data(np.random.default_rng(0))
    result = compat.minimize(bowl, np.zeros(3), args, options={"iprint": 0})
    jax.effects_barrier()
    assert "success: True" in capsys.readouterr().out
    result.x, result["fun"], result.message, result.label = 1, 2, "mine", "a"
    again = pickle.loads(pickle.dumps(result))
    assert [again["x"], again.fun, again["message"], dict(again)["label"]] == [1, 2, "mine", "a"]


@slow
@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B", "CG"])
def test_a_callback_that_stops_the_run_gives_99(method):
    def stop(_):
        raise StopIteration

    args = bowl_data(np.random.default_rng(0))
    for result in both("minimize", bowl, np.zeros(3), args, method, callback=stop):
        assert (result.status, result.success, result.nit) == (99, False, 1)


@pytest.mark.sweep
@pytest.mark.parametrize("loss", LOSSES)
def test_least_squares_and_curve_fit(loss):
    def residuals(p, t, *, y):
        return decay(t, *p) - y

    for seed in range(5):
        rng = np.random.default_rng(seed)
        (t, y), sigma = decay_data(rng), rng.uniform(0.5, 2, 25)
        options = {"loss": loss, "f_scale": 0.3, "bounds": (0, [9, 2]), "jac": "3-point"}
        options |= {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14, "x_scale": "jac"}
        ours, theirs = both(
            "least_squares", residuals, [2, 1], args=(t,), kwargs={"y": y}, **options
        )
        assert ours.success and ours.status > 0 and set(theirs) <= set(ours)
        for key in "x", "cost", "fun", "jac", "grad", "active_mask":
            np.testing.assert_allclose(ours[key], theirs[key], atol=1e-5, err_msg=key)
        ours, theirs = both("curve_fit", decay, t, y, [2, 1], sigma, seed % 2 == 0, **options)
        np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-5, strict=True)
        np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-4, strict=True)


@slow
def test_least_squares_ends_as_scipys_does(capsys):
    def valley(x):
        return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0], 0.1 + 0 * x[0]])

    for spent in both("least_squares", valley, [-1.2, 1], max_nfev=3, verbose=1):
        assert (spent.status, spent.success) == (0, False)
    jax.effects_barrier()
    assert "MAX_EVALUATIONS" in capsys.readouterr().out
    for loose in both("least_squares", valley, [-1.2, 1], jax.jacfwd(valley), ftol=0.9):
        assert loose.success and loose.cost > 0.1
    for library in compat, scipy.optimize:
        with pytest.raises(ValueError, match="outside"):
            library.least_squares(valley, [-1.2, 1], bounds=(0, 2))
        with pytest.raises(ValueError, match="not finite"):
            library.least_squares(lambda x: x * np.nan, [1.0])


@slow
def test_the_given_jacobian_is_the_one_used_under_vmap_too():
    t, y = decay_data(np.random.default_rng(0))

    def outside(t, a, b):
        return jax.pure_callback(lambda t, a, b: a * t + b, t, t, a, b, vmap_method="sequential")

    def fit(t):
        return compat.curve_fit(outside, t, y, jac=lambda t, *_: jnp.stack([t, t**0], 1))[0]

    expected = [np.polyfit(t, y, 1), np.polyfit(2 * t, y, 1)]
    np.testing.assert_allclose(jax.vmap(fit)(jnp.array([t, 2 * t])), expected, rtol=1e-4)


def line(x, a, b):
    return a * x + b


X = np.arange(5.0)
NOISE = np.array([0.1, -0.2, 0.1, 0.2, -0.1])


@pytest.mark.sweep
@pytest.mark.parametrize(
    "call",
    [
        (line, X, 1e-24 * (X + NOISE), [1e-24, 1e-24]),
        (lambda x, a: a * x - X - NOISE, X, 0),
        (line, X, X + NOISE, None, None, True),
    ],
)
def test_curve_fit_at_the_edges(call):
    ours, theirs = both("curve_fit", *call, full_output=True)
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-5)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-4)
    np.testing.assert_allclose(ours[2]["fvec"], theirs[2]["fvec"], rtol=1e-4)


@slow
def test_a_1_by_1_sigma_is_a_variance_and_timestamps_are_exact():
    _, pcov = compat.curve_fit(lambda x, a: a * x, [1], [2], sigma=[[4]], absolute_sigma=True)
    assert pcov == pytest.approx(4)
    assert compat.curve_fit(line, 1e9 + X, X + NOISE)[0][0] == pytest.approx(1, abs=1e-4)


def wavy(x, centre, ripple):
    return abs(x - centre) ** 1.5 + ripple * (x - centre) ** 3 / (1 + (x - centre) ** 2)


@pytest.mark.sweep
@pytest.mark.parametrize("kind", ["none", "pair", "triple", "bounds"])
def test_minimize_scalar(kind):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        centre, (a, b) = 10 * rng.normal(), np.sort(10 * rng.normal(size=2))
        options = {
            "pair": {"bracket": (b, a)},
            "triple": {"bracket": (centre - 9, centre + 0.1, centre + 7)},
            "bounds": {"bounds": (a, b)},
        }.get(kind, {})
        ours, theirs = both("minimize_scalar", wavy, args=(centre, rng.uniform(0, 0.1)), **options)
        assert ours.success and type(ours.x) is float and set(theirs) <= set(ours)
        assert ours.x == pytest.approx(theirs.x, abs=2e-5 if kind == "bounds" else 1e-6)
        assert ours.nfev <= 2 * theirs.nfev


@slow
def test_minimize_scalar_fails_truthfully_and_works_under_vmap():
    for f in lambda x: -x, lambda x: jnp.exp(-x), lambda x: x * np.nan:
        assert not compat.minimize_scalar(f).success
    assert not compat.minimize_scalar(wavy, args=(3.0, 0.1), options={"maxiter": 2}).success
    for options in {"bracket": (0, 1, 2)}, {"bounds": (1, 0)}, {"method": "bounded"}:
        for library in compat, scipy.optimize:
            with pytest.raises(ValueError):
                library.minimize_scalar(wavy, args=(9.0, 0.0), **options)

    def minimiser(centre):
        return compat.minimize_scalar(wavy, args=(centre, 0.0)).x

    np.testing.assert_allclose(jax.vmap(minimiser)(jnp.arange(3.0)), range(3), atol=1e-5)
    with pytest.raises(TypeError, match="no derivative"):
        jax.jacfwd(minimiser)(1.0)


def monotone(x, matrix, centre):
    z = matrix.T @ matrix @ (x - centre)
    return z + z**3 / 10


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["hybr", "lm", "krylov", "df-sane"])
def test_root(method):
    for seed in range(5):
        args = bowl_data(np.random.default_rng(seed))
        ours, theirs = both("root", monotone, [0, 0, 0], args, method, tol=1e-10)
        assert ours.success is True and ours.status == 1 and ours.x.dtype == np.float64
        np.testing.assert_allclose(ours.x, theirs.x, atol=1e-7, strict=True)
        np.testing.assert_allclose(ours.fun, theirs.fun, atol=1e-7, strict=True)


@slow
def test_fsolve_and_a_given_jacobian():
    def F(x):
        return [x[0] * jnp.cos(x[1]) - 4, x[1] * x[0] - x[1] - 5]

    def columns(x):
        return [[jnp.cos(x[1]), x[1]], [-x[0] * jnp.sin(x[1]), x[0] - 1]]

    np.testing.assert_allclose(
        *both("fsolve", F, [6, 1], fprime=columns, col_deriv=True), strict=True
    )
    assert [each[2] for each in both("fsolve", F, [1, 1], full_output=True, maxfev=3)] == [2, 2]
    for library in compat, scipy.optimize:
        with pytest.warns(RuntimeWarning):
            library.fsolve(lambda x: x**2 + 1, 1)
    assert not compat.root(lambda x: x**2 + 1, 1, method="lm").success


@pytest.mark.sweep
@pytest.mark.parametrize("options", [{"bracket": [9, 0]}, {"x0": 1}, {"x0": 1, "x1": 2}])
def test_root_scalar(options):
    for c in np.random.default_rng(0).uniform(1, 9, 5):
        ours, theirs = both("root_scalar", lambda x, c: x**3 + x - c, c, **options)
        assert ours.root == pytest.approx(theirs.root, rel=1e-10) and set(theirs) <= set(ours)
        assert (ours.converged, ours.flag, ours.method) == (True, theirs.flag, theirs.method)
    with pytest.raises(ValueError, match="different signs"):
        compat.root_scalar(jnp.cosh, bracket=[0, 1])


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["SLSQP", "trust-constr", None])
def test_minimize_with_each_form_of_constraint(method):
    def ball(x, radius=1.5):
        return radius**2 - x @ x

    def f(x, centre):
        return (x - centre) @ (x - centre)

    constraints = [
        {"type": "ineq", "fun": ball, "args": (2,)},
        scipy.optimize.LinearConstraint([[1, 1, 1], [1, -1, 0]], [1, -0.5], [1, 0.5]),
        scipy.optimize.NonlinearConstraint(lambda x: x[2] ** 2, -np.inf, 1),
    ]
    for centre in 2 * np.random.default_rng(0).normal(size=(3, 3)):
        options = {"bounds": [(-0.5, None)] * 3, "constraints": constraints, "tol": 1e-11}
        ours = compat.minimize(f, [0, 0, 0], (centre,), method, **options)
        with warnings.catch_warnings(action="ignore"):
            theirs = scipy.optimize.minimize(f, [0, 0, 0], (centre,), method, **options)
        assert ours.success is True and ours.constr_violation < 1e-12
        np.testing.assert_allclose(ours.x, theirs.x, atol=1e-4, strict=True)
        if method == "trust-constr":
            np.testing.assert_allclose(np.hstack(ours.v), np.hstack(theirs.v[:3]), atol=1e-3)
        else:
            np.testing.assert_allclose(
                np.sort(ours.multipliers), np.sort(theirs.multipliers), atol=1e-4
            )
