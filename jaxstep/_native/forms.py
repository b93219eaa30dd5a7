"""The forms of each operation that its rule handles. Whatever is not stated here goes to XLA.

A rule handles the parameters that its signature names. So a release of JAX that gives an operation
another parameter, kind of number or shape costs speed, and never a wrong result.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxstep._native import elementwise, indexing, library, shapes
from jaxstep._native.decompositions import DECOMPOSITIONS
from jaxstep._native.obstacle import Obstacle


class Operation(NamedTuple):
    """Each operand and result has a `shape` and a `dtype`."""

    name: str
    operands: list[Any]
    results: list[Any]
    parameters: Mapping[str, Any]


class Form(NamedTuple):
    """What a rule handles.

    Attributes:
        kinds: Of the operands' numbers, in NumPy's letters.
        fits: Whether it handles these shapes, and these values of its parameters.
        others: Further parameters, which its signature need not name: the types show what they
            decide, or `fits` reads them, or it is a loop or a branch.
    """

    kinds: str
    fits: Callable[[Operation], Any]
    others: str = ""


# Parameters that change no number on one CPU, at these values.
_INERT: dict[str, Callable[[Any], bool]] = {
    "accuracy": lambda value: value is None or isinstance(value, lax.AccuracyMode),
    "precision": lambda value: all(isinstance(each, lax.Precision) for each in _tuple(value)),
    **dict.fromkeys(["sharding", "out_sharding", "weak_type"], lambda _: True),
    **dict.fromkeys(["indices_are_sorted", "unique_indices"], lambda _: True),
}
_MODES = tuple(
    getattr(lax.GatherScatterMode, m) for m in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS")
)


def _tuple(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else () if value is None else (value,)


def _any_shape(operation: Operation) -> bool:
    return True


def _broadcasts(operation: Operation) -> bool:
    """Each operand is a scalar, or has the result's axes, at its lengths or at 1."""
    (out,) = (result.shape for result in operation.results)
    return all(
        len(a.shape) in (0, len(out))
        and all(n in (1, m) for n, m in zip(a.shape, out, strict=False))
        for a in operation.operands
    )


def _keeps_dtype(operation: Operation) -> bool:
    return len({each.dtype for each in (*operation.operands, *operation.results)}) == 1


def _is_arithmetic(operation: Operation) -> bool:
    return _broadcasts(operation) and _keeps_dtype(operation)


def _compares(operation: Operation) -> bool:
    return _broadcasts(operation) and len({each.dtype for each in operation.operands}) == 1


def _has_one_operand(operation: Operation) -> bool:
    """More would be lengths that are known only when the code runs."""
    return len(operation.operands) == 1 and _keeps_dtype(operation)


def _has_scalar_starts(operation: Operation) -> bool:
    rank = len(operation.operands[0].shape)
    starts = operation.operands[1 + (operation.name == "dynamic_update_slice") :]
    return len(starts) == rank and all(s.shape == () and s.dtype.kind in "iu" for s in starts)


def _is_indexed(operation: Operation) -> bool:
    numbers, mode = (operation.parameters[key] for key in ("dimension_numbers", "mode"))
    return len(numbers) == 5 and mode in _MODES and operation.operands[1].dtype.kind in "iu"


def _is_plain_scatter(operation: Operation) -> bool:
    """`at[...].apply` has a function of its own. Where windows overlap, the order would decide."""
    if not _is_indexed(operation) or operation.parameters["update_jaxpr"] is not None:
        return False
    _, indices, updates = operation.operands
    numbers = operation.parameters["dimension_numbers"]
    sizes = indexing.window_sizes(len(operation.results[0].shape), updates.shape, numbers)
    is_alone = np.prod(indices.shape[:-1]) == np.prod(
        [indices.shape[axis] for axis in numbers.scatter_indices_batching_dims]
    )
    return is_alone or all(sizes[axis] == 1 for axis in numbers.scatter_dims_to_operand_dims)


def _multiplies(operation: Operation) -> bool:
    """In the result's dtype, which must hold both factors."""
    return all(np.can_cast(a.dtype, operation.results[0].dtype) for a in operation.operands)


def _can_index(operation: Operation) -> bool:
    (axis,) = operation.parameters["axes"]
    return operation.operands[0].shape[axis] <= np.iinfo(operation.results[0].dtype).max


def _has_one_order(operation: Operation) -> bool:
    """An unstable sort leaves ties in an order of XLA's own, which shows in what is not a key."""
    given = operation.parameters
    return given["is_stable"] or given["num_keys"] == len(operation.operands)


def _are_matrices(operation: Operation) -> bool:
    leading = {a.shape[:-2] for a in operation.operands}
    return len(leading) == 1 and all(len(a.shape) >= 2 for a in operation.operands)


def _tests_leading_axes(operation: Operation) -> bool:
    """Under `vmap`, a loop's condition has an element for each row of what it carries."""
    (test,) = operation.parameters["cond_jaxpr"].out_avals
    return all(each.shape[: test.ndim] == test.shape for each in operation.results)


_FLOATS = " ".join([*library.ELEMENTARY, *library.SPECIAL])
_TABLE: list[tuple[str, Form]] = [
    (f"{_FLOATS} ceil floor logistic round rsqrt sqrt", Form("f", _is_arithmetic)),
    ("acospi asinpi atan2pi atanpi cospi exp2m1 log2p1 sinpi tanpi", Form("f", _is_arithmetic)),
    ("digamma lgamma polygamma fmuladd nextafter one_minus_square", Form("f", _is_arithmetic)),
    ("reduce_precision", Form("f", _is_arithmetic)),
    ("polynomial", Form("f", _is_arithmetic, "unroll")),
    ("pow", Form("fi", lambda op: _broadcasts(op) and op.operands[0].dtype.kind == "f")),
    ("abs", Form("fi", _is_arithmetic)),
    ("add add_any sub div rem neg sign square integer_pow", Form("fiu", _is_arithmetic)),
    ("mul", Form("fiu", lambda op: _broadcasts(op) and _multiplies(op))),
    ("max min clamp", Form("fiub", _is_arithmetic)),
    ("and or xor not", Form("iub", _is_arithmetic)),
    ("shift_left shift_right_logical shift_right_arithmetic", Form("iu", _is_arithmetic)),
    ("eq ne lt le gt ge eq_to le_to lt_to", Form("fiub", _compares)),
    ("is_finite", Form("f", _broadcasts)),
    ("select_n convert_element_type", Form("fiub", _broadcasts)),
    ("bitcast_convert_type", Form("fiu", lambda op: op.operands[0].shape == op.results[0].shape)),
    ("iota", Form("", _any_shape, "dtype shape")),
    ("empty empty2", Form("", _any_shape, "dtype shape memory_space")),
    ("broadcast_in_dim", Form("fiub", _has_one_operand, "shape")),
    ("slice", Form("fiub", _has_one_operand, "limit_indices")),
    ("squeeze", Form("fiub", _has_one_operand, "dimensions")),
    ("reshape rev transpose split tile unstack", Form("fiub", _has_one_operand)),
    ("concatenate stack pad", Form("fiub", _keeps_dtype)),
    ("reduce_sum reduce_prod cumsum cumprod cummax cummin", Form("fiu", _has_one_operand)),
    ("cumlogsumexp", Form("f", _has_one_operand)),
    ("reduce_max reduce_min", Form("fiub", _has_one_operand)),
    ("reduce_and reduce_or", Form("iub", _has_one_operand)),
    ("argmax argmin", Form("fiub", _can_index)),
    ("dot_general", Form("fiub", _multiplies, "preferred_element_type")),
    ("conv_general_dilated", Form("f", _keeps_dtype, "preferred_element_type")),
    ("dynamic_slice", Form("fiub", _has_scalar_starts, "slice_sizes")),
    ("dynamic_update_slice", Form("fiub", _has_scalar_starts)),
    ("gather", Form("fiub", _is_indexed)),
    ("scatter", Form("fiub", _is_plain_scatter, "update_jaxpr update_consts")),
    (
        "scatter-add scatter-sub scatter-mul",
        Form("fiu", _is_indexed, "update_jaxpr update_consts"),
    ),
    ("scatter-min scatter-max", Form("fiub", _is_indexed, "update_jaxpr update_consts")),
    ("sort", Form("fiub", _has_one_order, "is_stable")),
    ("top_k", Form("fiu", _any_shape, "is_stable")),
    ("cholesky lu", Form("f", _are_matrices)),
    ("triangular_solve", Form("f", _are_matrices, "conjugate_a")),
    ("qr", Form("f", lambda op: not op.parameters["pivoting"], "pivoting use_magma")),
    (
        "svd",
        Form("f", lambda op: not op.parameters["subset_by_index"], "subset_by_index algorithm"),
    ),
    ("lu_pivots_to_permutation", Form("i", _any_shape)),
    ("custom_linear_solve call_hi_primitive", Form("fiub", _any_shape)),
    ("cond", Form("fiub", lambda op: op.operands[0].shape == (), "branches branches_platforms")),
    ("while", Form("fiub", _tests_leading_axes, "cond_jaxpr body_jaxpr cond_nconsts body_nconsts")),
    (
        "scan",
        Form(
            "fiub",
            _any_shape,
            "jaxpr length reverse num_consts num_carry ft_in ft_out unroll linear _split_transpose",
        ),
    ),
]
FORMS = {name: form for names, form in _TABLE for name in names.split()}
CONTROL = frozenset(["cond", "scan", "while"])
RULES: dict[str, Any] = elementwise.RULES | shapes.RULES | DECOMPOSITIONS
RULES |= dict.fromkeys(shapes.REDUCTIONS, lambda axes: None)


@functools.cache
def _named_by(name: str) -> frozenset[str]:
    if name in CONTROL:
        return frozenset(FORMS[name].others.split())
    return frozenset(inspect.signature(RULES[name]).parameters)


def parameters_for_rule(operation: Operation) -> dict[str, Any]:
    """Those that its rule reads. Raises `Obstacle` unless the rule handles this form."""
    name, form = operation.name, FORMS.get(operation.name)
    if form is None:
        raise Obstacle(f"it has no rule for `{name}`")
    read = {key: value for key, value in operation.parameters.items() if key in _named_by(name)}
    for key, value in operation.parameters.items():
        if not (
            key in read or key in form.others.split() or (key in _INERT and _INERT[key](value))
        ):
            raise Obstacle(f"it has no rule for `{name}` with `{key}={value}`")
    if not all(a.dtype.kind in form.kinds for a in operation.operands) or not form.fits(operation):
        types = ", ".join(f"{a.dtype}{a.shape}" for a in operation.operands)
        raise Obstacle(f"it has no rule for this form of `{name}`, on {types}")
    return read
