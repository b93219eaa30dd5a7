"""The data and the models reproduce what NIST certifies."""

import jax
import numpy as np
import pytest

from jaxstep import problems


@pytest.mark.parametrize("name", problems.nist_names())
def test_the_certified_values_follow_from_the_data(name, float64):
    fit = problems.nist(name)
    both = jax.jit(lambda b: (fit.f(b), fit.residuals(b), jax.jacfwd(fit.residuals)(b)))
    value, residuals, jacobian = map(np.asarray, both(fit.certified))
    assert value == pytest.approx(fit.sum_of_squares, rel=1e-9)

    # With each column in units of its error, the inverse is accurate and the variances are 1.
    inverse = np.linalg.pinv(jacobian * fit.standard_errors)
    variances = np.sum(inverse**2, axis=1) * value / (fit.y.size - fit.certified.size)
    np.testing.assert_allclose(variances, 1, rtol=1e-6)
    np.testing.assert_allclose(inverse @ residuals, 0, atol=1e-6)

    assert fit.starts.shape == (2, fit.certified.size)
    assert jax.eval_shape(fit.f, fit.starts[0].astype(np.float32)).dtype == np.float32


def test_one_read_only_record_serves_every_spelling():
    fit = problems.nist("misra1a")
    assert fit is problems.nist("Misra1a")
    with pytest.raises(ValueError, match="read-only"):
        fit.starts[0, 0] = 0


def test_integer_parameters_do_not_round_the_data():
    fit = problems.nist("DanWood")
    assert fit.f(np.array([1, 5])) == fit.f(fit.starts[0])


def test_a_wrong_name_or_shape_gets_advice():
    with pytest.raises(ValueError, match="Use one of BoxBOD"):
        problems.nist("rosenbrock")
    with pytest.raises(ValueError, match="vector of 2 parameters"):
        problems.nist("BoxBOD").f(np.ones(3))
