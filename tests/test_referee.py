"""The referee's judge, with no solve, and then a seeded sample of jaxstep's claims before it."""

import ast
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

from bench import referee
from bench.referee import cases, draws, judge, solver
from bench.referee.cases import Program
from bench.referee.families import FAMILIES
from bench.referee.judge import Claim
from bench.referee.judge.precision import Precision
from bench.referee.posing import Posed

SMALL = [name for name in FAMILIES if not Program(name, "plain", "float64").is_large]
SOLVABLE = [name for name in SMALL if FAMILIES[name].is_solvable and not FAMILIES[name].profile]
SINGLE = Precision("float32")


def member(name):
    return draws.problem(name, 0, 0)


def ruling(name, point, precision=judge.EXACT, status="success"):
    return judge.rule(member(name), Claim(status, np.asarray(point, float)), precision)


def test_the_judge_imports_nothing_of_the_solver():
    package = Path(referee.__file__).parent
    for path in set(package.rglob("*.py")) - {package / "solver.py"}:
        nodes = ast.walk(ast.parse(path.read_text()))
        imports = [ast.unparse(n) for n in nodes if isinstance(n, ast.Import | ast.ImportFrom)]
        assert not any("jaxstep" in line for line in imports), path


@pytest.mark.parametrize("name", SOLVABLE)
def test_a_solution_passes_when_rounded_and_a_point_beside_it_does_not(name):
    problem = member(name)
    rounded = problem.reference.astype(np.float32)
    beside = problem.reference + 0.1 * problem.size * np.cos(np.arange(rounded.size))
    assert ruling(name, rounded, SINGLE).verdict == judge.SOLVED
    assert ruling(name, beside).verdict == judge.FALSE_SUCCESS
    assert ruling(name, rounded * np.nan).verdict == judge.FALSE_SUCCESS
    assert ruling(name, rounded, status="UNBOUNDED").verdict == judge.FALSE_UNBOUNDED
    assert ruling(name, rounded, status="STALLED").verdict == judge.FAILED


def test_references_agree_with_closed_forms():
    assert member("exponential").reference == pytest.approx(np.log(member("exponential").data[0]))
    radius, height = member("tin").reference
    assert height == pytest.approx(2 * radius, rel=1e-5)
    assert member("thomson").least == pytest.approx(6 / (8 / 3) ** 0.5)
    assert member("unmixing").reference == pytest.approx(
        scipy.optimize.nnls(*member("unmixing").data)[0], abs=1e-5
    )


def test_a_higher_minimum_passes_and_the_saddle_between_does_not():
    _, tilt = member("double_well").data
    _, saddle, higher = np.sort(np.roots([4, 0, -4, tilt]))
    assert member("double_well").value(np.array([higher, higher**2])) > member("double_well").least
    assert ruling("double_well", [higher, higher**2]).verdict == judge.SOLVED
    assert ruling("double_well", [saddle, saddle**2]).reason.startswith("not a minimum")


def test_another_root_passes():
    turned = member("robot_arm").reference + 2 * np.pi
    assert ruling("robot_arm", turned).verdict == judge.SOLVED


@pytest.mark.parametrize("precision", [SINGLE, judge.EXACT])
def test_plateaus_asymptotes_and_inflections_do_not_pass(precision):
    times, measured = member("decay").data
    slope, intercept = np.polyfit(times, measured, 1)
    far = 1e3 if precision is SINGLE else 1e7
    points = [
        ("kelvin", [1, 3e14, member("kelvin").data[1].mean()]),
        ("decay", [-far, slope / far, intercept + far]),
        ("cubic_bounded", member("cubic_bounded").data),
        ("cubic_constrained", member("cubic_constrained").data),
        ("morse", [30]),
        ("morse", [1000]),
        ("tails", [30]),
        ("ring_12", np.full(12, 1e18)),
    ]
    for name, point in points:
        assert ruling(name, point, precision).verdict == judge.FALSE_SUCCESS, name


def test_a_cluster_may_move_but_not_lose_an_atom():
    problem = member("lennard_jones")
    assert ruling("lennard_jones", problem.reference + 50).verdict == judge.SOLVED
    octahedron = np.vstack([np.eye(3), -np.eye(3)]).ravel()

    def parted(size):
        return np.append(size * octahedron, [1e4, 2e4, 3e4])

    size = scipy.optimize.minimize_scalar(lambda s: problem.value(parted(s)), (0.7, 0.8)).x
    assert ruling("lennard_jones", parted(size)).verdict == judge.FALSE_SUCCESS


def test_rounding_is_excused_but_not_what_a_run_off_adds_to_it():
    def shifted(by):
        return (member("sinkhorn").reference + by).astype(np.float32)

    assert ruling("sinkhorn", shifted(100), SINGLE).verdict == judge.SOLVED
    assert ruling("sinkhorn", shifted(6e5), SINGLE).verdict == judge.FALSE_SUCCESS

    near = member("depot").reference + 1
    assert ruling("depot", near, SINGLE).verdict == judge.FALSE_SUCCESS
    assert ruling("depot", near, SINGLE._replace(constant=1e6)).verdict == judge.SOLVED


def test_infeasible_is_false_only_where_the_violations_can_fall_to_nothing():
    def verdict(name, point):
        return ruling(name, point, status="INFEASIBLE").verdict

    assert verdict("portfolio", np.zeros(6)) == judge.FALSE_INFEASIBLE
    assert verdict("greedy_portfolio", np.zeros(6)) == judge.FAILED
    assert ruling("arbitrage", [1e9, 1e9], status="UNBOUNDED").verdict == judge.FAILED


def test_a_gtol_is_judged_by_the_gradient():
    assert ruling("thermistor_gtol", member("thermistor_gtol").start).reason.startswith("gtol")


@pytest.mark.parametrize(
    ("half_width", "status", "verdict"),
    [
        (1.959964, "CONVERGED", judge.SOLVED),
        (1.8, "CONVERGED", judge.FALSE_SUCCESS),
        (2.1, "CONVERGED", judge.FALSE_SUCCESS),
        (1.0, "AT_BOUND", judge.FALSE_SUCCESS),
        (np.inf, "UNBOUNDED", judge.FALSE_UNBOUNDED),
        (np.nan, "STALLED", judge.FAILED),
    ],
)
def test_the_ends_of_an_interval(half_width, status, verdict):
    problem = member("raised_parabola")
    ends = problem.reference + np.array([[-half_width], [half_width]])
    claim = Claim("success", problem.reference, ends, np.full((2, 1), status))
    assert judge.rule(problem, claim).verdict == verdict


def test_no_rounding_excuses_an_interval_of_no_width_and_an_open_end_passes():
    problem = member("raised_parabola")
    assert judge.intervals.fault(problem, 0, 1, problem.reference[0], "CONVERGED", SINGLE)
    assert not judge.intervals.fault(member("short_decay"), 1, 1, np.inf, "UNBOUNDED", SINGLE)
    assert judge.intervals.fault(member("short_decay"), 1, 1, 30606, "CONVERGED", SINGLE)


@pytest.mark.parametrize("name", [name for name in FAMILIES if FAMILIES[name].profile])
def test_a_profile_is_the_least_value_over_the_other_variables(name):
    problem = member(name)
    for i in range(problem.size.size):
        p = problem.reference.copy()
        p[i] *= 1.02
        least = problem.value(judge.local.route(problem, p, held=i)[-1])
        rise = problem.family.profile(i, p[i], *problem.data) - problem.least
        assert rise == pytest.approx(least - problem.least, rel=1e-3)


@pytest.mark.parametrize("form", ["plain", "redundant", "slack"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_solution_passes_in_every_variation_and_a_name_gives_the_case_again(form, dtype):
    for case in cases.cases(Program("gumbel", form, dtype), 0, 2):
        s, p = case.setting, case.problem.reference
        x = np.append(p + s.offset, [0] * (form == "redundant")) * s.unit
        assert case.rule(Claim("success", x.astype(dtype))).verdict == judge.SOLVED
        assert np.isfinite(Posed(np, case.problem.family, form).function(s.x0, s))
        assert np.array_equal(cases.named(case.name).setting.x0, s.x0)


@pytest.mark.parametrize("options", ["--show decay", "--draws 0", "--families decoy"])
def test_a_wrong_option_is_refused(options):
    with pytest.raises(SystemExit):
        referee.main(options.split())


# Programs on which jaxstep makes no false claim, and few enough to compile in under a minute.
SAMPLE = [
    "logistic/alone/float32",
    "weibull/plain/float64",
    "double_well/plain/float32",
    "springs_17/plain/float64",
    "survey_16/plain/float32",
    "kepler/plain/float32",
    "colebrook/plain/float64",
    "diode/alone/float64",
    "implied_volatility/plain/float32",
    "robot_arm/redundant/float32",
    "power_flow/plain/float64",
    "binding/plain/float32",
    "bratu_17/plain/float32",
    "ring_12/plain/float64",
    "mean_field/plain/float32",
    "bellman/plain/float64",
    "unmixing/plain/float32",
    "portfolio/plain/float32",
    "tin/repeated/float64",
    "two_discs/plain/float32",
    "on_off/plain/float64",
    "exponential/bare/float32",
    "sinkhorn/plain/float32",
    "separable_logistic/plain/float32",
    "decay/plain/float32",
    "joules/plain/float64",
    "tails/plain/float32",
    "curved_tail/plain/float64",
    "lomax/plain/float32",
    "raised_parabola/plain/float32",
    "short_decay/plain/float32",
    "decay/looped/float32",
    "cox/plain/float32",
    "lomax/opaque/float32",
    "water_filling/plain/float32",
    "tensor/padded/float64",
    "lomax/padded/float64",
    "meta_analysis/projected/float32",
]
# Their false claims are counted too, but fewer of their cases are solved.
HARD = [
    "cubic_constrained/plain/float64",
    "kelvin/plain/float64",
    "far_parabola/plain/float32",
    "short_arc/plain/float32",
]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*SAMPLE, *HARD])
def test_jaxstep_makes_no_false_claim(name):
    program = Program(*name.split("/"))
    made = cases.cases(program, 0, 6)
    rulings = {c.name: c.rule(claim) for c, claim in zip(made, solver.claims(made), strict=True)}
    assert {
        key: found for key, found in rulings.items() if found.verdict in judge.FALSE_CLAIMS
    } == {}
    # Failing is no way to pass.
    if FAMILIES[program.family].is_solvable and name not in HARD:
        ordinary = [found for key, found in rulings.items() if "extreme_units" not in key]
        assert np.mean([found.verdict == judge.SOLVED for found in ordinary]) > 0.8


@pytest.mark.slow
def test_the_command_prints_its_tables_and_one_case(capsys):
    referee.main(
        ["--families", "kepler", "--forms", "plain", "--dtypes", "float64", "--draws", "1"]
    )
    assert "| all | 7 | 0 | 0 | 0 | 7 | 100.0% | 7 | 100.0% |" in capsys.readouterr().out
    referee.main(["--show", "kepler/plain/float64/units/0/0"])
    assert "Ruling: solved" in capsys.readouterr().out
