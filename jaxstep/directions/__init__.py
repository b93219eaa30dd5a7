"""Rules that choose which way to go. `g` is the gradient, and `s` and `y` the last changes in the
point and the gradient."""

from ._bfgs import bfgs
from ._conjugate import conjugate_gradient
from ._extended import extended_descent
from ._lbfgs import lbfgs
from ._marquardt import levenberg_marquardt
from ._momentum import scaled_momentum
from ._newton import newton
from ._quasi_newton import quasi_newton
from ._steepest import steepest

__all__ = [
    "bfgs",
    "conjugate_gradient",
    "extended_descent",
    "lbfgs",
    "levenberg_marquardt",
    "newton",
    "quasi_newton",
    "scaled_momentum",
    "steepest",
]
