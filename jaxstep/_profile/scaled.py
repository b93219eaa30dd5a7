"""The function that is profiled."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core.vector import Vector, flatten, unflatten
from jaxstep._linalg.products import whole_matrix
from jaxstep._problem.problem import Problem

# A size is ordinary within this share of the range of exponents. The Hessian doubles that.
_ORDINARY = 1 / 8


class Scaled(NamedTuple):
    """`f` of one flat array, in `units` that keep its Hessian from underflowing."""

    problem: Problem
    units: Array

    @classmethod
    def at(cls, problem: Problem, origin: Array) -> "Scaled":
        """The units are powers of 2, and 1 unless a variable is huge.

        A tiny one may be 0 but for rounding, so its size tells nothing of its unit.
        """
        exponents = jnp.frexp(origin)[1]
        is_huge = exponents > int(_ORDINARY * jnp.finfo(origin.dtype).maxexp)
        return cls(problem, jnp.ldexp(jnp.ones_like(origin), jnp.where(is_huge, exponents, 0)))

    def _vector(self, x: Array) -> Vector:
        like = self.problem.like_x.map(lambda block: jnp.zeros(block.shape, block.dtype))
        return unflatten(x * self.units, like)

    def value(self, x: Array) -> Array:
        return self.problem(self._vector(x))[0]

    def expand(self, x: Array) -> tuple[Array, Array, Array]:
        """The value, the gradient and the Hessian."""
        point = self.problem.evaluate(self._vector(x))
        rows = whole_matrix(self.problem.hessian_at(point), point.x, jnp.diag(self.units))
        return point.value, flatten(point.grad) * self.units, rows * self.units[None, :]
