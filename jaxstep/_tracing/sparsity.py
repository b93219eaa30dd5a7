"""The pattern of a Jacobian: the caller's, or found from the traced residuals and remembered."""

import collections
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstep._core.abilities import is_plain, opened
from jaxstep._core.control import is_traced
from jaxstep._core.vector import DENSE_LIMIT
from jaxstep._equations.jacobians import MOST_DENSE
from jaxstep._linalg.sparse import Pattern
from jaxstep._tracing.data import warn_if_a_column_meets_a_row
from jaxstep._tracing.programs import Trace
from jaxstep._tracing.signature import signature

# With more colours than this, or than this share of the variables, the factors are about dense.
_MOST_COLOURS, _SHARE_OF_COLOURS = 512, 0.25
# So many rows, such as a sum's or a free final time's, may be dense.
_MOST_LONG_ROWS = 32
_REMEMBERED = 8
_HESSIAN = 2  # The highest order of derivative that has a pattern.

Detect = Callable[[Any, int], Any]  # From a jaxpr and a number of its outputs to their pattern.


def check_sparsity(sparsity: Any) -> None:
    if is_traced(sparsity) or not (
        sparsity in ("auto", None, False) if np.ndim(sparsity) == 0 else np.ndim(sparsity) == 2
    ):
        raise ValueError(
            '`sparsity` must be "auto", False, or a matrix that is not traced, with a row for each '
            "residual and a column for each variable."
        )


def inspect_residuals(
    name: str,
    sparsity: Any,
    has_aux: bool,
    trace: Trace,
    inputs: list[Any],
    long_rows: bool = False,
) -> tuple[Pattern | None]:
    warn_if_a_column_meets_a_row(trace.closed, name)
    return (pattern_for(sparsity, has_aux, trace, inputs, long_rows),)


def pattern_for(
    sparsity: Any, has_aux: bool, trace: Trace, inputs: list[Any], long_rows: bool = False
) -> Pattern | None:
    """`trace` takes the `inputs`, and then the variables' leaves. A fit allows no `long_rows`."""
    types = trace.closed.in_avals[len(inputs) :]
    structure = (
        trace.outputs.children()[0] if has_aux and trace.outputs.children() else trace.outputs
    )
    outputs = trace.closed.out_avals[: structure.num_leaves]
    shape = sum(out.size for out in outputs), sum(each.size for each in types)
    is_real = all(jnp.issubdtype(each.dtype, jnp.floating) for each in (*types, *outputs))
    if np.ndim(sparsity) == 2:
        return _given(sparsity, shape, is_real)
    if sparsity != "auto" or shape[1] <= DENSE_LIMIT or not is_real:
        return None

    count, most_long = structure.num_leaves, long_rows * _MOST_LONG_ROWS

    def find(detect: Detect) -> Pattern | None:
        matrix = detect(trace.closed, count)
        return None if matrix is None else Pattern.of(matrix, _most_colours(shape[1]), most_long)

    return _remembered(trace, inputs, (count, most_long), find)


def inspect_program(is_split: list[bool], trace: Trace, inputs: list[Any]) -> tuple[Pattern | None]:
    """That of the Lagrangian's Hessian above the constraints' Jacobian, if they are large.

    `trace` returns the value and an `Output`. Some leaves may be split in two, for an `l1` penalty.
    """
    closed, types = trace.closed, trace.closed.in_avals[len(inputs) :]
    count = 1 + trace.outputs.children()[1].children()[0].num_leaves
    sizes = [each.size for each in types]
    twice = np.flatnonzero(np.repeat(is_split or False, sizes if is_split else 0))
    width, rows = sum(sizes), sum(each.size for each in closed.out_avals[1:count])
    columns = np.r_[np.arange(width), twice]
    shape = columns.size + rows, columns.size
    if shape[0] <= DENSE_LIMIT or not all(jnp.issubdtype(t.dtype, jnp.floating) for t in types):
        return (None,)

    def conditions(constants: list[Any], inputs: list[Any], x: list[Any]) -> Any:
        def total(x: list[Any]) -> Any:
            outputs = jax.core.eval_jaxpr(opened(closed), constants, *inputs, *x)[:count]
            return sum(map(jnp.sum, outputs)), outputs[1:]

        return jax.grad(total, has_aux=True)(x)

    def find(detect: Detect) -> Pattern:
        matrix = None
        if is_plain(closed):
            constants = [variable.aval for variable in opened(closed).constvars]
            derived = jax.make_jaxpr(conditions)(constants, closed.in_avals[: len(inputs)], types)
            matrix = detect(derived, len(derived.out_avals))
        if matrix is not None:
            matrix = matrix[np.r_[columns, width + np.arange(rows)]][:, columns]
            if pattern := Pattern.of(matrix, _most_colours(shape[1]), _MOST_LONG_ROWS):
                return pattern
        if shape[0] * shape[1] > MOST_DENSE**2:
            raise ValueError(
                f"The derivatives of {shape[1]:,} variables and {rows:,} constraints are too large "
                "to hold whole, and were not found to be sparse. Use `vmap` in place of loops, and "
                "close over any index."
            )
        return Pattern.full(shape)

    return (_remembered(trace, inputs, (count, *is_split, "program"), find),)


def _most_colours(width: int) -> int:
    return min(_MOST_COLOURS, int(_SHARE_OF_COLOURS * width))


def _remembered(
    trace: Trace, inputs: list[Any], purpose: Hashable, find: Callable[[Detect], Pattern | None]
) -> Pattern | None:
    """What `find` gives, which depends only on the trace and on those arrays that it reads."""
    found, arrays = signature(trace.closed, _HESSIAN), [*trace.closed.consts, *inputs]
    numbers = jax.tree.leaves((found.numbers.equations, found.numbers.outputs))
    known = _known((found.structure, tuple(map(_contents, numbers)), purpose))
    for read, pattern in list(known):
        if all(_contents(arrays[k]) == old for k, old in read.items()):
            return pattern
    read = {}
    pattern = find(
        lambda closed, count: _detect(closed, count, arrays, closed is trace.closed, read)
    )
    known.appendleft((read, pattern))
    return pattern


def _contents(array: Any) -> Hashable:
    """All that can be read of an array."""
    if is_traced(array):
        return None
    is_key = jnp.issubdtype(jnp.result_type(array), jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(array) if is_key else array)
    return array.shape, array.dtype, array.tobytes()


@functools.lru_cache(_REMEMBERED)
def _known(key: Hashable) -> collections.deque[tuple[dict[int, Hashable], Pattern | None]]:
    """The patterns for a structure, each with the arrays that its indices came from."""
    return collections.deque(maxlen=2)


def _given(sparsity: Any, shape: tuple[int, int], is_real: bool) -> Pattern | None:
    from scipy import sparse

    if np.shape(sparsity) != shape or not is_real:
        raise ValueError(
            f"`sparsity` has shape {np.shape(sparsity)}. It needs {shape}, for real residuals and "
            "variables in the order of their leaves, without the leaves that are wholly frozen."
        )
    matrix = sparse.csr_array(
        sparsity if sparse.issparse(sparsity) else np.asarray(sparsity) != 0, copy=True
    )
    matrix.sum_duplicates()
    return Pattern.of(matrix, shape[1])


def _detect(
    closed: Any, count: int, arrays: list[Any], has_constants: bool, read: dict[int, Any]
) -> Any:
    """The pattern of `count` outputs as SciPy's matrix, or `None`.

    `arrays` are the inputs before the variables, led by its constants if it `has_constants`.
    The contents of each that an index depends on are put in `read`.
    """
    # SciPy's sparse matrices take long to import.
    from scipy import sparse

    from jaxstep._tracing.dependence import NotSparse, Value, propagate, unknown

    def numbers(k: int) -> Any:
        read[k] = _contents(arrays[k])
        # In a batch, an argument may have another value for each run.
        if is_traced(arrays[k]) or np.shape(arrays[k]) != types[k].shape:
            return unknown()
        return np.array(arrays[k]) if isinstance(arrays[k], np.ndarray) else arrays[k]

    own = len(closed.consts) * has_constants
    types = [*map(jax.typeof, closed.consts[:own]), *closed.in_avals]
    sizes = [each.size for each in closed.in_avals[len(arrays) - own :]]
    values = [Value(None, functools.partial(numbers, k)) for k in range(len(arrays))]
    identity, first = sparse.eye_array(width := sum(sizes), dtype=bool, format="csr"), 0
    values += [Value(identity[first : (first := first + size)], unknown) for size in sizes]
    try:
        with jax.core.eval_context():
            outputs = propagate(closed, values[own:], width, values[:own] or None)
    except NotSparse:
        return None
    blocks = [
        sparse.csr_array((aval.size, width), dtype=bool) if out.matrix is None else out.matrix
        for out, aval in zip(outputs[:count], closed.out_avals, strict=False)
    ]
    return sparse.vstack(blocks, "csr")
