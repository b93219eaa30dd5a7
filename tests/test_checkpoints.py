"""States survive flax's serialisation and orbax, and those of earlier releases still open."""

import functools
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from flax import serialization
from optax_loops import bowl, start, update

import jaxstep

SAVED = [
    ("stepper", "auto"),
    ("stepper", "lbfgs"),
    ("optax", "lbfgs"),
    ("optax", "stochastic_armijo"),
]


@functools.cache
def runner(kind, name):
    """Returns a first state, whose first member is the parameters, and the step to the next."""
    if kind == "stepper":
        stepper = jaxstep.Stepper(bowl, name)
        return stepper.init(start()), stepper.step
    tx = jaxstep.as_optax(name, same_batch=name == "stochastic_armijo")

    @jax.jit
    def step(carry):
        x, state = carry
        updates, state = update(tx, bowl, x, state, cached=True)
        return optax.apply_updates(x, updates), state

    return (start(), tx.init(start())), step


def advance(step, state, count):
    for _ in range(count):
        state = step(state)
    return state


def through_flax(state, blank, _):
    return serialization.from_bytes(blank, serialization.to_bytes(state))


def through_orbax(state, blank, folder):
    import orbax.checkpoint as ocp

    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "state", state)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "state", blank)


# orbax uses names that the newest JAX deprecates.
@pytest.mark.filterwarnings("ignore::DeprecationWarning:orbax")
@pytest.mark.parametrize("round_trip", [through_flax, through_orbax])
@pytest.mark.parametrize(("kind", "name"), [*SAVED, ("optax", "adaptive_gradient")])
def test_a_restored_run_goes_on_as_if_unbroken(kind, name, round_trip, tmp_path):
    first, step = runner(kind, name)
    halfway = advance(step, first, 10)
    resumed = advance(step, round_trip(halfway, first, tmp_path), 10)
    assert bowl(resumed[0]) < bowl(halfway[0])
    same = functools.partial(np.testing.assert_array_equal, strict=True)
    jax.tree.map(same, resumed, advance(step, first, 20))


@pytest.mark.parametrize(("kind", "name"), SAVED)
def test_a_state_saved_by_an_earlier_release_opens_whole_and_converges(kind, name):
    first, step = runner(kind, name)
    saved = (Path(__file__).parent / "fixtures" / f"{kind}_{name}.msgpack").read_bytes()

    def types(tree):
        return jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), tree)

    assert types(serialization.msgpack_restore(saved)) == types(serialization.to_state_dict(first))
    state = serialization.from_bytes(first, saved)
    assert 1e-3 < bowl(state[0]) < bowl(start())
    np.testing.assert_allclose(advance(step, state, 300)[0]["w"], 1, atol=1e-3)
