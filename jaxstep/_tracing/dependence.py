"""Which entries of a traced function's Jacobian may not be 0, read from its structure.

Each array has a boolean matrix, with a row for each of its elements and a column for each variable.
An operation that only moves elements is applied to their row numbers, so it needs no rule.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from scipy import sparse

from jaxstep._core.abilities import opened
from jaxstep._core.rewriting import bind

_ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt clamp complex
    conj convert_element_type copy copy_p cos cosh device_put digamma div erf erf_inv erfc exp exp2
    expm1 igamma igammac imag integer_pow lgamma log log1p log2 logistic max min mul name neg pow
    one_minus_square
    real reduce_precision rem rsqrt select_n sharding_constraint sin sinh sqrt square sub tan tanh
    """.split()  # noqa: SIM905
)
_FLAT = frozenset(["ceil", "floor", "round", "sign", "stop_gradient"])
# For each, the number of its first operands that it moves, or `None` for all.
_MOVING = {
    "dynamic_slice": 1,
    "gather": 1,
    "dynamic_update_slice": 2,
    "scatter": None,
} | dict.fromkeys(
    """
    broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose unstack
    """.split()  # noqa: SIM905
)
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr"}
_REDUCTIONS = frozenset(["reduce_sum", "reduce_max", "reduce_min", "reduce_prod"])
# The most entries in any array's matrix, and the most numbers in a stencil.
_MOST_ENTRIES, _MOST_TAPS = 2**26, 256


class NotSparse(Exception):
    """The pattern is dense, or cannot be told."""


class Value(NamedTuple):
    """An array: its matrix, or `None` if it is 0, and a function that gives its numbers."""

    matrix: Any
    numbers: Callable[[], Any]


def unknown() -> Any:
    raise NotSparse


def _gathered(matrix: Any, sources: Any) -> Any:
    """For each row of `sources`, the union of those rows, which count from 1. 0 is no row."""
    sources = np.asarray(sources).astype(np.int64).reshape(len(sources), -1)
    rows, taps = np.nonzero(sources > 0)
    return _joined(matrix, rows, sources[rows, taps] - 1, len(sources))


def _joined(matrix: Any, targets: Any, sources: Any, size: int) -> Any:
    if np.diff(matrix.indptr)[sources].sum() > _MOST_ENTRIES:
        raise NotSparse
    entries = np.ones(len(targets), bool), (targets, sources)
    return sparse.csr_array(entries, (size, matrix.shape[0])) @ matrix


def _row_numbers(aval: Any, first: int = 1) -> np.ndarray:
    return np.arange(first, first + aval.size, dtype=float).reshape(aval.shape)


def _moved(equation: Any, operands: list[Value], width: int) -> list[Any]:
    name, first, matrices, arrays = equation.primitive.name, 1, [], []
    for k, (atom, (matrix, numbers)) in enumerate(zip(equation.invars, operands, strict=True)):
        if k >= (_MOVING[name] or len(operands)) or (name == "scatter" and k == 1):
            arrays.append(numbers())
            continue
        arrays.append(_row_numbers(atom.aval, first))
        first += atom.aval.size
        matrices.append(
            sparse.csr_array((atom.aval.size, width), dtype=bool) if matrix is None else matrix
        )
    if name == "gather":
        equation = equation.replace(params=equation.params | {"fill_value": 0})
    stacked = sparse.vstack(matrices, "csr")
    return [_gathered(stacked, np.ravel(result)) for result in _bind_wide(equation, arrays)]


def _bind_wide(equation: Any, arrays: list[Any]) -> list[Any]:
    """In float64, which holds any row number."""
    with jax.enable_x64(True):
        results = equation.primitive.bind(*arrays, **equation.params)
        return list(map(np.asarray, results if equation.primitive.multiple_results else [results]))


def _added(equation: Any, operands: list[Value]) -> Any:
    """`at[...].add`. A gather with the same indices finds where each update goes."""
    (base, indices, updates), given = operands, equation.params
    if updates.matrix is None:
        return base.matrix
    target, _, like = (atom.aval for atom in equation.invars)
    places = indices.numbers()

    def scatter(values: Any) -> Any:
        settings = {"dimension_numbers": given["dimension_numbers"], "mode": given["mode"]}
        return jax.lax.scatter_add(jnp.zeros(target.shape), places, values, **settings)

    with jax.enable_x64(True):
        transpose = jax.linear_transpose(scatter, jax.ShapeDtypeStruct(like.shape, "float64"))
        targets = np.asarray(transpose(_row_numbers(target))[0]).ravel().astype(np.int64)
    (sources,) = np.nonzero(targets)
    return _union(
        [base.matrix, _joined(updates.matrix, targets[sources] - 1, sources, target.size)]
    )


def _summed(matrix: Any, aval: Any, kept: Sequence[int]) -> tuple[Any, list[int]]:
    """The matrix of a sum over all but the `kept` axes, in that order, and the sum's shape."""
    shape = [aval.shape[axis] for axis in kept]
    numbers = np.moveaxis(_row_numbers(aval), kept, range(len(kept)))
    return _gathered(matrix, numbers.reshape(math.prod(shape), -1)), shape


def _spread(matrix: Any, shape: Sequence[int], wanted: Sequence[int]) -> Any:
    if math.prod(shape) == math.prod(wanted):
        return matrix
    if matrix.nnz * (math.prod(wanted) // math.prod(shape)) > _MOST_ENTRIES:
        raise NotSparse
    return matrix[np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), wanted).ravel()]


def _product(equation: Any, operands: list[Value]) -> Any:
    summed, batch = equation.params["dimension_numbers"]
    wanted, parts = equation.outvars[0].aval.shape, []
    for side, (atom, (matrix, _)) in enumerate(zip(equation.invars, operands, strict=True)):
        if matrix is not None:
            own = [k for k in range(atom.aval.ndim) if k not in (*summed[side], *batch[side])]
            matrix, shape = _summed(matrix, atom.aval, [*batch[side], *own])
            place = len(shape) if side == 0 else len(batch[side])
            shape[place:place] = [1] * (len(wanted) - len(shape))
            parts.append(_spread(matrix, shape, wanted))
    return _union(parts)


def _convolved(equation: Any, operands: list[Value]) -> Any:
    """Each number of the stencil, alone, only moves the elements."""
    image, stencil = (atom.aval for atom in equation.invars)
    if operands[1].matrix is not None or stencil.size > _MOST_TAPS:
        raise NotSparse
    equation = equation.replace(params=equation.params | {"preferred_element_type": None})
    taps = np.eye(stencil.size).reshape(-1, *stencil.shape)
    sources = [_bind_wide(equation, [_row_numbers(image), tap])[0].ravel() for tap in taps]
    return _gathered(operands[0].matrix, np.rint(np.stack(sources, axis=1)))


def _sparse_product(equation: Any, operands: list[Value]) -> Any:
    """That of one of JAX's `BCOO` matrices and a vector."""
    entries, indices, vector = operands
    is_plain = [atom.aval.ndim for atom in equation.invars] == [1, 2, 1]
    if not is_plain or equation.outvars[0].aval.ndim != 1:
        raise NotSparse
    (summed,), size = equation.params["dimension_numbers"][0][0], equation.outvars[0].aval.size
    places = np.asarray(indices.numbers())
    (kept,) = np.nonzero(places[:, 1 - summed] < size)
    pairs = (entries.matrix, kept), (vector.matrix, places[kept, summed])
    return _union(
        [_joined(m, places[kept, 1 - summed], at, size) for m, at in pairs if m is not None]
    )


def _by_own_rule(equation: Any, operands: list[Value], width: int) -> list[Any]:
    """A `custom_jvp`'s, from how its rule's tangents depend on those that it is given."""
    moved = [k for k, each in enumerate(operands) if each.matrix is not None]

    def tangents(primals: list[Any], changes: list[Any]) -> list[Any]:
        def call(*some: Any) -> list[Any]:
            merged = dict(enumerate(primals)) | dict(zip(moved, some, strict=True))
            return bind(equation, list(merged.values()))

        return jax.jvp(call, [primals[k] for k in moved], changes)[1]

    types = [atom.aval for atom in equation.invars]
    try:
        rule = jax.make_jaxpr(tangents)(types, [types[k] for k in moved])
    except Exception as error:  # A rule may raise anything, to refuse some of its operands.
        raise NotSparse from error
    inputs = [Value(None, each.numbers) for each in operands]
    inputs += [Value(operands[k].matrix, unknown) for k in moved]
    return [value.matrix for value in propagate(rule, inputs, width)]


def _union(matrices: list[Any]) -> Any:
    present = [matrix for matrix in matrices if matrix is not None]
    return functools.reduce(operator.add, present) if present else None


def _matrices(equation: Any, operands: list[Value], width: int) -> list[Any]:
    name, out = equation.primitive.name, equation.outvars[0].aval
    pairs = [
        (v.matrix, a.aval)
        for v, a in zip(operands, equation.invars, strict=True)
        if v.matrix is not None
    ]
    if name in _ELEMENTWISE:
        return [_union([_spread(matrix, aval.shape, out.shape) for matrix, aval in pairs])]
    if name in _MOVING:
        return _moved(equation, operands, width)
    if name in _REDUCTIONS:
        ((matrix, aval),) = pairs
        return [
            _summed(
                matrix, aval, [k for k in range(aval.ndim) if k not in equation.params["axes"]]
            )[0]
        ]
    if name == "custom_jvp_call":
        return _by_own_rule(equation, operands, width)
    if name == "cond":
        branches = (propagate(each, operands[1:], width) for each in equation.params["branches"])
        return [_union([value.matrix for value in same]) for same in zip(*branches, strict=True)]
    rules = {
        "dot_general": _product,
        "conv_general_dilated": _convolved,
        "bcoo_dot_general": _sparse_product,
    }
    rules |= dict.fromkeys(
        ["scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"], _added
    )
    if name not in rules:
        raise NotSparse
    return [rules[name](equation, operands)]


def propagate(
    closed: Any, inputs: Sequence[Value], width: int, constants: Any = None
) -> list[Value]:
    """The outputs of a jaxpr. Only the numbers that some index depends on are ever computed."""
    jaxpr = opened(closed)
    if constants is None:
        constants = [
            Value(None, functools.partial(lambda c: c, c)) for c in getattr(closed, "consts", ())
        ]
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))

    def read(atom: Any) -> Value:
        return Value(None, lambda: atom.val) if isinstance(atom, Literal) else known[atom]

    def outputs_of(equation: Any) -> list[Value]:
        name, operands = equation.primitive.name, list(map(read, equation.invars))
        if name in _CALLS:
            return propagate(equation.params[_CALLS[name]], operands, width)
        computed = functools.cache(lambda: bind(equation, [each.numbers() for each in operands]))
        varies = [
            jnp.issubdtype(out.aval.dtype, jnp.inexact) and out.aval.size
            for out in equation.outvars
        ]
        matrices = [None] * len(varies)
        if name not in _FLAT and any(varies) and any(each.matrix is not None for each in operands):
            matrices = _matrices(equation, operands, width)
        return [Value(matrix, lambda k=k: computed()[k]) for k, matrix in enumerate(matrices)]  # type: ignore[misc]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, outputs_of(equation), strict=True))
    return list(map(read, jaxpr.outvars))
