"""The global search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxstep import best, least_squares, root, solve, solve_batch

slow = pytest.mark.slow


def wells(p, tilt=1.0):
    return p["x"] ** 4 - 4 * p["x"] ** 2 + tilt * p["x"] + p["held"] ** 2


@pytest.mark.sweep
@pytest.mark.parametrize("options", [{}, {"lower": -3, "upper": 3}, {"key": jax.random.key(1)}])
def test_it_finds_the_deeper_well_and_lists_the_other(options):
    frozen = {"x": False, "held": True}
    result = solve(wells, {"x": 2.0, "held": 1.0}, frozen=frozen, starts=64, **options)
    minima = np.sort(np.roots([4, 0, -8, 1]))[::2]
    assert result.success and result.x["x"] == pytest.approx(minima[0]) and result.x["held"] == 1
    np.testing.assert_allclose(result.starts.x["x"][:3], [*minima, np.nan], rtol=1e-5)
    assert result.starts.counts[:2].sum() == 64 and result.starts.values[0] == result.value
    assert f"{result.starts.reached} of 64 reached this" in repr(result)


@slow
def test_it_is_repeatable_and_has_derivatives_under_vmap():
    def value(tilt):
        return solve(wells, {"x": 2.0, "held": 0.0}, args=(tilt,), starts=64).value

    slopes = jax.jit(jax.vmap(jax.grad(value)))
    np.testing.assert_allclose(slopes(jnp.array([1.0, -1])), [-1.473, 1.473], rtol=1e-3)
    assert value(1.0) == value(1.0)


@slow
def test_a_fit_finds_a_frequency_that_the_guess_alone_does_not():
    t = np.linspace(0, 10, 100)

    def residuals(p):
        return p[0] * jnp.sin(p[1] * t) - 2 * np.sin(3 * t) + 0.01 * np.cos(40 * t)

    alone, found = (least_squares(residuals, [1.0, 0.7], starts=n, lower=0) for n in (1, 64))
    assert alone.value == pytest.approx(least_squares(residuals, [1.0, 0.7], lower=0).value)
    assert alone.value > 1 and found.standard_errors.max() < 0.01
    np.testing.assert_allclose(found.x, [2, 3], atol=0.01)


@slow
def test_root_keeps_the_guesss_root_and_lists_them_all():
    result = root(lambda x: (x - 1) * (x - 5) * (x + 2), 4.5, starts=64)
    assert "other roots  2," in repr(result)
    assert result.x == pytest.approx(5)
    np.testing.assert_allclose(np.sort(result.starts.x[:4]), [-2, 1, 5, np.nan], rtol=1e-5)
    assert not root(lambda x: x**2 + 1, 1.0, starts=4).success


@slow
def test_a_failure_that_is_lower_does_not_win():
    def f(x):
        return x**2 - x**3 / 10

    results = solve_batch(f, jnp.array([20.0, 1]))
    assert not best(results).success and best(results, successful=True).success
    assert solve(f, 20.0, starts=16).x == pytest.approx(0, abs=1e-4)


def test_a_wrong_call_names_the_argument():
    for options in {"starts": 0}, {"key": jax.random.key(0)}:
        with pytest.raises(ValueError, match="`starts`"):
            solve(jnp.cosh, 1.0, **options)
