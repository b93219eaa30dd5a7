"""The same calls go through `jaxstep.compat`, SciPy and `jax.scipy`."""

import math

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy.optimize import Bounds, OptimizeWarning

from jaxstep.compat import curve_fit, minimize

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow

X0 = [1.3, 0.7, 0.8]
PAIRS = [(None, 0.9), (0, None), (0.75, 2)]


def valley(x, steepness=10.0):
    return (steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def with_gradient(x, steepness):
    return jax.value_and_grad(valley)(x, steepness)


def by_size(x, count, data):
    """It needs the values of both its arguments while it is traced."""
    return sum((x[i] - np.log(data)[i]) ** 2 for i in range(count))


def by_column(x, column):
    return ((x[0] - column) ** 4).sum()


@pytest.mark.sweep
@pytest.mark.parametrize(
    "call",
    [
        {},
        {"method": "l-BFGS-b", "bounds": PAIRS},
        {"method": "l-BFGS-b", "bounds": PAIRS, "tol": 1e-30},
        {"method": "l-BFGS-b", "bounds": Bounds([0, 0, 1.2], 2)},
        {"method": "l-BFGS-b", "bounds": np.array([[0, 0.8]] * 3)},
        pytest.param({"method": "BFGS", "jac": jax.grad(valley), "args": 3.0}, marks=slow),
        pytest.param({"fun": with_gradient, "jac": True, "args": (3.0,)}, marks=slow),
        pytest.param({"method": "cg", "jac": "3-point", "tol": 1e-7}, marks=slow),
        pytest.param({"method": "Newton-CG", "jac": jax.grad(valley), "tol": 1e-9}, marks=slow),
        pytest.param({"bounds": PAIRS, "options": {"maxcor": 3, "ftol": 1e-14}}, marks=slow),
        pytest.param({"fun": lambda x: (x - 2) ** 2, "x0": 0}, marks=slow),
        pytest.param({"fun": by_size, "args": (3, np.array([1.0, 2, 3]))}, marks=slow),
        pytest.param({"fun": by_column, "x0": 0, "args": pd.Series([1.0, 2, 6])}, marks=slow),
    ],
)
def test_minimize_finds_what_scipy_finds(call):
    call = {"fun": valley, "x0": X0} | call
    ours, theirs = minimize(**call), scipy.optimize.minimize(**call)
    assert ours.success is True and ours.status == 0 and isinstance(ours.message, str)
    assert type(ours.x) is np.ndarray and ours["x"] is ours.x
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-4, strict=True)
    np.testing.assert_allclose(ours.jac, theirs.jac, atol=1e-3)
    assert ours.fun == pytest.approx(theirs.fun, abs=1e-7)
    assert 0 < ours.nit < ours.nfev and ours.njev > 0
    assert set(ours) <= set(theirs)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("call", "words"),
    [({"options": {"maxiter": 2}}, "`maxiter`"), ({"x0": [math.nan, 0, 0]}, "x0[0] is nan")],
)
def test_a_failure_has_the_status_that_scipy_gives(call, words):
    call = {"fun": valley, "x0": X0} | call
    ours, theirs = minimize(**call), scipy.optimize.minimize(**call)
    assert (ours.success, ours.status, ours.nit) == (False, theirs.status, theirs.nit)
    assert words in ours.message and words in str(ours)


@slow
def test_the_given_gradient_is_the_one_used():
    assert not minimize(valley, X0, jac=lambda x: -jax.grad(valley)(x)).success


@slow
def test_callbacks_see_each_step_and_can_stop_the_run(capsys):
    seen = []
    result = minimize(valley, X0, callback=seen.append, options={"disp": True})
    assert len(seen) == result.nit and result.success
    np.testing.assert_array_equal(seen[-1], result.x)
    jax.effects_barrier()
    assert "success: True" in capsys.readouterr().out

    def stop(intermediate_result):
        if intermediate_result.fun < 0.1:
            raise StopIteration

    ours, theirs = (m(valley, X0, callback=stop) for m in (minimize, scipy.optimize.minimize))
    assert (ours.success, ours.status, ours.message) == (False, theirs.status, theirs.message)
    assert ours.fun < 0.1 and ours.nit < result.nit
    with pytest.raises(ValueError, match="`callback`"):
        jax.jit(lambda x0: minimize(valley, x0, callback=print))(jnp.array(X0))

    for options, status in ({"ftol": 1e-3}, 0), ({"xtol": 1e-2}, 0), ({"maxgrad": 4}, 1):
        early = minimize(valley, X0, options=options)
        assert early.status == status and 0 < early.nit < result.nit, options


@slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("BFGS", {"maxiter": None, "norm": 1, "gtol": 1e-7, "line_search_maxiter": 20}),
        (
            "l-bfgs-experimental-do-not-rely-on-this",
            {"maxcor": 5, "ftol": 1e-15, "maxfun": 1e3, "maxgrad": jnp.inf, "maxls": 20},
        ),
    ],
)
def test_the_calls_of_jax_scipy_work_under_jit_and_vmap(method, options):
    def run(minimize):
        def one(steepness):
            return minimize(valley, jnp.array(X0), (steepness,), method=method, options=options)

        return jax.jit(jax.vmap(one))(jnp.array([1.0, 5.0]))

    ours = run(minimize)
    assert ours.success.all() and ours.status.tolist() == [0, 0]
    assert np.abs(ours.jac).sum(axis=1).max() <= options.get("gtol", 1e-5)
    np.testing.assert_allclose(ours.x, run(jax.scipy.optimize.minimize).x, atol=1e-4)


@pytest.mark.slow
def test_new_data_compile_nothing(compilations):
    for steepness in 2.0, 3.0:
        minimize(valley, X0, args=(steepness,))
    compilations.clear()
    assert minimize(valley, [0.1, 0.2, 0.3], args=(4.0,)).success
    assert not compilations


@pytest.mark.parametrize(
    ("call", "name"),
    [
        ({"method": "Nelder-Mead"}, "Nelder-Mead"),
        ({"hess": jax.hessian(valley)}, "`hess`"),
        ({"hessp": print}, "`hessp`"),
        ({"constraints": {"type": "eq", "fun": sum}, "method": "BFGS"}, "`constraints`"),
        ({"options": {"eps": 1e-6}}, "`eps`"),
        ({"options": {"max_iter": 0}}, "`max_iter`"),
        ({"method": "CG", "options": {"maxcor": 3}}, "`maxcor`"),
        ({"jac": "exact"}, "`jac`"),
        ({"bounds": (0, 1)}, "`bounds`"),
        ({"bounds": PAIRS[:2]}, "`bounds`"),
        ({"x0": np.ones((2, 2))}, "`x0`"),
        ({"x0": {"rate": 1.0}}, "`x0`"),
    ],
)
def test_minimize_refuses_by_name(call, name):
    with pytest.raises(ValueError, match=name):
        minimize(**{"fun": valley, "x0": X0} | call)


def fills_an_array(x):
    terms = np.zeros(1)
    terms[0] = x[0] ** 2
    return terms.sum()


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.exp(x).sum(),
        lambda x: math.cosh(x[0]),
        lambda x: x[0] if x[0] > 0 else -x[0],
        fills_an_array,
        scipy.optimize.rosen,
    ],
)
def test_an_objective_in_numpy_is_told_what_to_change(fun):
    with pytest.raises(TypeError, match=r"trace `fun`.*`jax\.numpy`"):
        minimize(fun, X0)


def test_a_mistake_in_the_objective_is_not_blamed_on_numpy():
    with pytest.raises(TypeError, match="incompatible shapes"):
        minimize(lambda x, a: (x + jnp.ones(2)).sum(), X0, args=(1.0,))


T = np.linspace(0, 4, 20)
SIGMA = 0.05 + 0.02 * T
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + SIGMA * np.random.default_rng(0).normal(size=T.size)
CORRELATED = np.outer(SIGMA, SIGMA) * 0.5 ** np.abs(np.subtract.outer(range(20), range(20)))


def decay(t, size, rate, floor):
    return size * jnp.exp(-rate * jnp.asarray(t)) + floor


def plane(x, a, b):
    return a * x[0] + b * x[1]


@pytest.mark.sweep
@pytest.mark.parametrize(
    "call",
    [
        {},
        {"xdata": list(T), "ydata": list(Y), "p0": (2, 1, 0), "maxfev": 5000},
        {"xdata": pd.Series(T), "ydata": pd.Series(Y, index=range(5, 25))},
        {"sigma": pd.Series(SIGMA), "absolute_sigma": True},
        pytest.param({"f": lambda i, a, b: a + b * i, "xdata": range(T.size)}, marks=slow),
        pytest.param({"sigma": CORRELATED}, marks=slow),
        pytest.param({"sigma": 0.1, "absolute_sigma": True}, marks=slow),
        pytest.param({"bounds": (0, [3, 1, 0.5])}, marks=slow),
        pytest.param({"bounds": Bounds([0] * 3, [9] * 3), "method": "trf"}, marks=slow),
        pytest.param({"ydata": np.where(T == 4, np.nan, Y), "nan_policy": "omit"}, marks=slow),
        pytest.param({"f": plane, "xdata": (T, np.ones(20))}, marks=slow),
        pytest.param({"f": lambda t, a, b: a + b * np.exp(-t)}, marks=slow),
        pytest.param(
            {"f": lambda x, a, b: a * x["t"] + b, "xdata": pd.DataFrame({"t": T})}, marks=slow
        ),
    ],
)
def test_curve_fit_finds_what_scipy_finds(call):
    call = {"f": decay, "xdata": T, "ydata": Y} | call
    (popt, pcov), expected = curve_fit(**call), scipy.optimize.curve_fit(**call)
    assert type(popt) is type(pcov) is np.ndarray
    np.testing.assert_allclose(popt, expected[0], rtol=1e-4)
    np.testing.assert_allclose(pcov, expected[1], rtol=1e-3)


@slow
def test_a_robust_loss_is_scipys():
    call = {"ydata": Y + 3 * (T == 4), "method": "trf", "loss": "soft_l1", "f_scale": 0.1}
    ours, theirs = (fit(decay, T, **call)[0] for fit in (curve_fit, scipy.optimize.curve_fit))
    np.testing.assert_allclose(ours, theirs, rtol=1e-3)


@slow
def test_under_jit_and_vmap_a_failed_fit_is_nan_and_the_others_are_scipys():
    data = jnp.stack([Y, 2 * Y, Y * np.nan])
    popt, pcov = jax.jit(jax.vmap(lambda y: curve_fit(decay, T, y)))(data)
    for row in range(2):
        expected = scipy.optimize.curve_fit(decay, T, data[row])
        np.testing.assert_allclose(popt[row], expected[0], rtol=1e-4)
        np.testing.assert_allclose(pcov[row], expected[1], rtol=1e-3)
    assert np.isnan(popt[2]).all() and np.isnan(pcov[2]).all()


@slow
@pytest.mark.parametrize("fit", [curve_fit, scipy.optimize.curve_fit])
def test_a_covariance_that_the_data_cannot_give_is_infinite(fit):
    with pytest.warns(OptimizeWarning, match="Covariance"):
        _, pcov = fit(lambda t, a, b: a * t + b, [1, 2], [3, 5])
    assert np.isinf(pcov).all()


@pytest.mark.parametrize("fit", [curve_fit, scipy.optimize.curve_fit])
def test_curve_fit_raises_as_scipy_does(fit):
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        fit(decay, T, Y, maxfev=2)
    with pytest.raises(ValueError, match="infs or NaNs"):
        fit(decay, T, Y * np.inf)
    with pytest.raises(ValueError, match="`sigma`"):
        fit(decay, T, Y, sigma=SIGMA[1:])
    with pytest.raises(ValueError, match="positive definite"):
        fit(decay, T, Y, sigma=-CORRELATED)


@pytest.mark.parametrize(
    "call", [{"jac": "exact"}, {"verbose": 3}, {"loss": "l1"}, {"method": "cg"}, {"args": ()}]
)
def test_curve_fit_refuses_by_name(call):
    with pytest.raises(ValueError, match=f"`{next(iter(call))}`"):
        curve_fit(decay, T, Y, **call)


def test_a_model_in_numpy_is_told_what_to_change():
    with pytest.raises(TypeError, match=r"trace `f`.*`jax\.numpy`"):
        curve_fit(lambda t, rate: np.exp(-rate * t), T, Y)
