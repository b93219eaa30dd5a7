"""Stepping by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from optax_loops import bowl, start

import jaxstep
from jaxstep import Status


def with_aux(x, scale):
    return scale * bowl(x), x["b"]


def stepper(**options):
    return jaxstep.Stepper(with_aux, "spg2", args=(2.0,), has_aux=True, **{"gtol": 1e-3} | options)


def finish(stepper, state):
    while not state.done:
        state = stepper.step(state)
    return state


def test_each_step_is_an_iteration_of_solve(float64):
    expected = jaxstep.solve(
        with_aux, start(), "spg2", args=(2.0,), has_aux=True, gtol=1e-3, history=True
    )
    history, state = jax.device_get(expected.history), stepper().init(start())
    for iteration in range(int(expected.iterations)):
        assert (state.iterations, state.done, state.aux) == (iteration, False, state.x["b"])
        assert state.value == pytest.approx(history.value[iteration], rel=1e-8)
        assert state.grad_norm == pytest.approx(history.grad_norm[iteration], rel=1e-8)
        state = stepper().step(state)
    result = stepper().result(state)
    assert state.done
    assert (result.status, result.evaluations) == (Status.CONVERGED, expected.evaluations)
    np.testing.assert_allclose(result.x["w"], expected.x["w"], rtol=1e-10)


@pytest.mark.slow
def test_an_unfinished_run_is_no_success():
    result = stepper().result(stepper().step(stepper().init(start())))
    assert (result.status, result.success) == (Status.RUNNING, False)
    assert result.value == pytest.approx(2 * bowl(result.x))


@pytest.mark.parametrize("b", [0.7, np.nan])
def test_a_run_that_has_ended_stays_as_it_is(b):
    state = finish(stepper(), stepper().init(start() | {"b": jnp.array(b, float)}))
    jax.tree.map(np.testing.assert_array_equal, stepper().step(state), state)


@pytest.mark.parametrize("limit", [{"gtol": 0.1}, {"max_iterations": 3}])
def test_another_stepper_carries_on_as_if_unbroken(limit):
    paused = finish(stepper(**limit), stepper(**limit).init(start()))
    resumed = finish(stepper(), stepper().step(paused))
    assert resumed.iterations > paused.iterations
    jax.tree.map(np.testing.assert_array_equal, resumed, finish(stepper(), stepper().init(start())))


@pytest.mark.slow
def test_under_vmap_and_scan():
    def run(centre):
        stepper = jaxstep.Stepper(lambda x: jnp.cosh(x - centre), "spg2")
        return jax.lax.scan(lambda s, _: (stepper.step(s), None), stepper.init(0.0), length=20)[0]

    centres = jnp.array([0.0, 1.5, -3.0])
    states = jax.jit(jax.vmap(run))(centres)
    np.testing.assert_allclose(states.x, centres, atol=1e-3)
    assert states.iterations[0] == 0
