"""What `solve` takes, what it refuses, and when it compiles."""

import dataclasses
import gc
import weakref

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstep
from jaxstep import methods, solve


def bowl(x):
    return sum(jnp.sum((leaf.astype("float32") - 3) ** 2) for leaf in jax.tree.leaves(x))


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("x0", "expected"),
    [
        (1.0, 3.0),
        (1, 3.0),
        ([1.0, 2.0], np.full(2, 3.0)),
        ([1, 2], np.full(2, 3.0)),
        (np.array([1, 2]), np.full(2, 3.0)),
        (np.array([1.0, 2.0]), np.full(2, 3.0)),
        ({"a": 1.0, "b": np.ones((2, 40)), "c": np.ones(0)}, None),
    ],
)
def test_starts_of_every_kind(x0, expected):
    result = solve(bowl, x0)
    assert result.success
    expected = (
        jax.tree.map(lambda a: np.full(np.shape(a), 3.0), x0) if expected is None else expected
    )
    assert jax.tree.map(np.shape, result.x) == jax.tree.map(np.shape, expected)
    for leaf in jax.tree.leaves(result.x):
        assert leaf.dtype == jnp.float32
        np.testing.assert_allclose(leaf, 3, rtol=1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "dtypes", [["float32"], ["bfloat16"], ["float16"], ["bfloat16", "float32", "float64"]]
)
def test_every_leaf_keeps_its_dtype(dtypes, float64):
    x0 = {dtype: jnp.array([0.5, -1.0], dtype) for dtype in dtypes}
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = solve(bowl, x0)
    assert result.success
    assert result.value.dtype == jnp.float32
    chex.assert_trees_all_equal_shapes_and_dtypes(x0, result.x, result.grad)
    for dtype in dtypes:
        np.testing.assert_allclose(result.x[dtype].astype(float), 3, rtol=1e-2)


@pytest.mark.slow
def test_a_float32_start_with_a_float64_loss(float64):
    target = np.array([0.1, 1 / 3])
    result = solve(lambda x: jnp.sum((x - target) ** 2), jnp.zeros(2, "float32"))
    assert result.success
    np.testing.assert_array_equal(result.x, np.float32(target), strict=True)


@pytest.mark.slow
def test_complex_variables():
    def f(z):
        return jnp.abs(z - (1 + 2j)) ** 2

    result = solve(f, 0j)
    assert result.success
    np.testing.assert_allclose(result.x, 1 + 2j, rtol=1e-6)
    np.testing.assert_allclose(solve(f, 0j, max_iterations=0).grad, jax.grad(f)(0j))


def test_what_is_not_a_variable_comes_back_unchanged():
    x0 = {"w": jnp.zeros(2), "bias": None, "act": jnp.cosh, "name": "layer", "count": 7, "on": True}
    result = solve(lambda p: jnp.sum(p["act"](p["w"] - p["count"])), x0)
    np.testing.assert_allclose(result.x.pop("w"), 7, rtol=1e-6)
    assert result.x == {key: leaf for key, leaf in x0.items() if key != "w"}


@pytest.mark.slow
def test_an_equinox_model_and_arguments_that_are_not_arrays():
    def loss(model, inputs, reduction):
        return getattr(jnp, reduction)((jax.vmap(model)(inputs) - inputs**2) ** 2)

    model = eqx.nn.MLP(1, 1, 8, 1, activation=jnp.tanh, key=jax.random.key(0))
    inputs = jnp.linspace(-1, 1, 20)[:, None]
    result = solve(loss, model, args=(inputs, "mean"), gtol=1e-4)
    assert result.success
    assert loss(result.x, inputs, "mean") < 1e-3


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"f": lambda x: x}, TypeError, r"shape \(2,\).*jnp.sum"),
        ({"f": lambda x: 1}, TypeError, "floating-point scalar"),
        ({"f": lambda x: jnp.sum(x > 0)}, TypeError, "floating-point scalar"),
        ({"f": lambda x: jnp.sum(x) * 1j}, TypeError, "complex.*jnp.real"),
        ({"f": lambda x: (jnp.sum(x), x)}, TypeError, "has_aux=True"),
        ({"f": lambda x: None}, TypeError, "real scalar, not NoneType"),
        ({"f": 3}, TypeError, "`f` must be a function"),
        ({"has_aux": True}, TypeError, "must return a pair"),
        ({"x0": {"w": jnp.ones(2), "n": jnp.arange(2)}}, TypeError, r"x0\['n'\].*`args`"),
        ({"x0": {}}, ValueError, "x0 holds no numbers"),
        ({"method": "lbgfs"}, ValueError, "Did you mean 'lbfgs'"),
        ({"method": methods.lbfgs}, TypeError, "forget to call"),
        ({"args": jnp.ones(2)}, TypeError, r"args=\(value,\)"),
        ({"gtol": -1.0}, ValueError, "`gtol` must lie in"),
        ({"rtol": float("nan")}, ValueError, "`rtol` must lie in"),
        ({"gtol": "small"}, TypeError, "`gtol` must be a number"),
        ({"norm": 1}, ValueError, "`norm` must be 2 or"),
        ({"max_iterations": 2.5}, ValueError, "`max_iterations` must be a whole"),
        ({"max_evaluations": 0}, ValueError, "`max_evaluations` must lie in"),
        ({"history": "all"}, ValueError, "`history` must be"),
        ({"lanes": 0}, ValueError, "`lanes` must be at least 1"),
    ],
)
def test_a_wrong_call_names_the_cause(change, error, words):
    with pytest.raises(error, match=words):
        solve(**{"f": bowl, "x0": jnp.ones(2)} | change)


@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [
        ((1, 10**6), {"method": "bfgs"}, 'limit is 8 GiB.*"lbfgs"'),
        ((1, 10**6), {"method": methods.lbfgs(memory=10**4)}, "limit is 8 GiB.*`memory`"),
        ((1, 2), {"history": True, "max_iterations": 10**10}, "limit is 8 GiB.*max_iterations"),
        ((1, 10**6), {"history": "iterates"}, "limit is 8 GiB.*max_iterations"),
        ((10**6, 2), {"history": True}, "limit is 8 GiB.*max_iterations"),
    ],
)
def test_a_request_for_too_much_memory_is_refused(shape, options, words):
    starts = jax.ShapeDtypeStruct(shape, jnp.float32)
    with pytest.raises(ValueError, match=words):
        jax.eval_shape(jax.vmap(lambda x0: solve(bowl, x0, **options)), starts)


def test_new_numbers_compile_nothing(compilations):
    def f(x, target):
        return jnp.sum((x - target) ** 2)

    for k in range(1, 201):
        method = methods.spg2(decrease=k / 1000)
        limits = {"gtol": 1e-3 / k, "rtol": 1e-9 * k, "max_iterations": 50 + k}
        result = solve(f, jnp.zeros(2), method, args=(float(k),), **limits)
        np.testing.assert_allclose(result.x, k, atol=1e-3)
        if k == 1:
            compilations.clear()
    assert not compilations


@pytest.mark.slow
def test_methods_and_callable_pytrees_compile_once_too(compilations):
    def f(target, x):
        return (x - target) ** 2

    @dataclasses.dataclass
    class Model:
        def loss(self, x):
            return f(1.0, x)

    model = Model()
    for k in range(3):
        assert solve(model.loss, 0.0, "armijo").x == 1
        assert solve(jax.tree_util.Partial(f, float(k)), 0.0, "armijo").x == k
        if k == 0:
            compilations.clear()
    assert not compilations


@pytest.mark.slow
def test_a_program_is_dropped_with_its_function():
    held = []
    for k in range(4):
        target = jnp.full(100, float(k))
        held.append(weakref.ref(target))
        result = solve(lambda x, t=target: jnp.sum((x - t) ** 2), jnp.zeros(100), "armijo")
        np.testing.assert_array_equal(result.x, k)
    del target
    gc.collect()
    assert [reference() for reference in held] == [None] * 4


@pytest.mark.slow
def test_many_small_leaves_are_one_vector_to_the_rules():
    state = jaxstep.Stepper(bowl).init({f"x{i}": jnp.zeros(()) for i in range(60)})
    assert [block.shape for block in state.run.direction.blocks] == [(60,)]
