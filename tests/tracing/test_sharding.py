"""Solves on two devices. JAX fixes their number when it starts, so each test is a process."""

import contextlib
import functools
import io
import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxstep

COLLECTIVES = ("all-gather", "all-reduce", "all-to-all", "collective-permute", "reduce-scatter")
TARGET = np.linspace(0, 1, 256, dtype="float32")
TARGETS = np.linspace(-1, 1, 18, dtype="float32").reshape(6, 3)


def on_two_devices(test):
    if __name__ == "__main__":
        return test

    @functools.wraps(test)
    def launch(**parameters):
        settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
        command = [sys.executable, "-Werror", __file__, test.__name__, *parameters.values()]
        run = subprocess.run(
            command, env=os.environ | settings, capture_output=True, text=True, timeout=900
        )
        assert run.returncode == 0, run.stderr

    return launch


both_kinds = pytest.mark.parametrize("kind", ["auto", "explicit"])


def make_mesh(kind):
    mesh = Mesh(jax.devices(), ("d",)) if kind == "auto" else jax.make_mesh((2,), ("d",))
    assert bool(mesh.explicit_axes) == (kind == "explicit")
    return mesh, lambda array: jax.device_put(array, NamedSharding(mesh, P("d")))


def is_split(array):
    return array.addressable_shards[0].data.size * 2 == array.size


def collectives(compiled):
    text = compiled.as_text()
    found = {name: len(re.findall(rf" {name}(-start)?\(", text)) for name in COLLECTIVES}
    return {name: count for name, count in found.items() if count}


def bowl(x, target):
    return jnp.sum(jnp.cosh(x - target) * (1 + target**2))


def one(x0, target):
    return jaxstep.solve(bowl, x0, args=(target,))


@pytest.mark.slow
@both_kinds
@on_two_devices
def test_sharded_parameters_and_their_history_are_never_gathered(kind):
    mesh, split = make_mesh(kind)
    x0, target = {"w": split(np.zeros(256, "float32")), "b": 0.0}, split(TARGET)

    def f(x, target):
        return bowl(x["w"], target) + (x["b"] - 2) ** 2

    def run(memory, x0, target):
        method = jaxstep.methods.lbfgs(memory=memory)
        return jaxstep.solve(f, x0, method, args=(target,), history="iterates", max_iterations=50)

    short = jax.jit(functools.partial(run, 3)).lower(x0, target).compile()
    with jax.set_mesh(mesh):
        long = jax.jit(functools.partial(run, 20)).lower(x0, target).compile()
    assert set(collectives(short)) == {"all-reduce"}
    assert collectives(long) == collectives(short)
    assert not re.search(r"f32\[(\d+,)?256\]", long.as_text())
    result = short(x0, target)
    assert result.success
    np.testing.assert_allclose(result.x["w"], TARGET, atol=1e-3)
    assert all(map(is_split, (result.x["w"], result.grad["w"], result.history.x["w"])))


@pytest.mark.slow
@both_kinds
@on_two_devices
def test_sharded_data_stays_sharded_and_has_derivatives(kind):
    _, split = make_mesh(kind)
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(64, 3)).astype("float32"), rng.normal(size=64).astype("float32")
    rows, values = split(a), split(b)

    def run(penalty, rows):
        def ridge(w, penalty):
            residuals = rows @ w - values
            return jnp.sum(residuals**2) + penalty * w @ w, residuals

        result = jaxstep.solve(ridge, np.zeros(3), args=(penalty,), has_aux=True)
        return jnp.sum(result.x), result

    compiled = jax.jit(jax.grad(run, has_aux=True)).lower(2.0, rows).compile()
    assert set(collectives(compiled)) == {"all-reduce"}
    slope, result = compiled(2.0, rows)
    inverse = np.linalg.inv(a.T @ a + 2 * np.eye(3))
    np.testing.assert_allclose(result.x, inverse @ a.T @ b, atol=1e-4)
    np.testing.assert_allclose(slope, -np.sum(inverse @ inverse @ a.T @ b), rtol=1e-2)
    assert is_split(result.aux)


@pytest.mark.slow
@both_kinds
@on_two_devices
def test_every_entry_point_takes_sharded_arrays(kind):
    mesh, split = make_mesh(kind)
    x0, target = split(np.zeros(256, "float32")), split(TARGET)
    starts, targets = split(np.zeros((6, 3), "float32")), split(TARGETS)
    result = one(x0, target)
    assert is_split(result.x)
    np.testing.assert_allclose(result.x, TARGET, atol=1e-3)
    np.testing.assert_allclose(jax.vmap(one)(starts, targets).x, TARGETS, atol=1e-3)

    def on_devices(x0s, targets):
        return jaxstep.solve_batch(bowl, x0s, args=(targets,), args_axes=0, devices=jax.devices())

    def by_hand(x0, target):
        stepper = jaxstep.Stepper(bowl, args=(target,))
        return stepper.result(stepper.step(stepper.init(x0)))

    def complementarity(x0, target):
        return jaxstep.solve_complementarity(jnp.subtract, x0, "lbfgs", args=(target,))

    # Mistakes with meshes are errors of type, so tracing finds them.
    with jax.set_mesh(mesh):
        for function in (one, by_hand, complementarity):
            assert jax.eval_shape(function, x0, target).x.shape == (256,)
        for function in (jax.vmap(one), on_devices):
            assert jax.eval_shape(function, starts, targets).x.shape == (6, 3)
        assert jax.eval_shape(on_devices, np.zeros((5, 3)), TARGETS[:5]).x.shape == (5, 3)
        with pytest.raises(ValueError, match="`devices` has 1"):
            jaxstep.solve_batch(jnp.sum, starts, devices=jax.devices()[:1])
    assert jax.eval_shape(on_devices, starts, targets).x.shape == (6, 3)


@pytest.mark.slow
@both_kinds
@on_two_devices
def test_optax_keeps_parameters_sharded(kind):
    mesh, split = make_mesh(kind)
    x, target, tx = split(np.zeros(256, "float32")), split(TARGET), jaxstep.as_optax("lbfgs")

    def step(x, state, target):
        f = functools.partial(bowl, target=target)
        value, grad = jax.value_and_grad(f)(x)
        updates, state = tx.update(grad, state, x, value=value, grad=grad, value_fn=f)
        return optax.apply_updates(x, updates), state

    def train(x, target):
        return jax.lax.fori_loop(0, 15, lambda _, at: step(*at, target), (x, tx.init(x)))[0]

    with jax.set_mesh(mesh) if kind == "explicit" else contextlib.nullcontext():
        compiled = jax.jit(train).lower(x, target).compile()
        x = compiled(x, target)
    assert set(collectives(compiled)) == {"all-reduce"}
    assert is_split(x)
    np.testing.assert_allclose(x, TARGET, atol=1e-2)


@pytest.mark.slow
@on_two_devices
def test_devices_share_a_batch_of_any_size_without_talking():
    def run(targets, **options):
        starts = np.zeros(targets.shape)
        return jaxstep.solve_batch(
            bowl, starts, args=(targets,), args_axes=0, devices=jax.devices(), **options
        )

    compiled = jax.jit(run).lower(TARGETS).compile()
    assert not collectives(compiled)
    result = compiled(TARGETS)
    assert is_split(result.x)
    np.testing.assert_allclose(result.x, TARGETS, atol=1e-3)

    with contextlib.redirect_stderr(io.StringIO()) as bars:
        np.testing.assert_allclose(run(TARGETS[:1], progress=True).x, TARGETS[:1], atol=1e-3)
    assert "1/1" in bars.getvalue()
    assert jax.eval_shape(run, TARGETS[:0]).x.shape == (0, 3)

    def total(scale):
        return jnp.sum(run(scale * TARGETS[:5], lanes=1).x ** 2)

    np.testing.assert_allclose(jax.grad(total)(1.0), 2 * np.sum(TARGETS[:5] ** 2), rtol=1e-3)


@pytest.mark.slow
@on_two_devices
def test_inside_the_callers_shard_map():
    mesh, split = make_mesh("explicit")
    targets, zeros = split(TARGETS), np.zeros(3, "float32")

    def mapped(function, out_specs):
        return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=P("d"), out_specs=out_specs))

    # Every device has the same start, and its own problems.
    apart = mapped(jax.vmap(lambda target: one(zeros, target).x), P("d"))
    np.testing.assert_allclose(apart(targets), TARGETS, atol=1e-3)

    def together(rows):
        def f(x):
            squares = jnp.sum((x - rows) ** 2, axis=1)
            return jax.lax.psum(jnp.sum(squares), "d"), squares

        result = jaxstep.solve(f, zeros, has_aux=True)
        return result.x, result.aux

    mean, squares = mapped(together, (P(), P("d")))(targets)
    np.testing.assert_allclose(mean, TARGETS.mean(axis=0), atol=1e-4)
    np.testing.assert_allclose(squares, np.sum((TARGETS - TARGETS.mean(0)) ** 2, 1), atol=1e-3)

    def scaled(scale):
        def local(rows):
            return jaxstep.solve(lambda x: jnp.sum((x - scale * rows) ** 2), np.zeros((3, 3))).x

        return jnp.sum(mapped(local, P("d"))(targets) ** 2)

    with jax.set_mesh(mesh):
        np.testing.assert_allclose(jax.grad(scaled)(1.0), 2 * np.sum(TARGETS**2), rtol=1e-3)

    def split_variables(x0):
        return jaxstep.solve(lambda x: jax.lax.psum(jnp.sum(x**2), "d"), x0).x

    with pytest.raises(ValueError, match="outside `shard_map`"):
        mapped(split_variables, P("d"))(targets)


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    globals()[sys.argv[1]](*sys.argv[2:])
