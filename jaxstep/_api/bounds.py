"""From the caller's `lower`, `upper` and `project` to a feasible set, and a method fit for it."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._core.control import is_traced
from jaxstep._core.layout import Layout, as_start, is_numeric
from jaxstep._core.prefix import check_broadcast, match_prefix
from jaxstep._method import Method
from jaxstep._problem.feasible import Box
from jaxstep._tracing.data import unmasked
from jaxstep.methods._registry import resolve

# A bound on a leaf this large, with its own block, is not broadcast: a scalar costs no memory.
_LARGE_LEAF = 1024
_NO_BOUND = {"lower": -math.inf, "upper": math.inf}


def _as_array(name: str, label: str, bound: Any) -> Any:
    """A number or an array, from those or from nested lists in which `None` is no bound."""
    if type(bound) in (list, tuple):
        items = [_NO_BOUND[name] if b is None else _as_array(name, label, b) for b in bound]
        return jnp.asarray(items) if any(map(is_traced, items)) else np.asarray(items, float)
    if not is_numeric(bound := unmasked(label, bound)) and hasattr(bound, "__array__"):
        bound = np.asarray(bound)
    if not is_numeric(bound) or jnp.iscomplexobj(bound):
        raise TypeError(f"`{label}` must be a real number, an array or None, not {bound!r}.")
    return float(bound) if isinstance(bound, int) else bound


def _bound_on(name: str, label: str, bound: Any, leaf: Any) -> Any:
    if bound is None or not is_numeric(leaf):
        return None
    bound = _as_array(name, label, bound)
    if jnp.iscomplexobj(leaf):
        raise TypeError(
            f"`{label}` bounds a complex variable, which has no order. Split it into real parts, "
            "or use `project`."
        )
    check_broadcast(label, jnp.shape(bound), jnp.shape(leaf))
    return bound


def bound_leaves(name: str, bound: Any, x0: Any) -> list[Any] | None:
    """The `"lower"` or `"upper"` bound on each leaf of `x0`, or `None` if none has any.

    `bound` is a prefix of `x0`. A leaf with no bound, or that is not a number, gets `None`.
    """
    leaves = [
        _bound_on(name, *each) for each in match_prefix(name, bound, as_start(x0), "a number, None")
    ]
    return None if all(leaf is None for leaf in leaves) else leaves


def check_bounds(lower: Any, upper: Any, x0: Any) -> None:
    """Refuses bounds that leave no room. Traced ones give `Status.INVALID_BOUNDS` instead."""
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(as_start(x0))]

    def known(name: str, bound: Any) -> Iterator[np.ndarray]:
        for leaf in bound_leaves(name, bound, x0) or [None] * len(paths):
            yield np.asarray(_NO_BOUND[name] if leaf is None or is_traced(leaf) else leaf)

    for path, low, high in zip(paths, known("lower", lower), known("upper", upper), strict=True):
        for name, bound in ("lower", low), ("upper", high):
            if np.any(bound != bound):
                raise ValueError(f"`{name}{path}` holds a NaN. Use None or infinity for no bound.")
        # Compared in the narrower dtype, 0.1 equals its float32.
        floats = [bound.dtype for bound in (low, high) if bound.dtype.kind == "f"]
        dtype = min(floats, key=lambda dtype: dtype.itemsize, default=float)
        with np.errstate(over="ignore"):
            crossed = low.astype(dtype) > high.astype(dtype)
        if np.any(empty := crossed | (low == math.inf) | (high == -math.inf)):
            index = tuple(map(int, np.argwhere(empty)[0]))
            low, high = (np.broadcast_to(bound, empty.shape)[index] for bound in (low, high))
            raise ValueError(
                f"No number lies between `lower{path}` ({low}) and `upper{path}` ({high})"
                + (f" at index {list(index)}." if index else ".")
            )


def _representable(bound: Any, dtype: Any, inward: float) -> tuple[Array, Array]:
    """The nearest number that a leaf can hold, and the nearest that is also within the bound.

    A Python number means what it would beside the leaf, unless that is 0 for lack of range.
    """
    bound = jnp.asarray(bound)
    nearest = bound.astype(dtype)
    if not jnp.issubdtype(bound.dtype, jnp.floating) or bound.dtype.itemsize <= dtype.itemsize:
        return nearest, nearest
    # The barrier keeps the compiler from dropping the cast there and back.
    nearest = jax.lax.optimization_barrier(nearest)
    fixed = jax.lax.stop_gradient(nearest)
    outside = (inward * (fixed.astype(bound.dtype) - bound) < 0) & jnp.isfinite(fixed)
    if bound.weak_type:
        outside &= fixed == 0
    gap = jnp.nextafter(fixed, jnp.asarray(inward * math.inf, dtype)) - fixed
    return nearest, nearest + jnp.where(outside, gap, 0)


def make_box(layout: Layout, lower: Sequence[Any] | None, upper: Sequence[Any] | None) -> Box:
    """The box with these bounds, given as by `bound_leaves` for each of the layout's leaves."""
    unbounded = [None] * len(layout.shapes)
    columns = layout.shapes, layout.dtypes, lower or unbounded, upper or unbounded
    lows, highs = [], []
    for shape, dtype, low, high in zip(*columns, strict=True):
        if jnp.issubdtype(dtype, jnp.complexfloating):
            if low is not None or high is not None:
                raise TypeError("A complex variable has no order, so it cannot have bounds.")
            low, high = (np.asarray(complex(end, end), dtype) for end in _NO_BOUND.values())
        else:
            low, inner_low = _representable(-math.inf if low is None else low, dtype, 1)
            high, inner_high = _representable(math.inf if high is None else high, dtype, -1)
            if inner_low is not low or inner_high is not high:
                room = inner_low <= inner_high
                low, high = jnp.where(room, inner_low, low), jnp.where(room, inner_high, high)
        lows.append(_shaped("lower", low, shape, layout))
        highs.append(_shaped("upper", high, shape, layout))
    return Box(lower=layout.pack(lows), upper=layout.pack(highs))


def _shaped(label: str, bound: Any, shape: tuple[int, ...], layout: Layout) -> Array:
    check_broadcast(label, jnp.shape(bound), shape)
    if math.prod(shape) < max(_LARGE_LEAF, layout.packed_size):
        return jnp.broadcast_to(bound, shape)
    return jnp.reshape(bound, (1,) * (len(shape) - bound.ndim) + bound.shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bounds:
    """For each variable leaf its bounds and its frozen entries, any of which may be `None`."""

    lower: list[Any]
    upper: list[Any]
    masks: list[Any]

    def __call__(self, layout: Layout) -> Box:
        def opened(bounds: list[Any], end: float) -> list[Any]:
            return [
                bound if bound is None or mask is None else jnp.where(mask, end, bound)
                for bound, mask in zip(bounds, self.masks, strict=True)
            ]

        return make_box(layout, opened(self.lower, -math.inf), opened(self.upper, math.inf))

    def count_active(self, x: list[Array]) -> Array:
        layout = Layout.of(x)
        return self(layout).count_active(layout.pack(x))


def constrained_method(method: str | Method, bounded: bool, projected: bool) -> Method:
    """The method to run within bounds or a projection. One that cannot work there is refused."""
    if bounded and projected:
        raise ValueError(
            "Pass either `project`, or `lower` and `upper`. To have both, write one projection "
            "onto their intersection: one applied after the other is not that."
        )
    label = repr(method) if isinstance(method, str) else "`method`"
    method = resolve(method)
    if not projected:
        return method
    default: Any = jax.tree.structure(resolve("auto"))
    if default == jax.tree.structure(method):
        return resolve("spg2")
    if not method.direction.is_steepest:
        raise ValueError(
            f"{label} cannot work with `project`: once projected, its direction "
            f"{type(method.direction).__name__} need not descend. Use a gradient method such as "
            '"spg2" or "abb", or `lower` and `upper` if the set is a box.'
        )
    return method
