"""A solve that goes to XLA keeps its own steps in native code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from natively import needs_native

import jaxstep
from jaxstep._native.parts import in_parts

pytestmark = needs_native


def kernels(function, *args):
    return jax.jit(function).lower(*args).as_text().count("@jaxstep_native")


def test_long_stretches_are_native_inside_loops_and_branches():
    def stretch(x):
        for k in range(20):
            x = jnp.sin(x) + k / 10
        return x

    def step(_, x):
        y = stretch(x)
        return jax.lax.cond(y[0] > 0, lambda: stretch(jnp.fft.fft(y).real) + y, lambda: x)

    def run(x):
        return jax.lax.fori_loop(0, 3, step, x)

    x = jnp.linspace(0, 1, 8)
    assert kernels(lambda x: in_parts(run, x), x) == 2
    np.testing.assert_allclose(jax.jit(lambda x: in_parts(run, x))(x), run(x), rtol=1e-4)


@pytest.mark.slow
def test_only_the_automatic_choice_mixes_compilers():
    def solver(compiler):
        def f(x):
            return jnp.sum(jnp.abs(jnp.fft.fft(x - jnp.arange(4))) ** 2)

        return lambda x: jaxstep.solve(f, x, compiler=compiler).x

    assert kernels(solver("auto"), jnp.zeros(4)) > 0 == kernels(solver("xla"), jnp.zeros(4))
    exported = jax.export.export(jax.jit(solver("auto")))(jnp.zeros(4))
    assert "@jaxstep_native" not in exported.mlir_module()
    np.testing.assert_allclose(solver("auto")(jnp.zeros(4)), np.arange(4), atol=1e-5)
