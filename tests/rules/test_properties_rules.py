"""The papers' formulas, inequalities and theorems, recomputed in NumPy from a run's points."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxstep
from jaxstep import Method, directions, methods, searches, stepsizes
from jaxstep.rules import Line, Trial

pytestmark = pytest.mark.usefixtures("float64")
seeds = st.integers(0, 2**32 - 1)
SLACK = 1e-11


def objective(x, matrix, ripple):
    return x @ matrix @ x / 2 + ripple * jnp.sum(jnp.cos(x))


class Path(NamedTuple):
    """Row k holds point k, and the step `a` along `d` that leaves it."""

    x: np.ndarray
    f: np.ndarray
    g: np.ndarray
    a: np.ndarray
    d: np.ndarray
    new_f: np.ndarray
    new_g: np.ndarray
    trials: np.ndarray
    matrix: np.ndarray
    lipschitz: float

    @property
    def slope(self):
        return dot(self.g, self.d)

    @property
    def new_slope(self):
        return dot(self.new_g, self.d)

    @property
    def secant(self):
        return self.a[:, None] * self.d, self.new_g - self.g


def dot(a, b):
    return np.sum(a * b, axis=-1)


def draw(seed, ripple):
    """A matrix with eigenvalues in [1, 30], a start, and the gradient's Lipschitz constant."""
    rng = np.random.default_rng(seed)
    basis, eigenvalues = np.linalg.qr(rng.normal(size=(4, 4)))[0], 30 ** rng.random(4)
    return basis * eigenvalues @ basis.T, rng.normal(size=4) * 3, eigenvalues.max() + ripple


def walk(method, seed, ripple=3.0):
    """A short run. The default ripple makes `f` nonconvex, and one below 1 leaves it convex."""
    matrix, x0, lipschitz = draw(seed, ripple)
    result = jaxstep.solve(
        objective,
        x0,
        method,
        args=(matrix, ripple),
        gtol=1e-2,
        max_iterations=20,
        history="iterates",
    )
    assert result.iterations > 0
    rows = int(result.iterations) + 1
    x, a = np.asarray(result.history.x)[:rows], np.asarray(result.history.step)[1:rows]
    f = dot(x @ matrix, x) / 2 + ripple * np.cos(x).sum(axis=1)
    g, d = x @ matrix - ripple * np.sin(x), np.diff(x, axis=0) / a[:, None]
    trials = np.diff(np.asarray(result.history.evaluations)[:rows])
    return Path(x[:-1], f[:-1], g[:-1], a, d, f[1:], g[1:], trials, matrix, lipschitz)


def at_most(small, large):
    assert np.all(small <= large + SLACK * (1 + np.abs(large)))


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-10)


def recent_max(f, memory):
    return np.array([f[max(0, k + 1 - memory) : k + 1].max() for k in range(len(f))])


def modified_drop(p, decrease):
    length = np.linalg.norm(p.d, axis=1)
    return decrease * p.a * length * np.minimum(p.a * length / 2, -p.slope / length)


@given(seeds, st.floats(0.01, 0.49), st.floats(0.1, 0.9))
def test_armijo_takes_the_first_step_that_passes_and_theorem_3_3(seed, decrease, shrink):
    p = walk(methods.armijo(lipschitz=0.5, decrease=decrease, shrink=shrink), seed)
    at_most(p.new_f, p.f + decrease * p.a * p.slope)
    close(p.a, 2 * shrink ** (p.trials - 1))
    longer = p.x + (p.a / shrink)[:, None] * p.d
    rejected = dot(longer @ p.matrix, longer) / 2 + 3 * np.cos(longer).sum(axis=1)
    at_most((p.f + decrease * p.a / shrink * p.slope)[p.trials > 1], rejected[p.trials > 1])
    at_most(shrink * (1 - decrease) / p.lipschitz, p.a)


@given(seeds, st.floats(0.01, 0.49))
def test_goldstein_and_theorem_3_5(seed, decrease):
    p = walk(methods.goldstein(decrease=decrease), seed)
    at_most(p.new_f, p.f + decrease * p.a * p.slope)
    at_most(p.f + (1 - decrease) * p.a * p.slope, p.new_f)
    at_most(decrease / p.lipschitz, p.a)


@pytest.mark.sweep
@pytest.mark.parametrize("strong", [False, True])
@given(seeds, st.floats(1e-4, 0.3), st.floats(0.35, 0.95))
def test_wolfe_and_theorem_3_6(strong, seed, decrease, curvature):
    preset = methods.strong_wolfe if strong else methods.wolfe
    p = walk(preset(decrease=decrease, curvature=curvature), seed)
    at_most(p.new_f, p.f + decrease * p.a * p.slope)
    at_most(np.abs(p.new_slope) if strong else -p.new_slope, -curvature * p.slope)
    at_most((1 - curvature) / p.lipschitz, p.a)


@given(seeds, st.floats(0.01, 0.4), st.floats(0.45, 0.95))
def test_wolfe_type(seed, decrease, curvature):
    p = walk(methods.wolfe_type(decrease=decrease, curvature=curvature), seed)
    at_most(p.new_f, p.f - decrease * p.a**2 * dot(p.d, p.d))
    at_most(-2 * curvature * p.a * dot(p.d, p.d), p.new_slope)


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["exact", "first_minimum"])
@given(seeds)
def test_exact_searches_end_level_and_theorem_3_2(name, seed):
    p = walk(name, seed)
    at_most(np.abs(p.new_slope), 1e-8 * -p.slope)
    at_most(p.new_f, p.f)
    at_most(1 / p.lipschitz, p.a)


@pytest.mark.slow
@given(seeds)
def test_limited_exact_stays_within_its_limit_and_theorem_3_4(seed):
    lipschitz = draw(seed, 3.0)[2]
    close(walk(methods.limited_exact(lipschitz=float(lipschitz)), seed).a, 1 / lipschitz)
    p = walk(methods.limited_exact(lipschitz=5.0), seed)
    at_most(p.a, 0.2)
    at_most(np.where(p.a == 0.2, p.new_slope, np.abs(p.new_slope)), 1e-8 * -p.slope)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exact", "first_minimum", "limited_exact"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(seeds, st.sampled_from([0.0, 1e9]))
def test_an_exact_step_on_a_quadratic_has_the_dtypes_precision(name, dtype, seed, offset):
    matrix, x0, _ = draw(seed, 0)
    matrix, x0 = matrix.astype(dtype), x0.astype(dtype)
    args = (matrix, dtype(offset))
    result = jaxstep.solve(raised, x0, name, args=args, max_iterations=1, history=True)
    g = matrix.astype(float) @ x0
    expected = g @ g / (g @ matrix @ g)
    np.testing.assert_allclose(result.history.step[1], expected, rtol=32 * np.finfo(dtype).eps)


def raised(x, matrix, offset):
    return offset + x @ matrix @ x / 2


def wells(x, far, depth):
    return -jnp.exp(-((x - 1) ** 2)) - depth * jnp.exp(-((x - far) ** 2))


@pytest.mark.slow
@given(st.floats(6, 15), st.sampled_from([0.5, 2.0]))
def test_exact_finds_the_lower_minimum_and_first_minimum_the_nearer(far, depth):
    def step(name):
        return jaxstep.solve(wells, 0.0, name, args=(far, depth), max_iterations=1).x

    close(step("exact"), far if depth > 1 else 1)
    close(step("first_minimum"), 1)


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["armijo", "goldstein", "wolfe"])
@pytest.mark.parametrize("quasi_newton", [False, True])
@given(seeds)
def test_modified_searches(name, quasi_newton, seed):
    method = getattr(methods, f"modified_{name}")()
    if quasi_newton:
        method = Method(direction=directions.bfgs(), search=method.search)
    p = walk(method, seed)
    at_most(p.new_f, p.f - modified_drop(p, 0.38))
    if name == "goldstein":
        at_most(p.f + 0.62 * p.a * p.slope, p.new_f)
    elif name == "wolfe":
        at_most(0.618 * p.slope, p.new_slope)
    elif not quasi_newton:
        s, y = p.secant
        first = np.append(1, dot(s, s) / np.abs(dot(s, y)))[:-1]
        close(p.a, first * 0.87 ** (p.trials - 1))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["armijo", "goldstein", "wolfe"])
@given(seeds, st.floats(0.01, 0.45))
def test_a_modified_search_accepts_all_that_the_classical_one_does(name, seed, decrease):
    rng = np.random.default_rng(seed)
    step, length_squared, drop = jnp.asarray(10 ** rng.uniform(-2, 2, (3, 2000)))
    ratio, slope = jnp.asarray(rng.uniform(-1, 1, (2, 2000)))
    # The searches differ only within the margin of decrease, so half of the trials lie near it.
    ratio = ratio.at[::2].multiply(2 * decrease)
    zero = jnp.zeros_like(step)
    line = Line(zero, -drop, step, zero, length_squared, zero, zero > 0)
    trial = Trial(step, ratio * step * drop, slope * drop)
    options = {"decrease": decrease} | ({"curvature": 0.618} if name == "wolfe" else {})

    def accepted(factory):
        search = factory(**options, strategy=searches.bisection())
        return np.asarray(search.update(search.start(line), line, trial)[0].accept)

    classical = accepted(getattr(searches, name))
    modified = accepted(getattr(searches, f"modified_{name}"))
    assert classical.any()
    assert modified[classical].all()
    assert modified.sum() > classical.sum()


@pytest.mark.slow
@given(seeds, st.floats(0, 1))
def test_a_modified_search_under_the_averaged_reference(seed, decay):
    search = searches.modified_armijo(reference=searches.averaged(decay))
    p = walk(Method(stepsize=stepsizes.constant(1.0), search=search), seed)
    references, weight = [p.f[0]], 1
    for value in p.f[1:]:
        references.append((decay * weight * references[-1] + value) / (decay * weight + 1))
        weight = decay * weight + 1
    at_most(p.new_f, references - modified_drop(p, 0.38))
    # The trial before was refused, so the reference is no lower than this one either.
    longer = p._replace(a=p.a / 0.87)
    x = p.x + longer.a[:, None] * p.d
    rejected = dot(x @ p.matrix, x) / 2 + 3 * np.cos(x).sum(axis=1)
    at_most((references - modified_drop(longer, 0.38))[p.trials > 1], rejected[p.trials > 1])


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["spg2", "dai_yuan_quadratic", "dai_yuan_cubic", "abb"])
@given(seeds)
def test_two_point_steps_and_their_search(name, seed):
    p = walk(name, seed, ripple=0.9)
    at_most(p.new_f, recent_max(p.f, 10) + 1e-4 * p.a * p.slope)
    s, y = p.secant
    steps = long = dot(s, s) / dot(s, y)
    if name == "abb":
        short = dot(s, y) / dot(y, y)
        steps = np.where(short / long < 0.8, -recent_max(-short, 10), long)
    elif name != "spg2":
        quadratic = 2 * (p.f - p.new_f + dot(p.new_g, s))
        cubic = 6 * (p.f - p.new_f) + 4 * dot(p.new_g, s) + 2 * dot(p.g, s)
        fitted = dot(s, s) / (cubic if name == "dai_yuan_cubic" else quadratic)
        u = np.append([1, 1], np.abs(long / fitted - 1))
        switch = (u <= 5e-4) | (recent_max(u, 2) <= 0.1) | (recent_max(u, 3) <= 0.5)
        steps = np.where(switch[2:], fitted, long)
    first = np.append(1 / np.abs(p.g[0]).max(), steps[:-1])
    close(p.a[p.trials == 1], first[p.trials == 1])


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["bb1", "bb2", "ratio", "interpolation"])
@given(seeds, st.floats(0.5, 1.9))
def test_lipschitz_estimates(name, seed, factor):
    p = walk(
        getattr(methods, f"lipschitz_{name}")(initial=2.0, factor=factor, limit=20.0), seed, 0.9
    )
    s, y = p.secant
    estimates = {
        "bb1": dot(s, y) / dot(s, s),
        "bb2": dot(y, y) / dot(s, y),
        "ratio": np.sqrt(dot(y, y) / dot(s, s)),
        "interpolation": 2 * (p.new_f - p.f + p.a * dot(p.g, p.g)) / (p.a**2 * dot(p.g, p.g)),
    }
    constants = np.append(2, estimates[name][:-1])
    constants = constants if name == "interpolation" else np.maximum.accumulate(constants)
    close(p.a, factor / np.minimum(constants, 20) / 2.0 ** (p.trials - 1))
    assert np.all(p.new_f < p.f)


@given(seeds)
def test_the_hessian_estimate_rises_towards_the_norm(seed):
    p = walk("lipschitz_hessian", seed, ripple=0.0)
    constants = 1 / (p.a * 2.0 ** (p.trials - 1))
    at_most(constants, p.lipschitz)
    at_most(constants[:-1], constants[1:])
    assert constants[-1] > 0.8 * p.lipschitz


@given(seeds)
def test_cbb_uses_each_cauchy_step_twice(seed):
    p = walk(methods.cbb(safeguard=False), seed, ripple=0.0)
    cauchy = dot(p.g, p.g) / dot(p.g @ p.matrix, p.g)
    close(p.a, np.repeat(cauchy[::2], 2)[: len(p.a)])


@given(seeds)
def test_polyak(seed):
    p = walk(methods.polyak(minimum=3.6, safeguard=False), seed, ripple=0.9)
    close(p.a, (p.f - 3.6) / dot(p.g, p.g))


@given(seeds)
def test_adaptive_gradient_keeps_both_of_its_bounds(seed):
    p = walk("adaptive_gradient", seed, ripple=0.9)
    s, y = p.secant
    local = np.sqrt(dot(s, s) / dot(y, y))[:-1] / 2
    bound = np.minimum(local, np.append(np.inf, np.sqrt(1 + p.a[1:] / p.a[:-1]) * p.a[1:])[:-1])
    at_most(p.a[1:], bound * (1 + 1e-8))
    moves = bound * np.abs(p.g[1:]).max(axis=1)
    free = moves < np.minimum(0.25, 100 * np.abs(s[:-1]).max(axis=1))
    close(p.a[1:][free], bound[free])


@pytest.mark.sweep
@pytest.mark.parametrize(
    "name", ["fletcher_reeves", "polak_ribiere", "hestenes_stiefel", "hager_zhang"]
)
@given(seeds)
def test_conjugate_directions(name, seed):
    p = walk(f"cg_{name}", seed)
    age = 1
    for k in range(1, len(p.a)):
        g, old, d = p.g[k], p.g[k - 1], p.d[k - 1]
        y, bound = g - old, -1 / (np.linalg.norm(d) * min(0.01, np.linalg.norm(old)))
        beta = {
            "fletcher_reeves": g @ g / (old @ old),
            "polak_ribiere": g @ y / (old @ old),
            "hestenes_stiefel": g @ y / (d @ y),
            "hager_zhang": max((y - 2 * d * (y @ y) / (d @ y)) @ g / (d @ y), bound),
        }[name]
        restart = g @ (beta * d - g) >= 0 or (age == 4 and name != "hager_zhang")
        close(p.d[k], -g if restart else beta * d - g)
        age = 1 if restart else age + 1
    if name != "hager_zhang":
        at_most(p.new_f, p.f + 0.125 * p.a * p.slope)
        at_most(0.75 * p.slope, p.new_slope)


def own_phi(a):
    return 2 * a / (1 + 2 * a)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("choice", "phi", "sign"),
    [
        ("linear", lambda a: a / (1 + a), -1),
        ("quadratic", lambda a: a**2 / (1 + a + a**2), 1),
        ("cubic", lambda a: a**3 / (1 + a**2 + a**3), -1),
        (own_phi, own_phi, 1),
    ],
)
@given(seeds, st.floats(0.5, 0.99))
def test_extended_descent_and_lemmas_3_1_and_3_3(choice, phi, sign, seed, rho):
    p = walk(methods.extended_descent(lipschitz=20.0, weight=rho, phi=choice, sign=sign), seed)
    close(p.d[0], -rho * p.g[0])
    at_most(p.new_f[0], p.f[0] + 1e-4 * p.a[0] * p.slope[0])
    at_most(0.9 * p.slope[0], p.new_slope[0])

    g, last, squares = p.g[1:], p.d[:-1], dot(p.g, p.g)
    s = rho * squares[1:] / (rho * squares[1:] + (1 - rho) * np.abs(dot(g, last)))
    t = (phi(p.a[:-1]) * s)[:, None]
    close(p.d[1:], -rho * (1 - t) * g + sign * (1 - rho) * t * last)
    close(p.a[1:], (-p.slope / (20 * dot(p.d, p.d)))[1:])
    assert np.all(p.trials[1:] == 1)
    at_most(rho * squares[1:] * (1 - phi(p.a[:-1])), -p.slope[1:] * (1 + 1e-8))
    at_most(dot(p.d, p.d), 3 * rho**2 * np.cumsum(squares))
