"""Rules that choose how far to try first. `g` is the gradient, `d` the direction, and `s` and `y`
the last changes in the point and the gradient.

Rules that estimate a curvature `L` give the step `1 / L` along `-g`, and `-g.d / (L |d|^2)` along
any other direction. With no search to test it, a step from a secant estimate that would go further
than the last is held to 100 times that distance, and to a quarter of `max(max|x|, 1)`.
"""

from ._adaptive import adaptive_gradient, polyak
from ._cauchy import cauchy
from ._growing import growing
from ._lipschitz import lipschitz, lipschitz_known
from ._simple import constant, previous_decrease
from ._two_point import adaptive_barzilai_borwein, barzilai_borwein, dai_yuan

__all__ = [
    "adaptive_barzilai_borwein",
    "adaptive_gradient",
    "barzilai_borwein",
    "cauchy",
    "constant",
    "dai_yuan",
    "growing",
    "lipschitz",
    "lipschitz_known",
    "polyak",
    "previous_decrease",
]
