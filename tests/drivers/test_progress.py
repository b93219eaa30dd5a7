import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstep
from jaxstep._drivers import progress as _progress

STARTS = np.linspace(-2, 2, 24, dtype=np.float32).reshape(12, 2)


def bowl(x, centre=1.0):
    return jnp.sum(jnp.cosh(x - centre) * jnp.array([1.0, 3.0]))


def solve(x0, centre=1.0, **options):
    return jaxstep.solve(bowl, x0, "spg2", args=(centre,), **{"progress": True, **options})


@pytest.fixture
def bars(capsys):
    """Returns the frames that each bar has drawn, and checks that every bar was closed."""

    def read():
        jax.effects_barrier()
        printed = capsys.readouterr()
        assert not printed.out
        assert not _progress._displays
        return [line.strip().split("\r") for line in printed.err.split("\n") if line.strip()]

    return read


def figures(frame):
    count, value, norm = re.match(r"(\d+)it .*value=(\S+), grad_norm=(\S+)\]", frame).groups()
    return int(count), float(value), float(norm)


@pytest.mark.parametrize("max_iterations", [0, 2, 100])
def test_the_bar_ends_on_the_result(bars, compiler, max_iterations):
    result = solve(STARTS[0], max_iterations=max_iterations)
    (frames,) = bars()
    expected = (result.iterations, result.value, np.abs(result.grad).max())
    np.testing.assert_allclose(figures(frames[-1]), expected, rtol=1e-5)


def test_a_start_that_is_not_finite_closes_the_bar(bars, compiler):
    solve(np.full(2, np.nan, np.float32))
    (frames,) = bars()
    assert figures(frames[-1])[0] == 0


@pytest.mark.slow
def test_inside_jit_each_run_has_a_bar_and_the_result_is_unchanged(bars, compiler):
    compiled = jax.jit(solve).lower(STARTS[0]).compile()
    assert bars() == []
    results = [jax.block_until_ready(compiled(x0)) for x0 in STARTS[:2]]
    assert [figures(frames[-1])[0] for frames in bars()] == [r.iterations for r in results]

    quiet = solve(STARTS[0], progress=False)
    assert bars() == []
    np.testing.assert_array_equal(quiet.x, results[0].x)
    assert quiet.evaluations == results[0].evaluations


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [None, 1, 4])
def test_a_batch_has_one_bar_that_counts_finished_starts(bars, lanes):
    results = jax.vmap(jax.vmap(lambda x0: solve(x0, lanes=lanes)))(STARTS.reshape(3, 4, 2))
    jax.block_until_ready(results)
    (frames,) = bars()
    counts = [int(re.search(r"(\d+)/12 ", frame)[1]) for frame in frames]
    assert counts == sorted(counts)
    assert (counts[0], counts[-1]) == (0, 12)
    assert results.success.all()


@pytest.mark.slow
def test_under_grad_there_is_one_bar(bars, compiler):
    slope = jax.jit(jax.grad(lambda centre: solve(STARTS[0], centre).x.sum()))(1.0)
    np.testing.assert_allclose(slope, 2, rtol=1e-4)
    assert len(bars()) == 1


@pytest.mark.parametrize(
    "transform",
    [
        lambda run: run,
        lambda run: lambda x0: jax.vmap(run)(x0 + STARTS),
    ],
)
def test_only_an_xla_program_with_progress_holds_a_callback(transform):
    def program(progress):
        run = transform(lambda x0: solve(x0, progress=progress, compiler="xla"))
        return jax.jit(run).lower(STARTS[0]).as_text()

    assert "callback" in program(True)
    assert "callback" not in program(False)


def shallow(x):
    return 1e-7 * jnp.sum(x**2)


@pytest.mark.parametrize(
    ("seconds_per_iteration", "fewest", "most"), [(1e-4, 18, 26), (1e-7, 2, 8), (0.5, 202, 202)]
)
def test_xlas_calls_to_the_host_are_ten_a_second(
    bars, monkeypatch, seconds_per_iteration, fewest, most
):
    """The clock is simulated. The start and the result add a call each to the iterations'."""
    counts = [-1]  # Evaluating the start takes as long as an iteration.
    show = _progress._Display.show

    def counted(self, count, figures):
        counts.append(count)
        show(self, count, figures)

    clock = types.SimpleNamespace(monotonic=lambda: counts[-1] * seconds_per_iteration)
    monkeypatch.setattr(_progress, "time", clock)
    monkeypatch.setattr(_progress._Display, "show", counted)
    iterations = 200 if seconds_per_iteration > 0.1 else 20_000
    method = jaxstep.methods.lipschitz_known(lipschitz=0.01, safeguard=False)
    options = {"gtol": 0, "max_iterations": iterations, "progress": True, "compiler": "xla"}
    jaxstep.solve(shallow, STARTS[0], method, **options)
    bars()
    assert counts[-1] == iterations
    assert fewest <= len(counts) - 1 <= most


CELL = """
import sys
if not {widgets}:
    sys.modules["ipywidgets"] = None
import jax, jaxstep
jax.config.update("jax_disable_most_optimizations", True)
print(jaxstep.solve(lambda x: (x - 3) ** 2 + 7, 0.0, "armijo", progress=True).iterations)
"""


@pytest.mark.slow
@pytest.mark.parametrize("widgets", [True, False])
def test_a_notebook_shows_a_widget_if_it_can_and_otherwise_text(widgets):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    cell = nbformat.v4.new_code_cell(CELL.format(widgets=widgets))
    notebook = nbclient.execute(nbformat.v4.new_notebook(cells=[cell]), timeout=300)

    def stream(name):
        return "".join(output.text for output in cell.outputs if output.get("name") == name)

    iterations = int(stream("stdout"))
    if widgets:
        assert not stream("stderr")
        assert "application/vnd.jupyter.widget-view+json" in cell.outputs[0].data
        (state,) = notebook.metadata.widgets.values()
        shown = "".join(str(model["state"].get("value")) for model in state["state"].values())
        assert re.search(rf"\s{iterations}/\?\s.*value=7,\sgrad_norm=0\]", shown)
    else:
        frames = stream("stderr").strip().split("\r")
        assert all(re.match(r"\d+it \[", frame) for frame in frames)
        assert figures(frames[-1]) == (iterations, 7, 0)
