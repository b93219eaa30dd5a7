"""Vector arithmetic for the rules, whatever the shape of the user's parameters."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

# Up to this size a multiply and a sum fuse with their neighbours, which a matrix product cannot.
FUSED_SIZE = 32
# On a CPU, XLA hands a reduction of this many numbers to a library.
_LIBRARY_SIZE = 4096
# Up to this many variables the Hessian is measured whole. It costs about as much as a short run.
DENSE_LIMIT = 200


def total(terms: Iterable[Array]) -> Array:
    """Adds arrays without the leading zero of `sum`."""
    return functools.reduce(operator.add, terms)


def full_precision() -> Any:
    """A context for tracing. By default a GPU's products keep three digits, too few to converge."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def contract(a: Array, b: Array, axes: int) -> Array:
    """`tensordot` at full precision, which accelerators do not use unless asked."""
    first, second = jax.typeof(a).sharding, jax.typeof(b).sharding
    sharding = None
    if any(second.spec[:axes]):
        # A sum along an Explicit mesh axis must say where its result goes.
        kept = (*first.spec[: a.ndim - axes], *second.spec[axes:])
        sharding = second.update(spec=jax.sharding.PartitionSpec(*kept))
    return jnp.tensordot(a, b, axes, precision=jax.lax.Precision.HIGHEST, out_sharding=sharding)


def gram(rows: Array) -> Array:
    """The inner product of each row with each, at full precision."""
    return jax.lax.dot_general(rows, rows, (((1,), (1,)), ((), ())), jax.lax.Precision.HIGHEST)


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b) if a.size <= FUSED_SIZE else contract(a, b, a.ndim)


def _max_abs(block: Array) -> Array:
    # On a long array, XLA's `max` can pass over a NaN.
    if block.size < _LIBRARY_SIZE:
        return jnp.max(jnp.where(jnp.isnan(block), jnp.inf, jnp.abs(block)))
    # Two passes that only read are faster than one that has to store the array above.
    return jnp.where(jnp.isnan(_dot(block, block)), jnp.inf, jnp.max(jnp.abs(block)))


class Vector(NamedTuple):
    """A point, gradient or direction as the rules see it: real arrays of one dtype.

    `+`, `-`, `*` and `/` act on each element, with a scalar or another vector on the right, and
    `@` is the inner product. Large leaves keep their shapes, and so their sharding.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxstep.rules import Vector
        >>> v = Vector((jnp.array([3.0]), jnp.array([[4.0]])))
        >>> print(v.norm(), v @ (2 * v), (-v).max_abs())
        5.0 50.0 4.0
    """

    blocks: tuple[Array, ...]

    def map(self, function: Callable[..., Array], *others: "Vector") -> "Vector":
        """Applies a function to matching blocks of this vector and the others."""
        columns = zip(self.blocks, *(other.blocks for other in others), strict=True)
        return Vector(tuple(function(*column) for column in columns))

    def _combine(self, function: Callable[[Array, Any], Array], other: Any) -> "Vector":
        if isinstance(other, Vector):
            return self.map(function, other)
        return self.map(lambda block: function(block, other))

    def __add__(self, other: Any) -> "Vector":  # type: ignore[override]
        return self._combine(operator.add, other)

    def __sub__(self, other: Any) -> "Vector":
        return self._combine(operator.sub, other)

    def __mul__(self, other: Any) -> "Vector":  # type: ignore[override]
        return self._combine(operator.mul, other)

    def __rmul__(self, other: Any) -> "Vector":  # type: ignore[override]
        return self * other

    def __truediv__(self, other: Any) -> "Vector":
        return self._combine(operator.truediv, other)

    def __neg__(self) -> "Vector":
        return self.map(operator.neg)

    def __matmul__(self, other: "Vector") -> Array:
        return total(self.map(_dot, other).blocks)

    def norm(self) -> Array:
        """The Euclidean norm."""
        return jnp.sqrt(self @ self)

    def max_abs(self) -> Array:
        """The largest absolute element. A NaN counts as infinite."""
        return functools.reduce(jnp.maximum, map(_max_abs, self.blocks))

    def zeros_like(self) -> "Vector":
        """A vector of zeros with the same layout."""
        return self.map(jnp.zeros_like)

    @property
    def size(self) -> int:
        """The number of real variables."""
        return sum(block.size for block in self.blocks)

    @property
    def dtype(self) -> Any:
        """The dtype in which the rules work: float32 or float64."""
        return self.blocks[0].dtype


Matvec = Callable[[Vector], Vector]  # The product with a matrix.

# Makes a NumPy scalar on the left defer to `__rmul__`.
Vector.__array_ufunc__ = None  # type: ignore[attr-defined]


def is_dense(x: Vector) -> bool:
    return x.size <= DENSE_LIMIT


def safe_norm(vector: Vector) -> Array:
    """The Euclidean norm, scaled so that the squares neither overflow nor vanish."""
    largest = vector.max_abs()
    return largest * (vector / jnp.where(largest > 0, largest, 1)).norm()


def select(condition: Array, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` over two pytrees of one structure, with a scalar condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def cast_like(new: Any, old: Any) -> Any:
    """Gives each leaf of `new` the dtype of its match in `old`, as a loop's carry requires."""
    return jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), new, old)


def flatten(vector: Vector) -> Array:
    return jnp.concatenate([block.ravel() for block in vector.blocks])


def unflatten(flat: Array, like: Vector) -> Vector:
    ends = list(itertools.accumulate(block.size for block in like.blocks))
    pieces = Vector(tuple(jnp.split(flat, ends[:-1])))
    return pieces.map(lambda piece, block: piece.reshape(block.shape), like)


def real_parts(tree: Any) -> list[tuple[Array, ...]]:
    """Each leaf as one real array, or two if it is complex, in float32 or wider."""
    leaves = jax.tree.leaves(tree)
    is_wide = any(jnp.result_type(leaf) in ("float64", "complex128") for leaf in leaves)
    dtype = jnp.float64 if is_wide else jnp.float32
    parts = ((leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,) for leaf in leaves)
    return [tuple(part.astype(dtype) for part in leaf) for leaf in parts]


def ravel(tree: Any) -> Array:
    """The real parts of the leaves in their own order, which a layout does not keep."""
    return jnp.concatenate([part.ravel() for leaf in real_parts(tree) for part in leaf])


def unravel(numbers: Array, like: list[Any]) -> list[Array]:
    counts = [2 if jnp.issubdtype(leaf.dtype, jnp.complexfloating) else 1 for leaf in like]
    sizes = (leaf.size for leaf, count in zip(like, counts, strict=True) for _ in range(count))
    parts = iter(jnp.split(numbers, list(itertools.accumulate(sizes))[:-1]))
    joined = (jax.lax.complex(next(parts), next(parts)) if n == 2 else next(parts) for n in counts)
    return [new.reshape(old.shape).astype(old.dtype) for new, old in zip(joined, like, strict=True)]


def masked(vector: Vector, keep: Vector | None) -> Vector:
    """The vector with zeros wherever `keep` is false. `None` keeps all."""
    return vector if keep is None else vector.map(lambda a, kept: jnp.where(kept, a, 0), keep)


def finite(array: Array) -> Array:
    """With 0 for each NaN and infinity."""
    return jnp.where(jnp.isfinite(array), array, 0)


def reciprocal(sizes: Array, otherwise: Array | float = 0) -> Array:
    """Of sizes that are not negative, kept in range. One that has underflowed gives `otherwise`."""
    info = jnp.finfo(sizes.dtype)
    return jnp.where(sizes > info.tiny, 1 / jnp.minimum(sizes, 1 / info.tiny), otherwise)


def row_of(matrix: Array, index: Array) -> Array:
    """`matrix[index]` for an index that is in range, in fewer operations."""
    return jax.lax.dynamic_index_in_dim(matrix, index, 0, False, allow_negative_indices=False)


def weighted_rows(matrix: Array, weights: Array) -> Array:
    """`weights @ matrix`, which for a symmetric matrix is its product with a vector."""
    if weights.size <= FUSED_SIZE:
        return jnp.sum(matrix * weights[:, None], axis=0)
    return contract(weights, matrix, 1)


def scattered(like: Vector, number: Any) -> Vector:
    """A fixed vector of random signs, with sizes that vary so that its terms never cancel."""

    def draw(block: Array, index: int) -> Array:
        # A small hash of the position compiles far sooner than `jax.random`.
        bits = jnp.arange(block.size, dtype=jnp.uint32).reshape(block.shape)
        # With `number` in the first step, XLA finds nothing to store ahead of a loop.
        for salt in (number + 1, index, 0):
            bits = (bits + jnp.asarray(salt, jnp.uint32)) * jnp.uint32(2654435761)
            bits ^= bits >> 15
        draws = bits.astype(block.dtype) / 2.0**31 - 1
        return jnp.zeros_like(block) + draws + jnp.copysign(0.5, draws)

    return Vector(tuple(draw(block, index) for index, block in enumerate(like.blocks)))
