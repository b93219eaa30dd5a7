"""What a quadratic model says of a point."""

from typing import Any, NamedTuple

from jax import Array

from jaxstep._core.status import Status
from jaxstep._core.vector import Vector


class Prediction(NamedTuple):
    """The model's minimum, and how far it can be trusted.

    Attributes:
        step: Newton's step.
        decrease: What the model promises for it.
        weakest: In the scaled variables, a direction of negative curvature, or else a flat one.
        curvature: That along `weakest`, in units of `f`'s own.
        negative: Whether that is clearly negative.
        definite: Whether every curvature is known to be positive.
        ill_conditioned: Whether some curvature is near the rounding of the others.
        doubt: Why `decrease` may be too small, as a status, or `RUNNING` if it can be trusted.
        inverse: For few variables, the inverse of the Hessian as it was made positive definite.
        conjugates: Beside it, two sums, with other signs, of conjugate directions along each of
            which `f` rises by 1.
        count: How many those are.
    """

    step: Vector
    decrease: Array
    weakest: Vector
    curvature: Any = 0.0
    negative: Any = False
    definite: Any = False
    ill_conditioned: Any = False
    doubt: Any = Status.RUNNING.value
    inverse: Array | None = None
    conjugates: tuple[Vector, ...] = ()
    count: Any = 0
