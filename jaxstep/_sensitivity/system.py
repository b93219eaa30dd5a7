"""The conditions that a solution meets, linearised in the point and in what the caller varies."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.vector import Matvec, Vector
from jaxstep._problem.feasible import FeasibleSet
from jaxstep._problem.problem import Problem
from jaxstep._sensitivity import linear
from jaxstep._sensitivity.faces import Face


class Changes(NamedTuple):
    """Arrays by their place among the problem's constants, and among the feasible set's leaves."""

    constants: dict[int, Array]
    feasible: dict[int, Array]


def _replaced(leaves: list[Any], changes: dict[int, Array]) -> list[Any]:
    return [changes.get(index, old) for index, old in enumerate(leaves)]


def hessian_times(problem: Problem, x: Vector) -> Matvec:
    if problem.has_hessian:
        return jax.linearize(problem.gradient, x)[1]
    return problem.hessian_at(problem.differentiate(x))


@dataclasses.dataclass
class System:
    """The equation of `faces`, at one point. Its maps of tangents work in both modes."""

    problem: Problem
    feasible: FeasibleSet
    face: Face
    x: Vector
    grad: Vector
    along: Matvec = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        self.along = self.face.along(self.feasible, self.x, self.grad, self.problem.eps)

    def matrix(self, hessian: Matvec) -> Matvec:
        """The system's matrix. It shows the arrays of `hessian`, so its columns can be batched."""

        def matvec(hessian: Matvec, vector: Vector) -> Vector:
            move = self.along(vector)
            return self.along(self.face.pull(lambda: vector - move, hessian(move)))

        if isinstance(hessian, jax.tree_util.Partial):
            return jax.tree_util.Partial(matvec, hessian)
        return functools.partial(matvec, hessian)

    def values(self, like: Changes) -> Changes:
        """The arrays of which `like` holds tangents."""
        leaves = jax.tree.leaves(self.feasible)
        constants = {index: self.problem.constants[index] for index in like.constants}
        return Changes(constants, {index: leaves[index] for index in like.feasible})

    def shift(self, tangents: Changes) -> Vector | None:
        """How far the feasible set carries the point, or `None` if the set is fixed."""
        if not tangents.feasible:
            return None
        leaves, structure = jax.tree.flatten(self.feasible)

        def landing(changes: dict[int, Array]) -> Vector:
            feasible = jax.tree.unflatten(structure, _replaced(leaves, changes))
            return self.face.landing(feasible, self.x, self.grad)

        at = self.values(tangents).feasible
        return linear.derivative(landing, at, self.problem.eps)(tangents.feasible)

    def _function(self, output: Callable[[Problem, Vector], Any]) -> linear.Function:
        def function(inputs: tuple[dict[int, Array], Vector | None]) -> Any:
            constants = _replaced(self.problem.constants, inputs[0])
            problem = dataclasses.replace(self.problem, constants=constants)
            return output(problem, self.x if inputs[1] is None else inputs[1])

        return function

    def _inputs(self, tangents: Changes, dx: Vector | None, of_gradient: bool) -> tuple[Any, Any]:
        """What `f` or its gradient reads, and the tangents. The caller's gradient has its own."""
        count = len(self.problem.jaxpr.constvars)
        own = of_gradient and self.problem.source == "given"
        moved = {i: tangent for i, tangent in tangents.constants.items() if (i >= count) == own}
        at = self.values(Changes(moved, {})).constants
        return (at, None if dx is None else self.x), (moved, dx)

    def change(
        self, output: Callable[[Problem, Vector], Any], tangents: Changes, dx: Vector | None
    ) -> Any:
        """The tangent of floating arrays that `f` computes."""
        function, (at, moves) = self._function(output), self._inputs(tangents, dx, False)
        if not jax.tree.leaves(moves):
            return jax.tree.map(jnp.zeros_like, function(at))
        return linear.derivative(function, at, self.problem.eps)(moves)

    def _mixed_transpose(self, at: Any) -> Matvec | None:
        """Mixed derivatives commute, so one difference in `x` serves for all the constants."""
        pack = linear.packing(at)[0]
        value = self._function(lambda problem, x: problem(x)[0])
        if self.problem.source != "reverse" or "reverse" not in linear.modes(value, at):
            return None

        def slopes(x: Vector) -> Vector:
            x = self.feasible.nearest(x)
            of_constants, of_x = jax.grad(value)((at[0], x))
            # JAX's gradient in a complex number is the conjugate of that in its two parts.
            return pack((jax.tree.map(jnp.conj, of_constants), None if at[1] is None else of_x))

        return linear.by_differences(slopes, self.x, self.problem.eps)

    def target(self, tangents: Changes, shift: Vector | None) -> Vector:
        """The system's right side."""
        problem, (at, moves) = self.problem, self._inputs(tangents, shift, True)
        if not jax.tree.leaves(moves):
            return self.x.zeros_like()
        gradient = self._function(lambda problem, x: problem.gradient(x))
        has = linear.modes(gradient, at) if problem.has_hessian else frozenset()
        transpose = None if "reverse" in has else self._mixed_transpose(at)
        force = -linear.derivative(gradient, at, problem.eps, has, transpose)(moves)
        return self.along(force if shift is None else self.face.pull(lambda: shift, force))
