"""Points at which the slope and the curvature have died away, and that are no minima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxstep import Status, least_squares, solve

INPUTS, LABELS = np.array([-2.0, -1, 1, 3]), np.array([-1.0, -1, 1, 1])


@pytest.mark.sweep
@pytest.mark.parametrize("x64", [False, True])
def test_separable_classes_have_no_best_slope_and_it_is_named(x64):
    def loss(p):
        return jnp.sum(jax.nn.softplus(-LABELS * p["w"][1] * INPUTS)) + (p["w"][0] - 1) ** 2

    with jax.enable_x64(x64):
        x0 = {"held": 1.0, "name": "model", "w": np.array([3.0, 0.5])}
        result = solve(loss, x0, frozen={"held": True, "name": None, "w": False})
    assert result.status == Status.PLATEAU and "Here x['w'][1] is" in result.message


def test_a_rate_that_is_thrown_to_where_its_term_has_died_is_named():
    kelvin, y = 277.15 + 5 * np.arange(5), np.array([121, 131, 153, 202, 311.0])
    fit = least_squares(
        lambda p: p["a"] * jnp.exp(-p["b"] * kelvin) + p["c"] - y,
        {"a": 1.6e-7, "b": 0.07, "c": 60.5},
    )
    assert fit.status == Status.PLATEAU and "Here x['c']" not in fit.message


@pytest.mark.sweep
@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.mean(jnp.maximum(1 - LABELS * x[0] * INPUTS, 0) ** 2),
        lambda x: jnp.exp(x[0] + x[1]) - 2 * (x[0] + x[1]),
        lambda x: jnp.exp((x[0] - 1) ** 6) + 0 * x[1],
    ],
    ids=["hinge", "redundant", "flat"],
)
def test_a_level_direction_at_a_true_minimum_is_no_plateau(f):
    assert solve(f, jnp.array([0.1, 0.2])).success
