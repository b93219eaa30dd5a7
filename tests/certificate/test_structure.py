"""What is read from a traced function, and from a few gradients, with no solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxstep._certificate import merits, survey
from jaxstep._certificate.part import Part
from jaxstep._certificate.structure import Structure, structure_of
from jaxstep._linalg.factors import orthogonalise
from jaxstep._problem.evaluator import Evaluator
from jaxstep._tracing.trace import trace


@pytest.mark.parametrize(
    ("f", "can_saturate", "has_hinge", "is_smooth"),
    [
        (lambda x: x**4 / 3, False, False, True),
        (lambda x: 1 / x, True, False, True),
        (lambda x: x * jnp.exp(jnp.maximum(jnp.ones(2), 0)), False, False, True),
        (jax.nn.softplus, True, False, True),
        (jax.lax.cumlogsumexp, True, False, True),
        (jax.nn.relu, False, True, False),
        (lambda x: jnp.exp(jnp.abs(x)), True, False, False),
        (lambda x: jnp.where(x > 0, x, 0), False, False, False),
        (lambda x: jnp.where(jnp.arange(2) > 0, x, 0), False, False, True),
    ],
)
def test_only_what_is_done_to_the_variables_counts(f, can_saturate, has_hinge, is_smooth):
    found = structure_of(jax.make_jaxpr(f)(jnp.ones(2)).jaxpr)
    assert found == Structure(can_saturate, has_hinge, is_smooth)


def test_gram_schmidt_resolves_a_curvature_far_below_the_precision():
    columns = np.vander(np.linspace(100, 101, 31), 3).T
    columns = np.float32(columns / np.linalg.norm(columns, axis=1, keepdims=True))
    expected = np.diag(np.linalg.qr(np.float64(columns.T))[1]) ** 2
    assert expected[-1] < 1e-9
    np.testing.assert_allclose(orthogonalise(columns, 1e-14).curvatures, expected, 0.05)


def test_a_survey_finds_the_variable_that_has_faded_and_its_part_is_the_same_function():
    def f(x, fading=42):
        return jnp.sum(jnp.where(jnp.arange(300) == fading, jnp.exp(-x), (x - 1) ** 2)) + 50

    @jax.jit
    def look(x, fading=42):
        problem = trace(lambda leaves: (f(leaves[0], fading), None), [x], True)
        merit = merits.Objective(Evaluator(problem, [None]))
        seen = survey.survey(merit, x, jnp.zeros(300), 20)
        part = Part(merit.evaluator, seen.places, seen.at_random, x, jnp.zeros(300))
        return seen.is_clear, seen.places[0], [part.merit(seen.weights)(z)[0] for z in part.ends]

    is_clear, first, values = look(x := jnp.ones(300).at[42].set(20))
    assert not is_clear and first == 42
    np.testing.assert_allclose(values, [f(x), f(0 * x)], 1e-6)
    # At 1 it has not faded, but can still gain.
    assert not look(jnp.ones(300))[0] and look(jnp.ones(300), -1)[0]
