"""Objectives that use the less common parts of JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify, sparse

from jaxstep import solve

LANES = [None, pytest.param(4, marks=pytest.mark.slow)]


def bowl(x, centre):
    return jnp.sum(jnp.cosh(x - centre))


@pytest.mark.slow
@pytest.mark.parametrize("lanes", LANES)
def test_a_batch_of_sparse_matrices(lanes):
    dense = np.float32([np.diag([1, 2, k]) + np.eye(3, k=1) for k in range(1, 7)])

    def fit(matrix):
        return solve(
            lambda x, a: jnp.sum((a @ x - 1) ** 2), jnp.zeros(3), args=(matrix,), lanes=lanes
        )

    results = jax.vmap(fit)(sparse.BCOO.fromdense(dense, n_batch=1))
    assert results.success.all()
    np.testing.assert_allclose(results.x, np.linalg.inv(dense).sum(2), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("lanes", LANES)
def test_a_callback_sees_only_the_points_of_runs(lanes):
    seen = []

    def f(x, centre):
        jax.debug.callback(lambda *pair: seen.append(pair), x, centre)
        return bowl(x, centre)

    centres = jnp.arange(100.0, 700.0, 100.0)
    results = jax.vmap(lambda c: solve(f, c + c / 300, args=(c,), lanes=lanes))(centres)
    jax.effects_barrier()
    points, owners = np.array(seen).T
    assert results.success.all()
    assert np.all(np.abs(points - owners) < 10)
    # A review looks again at a point that has been counted.
    distinct = [len(set(points[owners == centre])) for centre in centres]
    assert np.all((np.array(distinct) > 1) & (distinct <= np.array(results.evaluations)))


@pytest.mark.slow
def test_no_tracer_leaks_from_a_closure():
    def fit(centre):
        return solve(lambda x: bowl(x, centre), 0.0).x

    with jax.checking_leaks():
        np.testing.assert_allclose(jax.jit(jax.vmap(fit))(jnp.arange(3.0)), range(3), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("lanes", LANES)
def test_each_key_gives_one_fixed_objective(lanes):
    def f(x, key):
        return bowl(x, jax.random.normal(key, (2,)))

    keys = jax.random.split(jax.random.key(0, impl="rbg"), 1000)
    results = jax.vmap(lambda key: solve(f, jnp.zeros(2), args=(key,), lanes=lanes))(keys)
    assert results.success.all()
    noise = jax.lax.map(lambda key: jax.random.normal(key, (2,)), keys)
    np.testing.assert_allclose(results.x, noise, atol=2e-3)


def test_a_ref_is_refused():
    centre, words = jax.new_ref(jnp.array(1.0)), r"uses a `jax.Ref`.*`ref\[...\]` in `args`"
    with pytest.raises(TypeError, match=words):
        solve(lambda x: bowl(x, centre[...]), 0.0)
    with pytest.raises(TypeError, match=words):
        solve(lambda x, ref: bowl(x, ref[...]), 0.0, args=(centre,))


def test_checkify_finds_an_index_out_of_range():
    def fit(index):
        return solve(lambda x: bowl(x, jnp.arange(3.0)[index]), 0.0).x

    checked = jax.jit(checkify.checkify(fit, checkify.index_checks))
    error, x = checked(2)
    assert error.get() is None
    assert x == pytest.approx(2, abs=1e-3)
    assert "out-of-bounds" in checked(7)[0].get()


@pytest.mark.parametrize("check", [checkify.check, checkify.debug_check])
def test_checkify_reports_the_caller_s_own_checks(check):
    def f(x, centre):
        check(centre > 0, "the centre is negative")
        return bowl(x, centre)

    checked = jax.jit(checkify.checkify(lambda centre: solve(f, 0.0, args=(centre,)).x))
    if check is checkify.check:
        with pytest.raises(TypeError, match="debug_check"):
            checked(1.0)
    else:
        assert checked(1.0)[0].get() is None
        assert "negative" in checked(-1.0)[0].get()


def test_a_mean_over_the_batch_is_refused():
    def fit(centre):
        return solve(lambda x: jax.lax.pmean(bowl(x, centre), "data"), 0.0).x

    with pytest.raises(TypeError, match=r"axis 'data'.*inside the function"):
        jax.vmap(fit, axis_name="data")(jnp.arange(3.0))


@pytest.mark.slow
def test_export_with_a_symbolic_batch_size():
    fit = jax.jit(jax.vmap(lambda centre: solve(bowl, 0.0, args=(centre,)).x))
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), jnp.float32)
    exported = jax.export.export(fit)(shape)
    np.testing.assert_allclose(exported.call(jnp.arange(3.0)), range(3), atol=1e-3)


def test_a_symbolic_number_of_variables_is_refused():
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), jnp.float32)
    with pytest.raises(TypeError, match=r"symbolic.*each size"):
        jax.export.export(jax.jit(lambda x0: solve(bowl, x0, args=(1.0,)).x))(shape)


@pytest.mark.slow
def test_progress_under_checkpoint():
    @jax.checkpoint
    def fit(centre):
        return solve(bowl, 0.0, args=(centre,), progress=True).x

    assert jax.grad(fit)(2.0) == pytest.approx(1, abs=1e-3)


def test_a_number_that_must_be_concrete_gets_advice():
    with pytest.raises(TypeError, match=r"functools\.partial"):
        solve(lambda x, n: sum(x**k for k in range(n)), 0.0, args=(3,))
