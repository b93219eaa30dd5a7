"""The pattern of a Jacobian: the caller's, or found from the traced residuals and remembered."""

import collections
import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstep._backend.data import warn_if_a_column_meets_a_row
from jaxstep._backend.programs import Trace
from jaxstep._backend.signature import IGNORED, signature
from jaxstep._core.abilities import opened
from jaxstep._core.control import is_traced
from jaxstep._core.vector import DENSE_LIMIT
from jaxstep._linalg.sparse import Pattern

# With more colours than this, or than this share of the variables, the factors are about dense.
_MOST_COLOURS, _SHARE_OF_COLOURS = 512, 0.25
_REMEMBERED = 8


def check_sparsity(sparsity: Any) -> None:
    if is_traced(sparsity) or not (
        sparsity in ("auto", None, False) if np.ndim(sparsity) == 0 else np.ndim(sparsity) == 2
    ):
        raise ValueError(
            '`sparsity` must be "auto", False, or a matrix that is not traced, with a row for each '
            "residual and a column for each variable."
        )


def inspect_residuals(
    name: str, sparsity: Any, has_aux: bool, trace: Trace, inputs: list[Any]
) -> tuple[Pattern | None]:
    warn_if_a_column_meets_a_row(trace.closed, name)
    return (pattern_for(sparsity, has_aux, trace, inputs),)


def pattern_for(sparsity: Any, has_aux: bool, trace: Trace, inputs: list[Any]) -> Pattern | None:
    """`trace` takes the `inputs`, and then the variables' leaves."""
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

    found, arrays = signature(trace.closed, IGNORED), [*trace.closed.consts, *inputs]
    numbers = jax.tree.leaves((found.numbers.equations, found.numbers.outputs))
    indices = tuple(
        np.asarray(n).tobytes() for n in numbers if not jnp.issubdtype(n.dtype, jnp.inexact)
    )
    known = _known((found.structure, indices, structure.num_leaves))
    for read, pattern in list(known):
        if all(
            not is_traced(arrays[k]) and np.array_equal(arrays[k], old) for k, old in read.items()
        ):
            return pattern
    read, pattern = _detect(trace.closed, arrays, structure.num_leaves, shape[1])
    if read is not None:
        known.appendleft((read, pattern))
    return pattern


@functools.lru_cache(_REMEMBERED)
def _known(key: Hashable) -> collections.deque[tuple[dict[int, np.ndarray], Pattern | None]]:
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


def _detect(closed: Any, arrays: list[Any], count: int, width: int) -> tuple[Any, Pattern | None]:
    """The arrays that were read, or `None` if one was traced, and `count` outputs' pattern."""
    # SciPy's sparse matrices take long to import.
    from scipy import sparse

    from jaxstep._backend.dependence import NotSparse, Value, propagate, unknown

    read: dict[int, Any] = {}

    def numbers(k: int) -> Any:
        read[k] = None if is_traced(arrays[k]) else np.array(arrays[k])
        return unknown() if read[k] is None else read[k]

    values = [Value(None, functools.partial(numbers, k)) for k in range(len(arrays))]
    identity, first = sparse.eye_array(width, dtype=bool, format="csr"), 0
    for variable in opened(closed).invars[len(arrays) - len(closed.consts) :]:
        values.append(Value(identity[first : (first := first + variable.aval.size)], unknown))
    try:
        with jax.core.eval_context():
            outputs = propagate(
                closed, values[len(closed.consts) :], width, values[: len(closed.consts)]
            )
    except NotSparse:
        return None if any(each is None for each in read.values()) else read, None
    blocks = [
        sparse.csr_array((aval.size, width), dtype=bool) if out.matrix is None else out.matrix
        for out, aval in zip(outputs[:count], closed.out_avals, strict=False)
    ]
    most = min(_MOST_COLOURS, int(_SHARE_OF_COLOURS * width))
    return read, Pattern.of(sparse.vstack(blocks, "csr"), most)
