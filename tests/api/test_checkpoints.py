"""States survive flax's serialisation and orbax, and those of earlier releases still open."""

import functools
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from flax import serialization
from optax_loops import bowl, start, update

import jaxstep
from jaxstep import Status
from jaxstep._core.status import is_success

# orbax uses names that the newest JAX deprecates.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:orbax")

FIXTURES = Path(__file__).parents[1] / "fixtures"
FORMATS = sorted(int(path.parent.name[-1]) for path in FIXTURES.glob("format_?/optax.msgpack"))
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


def assert_same(tree, other):
    assert jax.tree.structure(tree) == jax.tree.structure(other)
    jax.tree.map(functools.partial(np.testing.assert_array_equal, strict=True), tree, other)


def through_flax(state, blank, _):
    saved = serialization.to_bytes(state)
    if blank is None:
        return serialization.msgpack_restore(saved)
    return serialization.from_bytes(blank, saved)


def through_orbax(state, blank, folder):
    import orbax.checkpoint as ocp

    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "state", state)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "state", blank)


def through_pickle(state, *_):
    return pickle.loads(pickle.dumps(state))


@functools.cache
def bundle(kind, version=1):
    saved = (FIXTURES / f"format_{version}" / f"{kind}.msgpack").read_bytes()
    return serialization.msgpack_restore(saved)


def unpickle(name, version=1):
    return pickle.loads((FIXTURES / f"format_{version}" / f"{name}.pickle").read_bytes())


def presets():
    """Every saved run of every format, as parameters of a test."""
    return [
        pytest.param(kind, name, version, marks=() if (kind, name) in SAVED else pytest.mark.slow)
        for version in FORMATS
        for kind in ("stepper", "optax")
        for name in bundle(kind, version)
    ]


@pytest.mark.sweep
@pytest.mark.parametrize("round_trip", [through_flax, through_orbax])
@pytest.mark.parametrize(("kind", "name"), SAVED)
def test_a_restored_run_goes_on_as_if_unbroken(kind, name, round_trip, tmp_path):
    first, step = runner(kind, name)
    halfway = advance(step, first, 4)
    resumed = advance(step, round_trip(halfway, first, tmp_path), 4)
    assert bowl(resumed[0]) < bowl(halfway[0])
    assert_same(resumed, advance(step, first, 8))


@pytest.mark.parametrize(("kind", "name"), SAVED)
def test_a_state_of_format_1_converges(kind, name):
    first, step = runner(kind, name)
    saved = (FIXTURES / f"{kind}_{name}.msgpack").read_bytes()
    state = jaxstep.upgrade(serialization.msgpack_restore(saved), first)
    if kind == "optax":  # It opens as it always did, too.
        assert_same(step(state)[0], step(serialization.from_bytes(first, saved))[0])
    assert 1e-3 < bowl(state[0]) < bowl(start())
    state = advance(step, state, 300)
    np.testing.assert_allclose(state[0]["w"], 1, atol=1e-3)
    if kind == "stepper":
        assert is_success(state.run.status)


@pytest.mark.parametrize(("kind", "name", "version"), presets())
def test_a_saved_run_takes_the_step_that_its_release_took(kind, name, version):
    first, step = runner(kind, name)
    entry = bundle(kind, version)[name]
    reached = step(jaxstep.upgrade(entry["state"], first))[0]
    for key, expected in entry["next_x"].items():
        np.testing.assert_allclose(reached[key], expected, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["stepper", "optax"])
def test_every_preset_opens_from_orbax_as_from_flax(kind, tmp_path):
    saved = {name: entry["state"] for name, entry in bundle(kind).items()}
    like = {name: runner(kind, name)[0] for name in saved}
    restored = through_orbax(saved, None, tmp_path)
    assert_same(jaxstep.upgrade(restored, like), jaxstep.upgrade(saved, like))


@pytest.mark.parametrize("round_trip", [through_flax, through_orbax, through_pickle])
def test_states_of_both_formats_upgrade_inside_a_larger_checkpoint(round_trip, tmp_path):
    first, step = runner("stepper", "auto")
    chain = optax.chain(optax.clip(1.0), jaxstep.as_optax("lbfgs"), optax.identity())
    fresh = chain.init(start())
    trained = (fresh[0], unpickle("optax_lbfgs"), fresh[2])
    runs = (unpickle("stepper_auto"), step(first))
    saved = {"runs": runs, "chain": trained, "note": None, "epoch": 3}
    like = {"runs": (first, first), "chain": fresh, "note": None, "epoch": 0}

    restored = jaxstep.upgrade(round_trip(saved, None, tmp_path), like)
    old = jaxstep.upgrade(bundle("stepper")["auto"]["state"], first)
    assert old.iterations == 3
    flags = jax.tree.map(lambda leaf: leaf.astype("i4") if leaf.dtype == bool else leaf, trained)
    assert_same(restored, saved | {"runs": (old, step(first)), "chain": flags})


@pytest.mark.slow
@pytest.mark.parametrize("round_trip", [through_flax, through_orbax, through_pickle])
def test_what_rides_along_in_x_survives(round_trip, tmp_path):
    stepper = jaxstep.Stepper(bowl, "spg2")
    first = stepper.init(start() | {"layers": 3, "name": "bowl", "wide": True})
    state = stepper.step(first)
    restored = jaxstep.upgrade(round_trip(state, None, tmp_path), first)
    assert_same(restored, state)
    assert (restored.x["layers"], restored.x["name"]) == (3, "bowl")


def test_a_batch_upgrades_from_shapes_alone_and_only_its_stalled_runs_reopen():
    first, step = runner("stepper", "auto")
    old = jax.tree.map(lambda leaf: np.stack([leaf] * 3), bundle("stepper")["auto"]["state"])
    old["run"]["status"] = np.int32([Status.RUNNING, Status.STALLED, Status.UNBOUNDED])
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((3, *leaf.shape), leaf.dtype), first)
    states = jaxstep.upgrade(old, like)
    assert states.done.tolist() == [False, False, True]
    stalled = advance(step, jax.tree.map(lambda leaf: leaf[1], states), 30)
    assert is_success(stalled.run.status)
    np.testing.assert_allclose(stalled.x["w"], 1, atol=1e-4)


def test_a_state_that_does_not_match_is_refused_by_its_path():
    old, like = bundle("stepper")["auto"]["state"], runner("stepper", "auto")[0]
    longer = jax.tree.map(lambda leaf: np.stack([leaf] * 2), old)
    wider = jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype == "f4" else leaf, old)
    with_aux = old | {"run": old["run"] | {"point": old["run"]["point"] | {"aux": np.ones(2)}}}
    cases = {
        r"like.run.memory.direction`: its fields are": bundle("stepper")["lbfgs"]["state"],
        r"like.x\['b'\]`: its shape is \(\), but \(2,\)": longer,
        r"dtype is float32, but float64": wider,
        r"like.run.point.aux`: that is empty": with_aux,
        r"like.run`: nothing was saved": {"x": old["x"]},
        r"like.x`: one is an array": old | {"x": np.ones(7)},
        r"`like`: its fields are": bundle("optax")["lbfgs"]["state"]["1"],
    }
    for message, saved in cases.items():
        with pytest.raises(ValueError, match=message):
            jaxstep.upgrade(saved, like)
    with pytest.raises(TypeError, match="msgpack_restore"):
        jaxstep.upgrade(serialization.to_bytes(like), like)


def test_an_old_pickled_state_can_be_read_and_asks_to_be_upgraded():
    old = unpickle("stepper_auto")
    np.testing.assert_allclose(old.value, bowl(old.x), rtol=1e-5)
    with pytest.raises(AttributeError, match=r"jaxstep\.upgrade"):
        runner("stepper", "auto")[1](old)


@pytest.mark.parametrize("version", FORMATS)
def test_pickled_states_go_on(version):
    first, step = runner("stepper", "auto")
    reached = step(jaxstep.upgrade(unpickle("stepper_auto", version), first)).x
    expected = bundle("stepper", version)["auto"]["next_x"]
    np.testing.assert_allclose(reached["w"], expected["w"], rtol=1e-4)


@pytest.mark.parametrize("version", FORMATS)
def test_pickled_results_open_and_print(version):
    result, batch = unpickle("result", version), unpickle("batch_result", version)
    assert type(result) is jaxstep.Result and type(result.history) is jaxstep.History
    assert result.success and result.tolerance is None and "iterations" in str(result)
    np.testing.assert_allclose(jaxstep.best(batch).x["w"], 1, atol=1e-3)
    assert "3 of 3 converged" in str(batch)
    failed = unpickle("result", version)
    vars(failed)["status"] = np.int32(Status.STALLED)
    assert f"norm is {optax.tree.norm(result.grad, ord='inf'):.3g}." in failed.message
    solution = unpickle("complementarity_result", version)
    assert solution.residual < 1e-5 and "ComplementarityResult" in str(solution)


@pytest.mark.parametrize("version", FORMATS)
def test_pickled_methods_open_with_all_their_fields(version):
    methods = unpickle("methods", version)
    assert len(methods) >= 33
    for method in methods.values():
        assert type(method) is jaxstep.Method
        assert_same(jax.tree.map(lambda leaf: leaf, method), method)
    assert_same(methods["spg2"], jaxstep.methods.spg2())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["auto", "bfgs", "lbfgs"])
def test_a_pickled_method_of_format_1_solves(name):
    result = jaxstep.solve(bowl, start(), unpickle("methods")[name])
    assert result.success
    np.testing.assert_allclose(result.x["w"], 1, atol=1e-3)


def test_a_result_with_no_culprit_is_upgraded_and_one_with_it_opens():
    old, named = unpickle("result", 2), unpickle("result_on_plateau", 2)
    upgraded = jaxstep.upgrade(old, old.replace(culprit=named.culprit))
    assert old.culprit is None and upgraded.culprit.tolist() == [-1, -1]
    assert named.status == Status.PLATEAU and "Here x[1] is" in named.message


def test_a_pickled_fit_opens_and_prints():
    fit = unpickle("fit", 2)
    assert isinstance(fit, jaxstep.Fit) and "+/-" in repr(fit)
    np.testing.assert_allclose(fit.x, 2)


@pytest.mark.slow
def test_a_pickle_opens_before_jaxstep_is_imported():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).iterations)"
    saved = (FIXTURES / "format_1" / "stepper_auto.pickle").read_bytes()
    run = subprocess.run([sys.executable, "-c", script], input=saved, capture_output=True)
    assert run.stdout.strip() == b"3", run.stderr
