"""Every preset, and the rules without a search, on problems that all must solve or give up on."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jaxstep
from jaxstep import Method, Status, directions, methods, searches, stepsizes

RNG = np.random.default_rng(0)
CURVATURES = np.array([1.0, 2.0, 3.5, 6.0, 10.0])
CENTRE = RNG.normal(size=5)
DATA = RNG.normal(size=(8, 5)) * 0.7 + 0.3


def like(x, array):
    """A fresh copy, since JAX remembers an array's dtype from before x64 was switched."""
    return np.array(array, x.dtype)


# One objective holds every case, so that each method compiles once for each dtype.
CASES = {
    "quadratic": lambda x: 3 + jnp.sum(like(x, CURVATURES) * (x - like(x, CENTRE)) ** 2) / 2,
    "log_cosh": lambda x: jnp.sum(jnp.log(jnp.cosh(x - like(x, CENTRE)))),
    "logistic": lambda x: jnp.mean(jnp.logaddexp(0, -like(x, DATA) @ x)) + x @ x / 20,
    "barrier": lambda x: x[0] - 10 * jnp.log(x[0]),
    "ramp": lambda x: 100 - x[0] + jnp.exp(x[0] - 100),
    "wiggly": lambda x: jnp.sum(x[:2] ** 2 / 20 + jnp.sin(5 * x[:2])),
    "unbounded": lambda x: -x @ x,
    "nan": lambda x: jnp.nan * x[0],
}
GRADIENTS = {
    "quadratic": lambda x: CURVATURES * (x - CENTRE),
    "log_cosh": lambda x: np.tanh(x - CENTRE),
    "logistic": lambda x: x / 10 - special.expit(-x @ DATA.T) @ DATA / len(DATA),
    "wiggly": lambda x: x[:, :2] / 10 + 5 * np.cos(5 * x[:, :2]),
}
SMOOTH = ["quadratic", "log_cosh", "logistic"]
MINIMISERS = [CENTRE, CENTRE, optimize.root(GRADIENTS["logistic"], np.zeros(5), tol=1e-12).x]
STARTS = {name: RNG.uniform(-3, 3, (8, 5)) for name in SMOOTH} | {
    "barrier": np.outer([1.6, 10.5, 100], np.ones(5)),
    "ramp": np.zeros((1, 5)),
    "wiggly": RNG.uniform(-10, 10, (1000, 5)),
    "unbounded": np.ones((1, 5)),
    "nan": np.ones((1, 5)),
}

UNTESTED_STEPS = {
    "two_point": stepsizes.barzilai_borwein(),
    "adaptive_two_point": stepsizes.adaptive_barzilai_borwein(),
    "lipschitz": stepsizes.lipschitz("ratio", can_fall=True),
}
METHODS = {name: name for name in methods.names()} | {
    f"{name} alone": Method(stepsize=rule, search=None) for name, rule in UNTESTED_STEPS.items()
}


def objective(tree, case):
    x = jnp.concatenate([tree["w"].ravel(), tree["b"][None]])
    return jax.lax.switch(case, list(CASES.values()), x)


def solve_all(method, starts, gtol):
    """Solves each case from its starts in one batch, and returns the results by case."""
    cases = np.concatenate([np.full(len(x), list(CASES).index(c)) for c, x in starts.items()])
    x0 = jnp.asarray(np.concatenate(list(starts.values())))

    def one(x, case):
        tree = {"w": x[:4].reshape(2, 2), "b": x[4]}
        budget = jnp.where(case >= list(CASES).index("wiggly"), 200, 1000)
        result = jaxstep.solve(
            objective, tree, method, args=(case,), gtol=gtol, max_iterations=budget
        )
        return result.replace(x=jnp.append(result.x["w"], result.x["b"]))

    results = jax.device_get(jax.jit(jax.vmap(one))(x0, cases))
    assert results.x.dtype == x0.dtype
    return {
        case: jax.tree.map(lambda leaf, case=case: leaf[cases == list(CASES).index(case)], results)
        for case in starts
    }


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("gtol", [None, 1e-7], ids=["float32-default", "float64-gtol"])
def test_every_method_solves_what_it_should_and_says_when_it_cannot(name, gtol):
    with jax.enable_x64(gtol is not None):
        starts = {case: x for case, x in STARTS.items() if gtol or case != "wiggly"}
        results = solve_all(METHODS[name], starts, gtol)

    for case, minimiser in zip(SMOOTH, MINIMISERS, strict=True):
        assert results[case].success.all(), case
        assert np.abs(results[case].x - minimiser).max() < (1e-5 if gtol else 3e-3), case
    for case, minimiser in [("barrier", 10), ("ramp", 100)]:
        assert results[case].success.all(), case
        np.testing.assert_allclose(results[case].x[:, 0], minimiser, rtol=1e-6 if gtol else 3e-3)
    assert not results["unbounded"].success.any()
    assert np.isfinite(results["unbounded"].x).all()
    assert results["nan"].status == Status.NON_FINITE_START
    if gtol:
        assert results["wiggly"].success.mean() > 0.5
        for case, gradient in GRADIENTS.items():
            claimed = results[case].x[results[case].success]
            assert np.abs(gradient(claimed)).max() <= gtol + 1e-13, case


@pytest.mark.parametrize("name", ["armijo", "goldstein", "wolfe", "polyak", "first_minimum"])
def test_a_gradient_tolerance_below_what_float32_values_resolve_is_met(name):
    result = jaxstep.solve(CASES["quadratic"], jnp.zeros(5), name, gtol=2e-5)
    assert result.success
    assert np.abs(GRADIENTS["quadratic"](np.asarray(result.x))).max() < 3e-5


def test_each_name_is_a_function_that_returns_a_method():
    assert set(methods.names()) == set(methods.__all__) - {"names"}
    for name in methods.names():
        assert isinstance(getattr(methods, name)(), Method)


@pytest.mark.parametrize(
    ("factory", "options"),
    [
        (methods.armijo, {"shrink": 1.0}),
        (methods.armijo, {"lipschitz": 0.0}),
        (methods.goldstein, {"decrease": 0.5}),
        (methods.wolfe, {"decrease": 0.5, "curvature": 0.4}),
        (methods.strong_wolfe, {"curvature": 1.0}),
        (methods.wolfe_type, {"decrease": 0.95}),
        (methods.modified_armijo, {"decrease": 0.5}),
        (methods.modified_armijo, {"estimate": "ration"}),
        (methods.modified_wolfe, {"curvature": 0.3}),
        (methods.lipschitz_bb1, {"factor": 2.0}),
        (methods.lipschitz_bb2, {"initial": float("nan")}),
        (methods.lipschitz_ratio, {"limit": -1.0}),
        (methods.spg2, {"memory": 0}),
        (methods.abb, {"threshold": 1.5}),
        (methods.polyak, {"max_step": 0.0}),
        (methods.cg_polak_ribiere, {"restart": 0}),
        (methods.exact, {"span": 1.0}),
        (methods.first_minimum, {"growth": 0.5}),
        (methods.extended_descent, {"weight": 0.4}),
        (methods.extended_descent, {"sign": 0}),
        (methods.extended_descent, {"phi": "quartic"}),
        (methods.extended_descent, {"curvature": 0.4}),
        (searches.averaged, {"decay": 1.1}),
        (stepsizes.dai_yuan, {"thresholds": (0.1, 0.5)}),
        (directions.conjugate_gradient, {"formula": "polak"}),
    ],
)
def test_a_constant_out_of_range_is_named(factory, options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        factory(**options)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (functools.partial(Method, stepsize=stepsizes.previous_decrease(), search=None), "guess"),
        (functools.partial(searches.wolfe, strategy=searches.backtracking()), "only shrinks"),
        (functools.partial(searches.goldstein, strategy=searches.backtracking()), "only shrinks"),
        (functools.partial(searches.at_start, searches.wolfe), "forget to call"),
        (functools.partial(searches.armijo, reference=searches.bisection()), "a Reference"),
        (functools.partial(Method, direction=stepsizes.constant()), "a Direction"),
    ],
)
def test_a_combination_that_cannot_work_is_refused_with_the_reason(build, reason):
    with pytest.raises((TypeError, ValueError), match=reason):
        build()
