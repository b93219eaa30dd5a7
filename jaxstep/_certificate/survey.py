"""Among many variables, finds the few that may be on a plateau, and makes a small problem of them.

Such a variable has lost its curvature, or has gone far along a valley with others. One more
variable moves all the rest along the way that they came.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.layout import Layout
from jaxstep._core.traced import Traced
from jaxstep._core.vector import Vector, finite
from jaxstep._problem.evaluator import Evaluator
from jaxstep._problem.feasible import Box
from jaxstep._problem.gradients import NO_GRADIENT, differentiate
from jaxstep._problem.problem import Problem
from jaxstep._problem.residuals import Output

from .merits import Objective
from .model import claim_of
from .valleys import open_valley, rows_of

# A variable is suspect if its curvature has fallen by this factor, or if its move alone would have
# cost this many times the fall of the merit, or what is left of it, or if it could still gain
# this many times its rounding.
_SUSPECT = 16
# The most suspect are judged, and some that have no effect. Few valleys have more variables.
_CHOSEN, _IDLE = 5, 3
# The last variable starts at the first of these and ends at the second.
_START, _END = 1.0, 2.0


class Whole(NamedTuple):
    """What the small problem cannot know of the large one. The fields are those of a `Claim`."""

    start_value: Array
    digits: Array
    may_be_exact: Array


class Survey(NamedTuple):
    """`weights` is the calibrated merit, with no evaluator. A place past the end is no variable.

    `valley` is the variable that moves most along an open one, or -1.
    """

    is_clear: Array
    places: Array
    weights: Any
    whole: Whole
    valley: Array


def _greatest(scores: Array, is_idle: Array) -> Array:
    index = jnp.arange(scores.size, dtype=jnp.int32)

    def choose(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        places, left = carry
        ranks = jnp.where(k < _CHOSEN, left, jnp.where(is_idle & (left >= 0), 0, -1))
        place = jnp.where(jnp.max(ranks) >= 0, jax.lax.argmax(ranks, 0, "int32"), scores.size)
        return jnp.where(index[: places.size] == k, place, places), jnp.where(
            index == place, -1, left
        )

    return control.fori_loop(0, _CHOSEN + _IDLE, choose, (index[: _CHOSEN + _IDLE], scores))[0]


def survey(merit: Objective, x: Array, x0: Array, evaluations: Array) -> Survey:
    claim = claim_of(merit, x, x0, merit.evaluator.eps)
    rows, is_inside = rows_of(claim), (claim.lower < x) & (x < claim.upper)
    grad, first, last = rows
    fall, size = jnp.abs(claim.start_value - claim.value), jnp.abs(claim.value)
    fall = jnp.where(size > claim.eps * fall, jnp.minimum(fall, size), fall)
    strain = last * ((x - claim.x0) / claim.sizes) ** 2 / jnp.where(fall > 0, fall, jnp.inf)
    gain = (
        grad
        * claim.sizes
        * (grad * claim.sizes / last)
        / (claim.eps * jnp.maximum(fall, size) + claim.digits)
    )
    scores = jnp.nan_to_num(jnp.fmax(jnp.fmax(first / last, strain), finite(gain)))
    is_idle = is_inside & (last <= claim.eps**2 * jnp.abs(claim.value))
    is_clear = ~jnp.any(is_inside & ((scores > _SUSPECT) | is_idle))
    places = _greatest(jnp.where(is_inside, scores, -1), is_idle)
    weights = dataclasses.replace(claim.merit, evaluator=None)  # type: ignore[arg-type]
    whole = Whole(claim.start_value, claim.digits, claim.may_be_exact)
    valley = jnp.abs(open_valley(claim, rows, evaluations)) * jnp.sqrt(rows.largest)
    culprit = jnp.where(jnp.any(valley > 0), jax.lax.argmax(valley, 0, "int32"), -1)
    return Survey(is_clear, places, weights, whole, culprit)


class Part(NamedTuple):
    """The variables at some `places`, and then one for the way that the others came."""

    evaluator: Evaluator
    places: Array
    x: Array
    x0: Array

    def of(self, numbers: Array, last: Any) -> Array:
        own = numbers.at[self.places].get(mode="fill", fill_value=0)
        return jnp.append(own, jnp.asarray(last, own.dtype))

    @property
    def way(self) -> Array:
        (lower, upper), x = self.evaluator.box(self.x), self.x
        way = jnp.where((lower < x) & (x < upper), x - jnp.clip(self.x0, lower, upper), 0)
        return way.at[self.places].set(0, mode="drop")

    @property
    def ends(self) -> tuple[Array, Array]:
        """The claimed point and the start."""
        return self.of(self.x, _END), self.of(self.x0, _START)

    def whole(self, z: Array) -> Array:
        rest = (self.x + (z[-1] - _END) * self.way).at[self.places].set(0, mode="drop")
        x = rest.at[self.places].add(z[:-1], mode="drop")
        # This only undoes rounding, so it is no hinge.
        fixed = jax.lax.stop_gradient(x)
        inside = self.evaluator.nearest(fixed)
        return jnp.where(inside == fixed, x, inside)

    def culprit(self, index: Array) -> Array:
        farthest = jax.lax.argmax(jnp.abs(self.way), 0, "int32")
        return jnp.append(self.places, farthest)[index]

    def _box(self) -> Box:
        way, (lower, upper) = self.way, self.evaluator.box(self.x)
        rooms = [
            jnp.where(way == 0, end, (bound - self.x) / way)
            for bound, end in ((lower, -jnp.inf), (upper, jnp.inf))
        ]
        least, most = jnp.max(jnp.minimum(*rooms)), jnp.min(jnp.maximum(*rooms))
        least, most = (jnp.where(jnp.any(way != 0), each, 0) for each in (least, most))
        return Box(
            lower=Vector((self.of(lower, _END + least),)),
            upper=Vector((self.of(upper, _END + most),)),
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
