"""A point under review, and a direction in which to probe from it."""

from typing import Any, NamedTuple

from jax import Array

from jaxstep._core.vector import Matvec, Vector
from jaxstep._problem.domain import Domain
from jaxstep._problem.problem import Point
from jaxstep._problem.scaling import Curvature

NEWTON, BEND, RETURN, SHRINK, DONE = range(5)


class Site(NamedTuple):
    """A point under review."""

    domain: Domain
    point: Point
    matvec: Matvec
    curvature: Curvature
    origin: Array
    tolerance: Array  # A fall that is too small to matter.
    products: Array  # The most products with the Hessian for one solve.


class Lead(NamedTuple):
    """A direction to probe.

    Attributes:
        direction: It is 0 if there is nothing to look for.
        decrease: What the model promises along it, for Newton's step.
        last: Whether the leads after this one are known to be empty.
        inverse: The inverse Hessian if it is dense and positive definite, and otherwise 0.
        complete: Whether `decrease` is known to miss nothing, since no direction is flat.
        bends_down: Whether some direction is known to.
    """

    direction: Vector
    decrease: Array
    last: Any
    inverse: Array | None = None
    complete: Any = False
    bends_down: Any = False
