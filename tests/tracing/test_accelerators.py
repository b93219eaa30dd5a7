"""What a GPU would be given, read from programs that are lowered for CUDA."""

import math
import re

import jax
import jax.numpy as jnp
import pytest

import jaxstep

slow = pytest.mark.slow


def for_cuda(function, *shapes):
    arguments = [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes]
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def largest_array(text):
    shapes = re.findall(r"tensor<((?:\d+x)+)", text)
    return max(math.prod(map(int, shape[:-1].split("x"))) for shape in set(shapes))


def precisions(text):
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    return {(re.findall(r"precision = \[(\w+)", line) or ["DEFAULT"])[0] for line in products}


def residuals(w, rows, y):
    return jnp.tanh(rows @ w) - y


def loss(w, rows, y):
    return jnp.sum(residuals(w, rows, y) ** 2)


def solved(rows, y, method="auto"):
    return jaxstep.solve(loss, jnp.zeros(rows.shape[1]), method, args=(rows, y)).x


def fitted(rows, y):
    fit = jaxstep.least_squares(residuals, jnp.zeros(rows.shape[1]), args=(rows, y))
    return fit.x, fit.covariance


def summed(entry):
    return jax.grad(lambda *data: sum(map(jnp.sum, jax.tree.leaves(entry(*data)))), (0, 1))


@pytest.mark.sweep
@pytest.mark.parametrize(
    "entry",
    [
        solved,
        fitted,
        summed(solved),
        summed(fitted),
        lambda rows, y: jaxstep.uncertainty(loss, rows[0], args=(rows, y)),
        lambda rows, y: jaxstep.Stepper(loss, "newton", args=(rows, y)).init(rows[0]),
    ],
)
def test_every_product_is_at_full_precision(entry):
    assert precisions(for_cuda(entry, (90, 40), (90,))) == {"HIGHEST"}


@slow
def test_a_precision_that_the_caller_set_is_kept_in_f():
    with jax.default_matmul_precision("tensorfloat32"):
        assert "HIGH" in precisions(for_cuda(solved, (90, 4), (90,)))


@slow
@pytest.mark.parametrize("variables", [3, 20])
def test_a_batch_of_fits_holds_nothing_beyond_its_jacobians(variables):
    count, points = 512, 2000
    text = for_cuda(jax.vmap(fitted, (None, 0)), (points, variables), (count, points))
    assert largest_array(text) <= 2 * count * points * variables


@pytest.mark.slow
@pytest.mark.parametrize("method", ["armijo", "auto"])
def test_a_pool_is_chosen_for_the_device_and_fits_in_its_memory(method):
    count, points = 10_007, 100_003

    def solve_all(rows, y, starts):
        return jaxstep.solve_batch(loss, starts, method, args=(rows, y)).x

    text = for_cuda(solve_all, (points, 50), (points,), (count, 50))
    assert "jaxstep_native" not in text
    widths = {int(width) for width in re.findall(rf"tensor<(\d+)x{points}xf32", text)} - {50}
    assert max(widths) > 8
    assert 4 * largest_array(text) < 2**30
    assert not re.search(rf"tensor<\d+x{points}x50x", text)


@slow
def test_one_export_for_two_platforms_runs_on_the_cpu():
    solve = jax.jit(jax.vmap(lambda c: jaxstep.solve(lambda x: jnp.cosh(x - c), 0.0).x))
    targets = jnp.arange(3.0)
    exported = jax.export.export(solve, platforms=("cuda", "cpu"))(targets)
    assert jnp.allclose(exported.call(targets), targets, atol=1e-3)
