"""Evaluates a jaxpr with traced values in place of some of the numbers that are written in it."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import Literal

from jaxstep._core.abilities import opened
from jaxstep._core.rewriting import bind, scan_counts
from jaxstep._tracing.signature import Numbers, bodies


def evaluate(closed: Any, numbers: Numbers, *operands: Any) -> list[Any]:
    """A literal keeps its own value wherever `numbers` holds `None`."""
    jaxpr = opened(closed)
    if not jax.tree.leaves((numbers.equations, numbers.outputs)):
        return jax.core.eval_jaxpr(jaxpr, numbers.constants, *operands)
    inputs = (*jaxpr.constvars, *jaxpr.invars), (*numbers.constants, *operands)
    known = dict(zip(*inputs, strict=True))

    def read(atom: Any, number: Any) -> Any:
        return (
            known[atom] if not isinstance(atom, Literal) else atom.val if number is None else number
        )

    for equation, (literals, inner) in zip(jaxpr.eqns, numbers.equations, strict=True):
        values = list(map(read, equation.invars, literals))
        lifts = jax.tree.leaves(inner)
        results = _with_inner(equation, inner, values) if lifts else bind(equation, values)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars, numbers.outputs))


def _with_inner(equation: Any, inner: list[Any], operands: list[Any]) -> Sequence[Any]:
    name, given = equation.primitive.name, equation.params
    if name == "slice":
        pairs = zip(given["start_indices"], inner, strict=True)
        starts = [jax.numpy.int32(old) if new is None else new for old, new in pairs]
        return [jax.lax.dynamic_slice(operands[0], starts, equation.outvars[0].aval.shape)]
    calls = [
        functools.partial(evaluate, *each) for each in zip(bodies(equation), inner, strict=True)
    ]
    if name == "jit":
        return calls[0](*operands)
    if name == "remat2":
        return jax.checkpoint(calls[0], policy=given["policy"])(*operands)
    if name == "cond":
        return jax.lax.switch(operands[0], calls, *operands[1:])
    if name == "while":
        first, second = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
        return jax.lax.while_loop(
            lambda carry: calls[0](*operands[:first], *carry)[0],
            lambda carry: calls[1](*operands[first:second], *carry),
            operands[second:],
        )
    constants, carried = scan_counts(given, operands)

    def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        results = calls[0](*operands[:constants], *carry, *rows)
        return results[:carried], results[carried:]

    start, columns = operands[constants : constants + carried], operands[constants + carried :]
    settings = {key: given[key] for key in ("length", "reverse", "unroll")}
    carry, stacked = jax.lax.scan(step, start, columns, **settings)
    return [*carry, *stacked]
