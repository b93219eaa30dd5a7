"""Rules that accept a step or ask for another.

`a` is the step, `d` the direction, `f(a)` and `f'(a)` the value and slope along it, and `R` the
reference value, which is `f(0)` unless the search is given a nonmonotone `reference`.

Each search but the exact ones is a `line_search`: a condition, a `strategy` for the next trial and
a `reference`, any of which can be swapped.
"""

from ._classical import approximate_wolfe, armijo, decrease, goldstein, strong_wolfe, wolfe
from ._interpolation import interpolation
from ._line_search import line_search
from ._modified import modified_armijo, modified_goldstein, modified_wolfe, wolfe_type
from ._references import averaged, recent_max
from ._strategies import backtracking, bisection, quadratic_backtracking

__all__ = [
    "approximate_wolfe",
    "armijo",
    "averaged",
    "backtracking",
    "bisection",
    "decrease",
    "goldstein",
    "interpolation",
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
