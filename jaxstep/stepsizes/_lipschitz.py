"""Steps from an estimate of the gradient's Lipschitz constant."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.checks import check_choice, check_count, check_range
from jaxstep.rules import Iterate, StepSize, Vector, static

from ._guards import doubled, is_positive, probe, restrained, visible


def _interpolation(at: Iterate) -> Array:
    secant = at.s @ at.y
    fitted = 2 * (at.value - at.previous_value - at.grad @ at.s + secant)
    # The two agree on a quadratic, so the secant takes over once the values are mostly rounding.
    rounding = 64 * jnp.finfo(secant.dtype).eps * jnp.abs(at.value)
    blind = (jnp.abs(fitted - secant) <= rounding) | (at.value == at.previous_value)
    return jnp.where(blind, secant, fitted) / (at.s @ at.s)


_SECANT_ESTIMATES: dict[str, Callable[[Iterate], Array]] = {
    "bb1": lambda at: (at.s @ at.y) / (at.s @ at.s),
    "bb1_absolute": lambda at: jnp.abs(at.s @ at.y) / (at.s @ at.s),
    "bb2": lambda at: (at.y @ at.y) / (at.s @ at.y),
    "ratio": lambda at: at.y.norm() / at.s.norm(),
    "interpolation": _interpolation,
}


class LipschitzState(NamedTuple):
    constant: Array  # 0 until something is known.
    eigenvector: Vector | None


class Lipschitz(StepSize):
    initial: float | None
    factor: float
    limit: float
    estimate: str = static()
    can_fall: bool = static()
    power_iterations: int = static()

    is_inverse_curvature = True

    @property
    def needs_value(self) -> bool:  # type: ignore[override]
        return self.estimate == "interpolation"

    @property
    def needs_hessian(self) -> bool:  # type: ignore[override]
        return self.estimate == "hessian"

    def init(self, x: Vector) -> LipschitzState:
        return LipschitzState(jnp.zeros(()), x.zeros_like() if self.needs_hessian else None)

    def propose(
        self, state: LipschitzState, iterate: Iterate, direction: Vector
    ) -> tuple[Array, LipschitzState]:
        if state.eigenvector is None:
            eigenvector = None
            found = jnp.where(iterate.fresh, 0, _SECANT_ESTIMATES[self.estimate](iterate))
        else:
            found, eigenvector = self._hessian_norm(state.eigenvector, iterate)
        old = jnp.where(iterate.fresh, 0 if self.initial is None else self.initial, state.constant)
        if self.can_fall:
            # With no curvature to be seen, the steps must be able to grow.
            new = jnp.where(is_positive(found), found, jnp.where(iterate.fresh, old, 0))
        else:
            new = jnp.where(is_positive(found), jnp.maximum(found, old), old)
        new = jnp.minimum(new, self.limit)
        blind = jnp.where(iterate.fresh, probe(iterate), doubled(iterate))
        step = jnp.where(new > 0, self.factor / new, blind)
        step = visible(step, iterate) if iterate.guarded else restrained(step, iterate)
        return step, LipschitzState(new, eigenvector)

    def _hessian_norm(self, last: Vector, iterate: Iterate) -> tuple[Array, Vector]:
        """The power method, from the last iteration's vector with the gradient mixed in."""

        def unit(vector: Vector) -> Vector:
            length = vector.norm()
            return vector.map(lambda block: jnp.where(is_positive(length), block / length, 0))

        def power(_: Any, vector: Vector) -> Vector:
            return iterate.hessian_times(unit(vector))

        start = last + 0.1 * unit(iterate.grad)
        image = control.fori_loop(0, self.power_iterations, power, start)
        return image.norm(), unit(image)


def lipschitz(
    estimate: str = "bb1",
    *,
    initial: float | None = None,
    factor: float = 1.0,
    can_fall: bool = False,
    limit: float = float("inf"),
    power_iterations: int = 5,
) -> StepSize:
    """The step `factor / L`, where `L` is the largest estimate so far of the Lipschitz constant.

    | `estimate` | formula | source |
    |---|---|---|
    | `"bb1"` | `s.y / s.s` | Shi and Shen (2005), (44) |
    | `"bb2"` | `y.y / s.y` | (45) |
    | `"ratio"` | `norm(y) / norm(s)` | (46) |
    | `"interpolation"` | `2 (f - f_previous - g_previous.s) / s.s` | (47) |
    | `"hessian"` | the Hessian's norm, by the power method | (21) |
    | `"bb1_absolute"` | `abs(s.y) / s.s` | Shi, Kendricks, Xu and Tang (2013), (43) |

    An estimate that is not positive and finite is passed over. While there is no `L`, the first
    step is a short probe, and each later one goes twice as far as the last.

    Args:
        estimate: The formula.
        initial: `L` at the start. By default it is the first estimate, which suits any scale.
        factor: The papers' delta.
        can_fall: Use the latest estimate, not the largest. That is usually much faster, since an
            `L` that never falls ends as descent with a fixed step.
        limit: The most that `L` can be: the paper's M.
        power_iterations: For `"hessian"`, the Hessian-vector products in each iteration.
    """
    check_choice("estimate", estimate, (*_SECANT_ESTIMATES, "hessian"))
    if initial is not None:
        check_range("initial", initial)
    check_range("factor", factor, 0, 2)
    check_range("limit", limit, ends="(]")
    check_count("power_iterations", power_iterations)
    return Lipschitz(initial, factor, limit, estimate, bool(can_fall), power_iterations)


class KnownLipschitz(StepSize):
    constant: float
    factor: float

    is_inverse_curvature = True

    def propose(self, state: Any, iterate: Iterate, direction: Vector) -> tuple[Array, Any]:
        step = jnp.asarray(self.factor / self.constant)
        if not iterate.guarded:
            return step, state
        # A search corrects too low a constant, until the values are too close for it to judge.
        rounding = 4 * jnp.finfo(iterate.x.dtype).eps * jnp.abs(iterate.value)
        blind = ~iterate.fresh & (jnp.abs(iterate.value - iterate.previous_value) <= rounding)
        secant = iterate.s.norm() / iterate.y.norm()
        too_long = blind & (secant < step / 2)
        # No search that only shrinks can correct too high a constant.
        crawls = ~iterate.fresh & (secant > 1e4 * step) & (step < 1e-4 * probe(iterate))
        measured = jnp.where(secant < jnp.inf, secant, jnp.maximum(step, doubled(iterate)))
        return jnp.where(too_long | crawls, measured, visible(step, iterate)), state


def lipschitz_known(lipschitz: float, *, factor: float = 1.0) -> StepSize:
    """The step `factor / lipschitz`, for a gradient whose Lipschitz constant is known.

    Under a search, `norm(s) / norm(y)` replaces a step that could never lead to the minimum: one
    that is over twice as long once the values stop changing, and one that is under a ten-thousandth
    as long and moves no variable by a millionth of `max(max|x|, 1)`.
    """
    check_range("lipschitz", lipschitz)
    check_range("factor", factor, 0, 2)
    return KnownLipschitz(lipschitz, factor)
