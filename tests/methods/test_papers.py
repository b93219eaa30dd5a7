"""What reproduces from the papers' tables, and what must be reported as a failure."""

import dataclasses
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstep
from bench import papers
from jaxstep import Status, methods, problems

pytestmark = pytest.mark.usefixtures("float64")

PAGE = Path(__file__).parents[2] / "docs" / "papers.md"
# Rounding sends a longer run along another path.
SHORT_RUN = 50


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "n", "counts"),
    [
        ("mgh21", 1000, (53, 279)),
        ("mgh21", 10000, (53, 279)),
        ("mgh23", 1000, (56, 251)),
        ("mgh23", 10000, (64, 163)),
        ("mgh25", 100, (1, 2)),
        ("mgh25", 1000, (1, 2)),
        ("mgh30", 50, (38, 39)),
        ("mgh30", 500, (36, 37)),
        ("mgh31", 50, (30, 31)),
        ("mgh31", 500, (29, 30)),
        ("strictly_convex_1", 1000, (5, 6)),
        ("strictly_convex_1", 10000, (5, 6)),
    ],
)
def test_spg2_gives_the_printed_counts(name, n, counts):
    problem = problems.get(name, n)
    result = jaxstep.solve(problem.f, problem.x0, "spg2", gtol=1e-6)
    assert result.success
    assert (result.iterations, result.evaluations) == counts


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rosenbrock", "freudenstein_roth", "powell_singular", "wood"])
def test_extended_descent_fails_with_the_papers_constant_and_converges_without(name):
    problem = problems.get(name)
    result = jaxstep.solve(
        problem.f, problem.x0, methods.extended_descent(lipschitz=100.0), gtol=1e-5
    )
    assert result.status == Status.DIVERGED
    assert result.value <= problem.f(problem.x0)

    result = jaxstep.solve(problem.f, problem.x0, "extended_descent", gtol=1e-5)
    assert result.success
    assert jnp.abs(jax.grad(problem.f)(result.x)).max() <= 1e-5


def test_every_printed_row_names_a_problem_and_columns_that_are_rerun():
    for table in papers.TABLES:
        for row in table.printed():
            assert problems.get(row["problem"], int(row["n"])).n == int(row["n"])
            assert set(row) - {"problem", "n"} <= set(table.columns)
    np.testing.assert_equal(
        [len(table.printed()) for table in papers.TABLES], [26, 18, 15, 15, 15, 28]
    )


@pytest.mark.slow
def test_the_benchmark_sets_measured_counts_beside_printed_ones(monkeypatch):
    rows = [
        {"problem": "mgh30", "n": "50", "SPG2": "38/39"},
        {"problem": "mgh31", "n": "50", "SPG2": "1/2"},
        {"problem": "mgh28", "n": "50", "SPG2": "3/4"},
    ]
    monkeypatch.setattr(papers.Table, "printed", lambda _: rows)
    options = {"gtol": 1e-6, "max_iterations": 50}
    table = dataclasses.replace(papers.TABLES[0], columns={"SPG2": methods.spg2()}, options=options)
    cells = [row[2] for row in papers.rerun(table)]
    assert cells == ["38/39 (38/39)", "30/31 (1/2)", "limit (3/4)", "2", "1"]


def documented(table):
    """The rows of this table in the manual, as lists of cells."""
    blocks = re.findall(
        r"^\| problem \|.*\n.*\n((?:\|.*\n)+)", PAGE.read_text("utf-8"), re.MULTILINE
    )
    block = blocks[papers.TABLES.index(table)]
    return [line[2:-2].split(" | ") for line in block.splitlines()]


@pytest.fixture
def compiled_as_in_bench():
    """The other tests skip XLA's optimisations, which changes rounding and so can move a count."""
    jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.mark.usefixtures("compiled_as_in_bench")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n"),
    [
        ("dai_yuan_yuan", "50"),
        ("shi_shen", "3"),
        ("shi_et_al_1", "50"),
        ("shi_et_al_2", "20"),
        ("chen_et_al", "50"),
    ],
)
def test_the_short_runs_in_the_manual_are_what_the_presets_do(name, n, monkeypatch):
    table = next(table for table in papers.TABLES if table.name == name)
    rows = [row for row in table.printed() if row["n"] == n]
    monkeypatch.setattr(papers.Table, "printed", lambda _: rows)
    shown = {row[0]: row[2:] for row in documented(table) if row[1] == n}
    brief = dataclasses.replace(table, options=table.options | {"max_iterations": SHORT_RUN + 1})
    measured = {row[0]: row[2:] for row in papers.rerun(brief)}
    short = {
        (problem, column): cell
        for problem, cells in shown.items()
        for column, cell in enumerate(cells)
        if (counts := re.match(r"(\d+)/", cell)) and int(counts[1]) <= SHORT_RUN
    }
    assert short and short == {(row, column): measured[row][column] for row, column in short}
