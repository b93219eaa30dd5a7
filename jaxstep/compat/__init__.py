"""SciPy's calls, so that changing an import moves a script over.

They work under `jit` and `vmap` too. What is not supported is refused by name.
"""

from ._curve_fit import curve_fit
from ._least_squares import least_squares
from ._minimize import minimize
from ._minimize_scalar import minimize_scalar
from ._result import OptimizeResult
from ._root import fsolve, root, root_scalar

__all__ = [
    "OptimizeResult",
    "curve_fit",
    "fsolve",
    "least_squares",
    "minimize",
    "minimize_scalar",
    "root",
    "root_scalar",
]
