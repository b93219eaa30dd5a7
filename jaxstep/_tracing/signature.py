"""Splits a traced function into its structure, which identifies a program, and its numbers."""

import functools
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxstep._core.abilities import opened, with_rules_written_out
from jaxstep._core.rewriting import bind
from jaxstep._tracing.alike import Alike

# The equations whose own jaxprs `lifting` can give new numbers, and the parameters that hold them.
BODIES = {
    "jit": ("jaxpr",),
    "remat2": ("jaxpr",),
    "scan": ("jaxpr",),
    "while": ("cond_jaxpr", "body_jaxpr"),
    "cond": ("branches",),
}
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call", "call_hi_primitive")

# A custom derivative is Python that has not yet run, and may call others. It is known by its traces
# up to some order. With this in place of an order, it is taken to differ from every other.
DISTINCT = -1


class Numbers(NamedTuple):
    """A pytree with a place for each operand of a jaxpr, which holds `None` for a variable."""

    constants: list[Any]
    equations: list[tuple[list[Any], list[Any]]]  # The operands, and the bodies or slice's starts.
    outputs: list[Any]


class Signature(NamedTuple):
    structure: Hashable
    numbers: Numbers


# A jitted function gives the same jaxpr at each call, and most of `jax.numpy` is jitted.
_known: weakref.WeakKeyDictionary[Any, dict[int, Signature]] = weakref.WeakKeyDictionary()


def signature(closed: Any, order: int) -> Signature:
    """Jaxprs of equal structure have the same derivatives up to `order`, given the same numbers."""
    known = _known.setdefault(closed, {})
    if order not in known:
        known[order] = _split(closed, order)
    return known[order]


def _number(literal: Any) -> Any:
    return np.array(literal.val, literal.aval.dtype)[()]


def _split(closed: Any, order: int) -> Signature:
    jaxpr = opened(closed)
    places = {variable: k for k, variable in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def read(atoms: list[Any]) -> tuple[Hashable, list[Any]]:
        sources = tuple(a.aval if isinstance(a, Literal) else places[a] for a in atoms)
        return sources, [_number(a) if isinstance(a, Literal) else None for a in atoms]

    structure, numbers = [(len(jaxpr.constvars), *(variable.aval for variable in places))], []
    for index, equation in enumerate(jaxpr.eqns):
        (sources, literals), (settings, inner) = read(equation.invars), _parameters(equation, order)
        types = tuple(variable.aval for variable in equation.outvars)
        structure.append((equation.primitive, equation.ctx, sources, settings, types))
        numbers.append((literals, inner))
        places.update((v, (index, k)) for k, v in enumerate(equation.outvars))  # type: ignore[misc]
    sources, literals = read(jaxpr.outvars)
    return Signature(
        (*structure, sources), Numbers([*getattr(closed, "consts", ())], numbers, literals)
    )


def bodies(equation: Any) -> list[Any]:
    found = [equation.params[key] for key in BODIES[equation.primitive.name]]
    return list(found[0]) if equation.primitive.name == "cond" else found


def _parameters(equation: Any, order: int) -> tuple[Hashable, list[Any]]:
    """The structure and the numbers in an equation's parameters."""
    name, given, inner = equation.primitive.name, equation.params, list[Signature]()
    if name in _WITH_RULES:
        return _with_rules(equation, order), []
    # This is how `data[i]` is traced. The size of the slice shows in the type of its result.
    if name == "slice" and given["strides"] is None:
        starts, spec = given["start_indices"], equation.invars[0].aval.sharding.spec
        if not any(spec) and not any(map(jax.export.is_symbolic_dim, starts)):
            return None, list(map(np.int32, starts))
    if name in BODIES and "branches_platforms" not in given:
        inner = [signature(body, order) for body in bodies(equation)]
        given = {key: part for key, part in given.items() if key not in (*BODIES[name], "name")}
    settings = whole(tuple(given.items()), order), *(each.structure for each in inner)
    return settings, [each.numbers for each in inner]


def whole(part: Any, order: int) -> Hashable:
    """A jaxpr or a parameter, with any numbers that it holds."""
    if isinstance(part, tuple | list):
        return tuple(whole(each, order) for each in part)
    if isinstance(part, Jaxpr | ClosedJaxpr):
        structure, numbers = signature(part, order)
        return structure, whole(jax.tree.leaves(numbers), order)
    if isinstance(part, np.ndarray | np.generic | float):
        return np.shape(part), np.result_type(part), np.asarray(part).tobytes()
    return Alike(part) if callable(part) or not isinstance(part, Hashable) else part


def _with_rules(equation: Any, order: int) -> Hashable:
    if order == DISTINCT:
        return object()
    types = [atom.aval for atom in equation.invars]
    body = equation.params.get("call_jaxpr")
    body = (
        with_rules_written_out(functools.partial(bind, equation), types) if body is None else body
    )
    if order == 0:
        return whole(body, 0)
    operands = list(enumerate(types))[equation.params.get("num_consts", 0) :]
    inexact = [k for k, aval in operands if _is_inexact(aval)]
    if (derivative := _derivative(equation, inexact)) is not None:
        return whole(body, 0), whole(derivative, order - 1)
    # A rule that refuses some of its operands is still used for the others.
    return whole(body, 0), whole([_derivative(equation, [k]) for k in inexact], order - 1)


def _is_inexact(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _derivative(equation: Any, moved: list[int]) -> Any:
    """A trace of the rule for these operands, or `None` if it refuses them."""

    def differentiate(operands: list[Any]) -> Any:
        def call(some: dict[int, Any]) -> list[Any]:
            merged = [some.get(k, operand) for k, operand in enumerate(operands)]
            return list(filter(_is_inexact, bind(equation, merged)))

        at = {k: operands[k] for k in moved}
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, (at,), (at,))
        outputs, backward = jax.vjp(call, at)
        return outputs, backward(outputs)

    try:
        return jax.make_jaxpr(differentiate)([atom.aval for atom in equation.invars])
    except Exception:  # A rule may raise anything.
        return None
