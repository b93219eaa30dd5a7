"""Two-point steps: Barzilai and Borwein's, and its descendants."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxstep._core.checks import check_choice, check_count, check_range
from jaxstep.rules import Iterate, StepSize, Vector, static

from ._guards import doubled, is_positive, probe, restrained, unit_change


def _safeguard(step: Array, curvature: Array, iterate: Iterate, limit: float) -> Array:
    """Clips a two-point step, and supplies one at the start and where `s.y <= 0`."""
    if iterate.guarded:
        # In float32 a step of 1e30 overflows, so cap how far it may move a variable.
        furthest = float(jnp.finfo(step.dtype).max) ** 0.25 * jnp.maximum(iterate.x.max_abs(), 1)
        first, fallback = unit_change(iterate), furthest * unit_change(iterate)
    else:
        first, fallback = probe(iterate), doubled(iterate)
    step = jnp.where((curvature > 0) & is_positive(step), step, fallback)
    step = step if iterate.guarded else restrained(step, iterate)
    return jnp.clip(jnp.where(iterate.fresh, first, step), 1 / limit, limit)


class BarzilaiBorwein(StepSize):
    limit: float
    long: bool = static()

    is_inverse_curvature = True

    def propose(self, state: Any, iterate: Iterate, direction: Vector) -> tuple[Array, Any]:
        s, y = iterate.s, iterate.y
        curvature = s @ y
        step = (s @ s) / curvature if self.long else curvature / (y @ y)
        return _safeguard(step, curvature, iterate, self.limit), state


def barzilai_borwein(variant: str = "long", *, limit: float = 1e30) -> StepSize:
    """Barzilai and Borwein's step: `s.s / s.y`, or the shorter `s.y / y.y`.

    Under a search, the first step is `1 / max|g|`, and `s.y <= 0` gives the longest step allowed.
    Without one, the first step is a short probe, and `s.y <= 0` doubles the distance moved.

    Args:
        variant: `"long"` or `"short"`.
        limit: Steps are kept between its inverse and it.

    References:
        Dai, Yuan and Yuan (2002), (1.5) and Step 3 of Algorithm 3.1.
    """
    check_choice("variant", variant, ("long", "short"))
    check_range("limit", limit, 1)
    return BarzilaiBorwein(limit, variant == "long")


class DaiYuan(StepSize):
    thresholds: tuple[float, float, float]
    limit: float
    cubic: bool = static()

    needs_value = True
    is_inverse_curvature = True

    def init(self, x: Vector) -> Array:
        return jnp.ones(2)

    def propose(self, state: Array, iterate: Iterate, direction: Vector) -> tuple[Array, Array]:
        s = iterate.s
        curvature = s @ iterate.y
        gap = iterate.previous_value - iterate.value + iterate.grad @ s
        fitted = 6 * gap - 2 * curvature if self.cubic else 2 * gap
        known = ~iterate.fresh & (curvature > 0)
        misfit = jnp.where(known, jnp.abs(fitted / curvature - 1), 1)
        last, before = jnp.where(iterate.fresh, 1, state)
        one, two, three = self.thresholds
        recent = jnp.maximum(misfit, last)
        quadratic = (misfit <= one) | (recent <= two) | (jnp.maximum(recent, before) <= three)
        step = (s @ s) / jnp.where(quadratic, fitted, curvature)
        return _safeguard(step, curvature, iterate, self.limit), jnp.stack([misfit, last])


def dai_yuan(
    model: str = "quadratic",
    *,
    thresholds: tuple[float, float, float] = (5e-4, 0.1, 0.5),
    limit: float = 1e30,
) -> StepSize:
    """A two-point step `s.s / c` that uses values too, where `f` looks quadratic.

    | `model` | `c` |
    |---|---|
    | `"quadratic"` | `2 (f_previous - f + g.s)` |
    | `"cubic"` | `6 (f_previous - f) + 4 g.s + 2 g_previous.s` |

    Elsewhere it is `barzilai_borwein`.

    Args:
        model: The interpolation behind `c`.
        thresholds: `f` looks quadratic if `|c / s.y - 1|` is within the first of these now, the
            second for two iterations running, or the third for three.
        limit: Steps are kept between its inverse and it.

    References:
        Dai, Yuan and Yuan (2002), (2.8), (2.11) and (3.1).
    """
    check_choice("model", model, ("quadratic", "cubic"))
    if len(thresholds) != 3:
        raise ValueError(f"`thresholds` must be three numbers, not {thresholds}.")
    for threshold in thresholds:
        check_range("thresholds", threshold, 0, 1, "[)")
    check_range("limit", limit, 1)
    return DaiYuan((thresholds[0], thresholds[1], thresholds[2]), limit, model == "cubic")


class AdaptiveBarzilaiBorwein(StepSize):
    threshold: float
    limit: float
    memory: int = static()

    is_inverse_curvature = True

    def init(self, x: Vector) -> Array:
        return jnp.zeros(self.memory + 1)

    def propose(self, state: Array, iterate: Iterate, direction: Vector) -> tuple[Array, Array]:
        s, y = iterate.s, iterate.y
        curvature = s @ y
        long, short = (s @ s) / curvature, curvature / (y @ y)
        # A zero marks a place with no step, which keeps the state finite.
        newest = jnp.where(is_positive(short), short, 0)
        recent = jnp.where(iterate.fresh, 0, jnp.concatenate([newest[None], state[:-1]]))
        shortest = jnp.min(jnp.where(recent > 0, recent, long))
        step = jnp.where(short < self.threshold * long, shortest, long)
        return _safeguard(step, curvature, iterate, self.limit), recent


def adaptive_barzilai_borwein(
    *, threshold: float = 0.8, memory: int = 9, limit: float = 1e30
) -> StepSize:
    """ABBmin: the long two-point step, or the least recent short one when the two disagree.

    Args:
        threshold: They disagree if the short step is below this fraction of the long.
        memory: How many earlier short steps count, besides the current one.
        limit: Steps are kept between its inverse and it.

    References:
        Frassoldati, Zanni and Zanghirati (2008), as public implementations describe it.
    """
    check_range("threshold", threshold, 0, 1)
    check_count("memory", memory, least=0)
    check_range("limit", limit, 1)
    return AdaptiveBarzilaiBorwein(threshold, limit, memory)
