import math
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxstep
from jaxstep import plot, rules, searches

STARTS = {"a": np.array([3.0, -2.0, 0.5]), "b": np.array([[1.0], [4.0], [-3.0]])}


def bowl(x, weight):
    return (x["a"] - 1) ** 2 + weight * x["b"][0] ** 2, x["a"]


def parabola(x):
    """From 1 along the negative gradient, the value is `(1 - step)^2 / 2`."""
    return x**2 / 2


@pytest.fixture(scope="module")
def batch():
    options = {"args": (5.0,), "has_aux": True, "history": "iterates", "max_iterations": 40}
    return jaxstep.solve_batch(bowl, STARTS, "spg2", lanes=1, **options)


@pytest.fixture
def one(batch):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[0], batch)


@pytest.fixture
def ax():
    ax = Figure().subplots()
    yield ax
    ax.figure.draw_without_rendering()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def labelled(ax, label):
    return [artist for artist in ax.collections if artist.get_label() == label]


def shaded(ax):
    (band,) = labelled(ax, "acceptable")
    return [(path.vertices[:, 0].min(), path.vertices[:, 0].max()) for path in band.get_paths()]


def test_convergence_draws_the_written_rows_of_each_run(ax, one, batch):
    assert plot.convergence({"one": one, "batch": batch}, ax) is ax
    assert legend(ax) == ["one", "batch"]
    assert ax.get_yscale() == "log"
    assert [len(line.get_xdata()) - 1 for line in ax.lines] == [one.iterations, *batch.iterations]
    assert [line.get_ydata()[0] for line in ax.lines] == [10, 10, 40, 30]
    colours = [line.get_color() for line in ax.lines]
    assert colours[0] != colours[1] == colours[2] == colours[3]


def test_convergence_in_value_against_evaluations(ax, one):
    (line,) = plot.convergence(one, ax, minimum=-1, against="evaluations").lines
    np.testing.assert_allclose(line.get_xydata()[[0, -1]], [[1, 10], [one.evaluations, 1]])
    assert ax.get_legend() is None


def test_a_run_that_starts_at_its_minimum_draws_without_a_warning(ax, one):
    history = one.history._replace(grad_norm=0 * one.history.grad_norm)
    still = one.replace(iterations=np.int32(0), history=history)
    plot.step_sizes(still, plot.convergence(still, ax))
    assert [len(line.get_xdata()) for line in ax.lines] == [1, 0]


def test_step_sizes_are_the_steps_between_the_iterates(ax, one):
    (line,) = plot.step_sizes(one, ax).lines
    a = one.history.x["a"]
    assert list(line.get_xdata()) == list(range(1, one.iterations + 1))
    np.testing.assert_allclose(line.get_ydata()[:2], (a[:2] - a[1:3]) / (2 * a[:2] - 2), rtol=1e-4)


def test_paths_run_from_the_starts_to_the_minimum_over_true_contours(ax, batch):
    assert plot.paths(bowl, batch, ax, args=(5.0,), has_aux=True) is ax
    for line, a, (b,) in zip(ax.lines, STARTS["a"], STARTS["b"], strict=True):
        np.testing.assert_allclose(line.get_xydata()[[0, -1]], [[a, b], [1, 0]], atol=1e-4)
    assert ax.get_xlim()[0] < -2 < 3 < ax.get_xlim()[1]
    contours = ax.collections[0]
    for level, path in zip(contours.levels[1:], contours.get_paths()[1:], strict=True):
        a, b = path.vertices.T
        np.testing.assert_allclose((a - 1) ** 2 + 5 * b**2, level, rtol=0.02)


def test_paths_keep_the_bounds_where_f_is_partly_undefined(ax, one):
    plot.paths(lambda x: jnp.log(x["a"]) + x["b"][0], one, ax, bounds=((-1, 4), (-2, 2)))
    assert (ax.get_xlim(), ax.get_ylim()) == ((-1, 4), (-2, 2))


@pytest.mark.parametrize(
    ("search", "interval"),
    [
        (searches.armijo(decrease=0.25), (0, 1.5)),
        (searches.goldstein(decrease=0.25), (0.5, 1.5)),
        (searches.strong_wolfe(curvature=0.2), (0.8, 1.2)),
    ],
)
def test_the_shading_is_the_interval_that_the_inequalities_give(ax, search, interval):
    assert plot.search(parabola, 1.0, search, ax, step=4.0) is ax
    np.testing.assert_allclose(shaded(ax), [interval], atol=0.01)
    (taken,) = labelled(ax, "taken")
    step, value = taken.get_offsets()[0]
    assert interval[0] < step < interval[1]
    assert value == pytest.approx((1 - step) ** 2 / 2, abs=1e-6)


class Thirds(rules.Search):
    most: float
    max_trials = 5

    def update(self, state, line, trial):
        return rules.Decision(trial.step <= self.most, trial.step / 3), state


def test_a_users_search_has_its_trials_numbered(ax):
    plot.search(parabola, 1.0, Thirds(0.2), ax, direction=-2.0, step=9.0)
    assert [text.get_text() for text in ax.texts] == ["1", "2", "3", "4", "5"]
    np.testing.assert_allclose([text.xy[0] for text in ax.texts], 9 / 3 ** np.arange(5), rtol=1e-6)
    assert ax.texts[-1].xy[1] == pytest.approx((1 - 2 / 9) ** 2 / 2)
    assert ax.get_xscale() == "log"
    assert shaded(ax)[0][1] == pytest.approx(0.2, rel=0.02)


def test_a_failed_search_through_undefined_values_takes_no_step(ax):
    plot.search(lambda x: x - jnp.log(x), 2.0, Thirds(0.0), ax, step=27.0)
    assert len(ax.texts) == 5
    assert legend(ax) == ["acceptable", "trials"]
    assert shaded(ax) == []


def test_a_profile_counts_ratios_and_failures(ax):
    costs = {"a": [10, 30, 8, math.inf], "b": [20, 10, math.inf, math.inf]}
    assert plot.performance_profile(costs, ax) is ax
    assert legend(ax) == ["a", "b"]
    a, b = (line.get_xydata().tolist() for line in ax.lines)
    assert a == [[1, 0.5], [3, 0.75], [4.5, 0.75]]
    assert b == [[1, 0.25], [2, 0.5], [4.5, 0.5]]
    assert {line.get_drawstyle() for line in ax.lines} == {"steps-post"}


def test_without_axes_there_is_a_new_figure():
    plt.switch_backend("agg")
    first, second = (plot.performance_profile({"a": [math.inf]}) for _ in range(2))
    assert first.figure is not second.figure
    plt.close("all")


def test_without_matplotlib_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.performance_profile({"a": [1]})


def with_x(result, x):
    return result.replace(history=result.history._replace(x=x))


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda r: plot.convergence(r.replace(history=None)), "history=True"),
        (lambda r: plot.convergence([r]), "or a dict"),
        (lambda r: plot.step_sizes({}), "or a dict"),
        (lambda r: plot.convergence(r, against="time"), "`against`"),
        (lambda r: plot.paths(bowl, with_x(r, None)), 'history="iterates"'),
        (lambda r: plot.paths(bowl, with_x(r, np.ones((41, 3)))), "two real variables, not 3"),
        (lambda r: plot.paths(bowl, r, bounds=(0, 1)), "`bounds`"),
        (lambda r: plot.search(parabola, 1.0, searches.armijo), "forget to call"),
        (lambda r: plot.search(parabola, 1.0, searches.armijo(), step=0), "`step`"),
        (lambda r: plot.search(parabola, 1.0, searches.armijo(), direction=1.0), "fall along"),
        (lambda r: plot.search(parabola, 1.0, searches.armijo(), direction=[1, 2]), "shapes"),
        (lambda r: plot.performance_profile({"a": [1], "b": [1, 2]}), "each problem"),
        (lambda r: plot.performance_profile({"a": [math.nan]}), "inf` for a failure"),
        (lambda r: plot.performance_profile([[1]]), "must be a dict"),
    ],
)
def test_a_wrong_call_gets_advice(one, call, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        call(one)


@pytest.mark.slow
def test_fit_draws_the_data_the_curve_and_the_residuals(ax):
    t, y = np.array([3.0, 1.0, 2.0]), np.array([6.5, 1.5, 3.5])
    result = jaxstep.least_squares(lambda slope: slope * t - y, 0.0)
    top, strip = plot.fit(result, t, y, lambda slope, t: slope * t, ax, sigma=0.5)
    data, curve = top.lines
    assert top is ax
    np.testing.assert_allclose(data.get_xydata(), np.column_stack([t, y]))
    np.testing.assert_allclose(curve.get_ydata(), 2 * curve.get_xdata(), rtol=1e-5)
    assert np.all(np.diff(curve.get_xdata()) > 0)
    np.testing.assert_allclose(strip.lines[0].get_ydata(), y - 2 * t, atol=1e-5)
    with pytest.raises(ValueError, match="one length"):
        plot.fit(result, t, y[:2], lambda slope, t: slope * t, ax)
