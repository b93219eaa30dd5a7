"""What is known of `f` at a point."""

from typing import Any, NamedTuple

from jax import Array

from jaxstep._core.vector import Vector


class Point(NamedTuple):
    x: Vector
    value: Array
    grad: Vector
    aux: Any
