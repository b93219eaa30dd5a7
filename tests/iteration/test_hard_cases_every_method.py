"""Every preset, and the rules without a search, on a batch of easy and hard problems.

One objective holds them all, so that each method compiles once for each dtype. Its variables are a
pytree, with a complex leaf under XLA, and the batch mixes ordinary, optimal and NaN starts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jaxstep
from jaxstep import Method, Status, methods, stepsizes

RNG = np.random.default_rng(0)
CURVATURES = np.array([1.0, 2.0, 3.5, 6.0, 10.0])
CENTRE = RNG.normal(size=5)
DATA = RNG.normal(size=(8, 5)) * 0.7 + 0.3
SMOOTH = ["quadratic", "log_cosh", "logistic"]
SMOOTH_STARTS = {name: RNG.uniform(-3, 3, (8, 5)) for name in SMOOTH}
WIGGLY_STARTS = RNG.uniform(-10, 10, (1000, 5))
ROWS = RNG.normal(size=(200, 2))
LABELS = 1.0 * (RNG.random(200) < special.expit(ROWS @ [1.0, -0.5]))


def like(x, array):
    """A fresh copy, since JAX remembers an array's dtype from before x64 was switched."""
    return np.array(array, x.dtype)


def naive_logistic(x):
    p, labels = 1 / (1 + jnp.exp(-like(x, ROWS) @ x[:2])), like(x, LABELS)
    return -jnp.sum(labels * jnp.log(p) + (1 - labels) * jnp.log(1 - p))


def zakharov(x):
    mixed = x @ like(x, np.arange(1, 6) / 2)
    return x @ x + mixed**2 + mixed**4


SHAPES = {
    "quadratic": lambda x: jnp.sum(like(x, CURVATURES) * (x - like(x, CENTRE)) ** 2) / 2,
    "log_cosh": lambda x: jnp.sum(jnp.log(jnp.cosh(x - like(x, CENTRE)))),
    "logistic": lambda x: jnp.mean(jnp.logaddexp(0, -like(x, DATA) @ x)) + x @ x / 20,
    "barrier": lambda x: x[0] - 10 * jnp.log(x[0]),
    "ramp": lambda x: 100 - x[0] + jnp.exp(x[0] - 100),
    "wiggly": lambda x: jnp.sum(x[:2] ** 2 / 20 + jnp.sin(5 * x[:2])),
    "square": lambda x: x @ x,
    "linear": jnp.sum,
    "rosenbrock": lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
    "zakharov": zakharov,
    "cusp": lambda x: jnp.abs(x[0]) ** 1.05,
    "kink": lambda x: jnp.sum(jnp.abs(x[:2])),
    "naive_logistic": naive_logistic,
}
GRADIENTS = {
    "quadratic": lambda x: CURVATURES * (x - CENTRE),
    "log_cosh": lambda x: np.tanh(x - CENTRE),
    "logistic": lambda x: x / 10 - special.expit(-x @ DATA.T) @ DATA / len(DATA),
    "wiggly": lambda x: x[:, :2] / 10 + 5 * np.cos(5 * x[:, :2]),
}
MINIMISERS = [CENTRE, CENTRE, optimize.root(GRADIENTS["logistic"], np.zeros(5), tol=1e-12).x]


class Case(NamedTuple):
    """`scale * shape + offset`, with a gradient that is `slant` times the true one."""

    shape: str
    starts: object
    scale: float = 1.0
    offset: float = 0.0
    slant: float = 1.0
    gtol: float = 1e-7  # In float64. float32 has the default.
    rtol: float = 0.0
    iterations: int = 1000
    evaluations: int = 10**6


ONES, VALLEY, KINKED = np.ones(5), [-1.2, 1, 0, 0, 0], [1.1, -0.7, 0, 0, 0]
BOTH_DTYPES = {name: Case(name, starts) for name, starts in SMOOTH_STARTS.items()} | {
    "quadratic": Case("quadratic", SMOOTH_STARTS["quadratic"], offset=3),
    "barrier": Case("barrier", np.outer([1.6, 10.5, 100], ONES)),
    "ramp": Case("ramp", 0 * ONES),
    "zero value": Case("square", [[1, 1, 0, 0, 0], 0 * ONES], offset=-2),
    "huge": Case("quadratic", [0 * ONES, ONES], scale=1e12, gtol=0, rtol=1e-8),
    "tiny": Case("quadratic", [0 * ONES, ONES], scale=1e-12, gtol=0, rtol=1e-8, iterations=5000),
    "zakharov": Case("zakharov", [600, 700, 200, 90, 1e4], iterations=5000),
    "concave": Case("square", ONES, scale=-1, evaluations=1000),
    "linear": Case("linear", ONES, evaluations=1000),
    "wrong sign": Case("quadratic", [0 * ONES, CENTRE + 0.01], slant=-1, iterations=200),
    "nan value": Case("square", ONES, offset=np.nan),
    "infinite value": Case("square", ONES, offset=np.inf),
    "nan gradient": Case("square", ONES, slant=np.nan),
    "nan start": Case("ramp", [0, 0, 0, 0, np.nan]),
    "cusp": Case("cusp", KINKED, evaluations=1000),
    "kink": Case("kink", KINKED, evaluations=1000),
    "few iterations": Case("rosenbrock", VALLEY, iterations=3),
    "few evaluations": Case("rosenbrock", VALLEY, evaluations=7),
}
FLOAT32 = BOTH_DTYPES | {
    "naive_logistic": Case("naive_logistic", 0 * ONES),
    "raised valley": Case("rosenbrock", VALLEY, offset=1e4, evaluations=2000),
}
FLOAT64 = BOTH_DTYPES | {
    "wiggly": Case("wiggly", WIGGLY_STARTS, iterations=200),
    "beyond precision": Case("logistic", ONES, gtol=1e-30, iterations=5000),
}

UNTESTED_STEPS = {
    "two_point": stepsizes.barzilai_borwein(),
    "adaptive_two_point": stepsizes.adaptive_barzilai_borwein(),
    "lipschitz": stepsizes.lipschitz("ratio", can_fall=True),
}
METHODS = {name: name for name in methods.names()} | {
    f"{name} alone": Method(stepsize=rule, search=None) for name, rule in UNTESTED_STEPS.items()
}
# Their papers' own rules bound the step: by an L that never falls, or by `1 / decrease`.
# They get there only if the final check's Newton step takes them, or use up their budget.
TOO_SLOW = {
    "zakharov": {"lipschitz_bb1", "lipschitz_bb2", "lipschitz_ratio", "lipschitz_hessian"},
    "tiny": {"wolfe_type"},
}


def flat(tree):
    z = tree["z"]
    return jnp.concatenate([tree["w"].ravel(), jnp.stack([z.real, z.imag]) if not z.ndim else z])


def solve_all(method, cases, x64, compiler):
    """Solves each case from its starts in one batch, and returns the results by case."""
    rows = [
        (name, case._replace(starts=start))
        for name, case in cases.items()
        for start in np.atleast_2d(np.array(case.starts, float))
    ]
    shapes = list(dict.fromkeys(case.shape for case in cases.values()))
    names = np.array([name for name, _ in rows])
    table = [case._replace(shape=shapes.index(case.shape)) for _, case in rows]

    def one(case):
        def f(tree):
            x = flat(tree)
            value = case.scale * jax.lax.switch(case.shape, [SHAPES[s] for s in shapes], x)
            return slanted(value, case.slant) + case.offset, x

        x = case.starts
        result = jaxstep.solve(
            f,
            {"w": x[:3, None], "z": jax.lax.complex(x[3], x[4]) if compiler == "xla" else x[3:]},
            method,
            has_aux=True,
            gtol=case.gtol if x64 else None,
            rtol=case.rtol,
            max_iterations=case.iterations,
            max_evaluations=case.evaluations,
            lanes=16 if x64 else 4,
        )
        return result.replace(x=flat(result.x))

    with jax.enable_x64(x64):
        columns = Case(*map(np.array, zip(*table, strict=True)))
        results = jax.device_get(jax.jit(jax.vmap(one))(columns))
    assert results.x.dtype == (np.float64 if x64 else np.float32)
    np.testing.assert_array_equal(results.aux, results.x)
    assert (results.iterations <= columns.iterations).all()
    assert (results.evaluations <= columns.evaluations).all()
    return {name: jax.tree.map(lambda a, n=name: a[names == n], results) for name in cases}


@jax.custom_jvp
def slanted(value, slant):
    return value


slanted.defjvps(lambda tangent, _, value, slant: slant * tangent, None)


def check_solved(name, results, x64):
    minimisers = dict(zip(SMOOTH, MINIMISERS, strict=True))
    minimisers |= {"huge": CENTRE, "tiny": CENTRE, "zero value": 0, "zakharov": 0}
    for case, minimiser in minimisers.items():
        success, x = results[case].success, results[case].x
        spent = results[case].status == Status.MAX_ITERATIONS
        assert (success | (spent & (name in TOO_SLOW.get(case, ())))).all(), case
        assert np.abs(x - minimiser)[success].max(initial=0) < (1e-5 if x64 else 3e-3), case
    for case, minimiser in [("barrier", 10), ("ramp", 100)]:
        assert results[case].success.all(), case
        np.testing.assert_allclose(results[case].x[:, 0], minimiser, rtol=1e-6 if x64 else 3e-3)
    assert results["zero value"].iterations[1] == 0


def check_failures(name, results):
    for case in "nan value", "infinite value", "nan gradient", "nan start":
        assert results[case].status == Status.NON_FINITE_START, case
        assert results[case].evaluations == 1
    method = getattr(methods, name)() if isinstance(METHODS[name], str) else METHODS[name]
    guarded = method.search is not None and method.search.tests_every_step
    falls = {Status.UNBOUNDED, Status.MAX_EVALUATIONS, Status.MAX_ITERATIONS}
    wrong = {Status.BAD_GRADIENT} if guarded else {Status.BAD_GRADIENT, Status.DIVERGED}
    for case, expected in ("concave", falls), ("linear", falls), ("wrong sign", wrong):
        assert set(results[case].status.tolist()) <= expected, case
        assert np.isfinite(results[case].x).all(), case
    for case in "few iterations", "few evaluations":
        result = results[case]
        assert result.status == Status[case.replace("few ", "max_").upper()]
        np.testing.assert_allclose(result.value, optimize.rosen(result.x[0, :2]), rtol=1e-5)
    for case in "cusp", "kink":
        assert results[case].value < 1
        assert not results[case].success or results[case].value < 1e-5, case


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.every_preset
def test_in_float32_with_default_tolerances(name, compiler):
    results = solve_all(METHODS[name], FLOAT32, x64=False, compiler=compiler)
    check_solved(name, results, x64=False)
    check_failures(name, results)

    def loss(w):
        return np.sum(np.logaddexp(0, ROWS @ w) - LABELS * (ROWS @ w))

    least, fit = optimize.minimize(loss, np.zeros(2)).fun, results["naive_logistic"]
    assert fit.success
    assert loss(fit.x[0, :2]) - least < 16 * np.spacing(np.float32(least))
    valley = results["raised valley"]
    assert not valley.success or optimize.rosen(valley.x[0, :2]) < 16 * np.spacing(np.float32(1e4))


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.every_preset
def test_in_float64_with_a_tolerance(name, compiler):
    results = solve_all(METHODS[name], FLOAT64, x64=True, compiler=compiler)
    check_solved(name, results, x64=True)
    check_failures(name, results)

    assert results["beyond precision"].status == Status.PRECISION_LIMIT
    assert results["wiggly"].success.mean() > 0.5
    for case, gradient in GRADIENTS.items():
        claimed = results[case].x[results[case].success]
        assert np.abs(gradient(claimed)).max() <= 1e-7 + 1e-13, case
