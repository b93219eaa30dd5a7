"""The caller's functions on one flat array: the variables' leaves, laid end to end."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import precision
from jaxstep._core.abilities import calls_back, primitives
from jaxstep._core.layout import Layout
from jaxstep._core.traced import Traced
from jaxstep._core.vector import DENSE_LIMIT, ravel, unravel

from .gradients import NO_GRADIENT, differentiate
from .problem import Problem

# Beyond so many variables, a few more copies of them are memory that the caller would miss.
_MOST_COPIED = 2**16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Evaluator:
    """`masks` has for each leaf its frozen entries, or `None`."""

    problem: Problem
    masks: list[Array | None]

    def leaves(self, x: Array) -> list[Array]:
        return unravel(x, [variable.aval for variable in self.problem.jaxpr.invars])

    def outputs(self, x: Array) -> tuple[Array, Any]:
        """The value and `aux`."""
        return self.problem(self.problem.layout.pack(self.leaves(x)))

    def on_vectors(self, function: Callable[..., Any], *arrays: Array) -> Array:
        """Applies a function from `Vector`s to a `Vector`."""
        layout = self.problem.layout
        vectors = (layout.pack(self.leaves(array)) for array in arrays)
        return ravel(layout.unpack(function(*vectors))).astype(arrays[0].dtype)

    def free(self, x: Array) -> Array:
        """1 for each variable, and 0 for one that is frozen."""
        pairs = zip(self.leaves(jnp.ones_like(x)), self.masks, strict=True)
        return ravel(
            [one if mask is None else jnp.where(mask, 0, one) for one, mask in pairs]
        ).astype(x.dtype)

    def nearest(self, x: Array) -> Array:
        return self.on_vectors(self.problem.feasible.nearest, x) if self.is_bounded else x

    def box(self, like: Array) -> tuple[Array, Array]:
        """The lower and the upper bounds. Both are 0 for a variable that is frozen."""
        ends = [jnp.full_like(like, end) for end in (-jnp.inf, jnp.inf)]
        if not self.problem.feasible.is_projected:
            ends = list(map(self.nearest, ends))
        lower, upper = (jnp.where(self.free(like) == 0, 0, end) for end in ends)
        return lower, upper

    @property
    def is_bounded(self) -> bool:
        return self.problem.feasible.is_projected or bool(jax.tree.leaves(self.problem.feasible))

    @property
    def eps(self) -> float:
        return max(self.problem.layout.eps, self.problem.eps)

    @property
    def is_opaque(self) -> bool:
        """Whether it iterates or calls out, so that each further derivative is slow to compile."""
        jaxpr = self.problem.jaxpr
        return not self.problem.has_hessian or calls_back(jaxpr) or "while" in primitives(jaxpr)

    @property
    def is_projected(self) -> bool:
        return self.problem.feasible.is_projected

    @property
    def is_small(self) -> bool:
        return self.problem.layout.size <= DENSE_LIMIT

    @property
    def is_huge(self) -> bool:
        return self.problem.layout.size > _MOST_COPIED

    @property
    def can_widen(self) -> bool:
        return (
            not self.is_opaque
            and self.problem.source != "given"
            and not self.problem.feasible.is_projected
            and precision.can_widen(self.problem.jaxpr)
        )

    def bare(self, has_hessian: bool = True) -> "Evaluator":
        """Without what only an iteration needs. Unless it `has_hessian`, it is opaque."""
        own = {each.name: getattr(self.problem, each.name) for each in dataclasses.fields(Problem)}
        own |= {"preconditioner": None, "has_hessian": has_hessian and own["has_hessian"]}
        return Evaluator(Problem(**own), self.masks)

    def refined(self, x64: bool | None) -> Problem:
        """The problem with its own types, but computed in float64 unless `x64` is `None`."""
        if x64 is None:
            return self.problem
        old = self.problem
        wide = precision.widened(Traced(old.constants, old.jaxpr, old.outputs), x64)
        like = [variable.aval for variable in old.jaxpr.invars]
        new = Traced.of(lambda leaves: precision.narrow(wide(precision.widen(leaves))), like)
        problem = Problem(new.constants, new.jaxpr, new.outputs, old.layout, feasible=old.feasible)
        return differentiate(problem, old.source)

    def widened(self, x64: bool) -> Self:
        """In float64, as `precision.widened` has it. It has no preconditioner."""
        old = self.problem
        like = jax.eval_shape(precision.widen, [variable.aval for variable in old.jaxpr.invars])
        new = Traced.of(precision.widened(Traced(old.constants, old.jaxpr, old.outputs), x64), like)
        layout = dataclasses.replace(
            Layout.of(like), split=old.layout.split, packed_size=old.layout.packed_size
        )
        problem = Problem(
            new.constants, new.jaxpr, new.outputs, layout, feasible=precision.widen(old.feasible)
        )
        problem = differentiate(problem, NO_GRADIENT if old.evaluator is None else old.source)
        return dataclasses.replace(precision.widen(self), problem=problem)
