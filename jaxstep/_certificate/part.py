"""A small problem made of a few of many variables, and two that move the rest together."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.layout import Layout
from jaxstep._core.traced import Traced
from jaxstep._core.vector import Vector
from jaxstep._problem.evaluator import Evaluator
from jaxstep._problem.feasible import Box
from jaxstep._problem.gradients import NO_GRADIENT, differentiate
from jaxstep._problem.problem import Problem
from jaxstep._problem.residuals import Output

from .merits import Objective

# The last variable starts at the first of these and ends at the second.
_START, _END = 1.0, 2.0


class Part(NamedTuple):
    """The variables at some `places`, and then two more.

    One moves along `at_random`, from 0. The last moves the others along the way that they came.
    """

    evaluator: Evaluator
    places: Array
    at_random: Array
    x: Array
    x0: Array

    def of(self, numbers: Array, at_random: Any, last: Any) -> Array:
        own = numbers.at[self.places].get(mode="fill", fill_value=0)
        return jnp.append(own, jnp.array([at_random, last], own.dtype))

    @property
    def way(self) -> Array:
        (lower, upper), x = self.evaluator.box(self.x), self.x
        way = jnp.where((lower < x) & (x < upper), x - jnp.clip(self.x0, lower, upper), 0)
        return way.at[self.places].set(0, mode="drop")

    @property
    def ends(self) -> tuple[Array, Array]:
        """The claimed point and the start."""
        return self.of(self.x, 0, _END), self.of(self.x0, 0, _START)

    def whole(self, z: Array) -> Array:
        rest = (self.x + (z[-1] - _END) * self.way).at[self.places].set(0, mode="drop")
        rest += z[-2] * self.at_random
        x = rest.at[self.places].add(z[:-2], mode="drop")
        # This only undoes rounding, so it is no hinge.
        fixed = jax.lax.stop_gradient(x)
        inside = self.evaluator.nearest(fixed)
        return jnp.where(inside == fixed, x, inside)

    def culprit(self, index: Array) -> Array:
        firsts = [jax.lax.argmax(jnp.abs(each), 0, "int32") for each in (self.at_random, self.way)]
        return jnp.append(self.places, jnp.stack(firsts))[index]

    def _box(self) -> Box:
        way, (lower, upper) = self.way, self.evaluator.box(self.x)
        rooms = [
            jnp.where(way == 0, end, (bound - self.x) / way)
            for bound, end in ((lower, -jnp.inf), (upper, jnp.inf))
        ]
        least, most = jnp.max(jnp.minimum(*rooms)), jnp.min(jnp.maximum(*rooms))
        least, most = (jnp.where(jnp.any(way != 0), each, 0) for each in (least, most))
        room = jnp.where(jnp.any(self.at_random != 0), jnp.inf, 0)
        return Box(
            lower=Vector((self.of(lower, -room, _END + least),)),
            upper=Vector((self.of(upper, room, _END + most),)),
        )

    def merit(self, weights: Any) -> Objective:
        old, z = self.evaluator.problem, [self.ends[0]]

        def outputs(z: list[Array]) -> tuple[Array, Output | None]:
            value, aux = self.evaluator.outputs(self.whole(z[0]))
            return value, aux._replace(aux=None) if isinstance(aux, Output) else None

        def given(z: list[Array]) -> list[Array]:
            x, backward = jax.vjp(self.whole, z[0])
            return list(backward(self.evaluator.on_vectors(old.gradient, x)))

        traced = Traced.of(outputs, z)
        problem = Problem(
            traced.constants, traced.jaxpr, traced.outputs, Layout.of(z), feasible=self._box()
        )
        source = NO_GRADIENT if old.evaluator is None else old.source
        problem = differentiate(problem, Traced.of(given, z) if source == "given" else source)
        return dataclasses.replace(weights, evaluator=Evaluator(problem, [None]))
