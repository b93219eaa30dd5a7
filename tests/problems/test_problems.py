"""The test problems against facts that do not come from their own code."""

import math
import re

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxstep import problems

# f(x0) to six digits for the Moré-Garbow-Hillstrom problems, in order, at the default sizes.
# fmt: off
MGH_AT_START = (
    24.2, 400.5, 1.13526, 9.99998e11, 14.2031, 4171.31, 2500, 41.6817, 3.88811e-6, 1.69361e9,
    12.1107, 1031.15, 215, 19192, 5.31317e-3, 7.92669e6, 0.879026, 0.779070, 2.09342, 30,
    121, 645, 148033, 162.653, 2.19855e6, 7.07576e-3, 273.248, 7.88519e-4, 6.34168e-2, 21,
    360, 50, 8.65867e6, 4.06800e6, 3.86177e-2,
)
# fmt: on

# f(x0) at n = 1000, as the number of terms times the value of each. The two left out, morebv and
# vareigvl, have no such form.
CUTE_AT_START = {
    "arwhead": 999 * 3,
    "dqdrtic": 998 * 1809,
    "engval1": 999 * 59,
    "woods": 250 * 19192,
    "liarwhd": 1000 * 585,
    "nondia": 4 + 999 * 400,
    "tquartic": 0.81,
    "powellsg": 250 * 215,
    "quartc": sum((2 - i) ** 4 for i in range(1, 1001)),
    "schmvett": -998 * (2 + math.sin((math.pi + 1) / 4)),
    "sparsqur": 500500 * 1.5**2 / 8,
    "srosenbr": 500 * 24.2,
    "tointgss": 10 + 998 * 9,
}

# The size and the value at `uneven(x0)`, computed by the first outside version (S2MPJ or sif2jax)
# that bench/check_problems.py lists. Most starts are constant vectors, which hide a wrong index.
OUTSIDE = {
    "rosenbrock": (2, 36.8976522182),
    "freudenstein_roth": (2, 672.825219684),
    "powell_badly_scaled": (2, 14031.8229382),
    "brown_badly_scaled": (2, 999997810026),
    "beale": (2, 17.7377313526),
    "jennrich_sampson": (2, 13558.3779557),
    "helical_valley": (3, 2474.29015185),
    "bard": (3, 39.9083890518),
    "gaussian": (3, 0.00507118208253),
    "meyer": (3, 1125859887.02),
    "gulf": (3, 12.5023689761),
    "box_3d": (3, 1063.55963539),
    "powell_singular": (4, 357.122253263),
    "wood": (4, 22819.7944829),
    "kowalik_osborne": (4, 0.0138148958164),
    "brown_dennis": (4, 11784898.2397),
    "osborne_1": (5, 0.458316763682),
    "biggs_exp6": (6, 0.676379230612),
    "osborne_2": (11, 4.80073108899),
    "watson": (12, 24.2362535162),
    "extended_rosenbrock": (5000, 62143.3755802),
    "extended_powell": (12, 748.384884415),
    "penalty_1": (12, 386537.149237),
    "penalty_2": (12, 399.833172952),
    "variably_dimensioned": (10, 2053810.02639),
    "brown_almost_linear": (10, 254.481913687),
    "discrete_boundary_value": (12, 0.00277721351431),
    "discrete_integral_equation": (12, 0.056260260333),
    "broyden_tridiagonal": (5, 15.0821237389),
    "broyden_banded": (7, 268.487580692),
    "linear_full_rank": (10, 51.0249902964),
    "linear_rank_1": (10, 8973976.18808),
    "linear_rank_1_zero": (200, 8.52024799778e15),
    "chebyquad": (12, 0.246642236571),
    "arwhead": (10, 25.380459367),
    "dqdrtic": (5000, 9147079.99755),
    "engval1": (10, 588.813220798),
    "vareigvl": (13, 58.2655042489),
    "woods": (20, 98145.1606581),
    "liarwhd": (10, 6314.6502717),
    "morebv": (12, 0.00277721351431),
    "nondia": (12, 4722.85026932),
    "tquartic": (12, 0.775798682787),
    "powellsg": (12, 748.384884415),
    "quartc": (10, 8655.6035376),
    "schmvett": (5000, -14308.9056562),
    "sparsqur": (10, 16.5712066423),
    "srosenbr": (5000, 62143.3755802),
    "tointgss": (10, 82.5084286213),
}

MINIMISERS = {
    "rosenbrock": [1, 1],
    "freudenstein_roth": [5, 4],
    "brown_badly_scaled": [1e6, 2e-6],
    "beale": [3, 0.5],
    "helical_valley": [1, 0, 0],
    "gulf": [50, 25, 1.5],
    "box_3d": [1, 10, 1],
    "powell_singular": [0] * 4,
    "wood": [1] * 4,
    "biggs_exp6": [1, 10, 1, 5, 4, 3],
    "variably_dimensioned": [1] * 7,
    "trigonometric": [0] * 7,
    "brown_almost_linear": [1] * 7,
    "linear_full_rank": [-1] * 7,
    "linear_rank_1": [3 / 29] + [0] * 6,
    "linear_rank_1_zero": [0, 3 / 50] + [0] * 5,
    "strictly_convex_1": [0] * 7,
    "strictly_convex_2": [0] * 7,
    "arwhead": [1] * 6 + [0],
    "engval1": [1, 0],
    "quartc": range(1, 8),
    "schmvett": [math.pi / (math.pi + 1)] * 7,
    "tointgss": [0] * 7,
    "chained_rosenbrock": [1] * 7,
}

# From the standard start, BFGS stops at a known local minimum of these.
TRAPPED = {
    ("freudenstein_roth", 2),
    ("biggs_exp6", 6),
    ("trigonometric", 10),
    ("chebyquad", 10),
    ("nondia", 12),
}
SOLVED = [
    *((name, problems.get(name).n) for name in problems.names("mgh")),
    *((name, 12) for name in problems.names()[35:] if name != "engval1"),
    *[("watson", 9), ("penalty_1", 4), ("penalty_2", 4), ("chebyquad", 9), ("chebyquad", 10)],
]
LINEAR_COST = [n for n in problems.names()[20:] if n != "chebyquad"]


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


def uneven(x0):
    return (x0 + 0.01) * (1 + 0.1 * np.sin(np.arange(1, x0.size + 1)))


def value(f, x):
    return float(jax.jit(f)(x))


def close_to(expected, rel):
    return pytest.approx(expected, rel=rel, abs=0 if expected else 1e-12)


@pytest.mark.parametrize(("number", "expected"), list(enumerate(MGH_AT_START, 1)))
def test_mgh_value_at_start(float64, number, expected):
    problem = problems.get(f"mgh{number}")
    assert value(problem.f, problem.x0) == close_to(expected, 5e-6)


@pytest.mark.parametrize("name", CUTE_AT_START)
def test_cute_value_at_start(float64, name):
    problem = problems.get(name)
    assert value(problem.f, problem.x0) == close_to(CUTE_AT_START[name], 1e-12)


@pytest.mark.parametrize("name", OUTSIDE)
def test_value_matches_cutest(float64, name):
    n, expected = OUTSIDE[name]
    problem = problems.get(name, n)
    assert value(problem.f, uneven(problem.x0)) == close_to(expected, 1e-10)


def textbook_trigonometric(x):
    i = np.arange(1, x.size + 1)
    return np.sum((x.size - np.cos(x).sum() + i * (1 - np.cos(x)) - np.sin(x)) ** 2)


def textbook_broyden_banded(x):
    def residual(i):
        band = [j for j in range(x.size) if j != i and i - 5 <= j <= i + 1]
        return x[i] * (2 + 5 * x[i] ** 2) + 1 - sum(x[j] * (1 + x[j]) for j in band)

    return sum(residual(i) ** 2 for i in range(x.size))


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("trigonometric", textbook_trigonometric),
        ("broyden_banded", textbook_broyden_banded),
        ("chained_rosenbrock", scipy.optimize.rosen),
    ],
)
def test_value_matches_plain_formula(float64, name, formula):
    problem = problems.get(name, 15)
    x = uneven(problem.x0)
    assert value(problem.f, x) == close_to(formula(x), 1e-11)


def test_raydan_starts_sum_as_series(float64):
    first, second = map(problems.get, problems.names("raydan"))
    geometric = (math.e - 1) / -math.expm1(-1e-3)
    assert value(first.f, first.x0) == close_to(geometric - 500.5, 1e-12)
    assert value(second.f, second.x0) == close_to(50050 * (math.e - 1), 1e-12)


@pytest.mark.parametrize("name", MINIMISERS)
def test_minimum_is_the_value_at_the_minimiser(float64, name):
    x = np.array(MINIMISERS[name], dtype=float)
    problem = problems.get(name, x.size)
    assert value(problem.f, x) == close_to(problem.minimum, 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "n"), SOLVED)
def test_scipy_reaches_the_known_minimum(float64, name, n):
    problem = problems.get(name, n)
    evaluate = jax.jit(jax.value_and_grad(problem.f))
    result = scipy.optimize.minimize(
        lambda x: jax.device_get(evaluate(x)),
        problem.x0,
        jac=True,
        method="BFGS",
        options={"gtol": 1e-10, "maxiter": 2000},
    )
    expected = problem.local_minima[0] if (name, n) in TRAPPED else problem.minimum
    # The paper truncates its minima to six digits.
    assert result.fun == close_to(expected, 1e-5)


@pytest.mark.parametrize("name", ["watson", "penalty_1", "penalty_2", "chebyquad", "engval1"])
def test_minimum_is_none_where_unpublished(name):
    assert problems.get(name, 20).minimum is None


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", problems.names())
def test_dtype_is_kept(float64, name, dtype):
    problem = problems.get(name)
    result = jax.eval_shape(problem.f, problem.x0.astype(dtype))
    assert (result.shape, result.dtype) == ((), dtype)


@pytest.mark.parametrize(
    ("name", "n"), [("trigonometric", 10_000), ("vareigvl", 10_000), ("meyer", 3)]
)
def test_float32_is_accurate(name, n):
    problem = problems.get(name, n)
    with jax.enable_x64(False):
        single = value(problem.f, problem.x0)
    with jax.enable_x64(True):
        assert single == close_to(value(problem.f, problem.x0), 1e-5)


def program_size(f, n):
    """Returns the number of operations in f and its gradient, and the entries they produce."""

    def equations(jaxpr):
        yield from jaxpr.eqns
        for inner in jax.extend.core.subjaxprs(jaxpr):
            yield from equations(inner)

    found = list(equations(jax.make_jaxpr(jax.value_and_grad(f))(np.ones(n)).jaxpr))
    # The body of a loop would be counted once, however often it runs.
    assert not {e.primitive.name for e in found} & {"scan", "while"}
    return len(found), sum(v.aval.size for e in found for v in (*e.invars, *e.outvars))


@pytest.mark.parametrize("name", LINEAR_COST)
def test_cost_is_linear_in_n(name):
    # The gradient of a product is a tree of depth log2(n).
    growth = 1.5 if name == "brown_almost_linear" else 1
    n = 300 if name == "penalty_2" else 10_000
    operations, entries = program_size(problems.get(name, n).f, n)
    more_operations, more_entries = program_size(problems.get(name, 10 * n).f, 10 * n)
    assert more_operations <= growth * operations
    assert more_entries <= 10.1 * entries


@pytest.mark.parametrize(
    ("name", "n", "rule", "offered"),
    [
        ("rosenbrock", 3, "exactly 2 variables", 2),
        ("woods", 10, "n to be a positive multiple of 4", 8),
        ("srosenbr", 0, "n to be a positive multiple of 2", 2),
        ("watson", 32, "2 <= n <= 31", 31),
        ("watson", 1, "2 <= n <= 31", 2),
        ("schmvett", 2, "n >= 3", 3),
        ("quartc", -5, "n >= 1", 1),
    ],
)
def test_invalid_size_offers_a_valid_one(name, n, rule, offered):
    with pytest.raises(ValueError, match=re.escape(f"{rule}, got n={n}. Use n={offered}.")):
        problems.get(name, n)
    problem = problems.get(name, np.int64(offered))
    assert problem.n == offered
    assert math.isfinite(value(problem.f, problem.x0))


@pytest.mark.parametrize("n", [4.0, "4", True])
def test_size_must_be_an_int(n):
    with pytest.raises(ValueError, match="n must be an int"):
        problems.get("quartc", n)


def test_unknown_names_are_rejected():
    with pytest.raises(ValueError, match="Did you mean 'rosenbrock'"):
        problems.get("rosenbrok")
    with pytest.raises(ValueError, match="'mgh1' to 'mgh35'"):
        problems.get("mgh36")
    with pytest.raises(ValueError, match="'mgh', 'raydan', 'cute'"):
        problems.names("cutest")


def test_collections():
    assert [len(problems.names(c)) for c in ("mgh", "raydan", "CUTE")] == [35, 2, 15]
    assert len(set(problems.names())) == 53
    assert problems.names("mgh") == tuple(problems.get(f"MGH{i}").name for i in range(1, 36))


def test_objective_takes_integers_but_not_a_batch():
    f = problems.get("bard").f
    assert value(f, np.ones(3, int)) == close_to(41.6817, 5e-6)
    with pytest.raises(ValueError, match=r"Use jax\.vmap"):
        f(jnp.ones((2, 3)))


def test_get_shares_the_function_but_not_the_start():
    problems.get("woods", 4).x0[:] = 0
    assert problems.get("woods", 4).x0.tolist() == [-3, -1, -3, -1]
    assert problems.get("woods", 4).f is problems.get("woods", 8).f
