"""What native code cannot do, or fails to, goes to XLA with a reason."""

import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from natively import check, needs_native

import jaxstep
from bench.compiler.natively import reason_to_decline
from jaxstep._native import elementwise, forms, graph, host, library, registry
from jaxstep._native.obstacle import Obstacle

pytestmark = needs_native


@pytest.mark.sweep
@pytest.mark.parametrize("count", [3, 5])
def test_a_fit_with_a_vmap_of_a_loop(count):
    def residuals(p):
        orders = jnp.arange(1, count + 1)
        return (
            jax.vmap(lambda n: lax.fori_loop(0, n, lambda _, y: y * p, 1.0))(orders) - 0.5**orders
        )

    fit = jaxstep.least_squares(residuals, 1.0, compiler="native")
    assert fit.success and fit.x == pytest.approx(0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        lambda x: jax.vmap(lambda k: odeint(lambda y, _, k: -k * y, 1.0, jnp.arange(2.0), k)[1])(x),
        jax.scipy.special.exp1,
        lambda x: jax.scipy.special.hyp1f1(1.5, 2.5, x),
    ],
    ids=["odeint", "exp1", "hyp1f1"],
)
def test_a_model_whose_library_has_a_vmap_of_a_loop(model):
    t = jnp.linspace(0.5, 3, 5)
    y = model(1.3 * t)
    fit = jaxstep.least_squares(lambda p: model(p * t) - y, 1.0)
    assert fit.success and fit.x == pytest.approx(1.3, rel=1e-4)


def test_singular_vectors_are_left_to_lapack_and_singular_values_are_not():
    a = np.random.default_rng(0).normal(size=(4, 3, 3)).astype("float32")
    assert "not unique" in reason_to_decline(lambda a: jnp.linalg.svd(a)[2][-1], a[0])
    check(lambda a: jnp.linalg.svd(a)[1], a, roundings=16, floor=1)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda a: lax.sort((a, a[::-1]), is_stable=False), "this form of `sort`"),
        (lambda a: lax.argmax(jnp.tile(a, 30), 0, "int8"), "this form of `argmax`"),
        (lambda a: a.at[1].apply(jnp.sin), "this form of `scatter`"),
        (lambda a: lax.exp(a, accuracy=lax.Tolerance(ulps=1)), "`exp` with `accuracy="),
        (lambda a: lax.dot(a, a, precision="BF16_BF16_F32"), "`dot_general` with `precision="),
    ],
)
def test_a_form_that_no_rule_states_is_declined(function, reason):
    assert reason in reason_to_decline(function, np.ones(5, "float32"))


def test_a_parameter_or_a_shape_from_a_later_release_is_declined():
    vector, matrix = (jax.ShapeDtypeStruct(shape, "float32") for shape in [(3,), (3, 3)])
    with pytest.raises(Obstacle, match="`add` with `saturating=True`"):
        forms.parameters_for_rule(
            forms.Operation("add", [vector] * 2, [vector], {"saturating": True})
        )
    with pytest.raises(Obstacle, match="this form of `add`"):
        forms.parameters_for_rule(forms.Operation("add", [vector, matrix], [matrix], {}))


def _raises(*_, **__):
    raise RuntimeError('no "[luck]"\nat all')


def _calls_what_is_missing(code, a):
    return code.function("no_such_function", a.dtype, a.width, a)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("place", "name", "stand_in", "reason"),
    [
        (elementwise.RULES, "cosh", _calls_what_is_missing, "no function `no_such_function`"),
        (vars(graph), "_check_product", _raises, "translate it (RuntimeError: no '(luck)')"),
        (elementwise.RULES, "cosh", _raises, "compile it (RuntimeError"),
        (elementwise.RULES, "cosh", lambda code, a: code.binary("nonsense", a, a), "LLVM IR"),
        (vars(registry), "load", _raises, "RuntimeError"),
        (
            vars(library),
            "_has_vector_version",
            lambda _: library.ctypes.CDLL("libmvec.so.0"),
            "libmvec",
        ),
    ],
)
def test_a_failure_sends_the_solve_to_xla_and_is_named(monkeypatch, place, name, stand_in, reason):
    def solve(x0, compiler="auto"):
        return jaxstep.root(lambda x: jnp.cosh(jnp.eye(5) @ x) - 2, x0, compiler=compiler).x

    assert jaxstep.which_compiler(solve, jnp.ones(5))[0].compiler == "native"
    monkeypatch.setitem(place, name, stand_in)
    jaxstep._tracing.programs._versions.cache_clear()
    (choice,) = jaxstep.which_compiler(solve, jnp.ones(5))
    assert choice.compiler == "xla" and reason in choice.reason
    np.testing.assert_allclose(solve(jnp.ones(5)), np.arccosh(2), 1e-6)
    with pytest.raises(ValueError, match="cannot compile this solve"):
        solve(jnp.ones(5), "native")
    jaxstep._tracing.programs._versions.cache_clear()


@pytest.mark.slow
def test_an_xla_that_refuses_the_version_of_its_interface():
    program = """
        import jaxstep
        from jaxstep._native import runtime

        runtime.FFI_VERSION = 9, 9
        print(jaxstep.root(lambda x: x**3 - 8, 1.0).x)
        print(jaxstep.which_compiler(jaxstep.root, lambda x: x**5 - 8, 1.0))
    """
    command = [sys.executable, "-c", textwrap.dedent(program)]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert ended.stdout.startswith("2.0\n"), ended.stderr
    assert "failed to register with XLA" in ended.stdout


@pytest.mark.parametrize(("cores", "limit", "threads"), [(8, "", 8), (8, "3", 3), (2, "16", 2)])
def test_threads_are_capped_by_the_cores_and_the_environment(monkeypatch, cores, limit, threads):
    monkeypatch.setattr("joblib.cpu_count", lambda: cores)
    monkeypatch.setenv("JAXSTEP_THREADS", limit)
    assert host.count_threads() == threads


@pytest.mark.parametrize("limit", ["0", "-1", "two", "1.5"])
def test_a_wrong_number_of_threads_is_refused(monkeypatch, limit):
    monkeypatch.setenv("JAXSTEP_THREADS", limit)
    with pytest.raises(ValueError, match="JAXSTEP_THREADS"):
        jaxstep.solve(jnp.cosh, 1.0)
