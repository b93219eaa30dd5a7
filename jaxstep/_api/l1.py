"""A penalty `w |x|` made smooth: `x = p - q`, where `p` and `q` are at least 0 and cost `w` each.

Variables land exactly on their bounds, so the zeros are exact.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._api.bounds import Bounds
from jaxstep._core.control import is_traced
from jaxstep._core.layout import is_numeric
from jaxstep._core.prefix import check_broadcast, match_prefix
from jaxstep._core.result import Result, with_leaves_renumbered
from jaxstep._core.vector import total
from jaxstep._tracing.data import values_of
from jaxstep._tracing.flat_call import FlatCall, Leaves
from jaxstep._tracing.start import Start
from jaxstep._tracing.trace import value_and_aux


def weights_for(l1: Any, x0: Any, start: Start) -> list[Any] | None:
    """One for each variable leaf, or `None` for a leaf with no penalty."""

    def checked(label: str, weight: Any, leaf: Any) -> Any:
        if weight is None or not is_numeric(leaf):
            return None
        weight = jnp.asarray(weight) if type(weight) in (list, tuple) else values_of(weight)
        if not is_numeric(weight) or jnp.iscomplexobj(weight) or jnp.iscomplexobj(leaf):
            raise TypeError(f"`{label}` must be a real weight on real variables, or None.")
        if not is_traced(weight) and not np.all((np.asarray(weight) >= 0) & np.isfinite(weight)):
            raise ValueError(f"`{label}` must be finite, and 0 or more.")
        check_broadcast(label, jnp.shape(weight), jnp.shape(leaf))
        return 1.0 * weight

    found = match_prefix("l1", l1, x0, "a number, None")
    weights = start.of_variables([checked(*each) for each in found])
    return weights if jax.tree.leaves(weights) else None


def _split(
    call: FlatCall, weights: dict[int, Array], joined: Callable[[Leaves], Leaves]
) -> FlatCall:
    """The call in the `p` of every leaf, and then the `q` of each that has a weight."""
    count, none = len(call.x0), [None] * len(call.x0)
    given = call.bounds or Bounds(none, none, call.masks or none)
    x0, lower, upper, masks = map(list, (call.x0, given.lower, given.upper, given.masks))
    for k, weight in weights.items():
        low, high = (
            (-jnp.inf if lower[k] is None else lower[k]),
            (jnp.inf if upper[k] is None else upper[k]),
        )
        is_split = weight != 0
        x0[k], lower[k], upper[k] = (
            jnp.where(is_split, jnp.where(a > 0, a, 0), a) for a in (x0[k], low, high)
        )
        # At 0 a bound of the caller's belongs to the `p` if it is lower, and else to the `q`.
        lower[k] = jnp.where(low == 0, low, lower[k])
        x0.append(jnp.where(is_split & (call.x0[k] < 0), -call.x0[k], 0))
        lower.append(jnp.where(is_split & (high <= 0), -high, 0))
        upper.append(jnp.where(is_split & (low < 0), -low, 0))
        masks.append(masks[k])

    def f(parts: Leaves) -> Any:
        value, aux = value_and_aux(call.f(joined(parts)), call.options.has_aux)
        pairs = zip(weights.items(), parts[count:], strict=True)
        value += total(jnp.sum(w * (parts[k] + q)) for (k, w), q in pairs).astype(value.dtype)
        return (value, aux) if call.options.has_aux else value

    def gradient(parts: Leaves) -> Leaves:
        slopes = call.gradient(joined(parts))  # type: ignore[operator]
        ups = [slope + weights.get(k, 0) for k, slope in enumerate(slopes)]
        return [*ups, *(weight - slopes[k] for k, weight in weights.items())]

    return call._replace(
        f=f,
        x0=x0,
        masks=masks,
        bounds=Bounds(lower, upper, masks),
        gradient=gradient if callable(call.gradient) else call.gradient,
    )


@dataclasses.dataclass(frozen=True)
class Penalised:
    """The body of a compiled program, which adds the penalty to another's `f`."""

    body: Callable[..., Result]

    def __call__(self, call: FlatCall, given: list[Any], *extra: Any) -> Result:
        count, weights = len(call.x0), dict[int, Array]()
        for k, (weight, leaf, mask) in enumerate(
            zip(given, call.x0, call.masks or (), strict=True)
        ):
            if weight is not None:
                # A weight that is traced cannot be refused, so it spoils the value instead.
                weight = jnp.broadcast_to(jnp.where(weight >= 0, weight, jnp.nan), leaf.shape)
                weights[k] = jnp.where(False if mask is None else mask, 0, weight).astype(
                    leaf.dtype
                )

        def joined(parts: Leaves) -> Leaves:
            below = dict(zip(weights, parts[count:], strict=True))
            return [p - below[k] if k in below else p for k, p in enumerate(parts[:count])]

        result = self.body(_split(call, weights, joined), *extra)
        result = with_leaves_renumbered(result, [*range(count), *weights])
        x, grad, history = joined(result.x), result.grad[:count], result.history
        for k, down in zip(weights, result.grad[count:], strict=True):
            least = jnp.minimum(grad[k], 0) - jnp.minimum(down, 0)
            grad[k] = jnp.where(x[k] > 0, grad[k], jnp.where(x[k] < 0, -down, least))
        if history is not None and history.x is not None:
            history = history._replace(x=joined(history.x))
        active = call.bounds and call.bounds.count_active(x)
        return result.replace(x=x, grad=grad, history=history, active_bounds=active)
