"""`project=`, with the sets of `optax.projections`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from optax import projections
from scipy.optimize import brentq
from test_bounds import watched

import jaxstep
from jaxstep import solve

TARGET = np.array([1.5, -0.2, 0.9], np.float32)
SETS = {
    "simplex": (projections.projection_simplex, [0.8, 0, 0.2]),
    "ball": (projections.projection_l2_ball, TARGET / np.linalg.norm(TARGET)),
    "l1 ball": (projections.projection_l1_ball, [0.8, 0, 0.2]),
    "half-space": (
        functools.partial(projections.projection_halfspace, a=np.ones(3, np.float32), b=1.0),
        TARGET - 0.4,
    ),
}


def distance(x):
    """It grows with the Euclidean distance, so the answer is the target's projection."""
    return jnp.cosh(jnp.sum((x - TARGET) ** 2) / 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["simplex", *(pytest.param(name, marks=pytest.mark.slow) for name in [*SETS][1:])]
)
def test_the_run_stays_in_the_set_and_solves(name):
    (project, answer), (f, seen) = SETS[name], watched(distance)
    result = solve(f, jnp.array([-2.0, 3.0, 1.0]), project=project)
    assert result.success
    np.testing.assert_allclose(result.x, answer, atol=2e-3)
    jax.effects_barrier()
    np.testing.assert_allclose(jax.vmap(project)(np.array(seen)), seen, atol=1e-6)


@pytest.mark.slow
def test_a_linear_function_ends_at_a_vertex_in_a_batch():
    starts = np.random.default_rng(0).normal(size=(5, 3)).astype(np.float32)
    result = jaxstep.solve_batch(lambda x: TARGET @ x, starts, project=SETS["simplex"][0])
    assert result.success.all()
    np.testing.assert_allclose(result.x, [[0, 1, 0]] * 5, atol=1e-6)


@pytest.mark.parametrize("name", ["bfgs", "lbfgs", "cg_hager_zhang", "newton"])
def test_a_direction_that_need_not_descend_is_refused_by_name(name):
    with pytest.raises(ValueError, match=f"'{name}' cannot work with `project`"):
        solve(distance, jnp.ones(3), name, project=projections.projection_simplex)


def ridge_on_the_ball(matrix, data):
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)

    def ridge(log_penalty):
        return right.T @ (sizes * (left.T @ data) / (sizes**2 + np.exp(log_penalty)))

    if np.linalg.norm(ridge(-80)) <= 1:
        return ridge(-80)
    return ridge(brentq(lambda at: np.linalg.norm(ridge(at)) - 1, -80, 80))


@pytest.mark.slow
def test_a_success_is_true_when_the_units_differ():
    def f(x, matrix, data):
        return jnp.sum((matrix @ x - data) ** 2)

    successes = 0
    for rng in map(np.random.default_rng, range(20)):
        matrix = np.float32(rng.normal(size=(20, 6)) * 10 ** rng.uniform(-3, 3, 6))
        data = np.float32(matrix @ rng.normal(size=6) / 2 + 0.1 * rng.normal(size=20))
        result = solve(f, jnp.ones(6), args=(matrix, data), project=projections.projection_l2_ball)
        matrix, data = matrix.astype(float), data.astype(float)
        least = np.linalg.norm(matrix @ ridge_on_the_ball(matrix, data) - data)
        excess = np.linalg.norm(matrix @ np.asarray(result.x) - data) - least
        assert not result.success or excess <= 1e-5 * np.linalg.norm(data)
        successes += result.success
    assert successes >= 12
