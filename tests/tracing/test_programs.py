"""A result is never for a function as it used to be, and a new one like it compiles nothing."""

import argparse
import dataclasses
import functools
import gc
import sys
import types
import weakref
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxstep
from jaxstep._certificate import verdict
from jaxstep._tracing import programs
from jaxstep._tracing.alike import Alike
from jaxstep._tracing.signature import signature


def solve(f, *args):
    return float(jaxstep.solve(f, 0.5, "armijo", args=args).x)


def test_each_call_sees_what_has_changed():
    numbers, settings, large = [0.0], argparse.Namespace(target=0), np.zeros(100_000)
    table, module = pd.DataFrame({"y": [0.0, 0.0]}), types.ModuleType("settings")
    kept, module.target, index = jnp.arange(9.0), 0.0, 0

    def f(x, given):
        terms = numbers[0] + given.target + module.target + table["y"].to_numpy().sum()
        return (x - terms - jnp.sum(large) - kept[index]) ** 2

    changes = [
        lambda: numbers.__setitem__(0, 1.0),
        lambda: setattr(settings, "target", 1),
        lambda: setattr(module, "target", 1.0),
        lambda: table.__setitem__("y", [1.0, 0.0]),
        lambda: large.put(54_321, 1.0),
    ]
    assert solve(f, settings) == 0
    for count, change in enumerate(changes, 1):
        change()
        assert solve(f, settings) == count
    for index in range(3):
        assert solve(f, settings) == len(changes) + index


def test_a_changed_submodule_is_seen(nnx):
    model = nnx.Sequential(nnx.Linear(1, 1, rngs=nnx.Rngs(0)))
    for target in 1.0, 2.0:
        model.layers[0].bias[...] = jnp.full(1, target)
        assert solve(lambda x: jnp.sum((x - model(jnp.zeros(1))) ** 2)) == target


def test_an_array_may_change_while_its_solve_still_runs():
    data, results = np.zeros(2**16, "float32"), []
    for target in range(4):
        data[:] = target
        results.append(jaxstep.solve(lambda x, y: jnp.mean((x - y) ** 2), 0.5, args=(data,)))
    np.testing.assert_allclose([result.x for result in results], range(4), atol=1e-3)


def in_loops(target):
    def f(x):
        scanned = jax.lax.scan(lambda c, t: (c + target * t / 3, c), 0.0, jnp.arange(3.0))[0]
        counted = jax.lax.while_loop(lambda c: c < target, lambda c: c + target / 2, 0.0)
        inner = jax.checkpoint(lambda x: (x - (scanned + counted + target) / 3) ** 2)
        return jax.lax.cond(x > 0, inner, lambda x: (x - target) ** 2, x)

    return f


def with_callback(target):
    def f(x):
        jax.debug.callback(lambda x: None, x)
        return (x - target) ** 2

    return f


TARGETS = jnp.arange(9.0)
MAKERS = {
    "array": lambda v: lambda x: jnp.sum((x - np.full(3, v)) ** 2),
    "number": lambda v: lambda x: (x - v) ** 2,
    "index": lambda v: lambda x: (x - TARGETS[int(v)]) ** 2,
    "jitted": lambda v: jax.jit(lambda x: jnp.sum((x - np.full(3, v)) ** 2)),
    "rule": lambda v: lambda x: (jax.nn.relu(x) - v) ** 2,
    "loops": in_loops,
    "callback": with_callback,
}


@pytest.mark.sweep
@pytest.mark.parametrize("kind", MAKERS)
def test_new_functions_of_one_structure_compile_nothing_after_the_second(kind, compilations):
    for count, target in enumerate([1.0, 2.0, 3.0, 1.0, 7.0, 4.0]):
        if count == 2:
            compilations.clear()
        assert solve(MAKERS[kind](target)) == pytest.approx(target, rel=1e-3)
    assert not compilations


def test_threads_share_one_program(compilations):
    def run(target):
        return solve(MAKERS["array"](target))

    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_allclose(list(pool.map(run, range(3))), range(3), atol=1e-3)
        compilations.clear()
        np.testing.assert_allclose(list(pool.map(run, range(60))), range(60), atol=1e-3)
    assert not compilations


def test_one_closure_serves_both_precisions():
    data = np.array([1 + 1e-9, 1 + 1e-9])

    def f(x):
        return jnp.sum((x - data) ** 2)

    assert solve(f) == 1
    with jax.enable_x64(True):
        assert solve(f) == pytest.approx(data[0], abs=1e-12)


def test_neither_a_function_nor_its_data_is_kept_and_the_programs_are_bounded():
    data = np.ones(3)

    def f(x, data=data):
        return jnp.sum((x - data) ** 2)

    solve(f)
    references = weakref.ref(f), weakref.ref(data)
    del f, data
    gc.collect()
    assert [reference() for reference in references] == [None, None]
    for number in range(200):
        programs._version(("a structure of its own", number), [])
    assert programs._versions.cache_info().currsize < 100


def model(number):
    """One of many with structures of their own."""
    return lambda x: jnp.tanh(x) ** (number + 2) - 0.5


KINDS = {
    "fit": lambda r: jaxstep.least_squares(r, jnp.ones(2), history=True, max_iterations=9),
    "root": lambda r: jaxstep.root(r, jnp.ones(2)),
    "batch": lambda r: jaxstep.solve_batch(lambda x: r(x) @ r(x), jnp.ones((3, 2))),
    "constrained": lambda r: jaxstep.solve(jnp.sum, jnp.ones(2), equalities=r),
    "errors": lambda r: jaxstep.uncertainty(lambda x: r(x) @ r(x), jnp.ones(2)),
    "callback": lambda r: jaxstep.solve(lambda x: with_callback(1.0)(r(x).sum()), jnp.ones(2)),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_nothing_of_a_model_outlives_its_place_among_the_programs(kind, monkeypatch):
    def equations_after(number):
        jax.block_until_ready(KINDS[kind](model(number)))
        while gc.collect():
            pass
        return sum(type(each) is jax.extend.core.JaxprEqn for each in gc.get_objects())

    monkeypatch.setattr(
        programs, "_versions", functools.lru_cache(1)(programs._versions.__wrapped__)
    )
    # This leaves what earlier tests made out of the count, and out of each collection.
    gc.freeze()
    try:
        counts = [equations_after(number) for number in range(3)]
    finally:
        gc.unfreeze()
    # A solver has thousands. Fewer than a hundred stay after one that calls back.
    assert counts[2] - counts[1] < (100 if kind == "callback" else 50)


def test_a_change_in_what_the_callers_own_rule_reads_is_seen(compilations):
    class Rate(jaxstep.rules.StepSize):
        def propose(self, state, iterate, direction):
            return iterate.aux * rate, state

    for count, rate in enumerate([0.1, 0.25, 0.1]):
        if count == 2:
            compilations.clear()
        method, options = jaxstep.Method(stepsize=Rate(), search=None), {"max_iterations": 1}
        result = jaxstep.solve(lambda x: ((x - 1) ** 2, 1.0), 0.0, method, has_aux=True, **options)
        assert result.x == pytest.approx(2 * rate)
    assert not compilations


def structure_of(f):
    return signature(jax.make_jaxpr(f)(1.0), 2).structure


def test_a_change_that_only_a_custom_derivative_reads_is_another_structure():
    def by_vjp(factor):
        f = jax.custom_vjp(lambda x: x * x)
        f.defvjp(lambda x: (x * x, x), lambda x, g: (factor * x * g,))
        return f

    def by_jvp(factor):
        f = jax.custom_jvp(jnp.floor)
        f.defjvps(lambda tangent, *_: factor * tangent)
        return f

    for make in by_vjp, by_jvp:
        assert structure_of(make(2.0)) == structure_of(make(2.0)) != structure_of(make(3.0))


def test_functions_that_differ_in_any_way_but_their_numbers_have_other_structures():
    different = [
        lambda x: x - 2 * x,
        lambda x: 2 * x - x,
        lambda x: x**2,
        lambda x: x**3,
        lambda x: x * TARGETS[:2].sum(),
        lambda x: x * TARGETS[:3].sum(),
        lambda x: x * TARGETS[:6:2].sum(),
        lambda x: jax.lax.scan(lambda c, _: (2 * c, None), x, length=2)[0],
        lambda x: jax.lax.scan(lambda c, _: (2 * c, None), x, length=3)[0],
    ]
    assert len(set(map(structure_of, different))) == len(different)


def nested_rules(slopes):
    """`x ** 2 / 2`, whose rule calls a function with a rule of its own, and so on."""

    def with_slope(function, slope):
        f = jax.custom_jvp(function)
        f.defjvp(lambda x, dx: (f(*x), slope(*x) * dx[0]))
        return f

    second = with_slope(lambda x: slopes[0] + 0 * x, lambda x: slopes[1])
    return with_slope(lambda x: x * x / 2, with_slope(lambda x: 1 * x, second))


def test_a_change_in_a_rule_that_only_the_hessian_uses_is_seen():
    for curvature in 1.0, 4.0:
        errors = jaxstep.uncertainty(nested_rules([curvature, 0.0]), 0.0).standard_errors
        assert errors == pytest.approx(curvature**-0.5)


@pytest.mark.slow
def test_a_change_in_a_rule_that_only_a_derivative_of_the_errors_uses_is_seen():
    for third in 2.0, 6.0:
        f = nested_rules([1.0, third])
        slope = jax.grad(lambda x, f=f: jaxstep.uncertainty(f, x).standard_errors)(0.0)
        assert slope == pytest.approx(-third / 2, rel=1e-4)


def test_a_change_is_seen_in_a_rule_that_refuses_one_of_its_operands():
    def make(factor):
        def rule(primals, tangents):
            if not isinstance(tangents[1], jax.custom_derivatives.SymbolicZero):
                raise TypeError("The order has no derivative.")
            return f(*primals), factor * tangents[0]

        f = jax.custom_jvp(lambda x, order: x * order)
        f.defjvp(rule, symbolic_zeros=True)
        return lambda x: f(x, 2.0)

    assert structure_of(make(2.0)) == structure_of(make(2.0)) != structure_of(make(3.0))


def test_a_callback_stands_in_only_for_one_that_would_do_the_same():
    def callback(log, factor):
        return lambda x: log.append(factor * x)

    def counter(count=0):
        def add(x):
            nonlocal count
            count += 1

        return add

    log = []
    assert Alike(callback(log, 2)) == Alike(callback(log, 2)) != Alike(callback(log, 3))
    assert Alike(callback(log, 0.0)) != Alike(callback(log, -0.0))
    assert Alike(counter()) != Alike(counter())
    for empty in list, dict, set, argparse.Namespace, dataclasses.make_dataclass("Log", []):
        assert Alike(callback(empty(), 2)) != Alike(callback(empty(), 2))


@pytest.mark.slow
def test_each_solve_logs_to_its_own_list():
    def logged(log):
        solve(lambda x: (jax.debug.callback(lambda x: log.append(x), x), (x - 1) ** 2)[1])
        jax.effects_barrier()
        return len(log)

    first, second = [], []
    count = logged(first)
    first.clear()
    assert logged(second) == count > 0 and not first


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="It has no `generic_batching`.")
def test_a_fit_through_a_custom_vjp_with_generic_batching():
    exp = jax.custom_vjp(lambda x: jnp.exp(x))
    exp.defvjp(lambda x: (exp(x),) * 2, lambda y, g: (y * g,), generic_batching=True)
    fit = jaxstep.least_squares(lambda x: exp(x) - np.array([2.0, 3.0]), jnp.zeros(2))
    np.testing.assert_allclose(fit.x, np.log([2, 3]), rtol=1e-5)


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="There it is a field of a wrapper.")
@pytest.mark.slow
def test_nothing_reads_the_attribute_that_jax_is_to_remove(monkeypatch):
    def jaxpr(self):
        assert not sys._getframe(1).f_globals["__name__"].startswith("jaxstep")
        return self

    monkeypatch.setattr(jax.extend.core.Jaxpr, "jaxpr", property(jaxpr))

    def residuals(x):
        jax.debug.callback(lambda x: None, x)
        return in_loops(2.0)(x[0]) + jax.nn.relu(TARGETS * x[1]) ** 1.5 - 1

    assert np.isfinite(jaxstep.least_squares(residuals, jnp.ones(2)).value)


@pytest.mark.slow
def test_most_of_the_certificate_is_compiled_only_once_a_point_needs_it(monkeypatch):
    traced, judge = [], verdict.judge
    monkeypatch.setattr(verdict, "judge", lambda *inputs: traced.append(1) or judge(*inputs))

    def f(x, power):
        return jnp.cosh(x[0] - 1) + jnp.exp(-x[1]) + power * x[1]

    def run(power):
        return jaxstep.solve(f, jnp.array([2.0, 3]), args=(jnp.float32(power),))

    regular = run(0.5)
    assert regular.success and not traced
    assert run(0.0).status == jaxstep.Status.PLATEAU and len(traced) == 1
    chex.assert_trees_all_equal(run(0.5), regular)
