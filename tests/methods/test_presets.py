"""The presets' names and options."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxstep
from jaxstep import Method, directions, methods, searches, stepsizes


@pytest.mark.slow
@pytest.mark.parametrize("name", ["armijo", "goldstein", "wolfe", "polyak", "first_minimum"])
def test_a_gradient_tolerance_below_what_float32_values_resolve_is_met(name):
    curvatures, centre = np.float32([1, 2, 3.5, 6, 10]), np.random.default_rng(0).normal(size=5)

    def f(x):
        return 3 + jnp.sum(curvatures * (x - centre) ** 2) / 2

    result = jaxstep.solve(f, jnp.zeros(5), name, gtol=2e-5)
    assert result.success
    assert np.abs(curvatures * (np.asarray(result.x) - centre)).max() < 3e-5


def test_each_name_is_a_function_that_returns_a_method():
    assert set(methods.names()) == set(methods.__all__) - {"names"}
    for name in methods.names():
        assert isinstance(getattr(methods, name)(), Method)


@pytest.mark.parametrize(
    ("factory", "options"),
    [
        (methods.armijo, {"shrink": 1.0}),
        (methods.armijo, {"lipschitz": 0.0}),
        (methods.goldstein, {"decrease": 0.5}),
        (methods.wolfe, {"decrease": 0.5, "curvature": 0.4}),
        (methods.strong_wolfe, {"curvature": 1.0}),
        (methods.wolfe_type, {"decrease": 0.95}),
        (methods.modified_armijo, {"decrease": 0.5}),
        (methods.modified_armijo, {"estimate": "ration"}),
        (methods.modified_wolfe, {"curvature": 0.3}),
        (methods.lipschitz_bb1, {"factor": 2.0}),
        (methods.lipschitz_bb2, {"initial": float("nan")}),
        (methods.lipschitz_ratio, {"limit": -1.0}),
        (methods.spg2, {"memory": 0}),
        (methods.abb, {"threshold": 1.5}),
        (methods.polyak, {"max_step": 0.0}),
        (methods.cg_polak_ribiere, {"restart": 0}),
        (methods.exact, {"span": 1.0}),
        (methods.first_minimum, {"growth": 0.5}),
        (methods.extended_descent, {"weight": 0.4}),
        (methods.extended_descent, {"sign": 0}),
        (methods.extended_descent, {"phi": "quartic"}),
        (methods.extended_descent, {"curvature": 0.4}),
        (searches.averaged, {"decay": 1.1}),
        (stepsizes.dai_yuan, {"thresholds": (0.1, 0.5)}),
        (directions.conjugate_gradient, {"formula": "polak"}),
    ],
)
def test_a_constant_out_of_range_is_named(factory, options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        factory(**options)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (functools.partial(Method, stepsize=stepsizes.previous_decrease(), search=None), "guess"),
        (functools.partial(searches.wolfe, strategy=searches.backtracking()), "only shrinks"),
        (functools.partial(searches.goldstein, strategy=searches.backtracking()), "only shrinks"),
        (functools.partial(searches.at_start, searches.wolfe), "forget to call"),
        (functools.partial(searches.armijo, reference=searches.bisection()), "a Reference"),
        (functools.partial(Method, direction=stepsizes.constant()), "a Direction"),
    ],
)
def test_a_combination_that_cannot_work_is_refused_with_the_reason(build, reason):
    with pytest.raises((TypeError, ValueError), match=reason):
        build()
