"""Which compiler a solve gets, and what the user is told."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from natively import needs_native

import jaxstep
from jaxstep import CompilerChoice, Method, least_squares, solve, solve_batch, which_compiler

pytestmark = needs_native

NATIVE = CompilerChoice("solve", "native", None)
X0 = np.array([0.5, 2.0], "float32")


def bowl(x, centre=1.0):
    return jnp.sum(jnp.cosh(x - centre))


def printing(x):
    jax.debug.callback(lambda: None)
    return bowl(x)


def with_a_large_product(x):
    square = jnp.full((64, 64), x[0] - 1) / 64
    return bowl(x) + jnp.sum(square @ square)


@pytest.fixture(autouse=True)
def no_default(monkeypatch):
    monkeypatch.delenv("JAXSTEP_COMPILER", raising=False)


@pytest.mark.slow
def test_a_solve_is_native_within_other_transformations():
    def answer(centre):
        return jnp.sum(solve(bowl, X0, args=(centre,)).x ** 2)

    def slopes(centres):
        return jax.lax.map(jax.vmap(jax.grad(answer)), centres)

    centres = jnp.arange(6.0).reshape(2, 3)
    assert which_compiler(slopes, centres) == [NATIVE]
    np.testing.assert_allclose(jax.jit(slopes)(centres), 4 * centres, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", jaxstep.methods.names())
def test_every_preset_is_native(name):
    assert which_compiler(solve, bowl, X0, name, history=True) == [NATIVE]


@pytest.mark.sweep
@pytest.mark.parametrize("size", [3, 20])
def test_a_fit_with_bounds_is_native_and_so_are_its_errors(size):
    options = {"lower": 0.0, "loss": "huber"}
    choices = which_compiler(least_squares, lambda p: jnp.tile(p, 2), np.ones(size), **options)
    assert sorted(choices) == [("errors", "native", None), NATIVE]


def test_a_users_own_rule_is_native():
    class Halves(jaxstep.rules.Direction):
        def propose(self, state, iterate):
            return -iterate.grad / 2, state

    result = solve_batch(bowl, np.stack([X0, -X0]), Method(direction=Halves()), compiler="native")
    np.testing.assert_allclose(result.x, 1, atol=2e-3)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("f", "reason"),
    [
        (printing, "calls back to Python"),
        (lambda x: bowl(jnp.fft.ifft(jnp.fft.fft(x)).real), "complex64"),
        (lambda x: bowl(x) + 0 * jnp.linalg.eigvalsh(jnp.diag(x))[0], "no rule for `eigh`"),
        (with_a_large_product, r"matrices of shapes \(64, 64\)"),
    ],
)
def test_an_obstacle_is_named_and_xla_gives_the_answer(f, reason):
    (choice,) = which_compiler(solve, f, X0)
    assert choice.compiler == "xla"
    with pytest.raises(ValueError, match=reason) as raised:
        solve(f, X0, compiler="native")
    assert choice.reason in str(raised.value)
    np.testing.assert_allclose(solve(f, X0).x, 1, atol=2e-3)


def test_lanes_is_a_setting_of_xlas():
    assert "`lanes`" in which_compiler(solve, bowl, X0, lanes=2)[0].reason
    assert which_compiler(solve, bowl, X0, lanes=2, compiler="native") == [NATIVE]


@pytest.mark.parametrize("mode", ["debug_nans", "debug_infs"])
def test_debugging_modes_get_xla(mode):
    with getattr(jax, mode)(True), pytest.raises(ValueError, match=f"`jax_{mode}` is on"):
        solve(bowl, X0, compiler="native")


@pytest.mark.parametrize(
    ("target", "stand_in", "reason"),
    [
        ("platform.machine", lambda: "riscv64", "riscv64"),
        ("importlib.util.find_spec", lambda name: None, "llvmlite is not installed"),
    ],
)
def test_another_machine_gets_xla(monkeypatch, target, stand_in, reason):
    monkeypatch.setattr(target, stand_in)
    with pytest.raises(ValueError, match=reason):
        solve(lambda x: bowl(x), X0, compiler="native")


@pytest.mark.slow
def test_an_export_or_another_device_gets_xla_from_the_same_trace():
    starts = np.stack([X0, -X0])
    batch = jax.jit(lambda starts: solve_batch(bowl, starts).x)
    assert "jaxstep_native" in batch.lower(starts).as_text()
    assert "custom_call" not in batch.trace(starts).lower(lowering_platforms=("cuda",)).as_text()
    exported = jax.export.export(batch)(starts)
    np.testing.assert_allclose(exported.call(starts), batch(starts), atol=2e-3)
    with pytest.raises(ValueError, match="being exported"):
        jax.export.export(jax.jit(lambda x: solve(bowl, x, compiler="native").x))(X0)


@pytest.mark.slow
def test_one_very_long_solve_gets_xla_unless_native_is_asked_for():
    x0 = np.zeros(10**6, "float32")
    assert "among the cores" in which_compiler(solve, bowl, x0)[0].reason
    assert which_compiler(solve, bowl, x0, compiler="native") == [NATIVE]
    for shape, compiler in ((1000, 1000), "xla"), ((100_000, 10), "native"):
        options = {"x0": x0[: shape[1]], "args": (x0.reshape(shape),)}
        (choice,) = which_compiler(solve, lambda x, matrix: bowl(matrix @ x), **options)
        assert choice.compiler == compiler


def test_the_environment_sets_the_default_and_the_argument_overrides_it(monkeypatch):
    monkeypatch.setenv("JAXSTEP_COMPILER", "native")
    with pytest.raises(ValueError, match="calls back"):
        solve(printing, X0)
    assert which_compiler(solve, printing, X0, compiler="xla")[0].reason == "XLA was asked for"
    monkeypatch.setenv("JAXSTEP_COMPILER", "llvm")
    with pytest.raises(ValueError, match="JAXSTEP_COMPILER"):
        solve(bowl, X0)
    with pytest.raises(ValueError, match="Did you mean 'native'"):
        solve(bowl, X0, compiler="natve")
