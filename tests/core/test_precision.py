"""A float32 trace, run in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxstep._core import precision
from jaxstep._core.traced import Traced

DATA = np.float32([0.1, 0.7, 1.3])


def in_loop(x):
    return jax.lax.scan(lambda total, row: (total + jnp.sin(x * row).sum(), None), 0.0, DATA)[0]


FUNCTIONS = {
    "rule": lambda x: jax.nn.softplus(x).sum() + jax.scipy.special.xlogy(DATA, x).sum(),
    "loop": in_loop,
    "branch": lambda x: jax.lax.cond(x[0] > 0, lambda: jnp.exp(x).sum(), lambda: x.prod()),
    "scatter": lambda x: jnp.cumsum(jnp.zeros(2, x.dtype).at[np.int32([0, 1, 0])].add(x**3)).sum(),
    "solve": lambda x: jnp.linalg.solve(jnp.diag(x) + DATA, DATA).sum(),
    "complex": lambda x: jnp.abs(jnp.fft.fft(x * DATA)).sum(),
}


def gradient_in_two_parts(function, x, x64):
    grad = jax.grad(function if x64 is None else precision.widened(function, x64))
    found = grad(x if x64 is None else precision.widen(x))
    high = jax.lax.reduce_precision(found, 8, 23)
    return precision.narrow((high, found - high))


@pytest.mark.sweep
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_gradient_has_float64s_digits_under_a_float32_jit_and_vmap(name):
    f, points = FUNCTIONS[name], np.float32([[0.3, 1.1, 2.9], [1.7, 0.2, 0.6]])

    def run(x):
        traced = Traced.of(f, x)
        assert precision.can_widen(traced.jaxpr)
        return precision.in_best_precision(gradient_in_two_parts, True, traced, x)

    high, low = jax.jit(jax.vmap(jax.jit(run)))(points)
    assert high.dtype == jnp.float32 and jnp.zeros(()).dtype == jnp.float32
    with jax.enable_x64(True):
        expected = np.array([jax.grad(f)(np.float64(x)) for x in points])
    np.testing.assert_allclose(np.float64(high) + np.float64(low), expected, 1e-12)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.interp(x, DATA, DATA**2),
        lambda x: jnp.copysign(jnp.log2(x), x - 1),
        jax.scipy.stats.norm.cdf,
        lambda x: jax.scipy.stats.t.logpdf(1.0, x),
        lambda x: jax.scipy.linalg.expm(x * jnp.array([[-1.0, 2], [1, -3]]))[0, 0],
    ],
)
def test_a_function_that_reads_bits_or_a_table_shows_a_move_that_float32_cannot_hold(f):
    traced = Traced.of(f, np.float32(0.3))
    assert precision.can_widen(traced.jaxpr)
    with jax.enable_x64(True):
        ends = [precision.widened(traced, False)(np.float64(x)) for x in (0.3, 0.3 + 1e-9)]
    np.testing.assert_allclose(np.diff(ends) / 1e-9, jax.grad(f)(0.3), 1e-4)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jax.lax.while_loop(lambda a: a > 1e-6, lambda a: a / 2, x),
        lambda x: (x.view(jnp.int32) & 0x7FFFFF | 0x3F800000).view(jnp.float32),
        lambda x: x.astype(jnp.bfloat16).astype(jnp.float32),
        lambda x: jax.pure_callback(np.sin, x, x),
    ],
)
def test_what_depends_on_its_precision_is_declined(f):
    assert not precision.can_widen(jax.make_jaxpr(f)(1.0))


def test_random_draws_stay_as_they_are():
    def f(x):
        return x * jax.random.normal(jax.random.key(0), (3,))

    def widely(traced, x, x64):
        return precision.narrow(precision.widened(traced, x64)(precision.widen(x)))

    traced = Traced.of(f, two := jnp.float32(2))
    assert precision.can_widen(traced.jaxpr)
    np.testing.assert_allclose(precision.in_best_precision(widely, True, traced, two), f(two), 1e-6)


def test_a_device_without_float64_gets_the_other_form():
    def run(x):
        return precision.in_best_precision(gradient_in_two_parts, True, Traced.of(in_loop, x), x)

    texts = [
        jax.jit(run).trace(DATA).lower(lowering_platforms=(each,)).as_text()
        for each in ("cpu", "tpu")
    ]
    assert ["f64" in text for text in texts] == [True, False]
