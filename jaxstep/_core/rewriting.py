"""Replaces some of the equations in a traced function, however deep they lie."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxstep._core.abilities import equations


def bind(equation: Any, operands: list[Any]) -> list[Any]:
    """Applies an equation to other operands."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def scan_counts(parameters: dict[str, Any], operands: list[Any]) -> tuple[int, int]:
    """How many of a `scan`'s operands are constants, and how many after them are carried."""
    if "ft_in" not in parameters:
        return parameters["num_consts"], parameters["num_carry"]
    constants, carry, _ = parameters["ft_in"].update(operands).unpack()
    return len(constants), len(carry)


def as_call(function: Callable[..., Any], equation: Any) -> Any:
    """An equation to stand in for this one. `function` has to trace to a single call."""
    (call,) = jax.make_jaxpr(function)(*(variable.aval for variable in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def rewrite(jaxpr: Any, matches: Callable[[Any], bool], replacement: Callable[[Any], Any]) -> Any:
    """The jaxpr with `replacement(equation)` for each equation that `matches`."""

    def within(part: Any) -> Any:
        if type(part) is tuple:
            return tuple(map(within, part))
        if not isinstance(part, Jaxpr | ClosedJaxpr):
            return part
        if not isinstance(part, Jaxpr):
            return part.replace(jaxpr=within(part.jaxpr))
        if not any(map(matches, equations(part))):
            return part
        return part.replace(eqns=list(map(rewritten, part.eqns)))

    def rewritten(equation: Any) -> Any:
        if matches(equation):
            return replacement(equation)
        return equation.replace(params={key: within(part) for key, part in equation.params.items()})

    return within(jaxpr)
