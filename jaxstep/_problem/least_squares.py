"""An objective whose every evaluation also linearises the residuals."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.traced import Traced
from jaxstep._core.vector import Matvec, Vector, contract, flatten, unflatten
from jaxstep._problem.problem import Point, Problem
from jaxstep._problem.residuals import Output, columns_of, flat


class Linearised(NamedTuple):
    """The `aux` of a point of `Squares`.

    After a step `s` the residuals are about `residuals + s @ columns`. Both carry the weights
    of a robust loss.
    """

    residuals: Array
    columns: Array
    output: Output


def _linearise(problem: Problem, x: Vector, mode: str) -> tuple[Array, Vector, Linearised]:
    def residuals_at(numbers: Array) -> tuple[Array, tuple[Array, Output]]:
        value, output = problem(unflatten(numbers, x))
        return flat(output.residuals).astype(x.dtype), (value, output)

    residuals, columns, (value, output) = columns_of(residuals_at, flatten(x), mode)
    if output.weights is not None:
        residuals, columns = residuals * output.weights, columns * output.weights[None, :]
    grad = unflatten(contract(columns, residuals, 1), x)
    return value, grad, Linearised(residuals, columns, output)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Squares(Problem):
    """Its gradient comes from the Jacobian, and its Hessian is still the true one."""

    lineariser: Traced

    @classmethod
    def of(cls, problem: Problem, mode: str) -> "Squares":
        def linearise(constants: list[Any], x: Vector) -> tuple[Array, Vector, Linearised]:
            return _linearise(dataclasses.replace(problem, constants=constants), x, mode)

        lineariser = Traced.of(jax.jit(linearise), problem.constants, problem.like_x)
        return cls(**_fields_of(problem), lineariser=lineariser)

    @property
    def plain(self) -> Problem:
        return Problem(**_fields_of(self))

    def evaluate(self, x: Vector) -> Point:
        return Point(x, *self.lineariser(self.constants, x))

    def defer(self, x: Vector) -> tuple[Array, Any, Callable[[], Vector]]:
        point = self.evaluate(x)
        return point.value, point.aux, lambda: point.grad

    def gradient(self, x: Vector) -> Vector:
        return self.plain.gradient(x)

    def linearize(self, x: Vector) -> tuple[Point, Matvec]:
        if not self.has_hessian:
            return self.evaluate(x), self.plain.linearize(x)[1]
        # A start needs no product, so none of their work is done ahead.
        return self.evaluate(x), jax.tree_util.Partial(Problem.hessian_times, self.plain, x)

    def blank(self, x: Vector) -> Point:
        point = self.plain.blank(x)
        residuals = jnp.zeros(flat(point.aux.residuals).shape, x.dtype)
        columns = jnp.zeros((x.size, residuals.size), x.dtype)
        return point._replace(aux=Linearised(residuals, columns, point.aux))

    def reported(self, point: Point) -> Output:
        return point.aux.output


def _fields_of(problem: Problem) -> dict[str, Any]:
    return {field.name: getattr(problem, field.name) for field in dataclasses.fields(Problem)}
