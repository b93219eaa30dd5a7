"""`vmap` that keeps the lanes on the last axis.

`jax.vmap` moves the batch to the front whenever a scalar meets a vector. The innermost loop is then
over a problem's few variables, too short for vector instructions. With the lanes last, every
operation is a long contiguous loop. So this batches a jaxpr one equation at a time: an elementwise
one or a short sum directly, and any other by `jax.vmap`.

XLA repeats a chain of cheap operations in every kernel that reads its result, and for every element
that it is broadcast to. So this also counts those operations, and has a long chain's result stored.
"""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from jaxstep import _loops

# XLA never repeats these.
_COSTLY = frozenset("atan2 div exp expm1 log log1p logistic pow rem rsqrt sqrt tanh".split())  # noqa: SIM905
# It would repeat these, which cost as much.
_TAKEN_FOR_CHEAP = frozenset({"cos", "cosh", "sin", "sinh"})
_ELEMENTWISE = (_COSTLY | _TAKEN_FOR_CHEAP).union(
    """abs add add_any and clamp convert_element_type eq ge gt integer_pow is_finite le lt max min
    mul ne neg not or reduce_precision select_n sign square stop_gradient sub""".split()  # noqa: SIM905
)
_FOLDS = {"reduce_sum": jax.lax.add, "reduce_max": jax.lax.max}
_MOST_FOLDED = 32
_WIDE = (jnp.float32, jnp.float64)

# A chain's result is stored once this many operations would be repeated, or written out in a fold.
_REPEATED_BY_READERS, _REPEATED_BY_ELEMENTS, _WRITTEN_OUT = 12, 3, 40


@dataclasses.dataclass
class _Value:
    array: Any
    has_lanes: bool
    chain: int = 0  # The cheap operations since the stored arrays that it comes from.

    @property
    def size(self) -> int:
        return math.prod(self.array.shape[:-1])


def _is_short_reduction(equation: Any) -> bool:
    if equation.primitive.name not in _FOLDS:
        return False
    kind, axes = equation.invars[0].aval, equation.params["axes"]
    # A narrow float is summed in a wider one, which a fold would not do.
    return kind.dtype in _WIDE and len(axes) == 1 and 1 < kind.shape[axes[0]] <= _MOST_FOLDED


@dataclasses.dataclass(frozen=True)
class _Batcher:
    ones: Array  # One for each lane, which XLA's passes must not be able to foresee.

    def spread(self, value: _Value, shape: tuple[int, ...], axes: Any = None) -> Any:
        """The array in the given shape, with lanes."""
        axes = tuple(range(jnp.ndim(value.array) - value.has_lanes)) if axes is None else axes
        if value.has_lanes:
            axes = (*axes, len(shape))
            if value.size < math.prod(shape) and value.chain >= _REPEATED_BY_ELEMENTS:
                self.store(value)
        return jax.lax.broadcast_in_dim(value.array, (*shape, self.ones.size), axes)

    def store(self, value: _Value) -> _Value:
        """Divides by 1, which is exact and ends a chain. Not every XLA heeds a barrier here."""
        array = value.array
        ones = jnp.broadcast_to(self.ones, array.shape)
        if array.dtype == bool:
            value.array, value.chain = jnp.where(array, ones, -ones) / ones > 0, 0
        elif array.dtype in _WIDE:
            value.array, value.chain = array / ones.astype(array.dtype), 0
        return value

    def fold(self, combine: Any, value: _Value, axis: int) -> _Value:
        """A reduction as operations on whole rows of lanes."""
        if value.chain * value.array.shape[axis] > _WRITTEN_OUT:
            self.store(value)
        rows = jnp.unstack(value.array, axis=axis)
        return self.store(_Value(functools.reduce(combine, rows), True))

    def apply(self, jaxpr: Any, equation: Any, operands: list[_Value]) -> list[_Value]:
        name, params = equation.primitive.name, equation.params
        has_lanes = any(operand.has_lanes for operand in operands)
        if has_lanes and name == "jit":
            return self.run(params["jaxpr"], operands)
        if has_lanes and name == "broadcast_in_dim":
            array = self.spread(operands[0], params["shape"], params["broadcast_dimensions"])
            return [_Value(array, True, operands[0].chain)]
        if has_lanes and name in _ELEMENTWISE:
            arrays = [self.spread(operand, equation.outvars[0].aval.shape) for operand in operands]
            chain = 0 if name in _COSTLY else 1 + sum(operand.chain for operand in operands)
            value = _Value(equation.primitive.bind(*arrays, **params), True, chain)
            return [self.store(value) if name in _TAKEN_FOR_CHEAP else value]
        if has_lanes and _is_short_reduction(equation):
            return [self.fold(_FOLDS[name], operands[0], *params["axes"])]

        pairs = zip(equation.invars, operands, strict=True)
        inputs = {var: operand for var, operand in pairs if not isinstance(var, Literal)}
        alone = jaxpr.replace(
            constvars=[], invars=list(inputs), outvars=equation.outvars, eqns=[equation]
        )
        function = functools.partial(jax.core.eval_jaxpr, alone, ())
        if has_lanes:
            axes = tuple(-1 if operand.has_lanes else None for operand in inputs.values())
            function = jax.vmap(function, axes, -1)
        return [_Value(array, has_lanes) for array in function(*(v.array for v in inputs.values()))]

    def run(self, closed: Any, operands: list[_Value]) -> list[_Value]:
        jaxpr = closed.jaxpr
        constants = (_Value(constant, False) for constant in closed.consts)
        given = itertools.chain(constants, operands)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))
        reads = itertools.chain(jaxpr.outvars, *(equation.invars for equation in jaxpr.eqns))
        readers = collections.Counter(var for var in reads if not isinstance(var, Literal))

        def read(var: Any) -> _Value:
            return _Value(var.val, False) if isinstance(var, Literal) else values[var]

        for equation in jaxpr.eqns:
            outputs = self.apply(jaxpr, equation, list(map(read, equation.invars)))
            for var, value in zip(equation.outvars, outputs, strict=True):
                if value.chain * (readers[var] - 1) >= _REPEATED_BY_READERS:
                    self.store(value)
                values[var] = value
        return list(map(read, jaxpr.outvars))


def map_lanes(function: Callable[..., Any], *lanes: Any, counts: Array) -> Any:
    """`jax.vmap(function, -1, -1)(*lanes)`. `counts` are any integers that change in each call."""
    if jax.sharding.get_abstract_mesh().auto_axes:
        # The objective may switch meshes on the way, which only JAX's own batching can follow.
        return jax.vmap(function, -1, -1)(*lanes)
    # Inside `shard_map`, storing a value must not change its type.
    lanes = _loops.vary(lanes, _loops.varying_axes(counts))
    one = jax.tree.map(lambda leaf: leaf[..., 0], lanes)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
    # Only the last stage of compiling sees that these are 1, and drops the divisions by them.
    batcher = _Batcher(((counts | 1) & 1).astype(float))
    outputs = batcher.run(closed, [_Value(leaf, True) for leaf in jax.tree.leaves(lanes)])
    leaves, structure = jax.tree.flatten(shapes)
    pairs = zip(outputs, leaves, strict=True)
    return jax.tree.unflatten(structure, [batcher.spread(out, leaf.shape) for out, leaf in pairs])
