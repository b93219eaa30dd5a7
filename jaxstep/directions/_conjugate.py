"""Nonlinear conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core.checks import check_choice, check_count
from jaxstep._core.vector import Matvec, masked, select
from jaxstep.rules import Direction, Iterate, Vector, static


class ConjugateState(NamedTuple):
    direction: Vector
    grad_squared: Array
    age: Array


def _hager_zhang(g: Vector, z: Vector, y: Vector, last: ConjugateState, apply: Matvec) -> Array:
    d = last.direction
    curvature = d @ y
    beta = (z @ y - 2 * (apply(y) @ y) * ((g @ d) / curvature)) / curvature
    return jnp.maximum(beta, -1 / (d.norm() * jnp.minimum(0.01, jnp.sqrt(last.grad_squared))))


# `z` is the gradient after `apply`, the preconditioner.
_FORMULAS: dict[str, Callable[[Vector, Vector, Vector, ConjugateState, Matvec], Array]] = {
    "fletcher_reeves": lambda g, z, y, last, _: (g @ z) / last.grad_squared,
    "polak_ribiere": lambda g, z, y, last, _: (z @ y) / last.grad_squared,
    "hestenes_stiefel": lambda g, z, y, last, _: (z @ y) / (last.direction @ y),
    "hager_zhang": _hager_zhang,
}


class ConjugateGradient(Direction):
    formula: str = static()
    restart: int | None = static()

    uses_preconditioner = True

    def init(self, x: Vector) -> ConjugateState:
        return ConjugateState(x.zeros_like(), jnp.ones(()), jnp.int32(0))

    def propose(self, state: ConjugateState, iterate: Iterate) -> tuple[Vector, ConjugateState]:
        def apply(vector: Vector) -> Vector:
            if iterate.precondition is None:
                return vector
            return masked(iterate.precondition(vector), iterate.free)

        g, z = iterate.grad, apply(iterate.grad)
        grad_squared = g @ z
        beta = _FORMULAS[self.formula](g, z, iterate.y, state, apply)
        descends = jnp.isfinite(beta) & (beta * (g @ state.direction) < grad_squared)
        period = self.restart or g.size * (6 if self.formula == "hager_zhang" else 1)
        carry_on = descends & ~iterate.fresh & (state.age < min(period, 2**31 - 1))
        direction = select(carry_on, beta * state.direction - z, -z)
        age = jnp.where(carry_on, state.age + 1, 1)
        return direction, ConjugateState(direction, grad_squared, age)


def conjugate_gradient(formula: str = "hager_zhang", *, restart: int | None = None) -> Direction:
    """Conjugate gradients: `d = -g + beta d_previous`, or `-g` where that would not descend.

    | `formula` | `beta` |
    |---|---|
    | `"fletcher_reeves"` | `g.g / g_previous.g_previous` |
    | `"polak_ribiere"` | `g.y / g_previous.g_previous` |
    | `"hestenes_stiefel"` | `g.y / d.y` |
    | `"hager_zhang"` | `(y - 2 d y.y / d.y).g / d.y`, bounded below |

    With `precondition`, `-g` becomes `-P g`, and each product of two gradients takes a `P`.

    Args:
        formula: The choice of `beta`.
        restart: Return to `-g` after this many iterations. The default is the number of
            variables, and six times that for `"hager_zhang"`.
    """
    check_choice("formula", formula, _FORMULAS)
    if restart is not None:
        check_count("restart", restart)
    return ConjugateGradient(formula, restart)
