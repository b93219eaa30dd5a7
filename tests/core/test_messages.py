"""A failing message gives the numbers behind it, and a printed result its active bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstep
from jaxstep import Status


def f(x):
    return jnp.sum(jnp.sqrt(x["rate"])) + jnp.sum(jnp.cosh(x["level"] - 1))


def solve(rate):
    x0 = {"level": jnp.array(3.0), "rate": jnp.array(rate)}
    return jaxstep.solve(f, x0, "armijo", gtol=1e-6, max_iterations=1)


def test_a_spent_budget_gives_the_gradient_and_the_tolerance():
    result = solve([[50.0, 60.0]])
    largest = max(np.abs(leaf).max() for leaf in jax.tree.leaves(jax.grad(f)(result.x)))
    assert result.message == (
        f"{Status.MAX_ITERATIONS.message} After 1 iteration and {result.evaluations} evaluations, "
        f"the value is {result.value:.7g} and the gradient's norm is {largest:.3g}, against a "
        "tolerance of 1e-06."
    )
    assert "tolerance" not in result.replace(tolerance=None).message
    assert result.replace(status=np.int32(Status.CONVERGED)).message == Status.CONVERGED.message


@pytest.mark.parametrize(
    ("rate", "culprit"),
    [
        (np.inf, "x0['rate'][0, 1] is inf"),
        (-1.0, "the value is nan"),
        (0.0, "the gradient for x0['rate'][0, 1] is inf"),
    ],
)
def test_a_start_that_is_not_finite_names_the_number(rate, culprit):
    assert solve([[1.0, rate]]).message == f"{Status.NON_FINITE_START.message} Here {culprit}."


def test_a_batch_gives_the_numbers_of_the_first_run_with_each_status():
    results = [solve([[50.0, rate]]) for rate in (60.0, 0.0, -1.0)]
    lines = jax.tree.map(lambda *leaves: jnp.stack(leaves), *results).message.splitlines()
    assert lines[0].startswith("2 NON_FINITE_START") and "Run [1]: Here the gradient" in lines[0]
    assert lines[1].startswith("1 MAX_ITERATIONS") and "Run [0]: After 1 iteration" in lines[1]


@pytest.mark.slow
def test_printing_counts_the_active_bounds():
    def bowl(x):
        return jnp.sum((x - jnp.array([-1.0, 0.5, 2.0])) ** 2)

    result = jaxstep.solve(bowl, jnp.full(3, 0.2), lower=0.0, upper=1.0)
    assert "bounds       2 active" in str(result)
    assert "bounds       active: 2 to 2" in str(jax.tree.map(lambda leaf: leaf[None], result))
    assert "bounds" not in str(solve([[50.0, 60.0]]))


@pytest.mark.parametrize(
    ("x", "shown"),
    [
        (
            {"a": {"b": jnp.array(2.5e-9)}, "c": jnp.ones(2), "d": "label"},
            "a.b: 2.5e-09, c: [1. 1.]",
        ),
        ({"w": jnp.ones(1000), "b": jnp.ones(2)}, "1,002 numbers in 2 arrays"),
        (jnp.ones((2, 2)), "4 numbers in 1 array"),
        (jnp.arange(7.0), "[0. 1. ... 5. 6.]"),
    ],
)
def test_printing_shows_a_few_variables_by_name(x, shown):
    assert f"\n  x            {shown}\n" in str(solve([[50.0, 60.0]]).replace(x=x))
