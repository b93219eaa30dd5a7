"""Runs that a start of 0, or a symmetry, holds on a saddle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

from jaxstep import least_squares, solve

pytestmark = pytest.mark.slow


def test_an_earthquake_leaves_the_surface_that_its_stations_are_on():
    rng = np.random.default_rng(0)
    stations, source = rng.uniform(-4e4, 4e4, (9, 2)), [5e3, -8e3, 1.2e4, 3600]

    def arrivals(xp, p):
        return p[3] + xp.sqrt(xp.sum((stations - xp.asarray(p[:2])) ** 2, 1) + p[2] ** 2) / 5800

    seen = np.float32(arrivals(np, source) + rng.normal(0, 0.05, 9))
    least = scipy.optimize.least_squares(lambda p: arrivals(np, p) - seen, source, x_scale="jac")
    fit = least_squares(lambda p: arrivals(jnp, p) - seen, jnp.zeros(4))
    assert fit.success
    np.testing.assert_allclose(np.abs(fit.x), np.abs(least.x), 0.01)


def test_three_factors_that_act_only_together_leave_zero():
    factors = np.random.default_rng(0).normal(size=(3, 50, 3))
    tensors = jnp.einsum("ni,nj,nk->nijk", *factors)

    def fit(tensor):
        def f(p):
            return jnp.sum((jnp.einsum("i,j,k->ijk", *p) - tensor) ** 2) / jnp.sum(tensor**2)

        return solve(f, jnp.zeros((3, 3)))

    fits = jax.vmap(fit)(tensors)
    assert np.all(fits.success) and np.max(fits.value) < 1e-8


@pytest.mark.parametrize(("size", "load"), [(201, 3), (400, 30), (1000, 300)])
def test_a_column_of_many_segments_buckles_beyond_its_critical_load(size, load):
    def energy(angles, load):
        bends = jnp.diff(angles, prepend=0.0) * size
        return jnp.mean(bends**2 / 2 + load * jnp.cos(angles))

    light, heavy = (solve(energy, jnp.zeros(size), args=(each,)) for each in (2.0, float(load)))
    assert light.success and not np.any(light.x)
    # Euler's elastica: the root of the load is the elliptic integral of the tip's half angle.
    gap = scipy.optimize.brentq(lambda m: scipy.special.ellipkm1(m) - load**0.5, 1e-30, 1)
    assert heavy.success
    np.testing.assert_allclose(abs(heavy.x[-1]), 2 * np.arccos(gap**0.5), 0.03)


def test_a_product_of_three_leaves_a_start_of_zero_in_any_units():
    def run(unit):
        return solve(lambda x: (jnp.prod(x / unit) - 8) ** 2, jnp.zeros(3))

    runs = jax.vmap(run)(jnp.array([1e-15, 1e-9, 1, 1e6, 1e15]))
    assert runs.success.all() and runs.value.max() < 1e-9


def test_an_amplitude_that_goes_to_zero_from_a_wild_start_is_no_exact_fit():
    t = np.linspace(50, 125, 16)
    y = 0.0056 * np.exp(6181 / (t + 345))

    def fit(x0):
        return least_squares(lambda p: p[0] * jnp.exp(p[1] / (t + p[2])) - y, x0)

    starts = np.random.default_rng(0).uniform([0.005, 4000, 25], [0.02, 4800, 40], (64, 3))
    fits = jax.vmap(fit)(starts)
    assert not np.any(fits.success & (fits.value > 1e-6 * (y @ y)))
