import functools
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstep
from jaxstep import Status


def valley(x, a):
    return (a - x[0]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2, 2 * x


def bowl(x, centre=1.0):
    return jnp.sum(jnp.cosh(x - centre))


def one(x0, a, lanes=None):
    return jaxstep.solve(
        valley, x0, args=(a,), has_aux=True, gtol=1e-7, max_iterations=60, history=True, lanes=lanes
    )


@pytest.mark.sweep
@pytest.mark.parametrize("lanes", [None, 1, 3, "lockstep"])
def test_each_lane_is_as_it_would_be_alone(float64, capfd, lanes):
    starts = np.random.default_rng(0).uniform(-2, 2, (11, 2))
    starts[[0, 4, 7, 10]] = [[1, 1], [np.nan, 0], [np.inf, 0], [4, 30]]
    centres = np.linspace(1, 2, 11)
    batch = jax.vmap(functools.partial(one, lanes=lanes))(starts, centres)
    alone = jax.tree.map(lambda *leaves: np.stack(leaves), *map(one, starts, centres))
    assert alone.iterations[0] == 0
    assert {Status.CONVERGED, Status.NON_FINITE_START} <= set(alone.status)
    for name in ("status", "iterations", "evaluations", "gradient_evaluations"):
        np.testing.assert_array_equal(getattr(batch, name), getattr(alone, name))
    for found, expected in zip(jax.tree.leaves(batch), jax.tree.leaves(alone), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-8)
    assert capfd.readouterr() == ("", "")


def test_nested_vmap_over_closures_constants_and_budgets():
    def descend(centre, step, limit):
        method = jaxstep.Method(stepsize=jaxstep.stepsizes.constant(step), search=None)
        return jaxstep.solve(lambda x: (x - centre) ** 2 / 2, 0.0, method, max_iterations=limit).x

    centres, steps, limits = np.array([1.0, -2.0]), np.array([0.1, 0.2, 0.5]), np.array([1, 4])
    nested = jax.vmap(
        jax.vmap(jax.vmap(descend, (None, None, 0)), (None, 0, None)), (0, None, None)
    )
    expected = centres[:, None, None] * (1 - (1 - steps[:, None]) ** limits)
    np.testing.assert_allclose(nested(centres, steps, limits), expected, rtol=1e-5)


@pytest.mark.slow
def test_pytrees_axes_and_leaves_that_are_not_numbers():
    def f(x, data, mode, offset):
        assert (mode, x["name"], x["depth"]) == ("plain", "model", 3)
        return bowl(x["w"], data["own"] + data["shared"]) + x["link"](x["b"] - offset)

    starts = {
        "w": np.zeros((4, 2)),
        "b": jnp.ones(4),
        "name": "model",
        "link": jnp.cosh,
        "depth": 3,
    }
    own = np.arange(8.0).reshape(2, 4) / 4
    results = jaxstep.solve_batch(
        f,
        starts,
        args=({"own": own, "shared": np.array([0, 1])}, "plain", 0.5),
        args_axes=[{"own": -1, "shared": None}, 0, None],
    )
    np.testing.assert_allclose(results.x["w"], own.T + np.array([0, 1]), atol=1e-3)
    np.testing.assert_allclose(results.x["b"], 0.5, atol=1e-3)
    assert jaxstep.best(results).x["link"] is jnp.cosh


@pytest.mark.slow
def test_repeated_calls_and_every_form_of_start_compile_once(caplog):
    whole = [[0, 1], [2, 3], [-1, 0]]
    forms = [whole, np.array(whole), np.array(whole, float), jnp.array(whole), jnp.float32(whole)]
    jaxstep.solve_batch(bowl, forms[3], args=(0.0,), gtol=1e-3)
    jaxstep.solve_batch(bowl, whole, args=(0.0,), gtol=1e-3)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        for centre, starts in enumerate(forms):
            results = jaxstep.solve_batch(
                bowl, starts, args=(float(centre),), gtol=1e-4 + centre / 1e5
            )
            np.testing.assert_allclose(results.x, np.full((3, 2), centre), atol=1e-3)
    assert not [record for record in caplog.records if "_run" in record.getMessage()]


def test_a_callable_pytree_is_shared():
    f = jax.tree_util.Partial(lambda shift, x, centre: bowl(x, centre + shift), jnp.ones(2))
    results = jaxstep.solve_batch(f, np.zeros((1, 2)), args=(np.array([2.0]),), args_axes=0)
    np.testing.assert_allclose(results.x, [[3, 3]], atol=1e-3)


@pytest.mark.slow
def test_the_pool_computes_what_the_objective_computes_alone():
    def f(x):
        table = jnp.tanh(x[:, None] * jnp.arange(1.0, 5.0))
        inside = (table > -0.5) & (table < 0.5) & (x[:, None] != 0)
        parts = {
            "rows": jnp.sum(table, axis=1),
            "columns": jnp.max(table, axis=0),
            "masked": jnp.sum(jnp.where(inside, table, 0)),
            "count": 2**24 + jnp.sum(inside, axis=0),
            "narrow": jnp.sum(table.astype(jnp.bfloat16), axis=1),
            "undefined": jnp.max(jnp.sqrt(x)),
        }
        return jnp.sum(parts["rows"] ** 2) + jnp.sum(parts["columns"]), parts

    starts = np.random.default_rng(0).normal(1, size=(20, 3))
    results = jaxstep.solve_batch(f, starts, has_aux=True, max_iterations=1)
    _, expected = jax.vmap(f)(results.x)
    np.testing.assert_array_equal(results.aux.pop("count"), expected["count"])
    for key, found in results.aux.items():
        assert found.dtype == expected[key].dtype
        tolerance = 0.02 if key == "narrow" else 1e-5
        np.testing.assert_allclose(np.float32(found), np.float32(expected[key]), atol=tolerance)


@pytest.mark.slow
def test_fits_keep_their_own_data_as_lanes_are_refilled(float64):
    rng = np.random.default_rng(0)
    weights, designs = rng.uniform(1, 2, 12), rng.normal(size=(20, 12, 3))
    phases, kept = rng.normal(size=(20, 12)), rng.uniform(size=(20, 12)) < 0.8

    def fit(design, phase, keep):
        def f(x):
            return jnp.sum(jnp.where(keep, weights * (design @ x - jnp.sin(phase)), 0) ** 2)

        return jaxstep.solve(f, jnp.zeros(3), lanes=3).x

    scales = weights * kept
    rows = zip(scales[..., None] * designs, scales * np.sin(phases), strict=True)
    expected = [np.linalg.lstsq(matrix, target)[0] for matrix, target in rows]
    np.testing.assert_allclose(jax.vmap(fit)(designs, phases, kept), expected, atol=1e-7)


@pytest.mark.slow
def test_a_shared_vector_is_not_copied_for_each_lane():
    def solve(x0, table):
        return jaxstep.solve(lambda x: bowl(x, table[jnp.argmax(x)]), x0, compiler="xla")

    starts, table = np.zeros((100, 2), "float32"), np.zeros(100_000, "float32")
    program = jax.jit(jax.vmap(solve, (0, None))).lower(starts, table).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2 * table.nbytes


def test_an_empty_batch():
    results = jaxstep.solve_batch(bowl, np.zeros((0, 3)), history=True, max_iterations=5)
    assert results.x.shape == (0, 3)
    assert results.history.value.shape == (0, 6)
    assert "0 of 0" in repr(results)


@pytest.mark.slow
def test_working_memory_does_not_grow_with_the_batch():
    def working_memory(count):
        starts = jax.ShapeDtypeStruct((count, 10), "float32")
        solve = jax.vmap(lambda x0: jaxstep.solve(bowl, x0, compiler="xla"))
        program = jax.jit(solve).lower(starts).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert working_memory(1_000_000) <= 1.1 * working_memory(10_000)


@pytest.mark.parametrize(
    ("starts", "options", "error", "words"),
    [
        (1.0, {}, ValueError, "leading axis"),
        ({"a": np.ones(2), "b": np.ones(3)}, {}, ValueError, r"shapes are \(2,\), \(3,\)"),
        ([[1.0, 2.0], [3.0]], {}, ValueError, "same length"),
        ([], {}, ValueError, "x0s holds no numbers"),
        (np.ones(2), {"args": 1.0}, TypeError, "`args` must be a tuple"),
        (np.ones(2), {"args": (np.ones(3),), "args_axes": 0}, ValueError, r"args\[0\].*2 starts"),
        (np.ones(2), {"args": (1.0,), "args_axes": 0}, ValueError, "axis of None"),
        (np.ones(2), {"args": (1.0,), "args_axes": (0, 0)}, ValueError, "matches the 1 item"),
        (np.ones(2), {"args": (1.0,), "args_axes": "0"}, TypeError, "only ints and None"),
        (np.ones(2), {"devices": 2}, ValueError, "jax.devices"),
        (np.ones(2), {"devices": []}, ValueError, "jax.devices"),
        (np.ones(2), {"lanes": 0}, ValueError, "`lanes`"),
    ],
)
def test_a_wrong_call_names_the_argument(starts, options, error, words):
    with pytest.raises(error, match=words):
        jaxstep.solve_batch(bowl, starts, **options)


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [1, 3, "lockstep"])
def test_roots_and_constrained_minima_take_lanes_too(lanes):
    targets = jnp.linspace(0.5, 40, 7)
    options = {"lanes": lanes, "history": True, "max_iterations": 40}
    roots = jax.vmap(lambda c: jaxstep.root(lambda x: x**3 - c, 1.0, **options))(targets)
    circles = jax.vmap(
        lambda c: jaxstep.solve(jnp.sum, jnp.ones(2), equalities=lambda x: x @ x - c, **options)
    )(targets)
    np.testing.assert_allclose(roots.x, np.cbrt(targets), 1e-6)
    np.testing.assert_allclose(circles.value, -np.sqrt(2 * targets), 1e-5)
    for results in roots, circles:
        assert results.success.all()
        rows = np.isfinite(results.history.value).sum(axis=1)
        np.testing.assert_array_equal(rows, results.iterations + 1)
