"""Small dense factorisations, with the conventions of `jax.lax.linalg`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstep._core.vector import row_of
from jaxstep._native.obstacle import Obstacle

# Beyond this order, LAPACK's blocked routines are the faster.
LARGEST = 32
# Jacobi's method converges quadratically, and takes about six sweeps.
_MOST_SWEEPS = 30


def _for_each_matrix(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def mapped(a: Array, *rest: Array, **parameters: Any) -> Any:
        if min(a.shape[-2:]) > LARGEST:
            raise Obstacle(f"LAPACK is faster at `{function.__name__}` of a {a.shape} matrix")
        if not all(operand.size for operand in (a, *rest)):
            raise Obstacle(f"it has no `{function.__name__}` of an empty matrix")
        each = functools.partial(function, **parameters)
        for _ in a.shape[:-2]:
            each = jax.vmap(each)
        return each(a, *rest)

    return mapped


def _with_row(a: Array, i: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(a, row, i, 0, allow_negative_indices=False)


def _weighted_rows(weights: Array, rows: Array, used: Array) -> Array:
    """The rest are left out, and not multiplied by 0, since they may hold anything."""
    return jnp.sum(jnp.where(used[:, None], weights[:, None] * rows, 0), axis=0)


@_for_each_matrix
def cholesky(a: Array) -> Array:
    places = jnp.arange(len(a))

    def next_row(i: Array, upper: Array) -> Array:
        row = row_of(a.T, i) - _weighted_rows(row_of(upper.T, i), upper, places < i)
        root = jnp.sqrt(row_of(row, i))
        return _with_row(
            upper, i, jnp.where(places > i, row / root, jnp.where(places < i, 0, root))
        )

    upper = lax.fori_loop(0, len(a), next_row, jnp.zeros_like(a))
    return jnp.where(jnp.all(jnp.diagonal(upper) > 0), upper.T, jnp.nan)


@_for_each_matrix
def triangular_solve(
    a: Array,
    b: Array,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
) -> Array:
    if transpose_a == left_side:
        a, lower = a.T, not lower
    places = jnp.arange(len(a))

    def substitute(k: Array, x: Array) -> Array:
        i = k if lower else len(a) - 1 - k
        row = row_of(x, i) - _weighted_rows(row_of(a, i), x, places < i if lower else places > i)
        return _with_row(x, i, row if unit_diagonal else row / row_of(row_of(a, i), i))

    x = lax.fori_loop(0, len(a), substitute, b if left_side else b.T)
    return x if left_side else x.T


@_for_each_matrix
def lu(a: Array) -> tuple[Array, Array, Array]:
    """Gaussian elimination with partial pivoting."""
    rows, columns = (jnp.arange(length, dtype=jnp.int32) for length in a.shape)

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, pivots, order = carry
        best = lax.argmax(jnp.where(rows >= k, jnp.abs(row_of(a.T, k)), -1), 0, jnp.int32)
        exchange = jnp.where(rows == k, best, jnp.where(rows == best, k, rows)).astype(jnp.int32)
        a, order = a[exchange], order[exchange]
        column = row_of(a.T, k)
        shares = (column / jnp.where((pivot := row_of(column, k)) == 0, 1, pivot))[:, None]
        below = jnp.where(columns[None, :] > k, a - shares * row_of(a, k)[None, :], a)
        a = jnp.where(rows[:, None] > k, jnp.where(columns[None, :] == k, shares, below), a)
        return a, _with_row(pivots, k, best), order

    return lax.fori_loop(0, min(a.shape), eliminate, (a, rows[: min(a.shape)], rows))


def permutation_of(pivots: Array, permutation_size: int) -> Array:
    """The order in which a sequence of exchanges leaves the rows."""
    rows = jnp.arange(permutation_size, dtype=jnp.int32)

    @functools.partial(jnp.vectorize, signature="(k)->(n)")
    def order_after(pivots: Array) -> Array:
        def exchange(k: Array, order: Array) -> Array:
            return order.at[k].set(order[pivots[k]]).at[pivots[k]].set(order[k])

        return lax.fori_loop(0, len(pivots), exchange, rows)

    return order_after(pivots)


def _norms(rows: Array) -> Array:
    """Scaled, so that the squares neither overflow nor vanish."""
    largest = jnp.max(jnp.abs(rows), axis=-1, keepdims=True)
    scaled = rows / jnp.where(largest > 0, largest, 1)
    return largest[..., 0] * jnp.sqrt(jnp.sum(scaled * scaled, axis=-1))


@_for_each_matrix
def qr(a: Array, full_matrices: bool, used: Sequence[bool]) -> tuple[Array, Array]:
    """Householder's reflections, with LAPACK's signs."""
    places, count = jnp.arange(len(a)), min(a.shape)

    def reflect(rows: Array, v: Array) -> Array:
        return rows - jnp.sum(rows * v[None, :], axis=1)[:, None] * v[None, :]

    def clear(columns: Array, k: Array) -> tuple[Array, Array]:
        column = row_of(columns, k)
        head, tail = row_of(column, k), jnp.where(places > k, column, 0)
        length = _norms(jnp.where(places >= k, column, 0))
        v = jnp.where(places == k, head + jnp.copysign(length, head), tail) / length
        v = jnp.where(jnp.any(tail != 0), v * lax.rsqrt(1 + jnp.abs(head) / length), 0)
        return reflect(columns, v), v

    columns, mirrors = lax.scan(clear, a.T, jnp.arange(count))
    q = jnp.eye(len(a) if full_matrices else count, len(a), dtype=a.dtype)
    if used[0]:
        q = lax.scan(lambda q, v: (reflect(q, v), None), q, mirrors, reverse=True)[0]
    return q.T, jnp.triu(columns.T[: len(q)])


def _orthogonalise(rows: Array) -> tuple[Array, Array]:
    """Rotates pairs of rows until all are orthogonal. Returns them, and the whole rotation."""
    count, eps = len(rows), jnp.finfo(rows.dtype).eps
    pairs = jnp.asarray(np.transpose(np.triu_indices(count, 1)), jnp.int32)

    def rotate(carry: tuple[Array, Array], pair: Array) -> tuple[tuple[Array, Array], None]:
        joined, moved = carry
        a, b = row_of(joined, pair[0]), row_of(joined, pair[1])
        aa, bb, ab = (jnp.sum(x[:count] * y[:count]) for x, y in ((a, a), (b, b), (a, b)))
        needed = jnp.abs(ab) > eps * jnp.sqrt(aa) * jnp.sqrt(bb)
        ratio = (bb - aa) / (2 * ab)
        tangent = jnp.where(needed, 1 / (ratio + jnp.copysign(jnp.hypot(1, ratio), ratio)), 0)
        cosine = lax.rsqrt(1 + tangent * tangent)
        both = cosine * jnp.stack([a - tangent * b, b + tangent * a])
        joined = _with_row(_with_row(joined, pair[0], both[0]), pair[1], both[1])
        return (joined, moved | (jnp.abs(tangent) > eps)), None

    def sweep(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        return *lax.scan(rotate, (carry[0], jnp.array(False)), pairs)[0], carry[2] + 1

    first = jnp.concatenate([rows, jnp.eye(count, dtype=rows.dtype)], axis=1), jnp.array(True), 0
    joined = lax.while_loop(lambda carry: carry[1] & (carry[2] < _MOST_SWEEPS), sweep, first)[0]
    return joined[:, :count], joined[:, count:]


@jax.jit
def svd_in_any_basis(a: Array) -> Any:
    """For a caller to whom any singular vectors will do. Only such a call gets them natively.

    Their signs, and their directions where singular values are equal, are not LAPACK's.
    """
    return jnp.linalg.svd(a, full_matrices=False)


@_for_each_matrix
def svd(a: Array, full_matrices: bool, compute_uv: bool, used: Sequence[bool]) -> tuple[Array, ...]:
    """One-sided Jacobi rotations, on the triangle of a QR factorisation."""
    if compute_uv and full_matrices and a.shape[0] != a.shape[1]:
        raise Obstacle("it has no `svd` with `full_matrices`")
    is_tall = len(a) >= a.shape[1]
    wants_left = compute_uv and used[1 if is_tall else 2]
    factor = functools.partial(qr, full_matrices=False, used=[wants_left])
    left, triangle = factor(a if is_tall else a.T)
    scale = jnp.maximum(jnp.max(jnp.abs(triangle)), jnp.finfo(a.dtype).tiny)
    rows, right = _orthogonalise(triangle.T / scale)
    values, places = _norms(rows), jnp.arange(len(rows))
    # Each row of this matrix picks the next largest, as a sort would with more code.
    ties = (values[None, :] == values[:, None]) & (places[None, :] < places[:, None])
    picks = places[:, None] == jnp.sum((values[None, :] > values[:, None]) | ties, axis=1)[None, :]
    values, right = picks.astype(a.dtype) @ values, picks.astype(a.dtype) @ right
    if wants_left:
        # Dividing the rows by their norms would fail for a matrix that is not of full rank.
        turn, diagonal = factor((picks.astype(a.dtype) @ rows).T)
        left = left @ (turn * jnp.where(jnp.diagonal(diagonal) < 0, -1, 1)[None, :])
    vectors = (left, right) if is_tall else (right.T, left.T)
    return (scale * values, *vectors) if compute_uv else (scale * values,)
