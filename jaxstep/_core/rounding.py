"""The limits of floating point, which the searches and the iteration share."""

from typing import Any

import numpy as np

# A value is taken to be off by this many roundings, since it is seldom a single operation.
VALUE_ROUNDINGS = 4
# `Line.noise` is `eps ** -NOISE_EXPONENT` roundings: some 200 in float32, which covers a long sum.
NOISE_EXPONENT = 1 / 3
# Of those, this many are sure to be there. Searches by values alone rely on them.
SURE_ROUNDINGS = 16


def out_of_range(eps: Any) -> float:
    """A size that no sound problem reaches, and that leaves room for a few more steps."""
    return 1e30 if eps > np.finfo("float64").eps else 1e60


def negligible_share(eps: float) -> float:
    """The share of the distance travelled that is not worth going.

    It ends a run towards a minimum of 0 at the origin, which has no last digit to stop at.
    """
    return min(1e-10, eps**0.75)
