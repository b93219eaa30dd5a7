"""Rules that accept a step or ask for another.

`a` is the step, `d` the direction, `f(a)` and `f'(a)` the value and slope along it, and `R` the
reference value, which is `f(0)` unless the search is given a nonmonotone `reference`.

Each search but the exact ones and `at_start` is a `line_search`: a condition, a `strategy` for the
next trial and a `reference`, any of which can be swapped. Where `f(a)` and `f(0)` are within a few
roundings of each other, a condition takes their difference from the slopes.
"""

from ._approximate import approximate_wolfe
from ._at_start import at_start
from ._classical import armijo, decrease, goldstein, strong_wolfe, wolfe
from ._exact import exact, first_minimum, limited_exact
from ._interpolation import interpolation
from ._line_search import line_search
from ._modified import modified_armijo, modified_goldstein, modified_wolfe, wolfe_type
from ._references import averaged, recent_max
from ._strategies import backtracking, bisection, quadratic_backtracking

__all__ = [
    "approximate_wolfe",
    "armijo",
    "at_start",
    "averaged",
    "backtracking",
    "bisection",
    "decrease",
    "exact",
    "first_minimum",
    "goldstein",
    "interpolation",
    "limited_exact",
    "line_search",
    "modified_armijo",
    "modified_goldstein",
    "modified_wolfe",
    "quadratic_backtracking",
    "recent_max",
    "strong_wolfe",
    "wolfe",
    "wolfe_type",
]
