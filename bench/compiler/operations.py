"""What generated programs are made of. Each takes two arrays of any shapes and dtypes.

Each also takes a small whole number `k`, from which it picks its axes and other parameters.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Operation = Callable[[Array, Array, int], Array]
# These never round, or move elements only. The results of the others are put back on a grid.
EXACT: dict[str, Operation] = {}
ROUNDING: dict[str, Operation] = {}
DTYPES = ["float32", "int32", "bool", "int8", "uint8", "uint32", "int16", "float64", "int64"]
# Products and joins would otherwise grow without end.
_MOST_ELEMENTS = 300


def pick(choices: Any, k: int) -> Any:
    return choices[k % len(choices)]


def floating(a: Array) -> Array:
    return a if jnp.issubdtype(a.dtype, jnp.floating) else (a % 9).astype(float)


def numeric(a: Array) -> Array:
    return a.astype("int32") if a.dtype == bool else a


def whole(a: Array) -> Array:
    return (2 * a).astype("int32") if jnp.issubdtype(a.dtype, jnp.floating) else numeric(a)


def resized(a: Array, shape: tuple[int, ...]) -> Array:
    if a.shape == shape or a.size == 0:
        return a if a.shape == shape else jnp.ones(shape, a.dtype)
    return jnp.broadcast_to(a.reshape(()), shape) if a.size == 1 else jnp.resize(a, shape)


def _as_dtype_of(b: Array, a: Array) -> Array:
    """As floats, the ends of a range of whole numbers would cancel, and show a sum's order."""
    return (floating(b) if jnp.issubdtype(a.dtype, jnp.floating) else b).astype(a.dtype)


def like(b: Array, a: Array) -> Array:
    return _as_dtype_of(resized(b, a.shape), a)


def first(a: Array) -> Array:
    return resized(a.ravel()[:1], ())


def rows(a: Array) -> Array:
    """With a leading axis that is not empty."""
    return a if a.ndim and a.size else resized(a, (3,))


def bounded(a: Array) -> Array:
    return a if a.size <= _MOST_ELEMENTS and a.ndim <= 4 else a.ravel()[:37]


def _beside(b: Array, a: Array) -> Array:
    """`b`, so that it broadcasts to `a`."""
    fits = b.ndim <= a.ndim and all(
        n in (1, m) for n, m in zip(b.shape[::-1], a.shape[::-1], strict=False)
    )
    return b.astype(a.dtype) if fits else like(b, a)


def _unary(name: str, cast: Callable[[Array], Array]) -> Operation:
    return lambda a, b, k: getattr(lax, name)(cast(a))


def _binary(function: Any, cast: Callable[[Array], Array]) -> Operation:
    return lambda a, b, k: function(cast(a), _beside(b, cast(a)))


def _along(function: Any, cast: Callable[[Array], Array] = jnp.asarray) -> Operation:
    return lambda a, b, k: function(cast(rows(a)), k % rows(a).ndim)


def _reduced(function: Any, cast: Callable[[Array], Array] = jnp.asarray) -> Operation:
    """Over any set of axes, empty ones included."""
    return lambda a, b, k: function(cast(a), [i for i in range(a.ndim) if (k + 1) >> i & 1])


def _shifted(function: Any) -> Operation:
    return lambda a, b, k: function(whole(a), like(b, whole(a)))


for _name in "sin cos tanh exp log1p expm1 sqrt rsqrt erf logistic atan cbrt asinh lgamma".split():  # noqa: SIM905
    ROUNDING[_name] = _unary(_name, floating)
for _name in "floor", "ceil", "round", "is_finite", "sign", "abs":
    EXACT[_name] = _unary(_name, floating)
for _name in "add", "subtract", "multiply", "fmod", "floor_divide":
    ROUNDING[_name] = _binary(getattr(jnp, _name), numeric)
for _name in "divide", "arctan2", "logaddexp", "hypot":
    ROUNDING[_name] = _binary(getattr(jnp, _name), floating)
for _name in "maximum", "minimum", "less", "equal", "greater_equal", "not_equal":
    EXACT[_name] = _binary(getattr(jnp, _name), jnp.asarray)
for _name in "bitwise_and", "bitwise_xor", "shift_left", "shift_right_arithmetic", "div", "rem":
    EXACT[_name] = _shifted(getattr(lax, _name))
for _name in "cummax", "cummin":
    EXACT[_name] = _along(getattr(lax, _name), numeric)
for _name in "sort", "argsort", "argmax", "argmin", "flip", "max", "min":
    EXACT[_name] = _along(getattr(jnp, _name))
EXACT["any"], EXACT["all"] = _reduced(jnp.any), _reduced(jnp.all)
ROUNDING["sum"] = _reduced(lax.reduce_sum, numeric)
ROUNDING["prod"] = _reduced(jnp.prod, lambda a: jnp.sign(floating(a)))
ROUNDING["cumsum"] = lambda a, b, k: lax.cumsum(numeric(rows(a)), k % rows(a).ndim, k > 3)
ROUNDING["softmax"] = _along(jax.nn.softmax, floating)
ROUNDING["power"] = lambda a, b, k: floating(a) ** pick([2, 3, -1, 0, 2.0, 0.5, 1.5, -2], k)
ROUNDING["relu"] = lambda a, b, k: pick([jax.nn.relu, jax.nn.softplus], k)(floating(a))


def _exact(function: Operation) -> None:
    EXACT[function.__name__.strip("_")] = function


def _rounding(function: Operation) -> None:
    ROUNDING[function.__name__.strip("_")] = function


@_rounding
def _convert(a: Array, b: Array, k: int) -> Array:
    return a.astype(jax.dtypes.canonicalize_dtype(pick(DTYPES, k)))


@_exact
def _where(a: Array, b: Array, k: int) -> Array:
    return jnp.where(a > k % 3 - 1, a, _beside(b, a))


@_exact
def _select_n(a: Array, b: Array, k: int) -> Array:
    which = jnp.clip(whole(first(b) if k % 2 else resized(b, a.shape)), 0, 2)
    return lax.select_n(which, a, like(b, a), jnp.ones_like(a))


@_exact
def _clamp(a: Array, b: Array, k: int) -> Array:
    return lax.clamp(first(b).astype(numeric(a).dtype), numeric(a), like(b, numeric(a)))


@_exact
def _stop_gradient(a: Array, b: Array, k: int) -> Array:
    return lax.stop_gradient(a)


@_rounding
def _constant(a: Array, b: Array, k: int) -> Array:
    return floating(a) + np.arange(a.size, dtype="float32").reshape(a.shape) % (k + 2)


@_exact
def _iota(a: Array, b: Array, k: int) -> Array:
    return lax.broadcasted_iota(numeric(a).dtype, rows(a).shape, k % rows(a).ndim)


@_exact
def _transpose(a: Array, b: Array, k: int) -> Array:
    return a.transpose(np.random.default_rng(k).permutation(a.ndim))


@_exact
def _reshape(a: Array, b: Array, k: int) -> Array:
    shape = pick([a.shape[::-1], (a.size,), (1, a.size), (*a.shape, 1)], k)
    return lax.reshape(a, shape, range(a.ndim)[::-1] if k > 3 else None)


@_exact
def _broadcast(a: Array, b: Array, k: int) -> Array:
    axis = k % (a.ndim + 1)
    return jnp.repeat(jnp.expand_dims(a, axis), pick([2, 5, 1], k), axis)


@_exact
def _slice(a: Array, b: Array, k: int) -> Array:
    part = pick([np.s_[1:], np.s_[::2], np.s_[:-1], 0, np.s_[::-3], np.s_[:1], -1, np.s_[9:]], k)
    return rows(a)[..., part] if k % 3 else rows(a)[part]


@_exact
def _concatenate(a: Array, b: Array, k: int) -> Array:
    a = jnp.atleast_1d(a)
    parts = [a, like(b, a)[:1], a] if k % 3 == 0 else [like(b, a), a]
    return jnp.concatenate(parts, k % a.ndim if k % 3 else 0)


@_exact
def _stack(a: Array, b: Array, k: int) -> Array:
    return jnp.stack([a, like(b, a)], k % (a.ndim + 1))


@_exact
def _pad(a: Array, b: Array, k: int) -> Array:
    widths = [(1, 0, 0), (0, 2, 1), (-1, 1, 0), (0, 0, 0), (2, -1, 2)]
    config = [pick(widths, k + axis) for axis in range(rows(a).ndim)]
    return lax.pad(rows(a), first(b).astype(a.dtype), config)


@_exact
def _roll(a: Array, b: Array, k: int) -> Array:
    return jnp.roll(rows(a), whole(first(b)) if k % 2 else k, k % rows(a).ndim)


def _indices(b: Array, k: int) -> Array:
    return whole(first(b) if k % 4 == 0 else rows(b).ravel()[:7] if k % 4 > 1 else rows(b)[:2])


@_exact
def _take(a: Array, b: Array, k: int) -> Array:
    mode = pick(["fill", "clip", "wrap"], k)
    return jnp.take(rows(a), _indices(b, k), k % rows(a).ndim, mode=mode)


@_exact
def _take_along_axis(a: Array, b: Array, k: int) -> Array:
    return jnp.take_along_axis(rows(a), whole(resized(b, rows(a).shape)), k % rows(a).ndim)


def _scattered(name: str) -> Operation:
    def scatter(a: Array, b: Array, k: int) -> Array:
        a = numeric(rows(a))
        at = a.at[..., _indices(b, k)] if k % 3 else a.at[_indices(b, k)]
        updates = like(b, jax.eval_shape(at.get))
        return getattr(at, name)(updates, mode=pick(["drop", "clip"], k // 3))

    return scatter


EXACT |= {f"at_{name}": _scattered(name) for name in ("set", "min", "max")}
ROUNDING |= {f"at_{name}": _scattered(name) for name in ("add", "subtract")}


def _window(a: Array, b: Array, k: int) -> tuple[list[Array], tuple[int, ...]]:
    starts = resized(whole(b), (a.ndim,))
    return list(starts), tuple(max(n - (k + i) % 3, min(n, 1)) for i, n in enumerate(a.shape))


@_exact
def _dynamic_slice(a: Array, b: Array, k: int) -> Array:
    return lax.dynamic_slice(a, *_window(a, b, k))


@_exact
def _dynamic_update_slice(a: Array, b: Array, k: int) -> Array:
    starts, sizes = _window(a, b, k)
    return lax.dynamic_update_slice(a, resized(pick([a, b], k), sizes).astype(a.dtype), starts)


@_exact
def _top_k(a: Array, b: Array, k: int) -> Array:
    return lax.top_k(numeric(rows(a)), k // 2 % rows(a).shape[-1] + 1)[k % 2]


@_exact
def _searchsorted(a: Array, b: Array, k: int) -> Array:
    knots = jnp.arange(k + 1).astype(floating(a).dtype) - 2
    return jnp.searchsorted(knots, floating(a), pick(["left", "right"], k))


@_rounding
def _interp(a: Array, b: Array, k: int) -> Array:
    return jnp.interp(floating(a), jnp.arange(5.0) - 2, resized(floating(b), (5,)))


@_rounding
def _matmul(a: Array, b: Array, k: int) -> Array:
    a = jnp.atleast_1d(a)
    shape = pick([a.shape[-1:], (a.shape[-1], 3), (*a.shape[:-2], a.shape[-1], 5)], k)
    return a @ _as_dtype_of(resized(b, shape), a)


@_rounding
def _contract(a: Array, b: Array, k: int) -> Array:
    axes = list(map(int, np.random.default_rng(k).permutation(a.ndim)))
    summed, batch = axes[: 1 + k % 2], axes[1 + k % 2 :][: k // 2 % 2]
    return lax.dot_general(numeric(a), like(b, numeric(a)), ((summed, summed), (batch, batch)))


@_rounding
def _convolve(a: Array, b: Array, k: int) -> Array:
    signal, mode = floating(rows(a)).ravel(), pick(["same", "full", "valid"], k)
    return jnp.convolve(signal, _as_dtype_of(resized(b, (1 + k % 4,)), signal), mode)


@_rounding
def _factorise(a: Array, b: Array, k: int) -> Array:
    """Of a matrix that is far from singular, so that rounding decides nothing."""
    n, a = 1 + k % 3, jnp.nan_to_num(floating(a), nan=0, posinf=1, neginf=-1)
    part, target = jnp.clip(resized(a, (n, n)), -2, 2), jnp.nan_to_num(like(b, a), False, 0, 1, -1)
    matrix = part + 8 * jnp.eye(n, dtype=a.dtype)
    ways = [
        lambda: jnp.linalg.solve(matrix, resized(target, (n, 2))),
        lambda: jnp.linalg.cholesky(matrix + part.T),
        lambda: jnp.linalg.qr(matrix)[k % 2],
        lambda: jnp.linalg.slogdet(matrix)[1],
    ]
    return pick(ways, k)()
