"""Pictures of solves and searches. They need matplotlib, which the `plot` extra installs.

Each function draws on the axes `ax`, or on a new figure's, and returns the axes. Where one takes
`results`, that is a `Result`, or a dict of them whose keys label the legend. A batch gives a line
for each run, all in one colour.
"""

from ._fit import fit
from ._histories import convergence, step_sizes
from ._intervals import contour, correlation, profile
from ._paths import paths
from ._profile import performance_profile
from ._search import search

__all__ = [
    "contour",
    "convergence",
    "correlation",
    "fit",
    "paths",
    "performance_profile",
    "profile",
    "search",
    "step_sizes",
]
