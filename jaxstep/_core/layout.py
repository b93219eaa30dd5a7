"""The map between the user's pytrees and the rules' vectors."""

import dataclasses
import functools
import itertools
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._core.vector import Vector

# Leaves below this size share one block: an operation on each would cost more than the copy.
_PACKED_SIZE = 64
# More blocks than this take long to compile. With more variables, a run outlasts that wait.
_MOST_BLOCKS, _MOST_PACKED = 3, 2**20


def is_numeric(leaf: Any) -> bool:
    """Whether a leaf is an array or a Python number, and not a flag, string or function."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree with some leaves taken out, which leave `None`."""

    structure: Any
    kept: tuple[Any, ...]

    def fill(self, leaves: Sequence[Any], *, keep: bool = True) -> Any:
        """Puts leaves in the gaps. Without `keep`, the other leaves become `None`."""
        supply = iter(leaves)
        filled = (next(supply) if kept is None else kept if keep else None for kept in self.kept)
        return self.structure.unflatten(filled)


@functools.lru_cache(maxsize=1024)
def _in_layers(structure: Any, in_layer: bool = False) -> tuple[bool, ...]:
    """For each leaf, whether the nearest class that holds it is one of equinox's own layers."""
    if (node := structure.node_data()) is None:
        return (in_layer,)
    if node[0] not in (tuple, list, dict):
        in_layer = node[0].__module__.startswith("equinox.nn.")
    return tuple(flag for child in structure.children() for flag in _in_layers(child, in_layer))


def layer_settings(leaves: Sequence[Any], structure: Any) -> Sequence[bool]:
    """Which leaves are Python numbers such as a dropout's rate, and neither data nor variables."""
    numbers = [type(leaf) in (int, float) for leaf in leaves]
    if "equinox" not in sys.modules or not any(numbers):
        return [False] * len(leaves)
    return [a and b for a, b in zip(numbers, _in_layers(structure), strict=True)]


def partition(tree: Any, take: Callable[[Any], bool] = is_numeric) -> tuple[list[Any], Skeleton]:
    """Splits a pytree into the leaves that pass `take`, and the rest, with a layer's settings."""
    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(leaves, layer_settings(leaves, structure), strict=True)
    kept = tuple(None if take(leaf) and not setting else leaf for leaf, setting in pairs)
    taken = [leaf for leaf, rest in zip(leaves, kept, strict=True) if rest is None]
    return taken, Skeleton(structure, kept)


def is_variable(leaf: Any) -> bool:
    return is_numeric(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def as_start(x: Any) -> Any:
    """Makes one vector of a list of Python numbers, and leaves anything else as it is."""
    if type(x) is list and x and all(isinstance(n, int | float | complex | np.number) for n in x):
        return np.asarray(x)
    return x


def split_variables(x: Any, name: str = "x0", batch_axes: int = 0) -> tuple[list[Any], Skeleton]:
    """Splits a start into its variables, all of them floating, and what is carried along.

    A list of Python numbers is one vector. Integers are variables if nothing else is. Beside
    floats, a Python integer is a setting, and an integer array is refused as ambiguous.
    """
    x = as_start(x)
    if not any(map(is_variable, jax.tree.leaves(x))):
        x = jax.tree.map(lambda leaf: jnp.asarray(leaf, float) if is_numeric(leaf) else leaf, x)
    for path, leaf in jax.tree.leaves_with_path(x):
        if is_numeric(leaf) and not is_variable(leaf) and not isinstance(leaf, int):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is an array of {leaf.dtype}, beside floating "
                "leaves. Cast it to a float to optimise it. To hold it fixed, mark it in `frozen` "
                "or pass it in `args`."
            )
    leaves, skeleton = partition(x, is_variable)
    # An empty batch is fine, unlike an empty start.
    if all(0 in np.shape(leaf)[batch_axes:] for leaf in leaves):
        raise ValueError(f"{name} holds no numbers. Pass an array, or a pytree of arrays.")
    return leaves, skeleton


@dataclasses.dataclass(frozen=True)
class Layout:
    """How floating leaves of given shapes and dtypes become the blocks of a `Vector`.

    A complex leaf becomes its real and imaginary parts. All blocks have `dtype`.
    """

    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    dtype: Any
    split: bool = False  # A small leaf lies along an Explicit mesh axis, so none is packed.
    packed_size: int = _PACKED_SIZE

    @classmethod
    def of(cls, leaves: Sequence[Any], at_least: Any = jnp.float32) -> "Layout":
        """The layout for these leaves, in the widest of their dtypes, `at_least` and float32."""
        dtypes = tuple(jnp.result_type(leaf) for leaf in leaves)
        wide = any(jnp.finfo(dtype).bits > 32 for dtype in (*dtypes, at_least))
        small = (leaf for leaf in leaves if np.size(leaf) < _PACKED_SIZE)
        split = any(any(jax.typeof(leaf).sharding.spec) for leaf in small)
        dtype = np.dtype("float64" if wide else "float32")
        return cls(tuple(map(jnp.shape, leaves)), dtypes, dtype, split)

    def compact(self) -> "Layout":
        """Packs leaves of any size if they are many, so the program does not grow with them."""
        many = len(self._groups) > _MOST_BLOCKS and self.size <= _MOST_PACKED
        return dataclasses.replace(self, packed_size=_MOST_PACKED) if many else self

    @property
    def size(self) -> int:
        """The number of real variables."""
        return sum(math.prod(shape) for shape, _ in self._parts)

    @property
    def eps(self) -> float:
        """The relative spacing of the coarsest leaf."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    @functools.cached_property
    def _parts(self) -> list[tuple[tuple[int, ...], Any]]:
        """The shape and dtype of each real array, two for a complex leaf."""
        return [
            (shape, jnp.finfo(dtype).dtype)
            for shape, dtype in zip(self.shapes, self.dtypes, strict=True)
            for _ in range(2 if jnp.issubdtype(dtype, jnp.complexfloating) else 1)
        ]

    @functools.cached_property
    def _groups(self) -> list[list[int]]:
        """For each block, the parts in it. Empty parts are in none."""
        groups: dict[Any, list[int]] = {}
        for index, (shape, dtype) in enumerate(self._parts):
            if size := math.prod(shape):
                packed = size < self.packed_size and not self.split
                groups.setdefault(dtype.name if packed else index, []).append(index)
        return list(groups.values())

    def pack(self, leaves: Sequence[Any]) -> Vector:
        parts: list[Any] = []
        for leaf, dtype in zip(leaves, self.dtypes, strict=True):
            is_complex = jnp.issubdtype(dtype, jnp.complexfloating)
            parts += [jnp.real(leaf), jnp.imag(leaf)] if is_complex else [leaf]
        return self._join(parts)

    def _join(self, parts: Sequence[Any]) -> Vector:
        def block(group: list[int]) -> Array:
            if len(group) == 1:
                return jnp.asarray(parts[group[0]], self.dtype)
            return jnp.concatenate([jnp.ravel(parts[i]) for i in group]).astype(self.dtype)

        return Vector(tuple(map(block, self._groups)))

    def _separate(self, vector: Vector) -> dict[int, Array]:
        """The parts that are not empty, by their index, in the blocks' dtype."""
        found: dict[int, Array] = {}
        for block, group in zip(vector.blocks, self._groups, strict=True):
            ends = list(itertools.accumulate(math.prod(self._parts[i][0]) for i in group))
            pieces = jnp.split(block, ends[:-1]) if len(group) > 1 else [block]
            found.update(zip(group, pieces, strict=True))
        return found

    @functools.cached_property
    def _leaf_of_part(self) -> list[int]:
        counts = (2 if jnp.issubdtype(dtype, jnp.complexfloating) else 1 for dtype in self.dtypes)
        return [leaf for leaf, count in enumerate(counts) for _ in range(count)]

    def _owners(self, group: list[int]) -> Any:
        """The leaf of a block, or of each element of one that is packed."""
        leaves = np.array([self._leaf_of_part[index] for index in group], np.int32)
        sizes = [math.prod(self._parts[index][0]) for index in group]
        return np.repeat(leaves, sizes) if len(group) > 1 else leaves[0]

    def leaf_sums(self, vector: Vector) -> Array:
        """The sum of each leaf."""
        sums = jnp.zeros(len(self.shapes), self.dtype)
        for block, group in zip(vector.blocks, self._groups, strict=True):
            sums = sums.at[self._owners(group)].add(block if len(group) > 1 else jnp.sum(block))
        return sums

    def spread_leaves(self, numbers: Array) -> Vector:
        """The vector that has its leaf's number in each element."""

        def block(group: list[int]) -> Array:
            taken = numbers[self._owners(group)]
            return taken if len(group) > 1 else jnp.broadcast_to(taken, self._parts[group[0]][0])

        return Vector(tuple(map(block, self._groups)))

    def unpack(self, vector: Vector) -> list[Array]:
        found = self._separate(vector)
        parts = (
            found[i].reshape(shape).astype(dtype) if i in found else jnp.zeros(shape, dtype)
            for i, (shape, dtype) in enumerate(self._parts)
        )
        return [
            jax.lax.complex(part, next(parts)) if dtype != part.dtype else part
            for dtype, part in zip(self.dtypes, parts, strict=True)
        ]

    def round(self, vector: Vector) -> Vector:
        """The nearest vector that the leaves can hold, so that steps are those really taken."""

        def rounded(block: Array, group: list[int]) -> Array:
            info = jnp.finfo(self._parts[group[0]][1])
            if info.dtype == self.dtype:
                return block
            # A compiler may drop a cast there and back, but not this.
            normal = jax.lax.reduce_precision(block, info.nexp, info.nmant)
            gap = float(info.smallest_subnormal)
            if gap < float(jnp.finfo(self.dtype).tiny):
                return normal
            # That flushes the subnormal numbers to 0, and float16's begin at 6e-5.
            return jnp.where(
                jnp.abs(block) < float(info.tiny), jnp.round(block / gap) * gap, normal
            )

        return Vector(tuple(map(rounded, vector.blocks, self._groups)))
