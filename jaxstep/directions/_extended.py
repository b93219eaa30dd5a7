"""The extended descent direction: the gradient, with a little of the last direction."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxstep._core.checks import check_choice, check_range
from jaxstep._core.vector import select
from jaxstep.rules import Direction, Iterate, Vector, static

# Written in 1 / a, so that a long step cannot overflow.
_PHI: dict[str, Callable[[Array], Array]] = {
    "linear": lambda a: 1 / (1 + 1 / a),
    "quadratic": lambda a: 1 / (1 + 1 / a + 1 / a**2),
    "cubic": lambda a: 1 / (1 + 1 / a + 1 / a**3),
}


class ExtendedDescent(Direction):
    weight: float
    sign: int = static()
    phi: str | Callable[[Array], Array] = static()

    def init(self, x: Vector) -> Vector:
        return x.zeros_like()

    def propose(self, state: Vector, iterate: Iterate) -> tuple[Vector, Vector]:
        g, weight = iterate.grad, self.weight
        phi = _PHI[self.phi] if isinstance(self.phi, str) else self.phi
        own = weight * (g @ g)
        share = phi(iterate.previous_step) * own / (own + (1 - weight) * jnp.abs(g @ state))
        mixed = self.sign * (1 - weight) * share * state - weight * (1 - share) * g
        direction = select(iterate.fresh | ~jnp.isfinite(share), -weight * g, mixed)
        return direction, direction


def extended_descent(
    *, weight: float = 0.5, phi: str | Callable[[Array], Array] = "linear", sign: int = -1
) -> Direction:
    """`d = -weight (1 - t) g + sign (1 - weight) t d_previous`, which descends after any step.

    Here `t = phi(a_previous) weight g.g / (weight g.g + (1 - weight) |g.d_previous|)`, and the
    first direction is `-weight g`.

    | `phi` | formula |
    |---|---|
    | `"linear"` | `a / (1 + a)` |
    | `"quadratic"` | `a^2 / (1 + a + a^2)` |
    | `"cubic"` | `a^3 / (1 + a^2 + a^3)` |

    Args:
        weight: The paper's rho, in [0.5, 1).
        phi: One of those names, or a function of the step that rises from 0 towards 1.
        sign: -1 or 1.

    References:
        Chen, Luo, Han and Chen (2018): (5) and (6) by default, and (26) in general.
    """
    check_range("weight", weight, 0.5, 1, "[)")
    if not callable(phi):
        check_choice("phi", phi, _PHI)
    if not isinstance(sign, int | float) or sign not in (-1, 1):
        raise ValueError(f"`sign` must be -1 or 1, fixed when tracing, not {sign!r}.")
    return ExtendedDescent(weight, int(sign), phi)
