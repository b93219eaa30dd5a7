"""Operations on whole arrays, against XLA, at sizes either side of a vector's and a block's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special, stats
from natively import assert_alike, check, natively, needs_native

from jaxstep._native.factorisations import svd_in_any_basis

pytestmark = needs_native

RUNS = 5
SHAPES = [(5, 19), (2, 2), (1, 1), (3, 70), (33, 3)]
sizes = pytest.mark.parametrize("shape", SHAPES, ids=str)


def draw(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(RUNS, *shape)).astype("float32")


def awkward(*shape, seed=0):
    """Quarters, whose sums are exact, with NaN, infinities and zeros of both signs in some runs."""
    rng = np.random.default_rng(seed)
    values = np.round(4 * draw(*shape, seed=seed)) / 4
    odd = rng.choice([np.nan, np.inf, -np.inf, 0.0, -0.0], values.shape).astype("float32")
    rates = np.linspace(0, 0.4, RUNS).reshape(-1, *[1] * len(shape))
    return np.where(rng.random(values.shape) < rates, odd, values)


def indices(*shape, most):
    """Many are out of range, on either side and by far."""
    values = np.random.default_rng(1).integers(-2 * most - 1, 2 * most + 1, (RUNS, *shape))
    values.flat[:2] = 2**31 - 1, -(2**31)
    return values.astype("int32")


@pytest.mark.sweep
@sizes
def test_moving_elements(shape):
    def function(a, b):
        return [
            a.T,
            a[::-1, ::2],
            a[1:, :-1],
            a.reshape(-1)[::3],
            (a + b).T.reshape(shape),
            lax.reshape(a, (a.size,), (1, 0)),
            jnp.broadcast_to(a[:, None], (shape[0], 3, shape[1])),
            jnp.concatenate([a, b[:0], b]),
            jnp.concatenate([a[:, :1], b], axis=1),
            jnp.stack([a, b], axis=-1),
            jnp.unstack(a)[-1],
            jnp.split(a, [1], axis=1),
            jnp.tile(a, (2, 3)),
            jnp.roll(a, 2, 1),
            jnp.pad(a, ((1, 0), (2, 1)), constant_values=7),
            jnp.pad(a[0, :1], (2, 9)),
            jnp.pad(a[:0], 1),
            lax.pad(a, b[0, 0], [(1, 0, 2), (0, 1, 1)]),
            lax.pad(a, b[0, 0], [(-1, 2, 1), (2, -1, 0)]),
            jnp.tril(a),
            jnp.diagonal(a),
            a[:, :1] - b[:1],
        ]

    check(function, awkward(*shape), awkward(*shape, seed=1))


@pytest.mark.sweep
@sizes
def test_reductions(shape):
    def function(a, b):
        reductions = jnp.sum, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.any, jnp.all
        whole = (a > b).astype("int32")
        running = lax.cumsum, lax.cummax, lax.cummin
        return (
            [[reduce(a, axis) for reduce in reductions] for axis in (None, 0, 1)],
            [jnp.sum(whole, 0), jnp.max(whole), jnp.prod(jnp.sign(a), 1), jnp.cumsum(whole, 1)],
            [run(a, axis, reverse=axis == 0) for run in running for axis in (0, 1)],
            [jnp.cumprod(jnp.sign(a), 1), jnp.sum(a[:, None] * b, (0, 2))],
            [jnp.sum(a[:0], 0), jnp.sum(a[:, :0]), jnp.max(a[:0], 0, initial=-1), jnp.all(a[:0])],
        )

    check(function, awkward(*shape), awkward(*shape, seed=1), signed_zeros=False)


def test_zeros_keep_their_signs_in_reductions():
    zeros = np.array([[0.0, -0.0] * 5, [-0.0] * 10, [0.0] * 10], "float32")
    check(lambda a: (jnp.sum(a), jnp.max(a), jnp.min(a), jnp.prod(a[:3])), zeros)


@pytest.mark.parametrize("length", [4097, 300_001])
def test_a_long_sum_keeps_its_digits(length):
    terms = np.random.default_rng(0).uniform(1, 2, (2, length)).astype("float32")
    function = natively(lambda a: (jnp.sum(a), a @ a, jnp.cumsum(a)[-1]))
    wide = terms.astype(float)
    expected = tuple(n.sum(axis=1).astype("float32") for n in (wide, wide**2, wide))
    assert_alike(jax.jit(jax.vmap(function))(terms), expected, roundings=4)


@pytest.mark.sweep
@sizes
def test_products(shape):
    def function(a, b):
        cube = a[:, :, None] * b[0, :2]
        return [
            a @ b.T,
            a.T @ b,
            a @ b[0],
            a[:, 0] @ b,
            a[0] @ b[0],
            jnp.einsum("ij,ij->i", a, b),
            jnp.einsum("ijk,ij->kj", cube, b),
            jnp.outer(a[0], b[:, 0]),
            a[:, :0] @ b[:, :0].T,
            (a > 0) @ (b > 0).T,
            (a > 0).astype("int32") @ (b > 0).astype("int32").T,
        ]

    check(function, awkward(*shape), awkward(*shape, seed=1), signed_zeros=False)


@pytest.mark.sweep
@sizes
def test_indices_out_of_range(shape):
    def function(a, i):
        row, pair = a[0], (i[0], i[1])
        return [
            a[i[0]],
            a[i],
            a[:, i],
            a[i, i[::-1]],
            a.at[i].get(mode="fill", fill_value=9.0),
            jnp.take(row, i),
            jnp.take(row, i.astype("uint32"), mode="clip"),
            jnp.take_along_axis(a, jnp.broadcast_to(i, (len(a), len(i))), 1),
            lax.dynamic_slice(a, pair, (1, (shape[1] + 1) // 2)),
            lax.dynamic_update_slice(a, a[:1, 1:] + 1, pair),
            a.at[i[0]].set(1.0),
            a.at[i].add(row),
            a.at[:, i].multiply(2.0),
            a.at[i, i].max(0.25, mode="clip"),
            row.at[i].min(-0.25),
            row.at[i].subtract(1.0),
            row.at[i[:0]].add(1.0),
            jax.vmap(lambda row, k: row.at[k].add(1.0))(a, i[:1].repeat(len(a))),
            jax.ops.segment_sum(i.astype("float32") % 4, i, 3),
            a,
        ]

    check(function, awkward(*shape), indices(7, most=max(shape)), signed_zeros=False)


@pytest.mark.sweep
@pytest.mark.parametrize("length", [9, 1, 3, 40])
def test_sorting_searching_and_convolving(length):
    def function(a, b):
        knots = jnp.arange(len(a)) / 4 - 1
        return [
            jnp.sort(a),
            jnp.argsort(a),
            lax.top_k(jnp.nan_to_num(a, 0, 0, 9, -9) + 20, (length + 1) // 2),
            jnp.lexsort([a, jnp.sign(b)]),
            jnp.searchsorted(knots, a),
            jnp.searchsorted(knots, a, side="right"),
            jnp.interp(a, knots, b),
            [
                jnp.convolve(jnp.nan_to_num(a, 0, 0, 1, 1), knots[:3], mode)
                for mode in ("full", "valid")
            ],
        ]

    check(function, awkward(length), awkward(length, seed=1), signed_zeros=False)


@pytest.mark.sweep
@pytest.mark.parametrize("n", [3, 1, 2, 9])
def test_small_solves(n):
    def function(a, b):
        positive = a @ a.T + jnp.eye(n)
        factor, general = jnp.linalg.cholesky(positive), a[::-1] + 3 * jnp.eye(n)[::-1]
        tall = jnp.concatenate([a, b])
        return [
            factor,
            jnp.linalg.cholesky(-positive),
            linalg.cho_solve((factor, True), b),
            [
                lax.linalg.triangular_solve(positive, b, left_side=k, lower=j, transpose_a=i)
                for i, j, k in np.ndindex(2, 2, 2)
            ],
            linalg.lu_factor(general),
            linalg.lu_solve(linalg.lu_factor(general), b),
            jnp.linalg.solve(general, b[0]),
            jnp.linalg.inv(jnp.stack([positive, general])),
            jnp.linalg.slogdet(general),
            [jnp.linalg.qr(tall), jnp.linalg.qr(tall, "complete"), jnp.linalg.qr(tall.T)],
            jax.grad(lambda m: jnp.sum(jnp.linalg.solve(m, b)))(positive),
            linalg.expm(a / 2),
        ]

    with jax.enable_x64():
        a, b = draw(n, n).astype(float), draw(n, n, seed=1).astype(float)
        check(function, a, b, roundings=1e4, floor=1, signed_zeros=False)


@pytest.mark.sweep
@pytest.mark.parametrize("shape", [(30, 4), (1, 1), (3, 7), (12, 12)], ids=str)
def test_singular_values_in_any_units_and_at_any_rank(shape):
    a = draw(*shape)
    a[1] *= 1e-25
    a[2] *= 1e25
    a[3, :, -1] = a[3, :, 0]
    a[4] = 0
    svd = jax.jit(jax.vmap(natively(svd_in_any_basis)))
    for matrix, u, s, vt in zip(a.astype(float), *map(np.asarray, svd(a)), strict=True):
        size = np.abs(matrix).max()
        np.testing.assert_allclose(s, np.linalg.svd(matrix)[1], 3e-6, 1e-6 * size)
        np.testing.assert_allclose(u * s @ vt, matrix, atol=4e-6 * size)
        for vectors in u.T, vt:
            np.testing.assert_allclose(vectors @ vectors.T, np.eye(min(shape)), atol=4e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_infinities_in_a_factor_and_a_convolution(dtype):
    def function(a, b):
        modes = [jnp.convolve(a.ravel(), b, mode) for mode in ("full", "same", "valid")]
        spread = lax.conv_general_dilated(
            a.reshape(1, 1, 4), b[None, None], [1], [(1, 1)], [2], [2]
        )
        return jnp.linalg.cholesky(a), modes, spread, jnp.convolve(a.ravel(), b[:2])

    inf = np.inf
    a = np.float32([[[inf, 1], [1, 2]], [[2, 1], [1, inf]], [[2, inf], [inf, 2]], [[2, 0], [0, 2]]])
    b = np.float32([[1, 0, 2], [1, inf, 2], [inf, 1, 1], [1, 2, -inf]])
    with jax.enable_x64(dtype == "float64"):
        check(function, a.astype(dtype), b.astype(dtype), roundings=4, signed_zeros=False)


@pytest.mark.parametrize("shape", [(100,), (60, 3)], ids=str)
def test_a_position_in_a_narrow_type(shape):
    check(lambda a: [f(a, 0, "int8") for f in (lax.argmax, lax.argmin)], awkward(*shape))


@pytest.mark.sweep
@pytest.mark.parametrize("length", [11, 2])
def test_loops_and_branches_whose_lanes_part(length):
    def function(a, n):
        def halve(carry):
            x, y, rows, k = carry
            # The carry's parts change places, and one is read at other offsets than its own.
            return y[::-1] / 2, x + 1, rows.at[k].set(x), k + 1

        def nested(total, x):
            inner = lax.fori_loop(0, n, lambda k, t: t + x * k, total)
            return lax.cond(x > 0, lambda: inner, lambda: -total), inner

        def spin():
            """This would never end in a lane that did not choose it."""
            return lax.while_loop(lambda k: k != 0, lambda k: k - 1, jnp.where(n > 1, n, 0.5))

        return [
            lax.while_loop(lambda c: c[3] < n, halve, (a, -a, jnp.zeros((4, length)), 0)),
            lax.scan(nested, 0.0, a),
            lax.scan(nested, 1.0, a, reverse=True),
            lax.scan(nested, 1.0, a[:0]),
            lax.switch(n - 1, [lambda: a, lambda: a.at[0].set(5.0), lambda: jnp.ones(length)]),
            lax.cond(n > 1, spin, lambda: 7.0),
            lax.fori_loop(0, 3, lambda k, x: x.at[k].add(x[k + 1]), a),
            a,
        ]

    check(function, awkward(length), np.array([3, 0, 1, 6, 2], "int32"), signed_zeros=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "density",
    [
        lambda x, a, b: stats.norm.logcdf(x, a, b) + stats.truncnorm.logpdf(x, -1, 9, a, b),
        lambda x, a, b: stats.t.logpdf(x, a, scale=b) + stats.cauchy.logcdf(x, a, b),
        lambda x, a, b: stats.gamma.logpdf(x, a, scale=b) + stats.beta.logpdf(x / 9, a, b),
        lambda x, a, b: stats.nbinom.logpmf(jnp.round(x), a, 1 / (1 + b)),
        lambda x, a, b: stats.poisson.logpmf(jnp.round(x), a) + stats.vonmises.logpdf(x, b),
        lambda x, a, b: stats.gamma.logsf(x, 2.5, scale=b) + stats.norm.ppf(x / 9, a),
        lambda x, a, b: special.logsumexp(jnp.stack([a * x, b * x]), axis=0),
        lambda x, a, b: stats.multivariate_normal.logpdf(
            x.reshape(-1, 2), jnp.stack([a, b]), jnp.array([[a + 1, 0.3], [0.3, b + 1]])
        ),
    ],
)
def test_likelihoods_with_two_derivatives(density):
    def function(p, x):
        def f(p):
            return jnp.sum(density(x, *p))

        return f(p), jax.grad(f)(p), jax.hessian(f)(p)

    with jax.enable_x64():
        p, x = (np.abs(draw(n, seed=n)).astype(float) + 0.5 for n in (2, 20))
        check(function, p, x, roundings=1e5, floor=10)
