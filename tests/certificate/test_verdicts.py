"""The certificate on points that are given to it, with no solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxstep._certificate import merits, screens, verdict
from jaxstep._certificate.verdict import LOWER, PASSED, PLATEAU, RUN_OFF
from jaxstep._core.precision import in_best_precision
from jaxstep._core.vector import Vector
from jaxstep._native.parts import compiled
from jaxstep._problem.evaluator import Evaluator
from jaxstep._problem.residuals import Output, measure
from jaxstep._tracing.trace import trace

SHAPES = {
    "bowl": lambda a, b: (a - 1) ** 2 + (a - b) ** 2 + 1,
    "quartic": lambda a, b: jnp.exp((a - 1) ** 4) + (b - 1) ** 2,
    "sum": lambda a, b: jnp.cosh(a + b - 2),
    "product": lambda a, b: jnp.cosh(a * b - 1),
    "ratio": lambda a, b: (a / jnp.sqrt(a**2 + b**2) - 0.5**0.5) ** 2,
    "inflection": lambda a, b: (a - 1) ** 3 + (b - 1) ** 2,
    "saddle": lambda a, b: 1 + jnp.tanh((a - 1) * (b - 1)) + (a - b) ** 4,
    "tail": lambda a, b: 1 + (a - 1) ** 2 + jnp.exp(-b),
    "peak": lambda a, b: 1 + (a - 1) ** 2 + jnp.exp(-((50 / b) ** 2)),
}


def evaluator_of(f, size=2):
    return Evaluator(trace(lambda leaves: f(leaves[0]), [jnp.ones(size)], True), [None])


def judged(merit, x, x0):
    def judge(*inputs, x64):
        return compiled("", lambda *inputs: verdict.judge(*inputs, 10_000, None, x64), None)(
            *inputs
        )

    return in_best_precision(judge, merit.evaluator.can_widen, merit, x, x0)


@jax.jit
def of_shape(number, x, x0):
    branches = [lambda x, f=f: f(x[0], x[1]) for f in SHAPES.values()]
    evaluator = evaluator_of(lambda x: (jax.lax.switch(number, branches, x), None))
    return judged(merits.Objective(evaluator), x, x0)


@pytest.mark.parametrize(
    ("shape", "x", "kind"),
    [
        ("bowl", [1, 1], PASSED),
        ("bowl", [1, 1.0001], PASSED),
        ("bowl", [1, 1.1], LOWER),
        ("quartic", [1.002, 1], PASSED),
        ("sum", [0.3, 1.7], PASSED),
        ("product", [0.25, 4], PASSED),
        ("ratio", [3, 3], PASSED),
        ("inflection", [1, 1], LOWER),
        ("inflection", [1.0001, 1], LOWER),
        ("saddle", [1, 1], LOWER),
        ("tail", [1, 18], PLATEAU),
        ("tail", [1, 1e14], PLATEAU),
        ("peak", [1, 0.5], PLATEAU),
    ],
)
def test_what_a_point_is(shape, x, kind):
    found = of_shape(list(SHAPES).index(shape), np.float32(x), np.float32([2, 0.5]))
    assert found.kind == kind
    if kind == LOWER:
        assert SHAPES[shape](*found.restart) < SHAPES[shape](*np.float32(x)) - 1e-3
    if kind == PLATEAU:
        assert found.culprit == 1 and found.restart.tolist() == [2, -0.5]


@pytest.mark.slow
def test_a_root_is_told_from_a_run_off_and_from_a_tail():
    @jax.jit
    def kind(which, x, x0):
        x, x0 = jnp.float32(x), jnp.float32(x0)

        def F(x):
            rows = [x**2 - 2, 1 + jnp.sin(x) / 2, jax.scipy.special.erf(x) - 1]
            return measure(jnp.stack(rows)[which], False, "squared", None)

        merit = merits.SquaredResiduals(evaluator_of(F, 1), "forward")
        return judged(merit, x[None], x0[None]).kind, screens.is_simple_root(
            merit, x[None], x0[None]
        )

    assert kind(0, 2**0.5, 1.0) == (PASSED, True)
    assert kind(1, 1e8, 1.0) == (RUN_OFF, False)
    assert kind(2, 4.0, 1.0) == (PLATEAU, False)


@pytest.mark.slow
def test_an_inflection_along_a_constraint_is_refuted_and_a_minimum_is_not():
    @jax.jit
    def kind(x):
        def f(x):
            return 3 * x[0] ** 4 - 4 * x[0] ** 3 + x.sum(), Output(x.sum() - 2, None, None)

        merit = merits.AugmentedLagrangian(evaluator_of(f), jnp.ones(1), jnp.array([False]), 1e-7)
        return judged(merit, x, jnp.array([-1.0, 1])).kind

    assert kind(jnp.array([1.0, 1])) == PASSED
    assert kind(jnp.array([0.0, 2])) in (LOWER, verdict.PERHAPS_LOWER)


def test_a_bowl_holds_only_if_each_direction_gives_its_share():
    def holds(f):
        moves = tuple(Vector((jnp.array([0.1, last]),)) for last in (0.1, -0.1))
        bowl = screens.Bowl(moves, 0.02, 0.005)
        merit = merits.Objective(evaluator_of(lambda x: (f(x), None)))
        return bowl.holds(merit, jnp.zeros(2), jnp.ones(2), jnp.zeros(2), None)

    assert holds(lambda x: x @ x)
    assert not holds(lambda x: x[0] ** 2)
    assert not holds(lambda x: (x[0] + x[1]) ** 2 / 2)
    assert not holds(lambda x: x @ x + 10 * x[1] ** 3)
