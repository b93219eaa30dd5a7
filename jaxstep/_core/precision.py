"""Runs a function that was traced in float32 in float64, whatever JAX's configuration."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive, jaxprs_in_params
from jax.interpreters import batching, mlir

from jaxstep._core.abilities import PLAIN, opened, with_rules_written_out
from jaxstep._core.rewriting import bind
from jaxstep._core.traced import Traced

_WIDER = {np.dtype("float32"): np.dtype("float64"), np.dtype("complex64"): np.dtype("complex128")}
_WITH_FLOAT64 = {"cpu", "cuda", "rocm"}
# These take entries from one array, so a large table need not be widened for them.
_PICKS = frozenset(["dynamic_slice", "gather", "slice"])
# These mean the same in either precision. A `while` does not: it may iterate to a tolerance.
_WIDENED = PLAIN | frozenset(
    """
    bessel_i0e bessel_i1e custom_jvp_call custom_linear_solve eig eigh fmuladd geqrf igamma igammac
    le_to lt_to lu nextafter ormqr polygamma qr reduce_window_max reduce_window_min
    reduce_window_sum regularized_incomplete_beta scatter scatter-mul scatter-sub svd top_k
    tridiagonal_solve zeta
    """.split()  # noqa: SIM905
)


def _cast(leaf: Any, dtypes: dict[Any, Any]) -> Any:
    dtype = dtypes.get(jax.typeof(leaf).dtype)
    return leaf if dtype is None else jax.lax.convert_element_type(leaf, dtype)


def widen(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: _cast(leaf, _WIDER), tree)


def narrow(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: _cast(leaf, {b: a for a, b in _WIDER.items()}), tree)


def _wide_type(aval: Any) -> Any:
    return aval.update(dtype=_WIDER[aval.dtype], weak_type=False) if aval.dtype in _WIDER else aval


def _reads_floats(equation: Any) -> bool:
    """One that does not, such as a random draw, makes data, which stay as they are."""
    return any(jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in equation.invars)


def _reads_bits(equation: Any) -> bool:
    """Whether it takes a sign, some leading digits or a place in a table, as float32 has them."""
    makes_floats = any(jnp.issubdtype(out.aval.dtype, jnp.inexact) for out in equation.outvars)
    name = equation.primitive.name
    return name == "bitcast_convert_type" or (name == "call_hi_primitive" and not makes_floats)


def _assembles_floats(jaxpr: Any) -> bool:
    """Whether it takes a float apart and joins the parts, which keeps float32's digits alone."""
    kinds = {(e.primitive.name, out.aval.dtype) for e in jaxpr.eqns for out in e.outvars}
    whole, single = np.dtype("int32"), np.dtype("float32")
    return {
        ("bitcast_convert_type", whole),
        ("or", whole),
        ("bitcast_convert_type", single),
    } <= kinds


def can_widen(jaxpr: Any) -> bool:
    """Whether all its floats are float32, and all that it does with them has a float64 form."""

    def is_single(atom: Any) -> bool:
        return atom.aval.dtype in _WIDER or not jnp.issubdtype(atom.aval.dtype, jnp.inexact)

    def can(equation: Any) -> bool:
        inner = jaxprs_in_params(equation.params)
        is_known = equation.primitive.name in _WIDENED or _reads_bits(equation)
        return is_known and all(map(can_widen, inner))

    jaxpr = opened(jaxpr)
    atoms = [*jaxpr.constvars, *jaxpr.invars, *(out for e in jaxpr.eqns for out in e.outvars)]
    return (
        not jaxpr.effects
        and not _assembles_floats(jaxpr)
        and all(map(is_single, atoms))
        and all(map(can, filter(_reads_floats, jaxpr.eqns)))
    )


def _evaluate(jaxpr: Any, constants: list[Any], x64: bool, *operands: Any) -> list[Any]:
    """`x64` is the configuration under which the jaxpr was traced."""
    inputs = (*jaxpr.constvars, *jaxpr.invars), [*constants, *operands]
    known = dict(zip(*inputs, strict=True))

    def read(atom: Any) -> Any:
        dtype = atom.aval.dtype
        if not isinstance(atom, Literal):
            return known[atom]
        return np.asarray(atom.val, dtype).astype(_WIDER[dtype]) if dtype in _WIDER else atom.val

    for equation in jaxpr.eqns:
        values = list(map(read, equation.invars))
        if not _reads_floats(equation) or equation.primitive.name in _PICKS:
            results = bind(equation, values)
        elif _reads_bits(equation):
            results = bind(equation, narrow(values))
        elif equation.primitive.name == "custom_jvp_call":
            results = _with_rule(equation, x64)(*widen(values))
        else:
            parameters = {key: _parameter(part, x64) for key, part in equation.params.items()}
            results = bind(equation.replace(params=parameters), widen(values))
        known.update(zip(equation.outvars, results, strict=True))
    return widen(list(map(read, jaxpr.outvars)))


def _parameter(part: Any, x64: bool) -> Any:
    if isinstance(part, np.dtype):
        return _WIDER.get(part, part)
    if isinstance(part, tuple) and any(isinstance(each, Jaxpr | ClosedJaxpr) for each in part):
        parts = [_parameter(each, x64) for each in part]
        return type(part)(*parts) if hasattr(part, "_fields") else tuple(parts)
    if not isinstance(part, Jaxpr | ClosedJaxpr):
        return part
    function = functools.partial(_evaluate, opened(part), getattr(part, "consts", []), x64)
    closed = jax.make_jaxpr(function)(*(_wide_type(v.aval) for v in opened(part).invars))
    return closed if isinstance(part, ClosedJaxpr) else opened(closed)


def _with_rule(equation: Any, x64: bool) -> Callable[..., Any]:
    """A `custom_jvp` whose function and rule are both widened."""
    body, types = equation.params["call_jaxpr"], [atom.aval for atom in equation.invars]
    function = jax.custom_jvp(lambda *inputs: _evaluate(opened(body), body.consts, x64, *inputs))

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> Any:
        zero = jax.custom_derivatives.SymbolicZero
        moved = {k: each for k, each in enumerate(tangents) if not isinstance(each, zero)}

        def rule(inputs: list[Any], moves: dict[int, Any]) -> Any:
            def of_moved(some: dict[int, Any]) -> Any:
                return bind(equation, [some.get(k, each) for k, each in enumerate(inputs)])

            return jax.jvp(of_moved, ({k: inputs[k] for k in moves},), (moves,))

        with jax.enable_x64(x64):
            traced = Traced.of(rule, types, {k: types[k] for k in moved})
        return widened(traced, x64)(list(primals), moved)

    return function


def widened(function: Traced, x64: bool) -> Callable[..., Any]:
    """To call with 64 bits enabled. `x64` is the configuration under which it was traced."""

    def call(*arguments: Any) -> Any:
        flat = _evaluate(function.jaxpr, function.constants, x64, *jax.tree.leaves(arguments))
        return function.outputs.unflatten(flat)

    return call


def in_best_precision(function: Callable[..., Any], can_widen: bool, *arguments: Any) -> Any:
    """Calls `function(*arguments, x64=...)`, which has no derivative and closes over no tracer.

    Where it may work in float64, it is called with 64 bits enabled, and `x64` is the configuration
    outside. Otherwise `x64` is `None`. Its results must have the same types in both cases.
    """
    if not can_widen:
        return function(*arguments, x64=None)
    leaves, structure = jax.tree.flatten(arguments)
    x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64

    def of_leaves(x64: bool | None, *leaves: Any) -> Any:
        return function(*jax.tree.unflatten(structure, leaves), x64=x64)

    forms = functools.partial(of_leaves, x64), lambda *xs: jax.tree.leaves(of_leaves(None, *xs))
    return _bind(*forms, *map(jnp.asarray, leaves))


def _bind(wide: Callable[..., Any], otherwise: Callable[..., Any], *leaves: Any) -> Any:
    with jax.enable_x64(True):
        closed, shapes = jax.make_jaxpr(wide, return_shape=True)(*leaves)
        if closed.is_high:
            closed = with_rules_written_out(functools.partial(_run, closed), *leaves)
    flat = _in_float64.bind(*leaves, jaxpr=closed, otherwise=otherwise)
    return jax.tree.unflatten(jax.tree.structure(shapes), flat)


def _run(jaxpr: Any, *operands: Any) -> list[Any]:
    with jax.enable_x64(True):
        return jax.core.eval_jaxpr(opened(jaxpr), jaxpr.consts, *operands)


def _add_axis(operands: Any, axes: Any, *, jaxpr: Any, otherwise: Any) -> Any:
    wide, otherwise = (
        jax.vmap(f, tuple(axes)) for f in (functools.partial(_run, jaxpr), otherwise)
    )
    outputs = _bind(wide, otherwise, *operands)
    return outputs, [0] * len(outputs)


def _lower(context: Any, *operands: Any, jaxpr: Any, otherwise: Any) -> Any:
    # A symbolic size is an integer whose width has to be the same throughout a program.
    if context.dim_var_values or not set(context.module_context.platforms) <= _WITH_FLOAT64:
        return mlir.lower_fun(otherwise)(context, *operands)
    with jax.enable_x64(True):
        return mlir.lower_fun(functools.partial(_run, jaxpr))(context, *operands)


# JAX batches and lowers a call long after it was traced, and would then drop to 32 bits.
_in_float64 = Primitive("jaxstep_in_float64")
_in_float64.multiple_results = True
_in_float64.def_impl(lambda *operands, jaxpr, otherwise: _run(jaxpr, *operands))
_in_float64.def_effectful_abstract_eval(
    lambda *_, jaxpr, otherwise: (jaxpr.out_avals, jaxpr.effects)
)
batching.primitive_batchers[_in_float64] = _add_axis
mlir.register_lowering(_in_float64, _lower)
