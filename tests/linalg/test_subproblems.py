"""The shared solvers, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxstep._core.vector import Vector
from jaxstep._linalg.box_qp import within_bounds
from jaxstep._linalg.conjugate_gradients import conjugate_gradients
from jaxstep._linalg.factors import factorise
from jaxstep._linalg.operators import Gram, Symmetric
from jaxstep._linalg.trust_region import Radius, within_radius

RNG = np.random.default_rng(0)
COLUMNS, RESIDUALS = np.float32(RNG.normal(1, 1, (5, 12)) / 7), np.float32(RNG.normal(size=12))
MATRIX, GRAD = COLUMNS @ COLUMNS.T, COLUMNS @ RESIDUALS
NEWTON = -np.linalg.solve(np.float64(MATRIX), GRAD)
MODELS = pytest.mark.parametrize("model", [Symmetric(MATRIX, GRAD), Gram(COLUMNS, RESIDUALS)])


def test_a_definite_matrix_is_inverted_and_an_indefinite_one_is_told():
    factors = factorise(MATRIX, 1e-7)
    assert factors.is_definite
    np.testing.assert_allclose(factors.inverse() @ MATRIX, np.eye(5), atol=1e-5)
    indefinite = MATRIX - np.eye(5, dtype=np.float32) / 5
    directions, inverses, curvatures, _ = factors = factorise(indefinite, 1e-7)
    assert not factors.is_definite and np.all(inverses > 0)
    np.testing.assert_allclose(
        np.diag(directions @ indefinite @ directions.T), curvatures, atol=1e-5
    )


@MODELS
def test_a_step_in_a_trust_region_solves_a_shifted_system(model):
    solve = jax.jit(lambda model, radius: within_radius(model, GRAD, Radius(radius, radius), 1.01))
    (step, _), unshifted = solve(model, np.float32(100))
    assert unshifted
    np.testing.assert_allclose(step, NEWTON, rtol=1e-4)
    (step, _), unshifted = solve(model, np.float32(0.5))
    shifts = -(GRAD + MATRIX @ step) / step
    assert not unshifted and 0.5 <= np.linalg.norm(step) <= 0.505
    np.testing.assert_allclose(shifts, shifts[0], rtol=1e-3)


@MODELS
def test_the_minimum_in_a_box_releases_what_should_not_be_held(model):
    low, high = np.zeros(5, np.float32), np.ones(5, np.float32)

    @jax.jit
    def minimise(model):
        def solve(model):
            return model.solver()(jnp.float32(0)), jnp.array(True)

        return within_bounds(model, low, high, solve, jnp.ones(5, bool)).solution.step

    expected = scipy.optimize.lsq_linear(np.float64(COLUMNS.T), -RESIDUALS, (0, 1), method="bvls")
    assert 0 < np.count_nonzero(expected.active_mask) < 5
    np.testing.assert_allclose(minimise(model), expected.x, atol=1e-5)


@pytest.mark.parametrize("radius", [None, 0.5])
def test_conjugate_gradients_end_at_the_solution_or_the_edge(radius):
    weights = np.float32([1, 2, 3, 4, 5])

    @jax.jit
    def solve(target):
        return conjugate_gradients(
            lambda v: v.map(lambda block: MATRIX @ block),
            Vector((target,)),
            lambda v: v * weights,
            lambda at: at.has_shrunk(1e-6),
            radius and Radius(radius, radius),
        )

    found = solve(-GRAD)
    step = found.solution.blocks[0]
    np.testing.assert_allclose(found.solution_length, np.sum(step**2 / weights), rtol=1e-4)
    if radius is None:
        np.testing.assert_allclose(step, NEWTON, rtol=1e-3)
        np.testing.assert_allclose(found.decrease, -GRAD @ NEWTON / 2, rtol=1e-5)
    else:
        np.testing.assert_allclose(found.solution_length, radius**2, rtol=1e-5)
