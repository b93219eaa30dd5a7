"""The caller's approximate inverse Hessian."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxstep

RNG = np.random.default_rng(0)
BASIS, CENTRE = np.linalg.qr(RNG.normal(size=(40, 40)))[0], RNG.normal(size=40)
CURVATURES = np.logspace(0, 5, 40)


def quadratic(x, inverses):
    return CURVATURES @ (BASIS.T @ (x - CENTRE)) ** 2 / 2


def precondition(x, v, inverses):
    return BASIS @ (inverses * (BASIS.T @ v))


@pytest.mark.sweep
@pytest.mark.parametrize(
    "method",
    [
        "auto",
        "newton",
        "cg_hager_zhang",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("lbfgs", "cg_fletcher_reeves", "cg_polak_ribiere", "cg_hestenes_stiefel")
        ),
    ],
)
def test_a_good_inverse_takes_few_iterations_whatever_its_size(method, float64):
    def iterations(inverses):
        result = jaxstep.solve(
            quadratic, jnp.zeros(40), method, args=(inverses,), precondition=precondition, gtol=1e-6
        )
        assert result.success
        np.testing.assert_allclose(result.x, CENTRE, atol=1e-6)
        return result.iterations

    assert iterations(1 / CURVATURES) <= 5
    assert iterations(1e-6 / CURVATURES) <= 8
    assert iterations(np.resize([1, 2, 4], 40) / CURVATURES) <= 45


@pytest.mark.parametrize("method", ["bfgs", "spg2", "armijo"])
def test_a_method_that_would_ignore_it_is_refused_by_name(method):
    with pytest.raises(ValueError, match=f"'{method}' would ignore `precondition`"):
        jaxstep.solve(quadratic, jnp.zeros(40), method, args=(1.0,), precondition=precondition)
