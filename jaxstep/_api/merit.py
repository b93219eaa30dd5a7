"""The Fischer-Burmeister function, and Newton's method for the equations made of it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxstep import directions
from jaxstep._core.vector import Vector, select
from jaxstep._method import Method, suited_to
from jaxstep._problem.problem import Problem
from jaxstep.rules import Direction, Iterate

# Each step aims the smoothing's equation at this share of the norm of them all.
_SHRINK = 0.15
# After a Newton step cut shorter than this, L-BFGS takes a number of steps.
_JAMMED, _DETOUR = 1e-3, 10


def fischer_burmeister(a: Array, b: Array, smoothing: Any = 0.0) -> Array:
    """`sqrt(a^2 + b^2 + 2 m^2) - a - b`, which is 0 just if `a, b >= 0` and `a b = m^2`."""
    size = jnp.maximum(jnp.maximum(jnp.abs(a), jnp.abs(b)), jnp.abs(smoothing))
    corner = size < jnp.finfo(size.dtype).tiny ** 0.5
    size = jax.lax.stop_gradient(jnp.where(corner, 1, size))
    u, v, m = jnp.where(corner, 1, a / size), b / size, smoothing / size
    root, positive = jnp.sqrt(u * u + v * v + 2 * m * m), u + v > 0
    # Where the sum is positive the difference cancels, but this equal quotient does not.
    product = jnp.where(a < b, a * v, b * u)
    quotient = 2 * (smoothing * m - product) / jnp.where(positive, root + u + v, 1)
    value = jnp.where(positive, quotient, size * (root - u - v))
    # At the corner there is no derivative, so take its limit along a = b.
    return jnp.where(corner, (0.5**0.5 - 1) * (a + b), value)


class _State(NamedTuple):
    fallback: Any
    detour: Array  # The steps of the fallback that are left, the latest included.


class _SmoothingNewton(Direction):
    """Newton's direction for the equations that the objective squares, the first item of its aux.

    The merit has the square of their condition number, so this solves problems that are beyond any
    direction that sees the merit alone. The last equation is `smoothing = 0`. It is met gradually,
    since without smoothing the edge of a contact region moves by one grid point a step.
    """

    problem: Problem
    fallback: Direction

    def init(self, x: Vector) -> _State:
        return _State(self.fallback.init(x), jnp.int32(0))

    def propose(self, state: _State, iterate: Iterate) -> tuple[Vector, _State]:
        newton = self._newton(iterate)
        other, fallback = self.fallback.propose(state.fallback, iterate)
        # Newton's steps dwindle near a singular Jacobian, short of any stationary point.
        jammed = (state.detour == 0) & (iterate.previous_step < _JAMMED)
        detour = jnp.where(jammed, _DETOUR, jnp.maximum(state.detour - 1, 0))
        usable = jnp.isfinite(newton @ newton) & (iterate.grad @ newton < 0)
        detour = jnp.where(iterate.fresh, 1, jnp.maximum(detour, (~usable).astype(jnp.int32)))
        return select(detour == 0, newton, other), _State(fallback, detour)

    def _newton(self, iterate: Iterate) -> Vector:
        flat, unflatten = ravel_pytree(iterate.x)

        def equations(flat: Array) -> tuple[Array, Array]:
            rows, _ = ravel_pytree(self.problem(unflatten(flat))[1][0])
            return rows, rows

        jacobian, rows = jax.jacrev(equations, has_aux=True)(flat)
        most = _SHRINK * jnp.sqrt(2 * iterate.value)
        target = jnp.clip(rows[-1], -most, most)
        return unflatten(jnp.linalg.solve(jacobian, -rows.at[-1].add(-target)))


class _Unscaled(Direction):
    """A direction that is not told the measured scales."""

    inner: Direction

    @property
    def needs_hessian(self) -> bool:  # type: ignore[override]
        return self.inner.needs_hessian

    def init(self, x: Vector) -> Any:
        return self.inner.init(x)

    def propose(self, state: Any, iterate: Iterate) -> tuple[Vector, Any]:
        return self.inner.propose(state, iterate)


def without_scales(method: Method) -> Method:
    """The weights have evened out the merit. Scaled again, its steps find more false minima."""
    if not method.direction.needs_scales:
        return method
    return dataclasses.replace(method, direction=_Unscaled(method.direction))


def smoothing_newton(problem: Problem) -> Method:
    """The method for a merit function whose last variable is the smoothing."""
    method = suited_to(Method(direction=directions.lbfgs()), problem.layout)
    return dataclasses.replace(method, direction=_SmoothingNewton(problem, method.direction))
