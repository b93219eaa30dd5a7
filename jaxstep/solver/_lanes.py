"""`vmap` that keeps the lanes on the last axis.

`jax.vmap` moves the batch to the front whenever a scalar meets a vector. The innermost loop is then
over a problem's few variables, too short for vector instructions. With the lanes last, every
operation is a long contiguous loop. So this batches a jaxpr one equation at a time: an elementwise
one directly, and any other by `jax.vmap`.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

_ELEMENTWISE = frozenset(
    """abs add add_any and atan2 clamp convert_element_type cos cosh div eq exp expm1 ge gt
    integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow reduce_precision
    rem rsqrt select_n sign sin sinh sqrt square stop_gradient sub tanh""".split()  # noqa: SIM905
)


class _Value(NamedTuple):
    array: Any
    has_lanes: bool

    def spread(self, shape: tuple[int, ...], width: int) -> Any:
        """The array in the given shape, with lanes."""
        rank = jnp.ndim(self.array) - self.has_lanes
        axes = (*range(rank), len(shape)) if self.has_lanes else tuple(range(rank))
        return jax.lax.broadcast_in_dim(self.array, (*shape, width), axes)


def _apply(jaxpr: Any, equation: Any, operands: list[_Value], width: int) -> list[_Value]:
    name, params = equation.primitive.name, equation.params
    has_lanes = any(operand.has_lanes for operand in operands)
    if name == "jit" and has_lanes:
        return _run(params["jaxpr"], operands, width)
    if name in _ELEMENTWISE and has_lanes:
        shape = equation.outvars[0].aval.shape
        arrays = (operand.spread(shape, width) for operand in operands)
        return [_Value(equation.primitive.bind(*arrays, **params), True)]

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


def _run(closed: Any, operands: list[_Value], width: int) -> list[_Value]:
    jaxpr = closed.jaxpr
    constants = (_Value(constant, False) for constant in closed.consts)
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], itertools.chain(constants, operands), strict=True)
    )

    def read(var: Any) -> _Value:
        return _Value(var.val, False) if isinstance(var, Literal) else values[var]

    for equation in jaxpr.eqns:
        outputs = _apply(jaxpr, equation, list(map(read, equation.invars)), width)
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def map_lanes(function: Callable[[Any], Any], lanes: Any) -> Any:
    """`jax.vmap(function, -1, -1)(lanes)`."""
    if jax.sharding.get_abstract_mesh().auto_axes:
        # The objective may switch meshes on the way, which only JAX's own batching can follow.
        return jax.vmap(function, -1, -1)(lanes)
    width = jax.tree.leaves(lanes)[0].shape[-1]
    one = jax.tree.map(lambda leaf: leaf[..., 0], lanes)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(one)
    outputs = _run(closed, [_Value(leaf, True) for leaf in jax.tree.leaves(lanes)], width)
    leaves, structure = jax.tree.flatten(shapes)
    pairs = zip(outputs, leaves, strict=True)
    return jax.tree.unflatten(structure, [out.spread(leaf.shape, width) for out, leaf in pairs])
