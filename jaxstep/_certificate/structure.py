"""What a traced function does to its variables, which says what a level region of it can be."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params

from jaxstep._core.abilities import opened

_SATURATING = frozenset(
    """
    acosh asinh atan atan2 bessel_i0e bessel_i1e cbrt digamma erf erfc exp exp2 expm1 igamma igammac
    lgamma log log1p logistic pow pure_callback reciprocal rsqrt sqrt tanh
    """.split()  # noqa: SIM905
)
_HINGES = frozenset(["clamp", "max", "min"])
_KINKS = _HINGES | frozenset(
    """
    abs argmax argmin ceil cummax cummin floor ge gt io_callback le lt pure_callback reduce_max
    reduce_min reduce_window_max reduce_window_min rem round sign sort top_k
    """.split()  # noqa: SIM905
)


class Structure(NamedTuple):
    """A function that is smooth cannot be level on one part of a line alone, but by rounding.

    Attributes:
        can_saturate: Whether it may only tend to a constant. If not, a level region is exact.
        has_hinge: Whether it may be exactly level over a region, as `max(x, 0)` is.
        is_smooth: Whether it has no kink or jump of any kind.
    """

    can_saturate: bool
    has_hinge: bool
    is_smooth: bool


def _operations(jaxpr: Any, inputs: list[bool]) -> Iterator[str]:
    """The names of those that are applied to floats which depend on these inputs."""
    varying = {id(each) for each, varies in zip(jaxpr.invars, inputs, strict=True) if varies}
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [id(a) in varying for a in equation.invars]
        # What follows a `stop_gradient` only guards a derivative, or a sum against overflow.
        if not any(operands) or name == "stop_gradient":
            continue
        varying.update(map(id, equation.outvars))
        inner = {
            each
            for part in map(opened, jaxprs_in_params(equation.params))
            for each in _operations(part, operands if name == "jit" else [True] * len(part.invars))
        }
        # A smooth function such as `softplus` has a rule of its own to hide a `max` that guards it.
        yield from inner - _KINKS if name == "custom_jvp_call" and inner & _SATURATING else inner
        if (name == "div" and operands[1]) or (name == "integer_pow" and equation.params["y"] < 0):
            yield "reciprocal"
        elif any(jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in equation.invars):
            yield name


def structure_of(jaxpr: Any) -> Structure:
    names = set(_operations(jaxpr, [True] * len(jaxpr.invars)))
    return Structure(bool(names & _SATURATING), bool(names & _HINGES), not names & _KINKS)
