import jax
import pytest

import jaxstep
from jaxstep.__main__ import main
from jaxstep._native import host


def run(arguments):
    main(arguments.split())


@pytest.mark.slow
def test_the_options_choose_the_work_and_the_table_reports_it(capsys):
    run("--problem strictly_convex_2 --size 4 --methods spg2 abb --starts 5 --float64")
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == "strictly_convex_2: 4 variables, float64, known minimum 1"
    assert lines[1] == "Compiler: native" or host.obstacle() in lines[1]
    assert not jax.config.jax_enable_x64

    problem = jaxstep.problems.get("strictly_convex_2", 4)
    for name, line in zip(["spg2", "abb"], lines[4:6], strict=True):
        with jax.enable_x64(True):
            result = jaxstep.solve(problem.f, problem.x0, name)
        label, iterations, evaluations, value, _, status = line.split()
        assert (label, status) == (name, "CONVERGED")
        assert (int(iterations), int(evaluations)) == (result.iterations, result.evaluations)
        assert float(value) == pytest.approx(1)
    assert "Result: 5 of 5 converged" in lines


def test_no_starts_means_no_batch(capsys):
    run("--problem strictly_convex_2 --size 4 --methods spg2 --starts 0 --float64")
    assert capsys.readouterr().out.splitlines()[-1].startswith("spg2 ")


@pytest.mark.slow
def test_with_no_options_it_ends_with_a_fit_beside_the_certified_answer(capsys, monkeypatch):
    # The first part is tested above, and would compile four more programs.
    monkeypatch.setattr("jaxstep.__main__._report", lambda *_: None)
    run("")
    lines = capsys.readouterr().out.splitlines()
    assert "NIST's Misra1a: 14 points in their own units, float32" in lines
    assert lines[-10].split() == ["start", "once", "best", "of", "batch", "certified"]
    fit = jaxstep.problems.nist("Misra1a")
    for line, certified in zip(lines[-9:-6], [*fit.certified, fit.sum_of_squares], strict=True):
        assert list(map(float, line.split()[-3:])) == pytest.approx([certified] * 3, rel=1e-3)
    assert lines[-5] == "1000 bootstrap fits by least_squares: 1000 converged"
    for line, certified in zip(lines[-2:], fit.standard_errors, strict=True):
        assert list(map(float, line.split()[1:])) == pytest.approx([certified] * 2, rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("--problem rosenbrok", "Did you mean 'rosenbrock'"),
        ("--problem rosenbrock --size 3", "exactly 2 variables"),
        ("--fit Misra", "Use one of BoxBOD"),
        ("--size 0", "Use n=2"),
        ("--size many", "invalid int"),
        ("--methods auto lbfsg", "Did you mean 'lbfgs'"),
        ("--starts -1", "`--starts` must be 0 or more"),
        ("--starts 100000000000", "Use fewer"),
        ("--methods bfgs --size 1000000 --starts 0", "GiB"),
    ],
)
def test_a_wrong_option_gets_advice(capsys, arguments, advice):
    with pytest.raises(SystemExit) as stopped:
        run(arguments)
    assert stopped.value.code == 2
    assert advice in capsys.readouterr().err
