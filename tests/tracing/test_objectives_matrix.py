"""Every kind of objective under every transformation, against a closed form.

Each objective computes `sum(exp(x) - c x)` in its own way, so that its minimiser is `log(c)`.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import jaxstep

WEIGHTS = np.float32([1, 2])


@jax.custom_vjp
def exp_by_vjp(x):
    return jnp.exp(x)


exp_by_vjp.defvjp(lambda x: (exp_by_vjp(x),) * 2, lambda y, cotangent: (y * cotangent,))


@jax.custom_jvp
def exp_by_jvp(x):
    return jnp.exp(x)


exp_by_jvp.defjvp(lambda xs, tangents: (exp_by_jvp(*xs), exp_by_jvp(*xs) * tangents[0]))


def exp_by_scan(x):
    return jax.lax.scan(lambda y, _: (y * y, None), jnp.exp(x / 4), length=2)[0]


def exp_by_while_loop(x):
    def add_term(carry):
        k, term, total = carry
        return k + 1, term * x / k, total + term * x / k

    def unfinished(carry):
        return (carry[0] < 5) | ((jnp.abs(carry[1]).max() > 1e-9) & (carry[0] < 60))

    return jax.lax.while_loop(unfinished, add_term, (1.0, jnp.ones_like(x), jnp.ones_like(x)))[2]


def exp_by_cond(x):
    return jax.lax.cond(x[0] > 0.3, jnp.exp, lambda x: 1 / jnp.exp(-x), x)


def exp_by_callback(x):
    return jax.pure_callback(lambda x: np.exp(np.minimum(x, 80)), x, x)


def exp_by_sparse(x):
    swap = sparse.BCOO((jnp.ones(2), jnp.array([[0, 1], [1, 0]])), shape=(2, 2))
    return swap @ jnp.exp(swap @ x)


def exp_by_keys(x):
    noise = jax.random.uniform(jax.random.key(0, impl="rbg"), x.shape)
    return jnp.exp(x + noise) / jnp.exp(noise)


def exp_by_diffrax(x):
    term = diffrax.ODETerm(lambda t, y, rate: rate * y)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.125, jnp.ones(2), x).ys[0]


def exp_by_solve(x):
    return jaxstep.solve(lambda y: jnp.sum((y - jnp.exp(x)) ** 2), jnp.ones(2), "armijo").x


EXPONENTIALS = {
    "plain": jnp.exp,
    "custom_vjp": exp_by_vjp,
    "custom_jvp": exp_by_jvp,
    "scan": exp_by_scan,
    "while_loop": exp_by_while_loop,
    "cond": exp_by_cond,
    "checkpoint": jax.checkpoint(jnp.exp),
    "callback": exp_by_callback,
    "sparse": exp_by_sparse,
    "keys": exp_by_keys,
    "diffrax": exp_by_diffrax,
    "solve": exp_by_solve,
}


def objective(exp):
    def f(x, c):
        return jnp.sum(exp(x) - c * WEIGHTS * x)

    def gradient(x, c):
        return exp(x) - c * WEIGHTS

    def minimiser(c):
        way = gradient if exp is exp_by_callback else "auto"
        result = jaxstep.solve(f, jnp.zeros(2), args=(c,), gradient=way)
        return jnp.where(result.success, result.x[1], jnp.nan)

    return minimiser


def logarithm(c):
    return np.log(2 * c)


C = np.float32([[1.5, 0.7], [2, 3]])
TRANSFORMATIONS = {
    "jit": (jax.jit, C[0, 0], logarithm),
    "vmap": (jax.vmap, C[0], logarithm),
    "vmap_vmap": (lambda f: jax.vmap(jax.vmap(f)), C, logarithm),
    "grad": (jax.grad, C[0, 0], np.reciprocal),
    "vmap_grad": (lambda f: jax.vmap(jax.grad(f)), C[0], np.reciprocal),
}
# One program for each kind, which later transformations of it reuse in part.
MINIMISERS = {kind: objective(exp) for kind, exp in EXPONENTIALS.items()}
QUICK = {("custom_vjp", "vmap_grad"), ("while_loop", "grad"), ("checkpoint", "vmap_vmap")}


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("kind", "transformation"),
    [
        pytest.param(kind, name, marks=() if (kind, name) in QUICK else pytest.mark.slow)
        for kind in EXPONENTIALS
        for name in TRANSFORMATIONS
    ],
)
def test_objective_under_transformation(kind, transformation):
    transform, c, expected = TRANSFORMATIONS[transformation]
    np.testing.assert_allclose(transform(MINIMISERS[kind])(c), expected(c), atol=5e-3)
