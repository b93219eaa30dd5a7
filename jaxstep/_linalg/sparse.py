"""Sparse Jacobians: their entries by colouring, their products, and solves by SciPy's SuperLU."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._core import control
from jaxstep._core.vector import Vector, finite, scattered, select

from .selected_inverse import inverse_diagonal

# An entry is taken to be off by so many roundings.
_ROUNDINGS = 4
# A diagonal pivot is kept while it is this share of the largest in its column, which saves fill.
_PIVOT_SHARE = 0.01
# For columns of length 1, this shift is above the rounding of `J' J` in float64 and of a `J` in
# float32, and below any eigenvalue that either resolves.
_LEAST_SHIFT = 1e-13
# An eigenvalue of `J' J` below this many roundings is a flat direction's, for a preconditioner.
_FLAT_ROUNDINGS = 1 / 16
# A variable is undetermined if it has this share in a direction whose eigenvalue is that shift's.
_UNDETERMINED = 1e-4
# A row with more entries than this may be found on its own.
_LONG_ROW = 64
# With this shift of both diagonals, a saddle-point matrix needs no pivoting. So many refinements
# remove its effect.
_QUASI_DEFINITE, _REFINEMENTS = 1e-9, 2
# Factors are stale once a refinement changes their solution by this share. It leaves the square.
_STALE = 0.1
# An entry that is left out is lost in the rounding of its row, up to so many roundings. Rounding
# may pass that too, so up to so many rows are searched.
_NEGLIGIBLE_ROUNDINGS, _SUSPECTS = 64, 8


class _Search(NamedTuple):
    entry: Array
    misfits: Array  # Those of the rows that have not been searched.
    rows: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pattern:
    """The places of the entries that may not be 0, row by row.

    Columns of one colour share no row, so one product gives them all (Curtis, Powell and Reid).
    The `long_rows` would need a colour for each entry, so each is found in reverse mode instead.
    """

    rows: Array
    columns: Array
    colours: Array
    long_rows: Array
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})
    colour_count: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, matrix: Any, most_colours: int, most_long: int = 0) -> "Pattern | None":
        """From SciPy's CSR matrix, by greedy colouring, unless that needs more colours."""
        lengths = np.diff(matrix.indptr)
        is_long = lengths > (min(most_colours, _LONG_ROW) if most_long else most_colours)
        if is_long.sum() > most_long:
            is_long[:] = False
        if not matrix.nnz or lengths[~is_long].max(initial=0) > most_colours:
            return None
        by_column, taken, colours = matrix[~is_long].tocsc(), [0] * matrix.shape[0], []
        ends, rows = by_column.indptr.tolist(), by_column.indices.tolist()
        for start, end in itertools.pairwise(ends):
            used = 0
            for row in rows[start:end]:
                used |= taken[row]
            free = ~used & (used + 1)
            for row in rows[start:end]:
                taken[row] |= free
            colours.append(free.bit_length() - 1)
        if (count := max(colours) + 1) > most_colours:
            return None
        matrix.sort_indices()
        return cls._of((*matrix.tocoo().coords, colours, *np.nonzero(is_long)), matrix.shape, count)

    @classmethod
    def full(cls, shape: tuple[int, int]) -> "Pattern":
        return cls._of((*np.indices(shape).reshape(2, -1), range(shape[1]), []), shape, shape[1])

    @classmethod
    def _of(cls, indices: Any, shape: Any, count: int) -> "Pattern":
        arrays: Any = (np.array(each, np.int32) for each in indices)
        return cls(*arrays, shape=shape, colour_count=count)  # type: ignore[misc]

    def linearise(
        self, function: Callable[[Array], tuple[Array, Any]], x: Array
    ) -> tuple[Array, Array, Any]:
        """A function's output, its Jacobian's entries, and its second output."""
        output, matvec, rest = jax.linearize(function, x, has_aux=True)
        return output, self._entries(matvec, x), rest

    def _entries(self, matvec: Callable[[Array], Array], x: Array) -> Array:
        seeds = self.colours[None, :] == jnp.arange(self.colour_count, dtype=jnp.int32)[:, None]
        images = jax.vmap(matvec)(seeds.astype(x.dtype))
        values = images[self.colours[self.columns], self.rows]
        if self.long_rows.size:
            axes = jax.nn.one_hot(self.long_rows, self.shape[0], dtype=images.dtype)
            (slopes,) = jax.vmap(jax.linear_transpose(matvec, x))(axes)
            places = jnp.minimum(jnp.searchsorted(self.long_rows, self.rows), len(slopes) - 1)
            values = jnp.where(
                self.long_rows[places] == self.rows, slopes[places, self.columns], values
            )
        return values

    def missing_entry(self, function: Callable[[Array], Array], x: Array) -> Array:
        """The row and column of an entry of the Jacobian at `x` that this lacks, or -1 for both.

        One product shows the rows that the entries get wrong. Products with what lies outside the
        worst rows' patterns, which are exactly 0 if nothing does, then find the entry by bisection.
        """
        matvec = jax.linearize(function, x)[1]
        values, places = finite(self._entries(matvec, x)), jnp.arange(x.size, dtype=jnp.int32)
        sizes = self.transposed(jnp.abs(values), jnp.ones(self.shape[0], values.dtype))
        vector = scattered(Vector((x,)), 0).blocks[0] / jnp.where(sizes > 0, sizes, 1)
        product = matvec(vector := finite(vector).astype(x.dtype))
        terms = self.times(jnp.abs(values), jnp.abs(vector)) + jnp.abs(product)
        least = _NEGLIGIBLE_ROUNDINGS * jnp.finfo(values.dtype).eps
        misfits = finite(jnp.abs(product - self.times(values, vector)) / terms)

        def search(at: _Search) -> _Search:
            row = jnp.argmax(at.misfits).astype(jnp.int32)
            is_in = self.transposed((self.rows == row).astype(x.dtype), jnp.ones_like(product)) > 0

            def halve(_: Array, span: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                low, high, middle = *span[:2], (span[0] + span[1]) // 2
                left, right = jax.vmap(
                    lambda a, b: matvec(jnp.where(~is_in & (a <= places) & (places < b), vector, 0))
                )(jnp.stack([low, middle]), jnp.stack([middle, high]))[:, row]
                goes_left = jnp.abs(left) > jnp.abs(right)
                return select(goes_left, (low, middle, left), (middle, high, right))

            whole = jnp.int32(0), jnp.int32(x.size), jnp.zeros((), product.dtype)
            column, _, term = control.fori_loop(0, x.size.bit_length(), halve, whole)
            entry = jnp.where(jnp.abs(term) > least * terms[row], jnp.stack([row, column]), -1)
            return _Search(entry, at.misfits.at[row].set(0), at.rows + 1)

        return control.while_loop(
            lambda at: (at.entry[0] < 0) & (at.rows < _SUSPECTS) & (jnp.max(at.misfits) > least),
            search,
            _Search(jnp.full(2, -1, jnp.int32), misfits, jnp.int32(0)),
        ).entry

    def times(self, values: Array, vector: Array) -> Array:
        terms = values * vector[self.columns]
        return jax.ops.segment_sum(terms, self.rows, self.shape[0], indices_are_sorted=True)

    def transposed(self, values: Array, vector: Array) -> Array:
        return jax.ops.segment_sum(values * vector[self.rows], self.columns, self.shape[1])

    def scaled(self, values: Array, weights: Array, scales: Array) -> Array:
        return values * weights[self.rows] * scales[self.columns]


def _on_host(
    function: Callable[..., Any], pattern: Pattern, size: int, values: Array, *others: Array
) -> Array:
    """`function(matrix, *others)` in float64, which returns `size` numbers.

    They travel as words, since a callback's thread may not have 64 bits enabled.
    """
    dtype, shape = values.dtype, pattern.shape

    def call(rows: Any, columns: Any, *words: Any) -> np.ndarray:
        from scipy import sparse

        entries, *rest = (np.asarray(each).ravel().view(dtype).astype(float) for each in words)
        starts = np.searchsorted(np.asarray(rows), np.arange(shape[0] + 1))
        matrix = sparse.csr_array((entries, np.array(columns), starts), shape)
        with np.errstate(all="ignore"):
            return function(matrix, *rest).astype(dtype).view(np.uint32).reshape(size, -1)

    words = (jax.lax.bitcast_convert_type(a.astype(dtype), jnp.uint32) for a in (values, *others))
    like = jax.ShapeDtypeStruct((size, dtype.itemsize // 4), jnp.uint32)
    found = jax.pure_callback(
        call, like, pattern.rows, pattern.columns, *words, vmap_method="sequential"
    )
    return jax.lax.bitcast_convert_type(found, dtype).reshape(size)


def _lu(matrix: Any, pivot_share: float) -> Any:
    from scipy.sparse.linalg import splu

    matrix = matrix.tocsc()
    # A dense column makes minimum degree quadratic. COLAMD sets those past this length aside.
    has_dense = np.diff(matrix.indptr).max() > 10 * matrix.shape[0] ** 0.5
    order = "COLAMD" if has_dense else "MMD_AT_PLUS_A"
    return splu(matrix, order, diag_pivot_thresh=pivot_share, options={"SymmetricMode": True})


def _square_solver(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    """It gives NaN if the matrix is singular."""
    from scipy.sparse.linalg import splu

    sizes = abs(matrix)
    keeps_diagonal = np.all(sizes.diagonal() > _PIVOT_SHARE * sizes.max(axis=0).toarray())
    try:
        return (_lu(matrix, _PIVOT_SHARE) if keeps_diagonal else splu(matrix.tocsc())).solve
    except RuntimeError:
        return lambda target: np.full_like(target, np.nan)


def _normal_factors(matrix: Any, shift: float) -> Any:
    from scipy import sparse

    return _lu(matrix.T @ matrix + shift * sparse.eye_array(matrix.shape[1]), 0)


def _normal_solver(matrix: Any, shift: float, long_count: int) -> Callable[[Any], np.ndarray]:
    """With `J' J + shift`. So many of the longest rows would fill that, so they form a border."""
    from scipy import sparse

    if not long_count:
        return _normal_factors(matrix, shift).solve
    order = np.argsort(np.diff(matrix.indptr))
    short, long = matrix[order[:-long_count]], matrix[order[-long_count:]]
    inner = short.T @ short + shift * sparse.eye_array(matrix.shape[1])
    whole = sparse.block_array([[inner, long.T], [long, -sparse.eye_array(long_count)]])
    factors = _lu(whole, _PIVOT_SHARE)
    return lambda target: factors.solve(np.pad(target, (0, long_count)))[: target.size]


def solve(pattern: Pattern, values: Array, target: Array, transposed: bool = False) -> Array:
    """With a square matrix. It is NaN if that is singular."""

    def on_host(matrix: Any, target: np.ndarray) -> np.ndarray:
        return _square_solver(matrix.T if transposed else matrix)(target)

    return _on_host(on_host, pattern, target.size, values, target)


def least_singular_value(dtype: Any) -> float:
    """For rows and columns of size 1: 7 roundings in float32, and 90 in float64, which has room.

    A step along a weaker direction would be rounding magnified, so Newton's is that of least norm.
    """
    return float(jnp.finfo(dtype).eps) ** 0.875


def least_squares(pattern: Pattern, values: Array, target: Array, shift: Array) -> Array:
    """The minimiser of `|J d - target|^2 + shift |d|^2`, for columns of about size 1."""
    long_count, eps = pattern.long_rows.size, float(jnp.finfo(values.dtype).eps)
    # The factors are in float64, so only the entries' roundings blur a singular value. Over a long
    # vector they average out, which lets float32 solve on fine grids.
    singular = max(least_singular_value("float64"), _ROUNDINGS * eps / pattern.shape[1] ** 0.5)
    least = max(least_singular_value(values.dtype) ** 2, _LEAST_SHIFT)

    def on_host(matrix: Any, target: np.ndarray, shift: np.ndarray) -> np.ndarray:
        if not np.isfinite(matrix.data).all():
            return np.full(matrix.shape[1], np.nan)
        if matrix.shape[0] != matrix.shape[1] or shift > 0:
            inverse = _normal_solver(matrix, max(shift.item(), _LEAST_SHIFT), long_count)
            step = inverse(matrix.T @ target)
            # One refinement squares the error that the least shift leaves in Newton's step.
            return step if shift > 0 else step + _LEAST_SHIFT * inverse(step)
        step = (inverse := _square_solver(matrix))(target)
        # A second solve, as in inverse iteration, shows the least singular value.
        if np.abs(inverse(step)).max() * singular <= np.abs(step).max():
            return step
        step = (inverse := _normal_solver(matrix, least, long_count))(matrix.T @ target)
        # This takes out what the least shift has let through along a singular direction.
        return step - least * inverse(step)

    return _on_host(on_host, pattern, pattern.shape[1], values, target, shift)


def normal_solve(pattern: Pattern, values: Array, target: Array) -> Array:
    """About the pseudo-inverse of `J' J` times `target`, for columns of length 1.

    The last matrix's factors are used again, with one refinement, while that changes little.
    """
    kept: list[Any] = [None]
    shift = max(_LEAST_SHIFT, _FLAT_ROUNDINGS * float(jnp.finfo(values.dtype).eps))

    def shifted(matrix: Any, target: np.ndarray) -> np.ndarray:
        if (factors := kept[0]) is not None:
            first = factors.solve(target)
            rest = target - matrix.T @ (matrix @ first) - shift * first
            if (correction := factors.solve(rest)) @ rest <= _STALE**2 * (first @ target):
                return first + correction
        kept[0] = factors = _normal_factors(matrix, shift)
        return factors.solve(target)

    def on_host(matrix: Any, target: np.ndarray) -> np.ndarray:
        found = shifted(matrix, target)
        # The shift magnifies the target's rounding along a flat direction, and `J` removes that.
        is_flat = shift * (found @ found) > _STALE * (found @ target)
        return shifted(matrix, matrix.T @ (matrix @ found)) if is_flat else found

    return _on_host(on_host, pattern, pattern.shape[1], values, target)


def saddle_point(
    pattern: Pattern, values: Array, diagonal: Array, targets: Array
) -> tuple[Array, Array]:
    """For `[W J'; J 0] + diagonal`, as `indefinite.solve`. The entries are those of `[W; J]`."""
    size, count = pattern.shape

    def on_host(matrix: Any, diagonal: np.ndarray, targets: np.ndarray) -> np.ndarray:
        from scipy import sparse

        top = sparse.vstack([matrix[count:].T, sparse.csc_array((size - count,) * 2)], "csc")
        whole = sparse.hstack([matrix.tocsc(), top], "csc") + sparse.diags_array(
            diagonal, format="csc"
        )
        shift = np.where(np.arange(size) < count, _QUASI_DEFINITE, -_QUASI_DEFINITE)
        try:
            factors = _lu(whole + sparse.diags_array(shift, format="csc"), 0)
        except RuntimeError:
            return np.full(targets.size + 1, np.nan)
        targets = targets.reshape(-1, size).T
        found = factors.solve(targets)
        for _ in range(_REFINEMENTS):
            found += factors.solve(targets - whole @ found)
        return np.append(found.T, np.sum(factors.U.diagonal() < 0))

    found = _on_host(on_host, pattern, targets.size + 1, values, diagonal, targets)
    return found[:-1].reshape(targets.shape), found[-1]


def variances(pattern: Pattern, values: Array) -> Array:
    """The diagonal of `(J' J)^-1` for columns of length 1, and infinity where it is singular."""

    def on_host(matrix: Any) -> np.ndarray:
        factors = _normal_factors(matrix, _LEAST_SHIFT)
        # Each of these solves keeps a flat direction, and all but removes any other.
        flat = np.random.default_rng(0).normal(size=(matrix.shape[1], 2))
        for _ in range(4):
            flat = _LEAST_SHIFT * factors.solve(flat)
        is_flat = np.abs(flat).max(axis=1) > _UNDETERMINED / len(flat) ** 0.5
        diagonal = inverse_diagonal(factors.L, factors.U.diagonal())[factors.perm_c]
        return np.where(is_flat, np.inf, diagonal)

    return _on_host(on_host, pattern, pattern.shape[1], values)
