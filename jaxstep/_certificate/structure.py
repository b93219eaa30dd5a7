"""What a traced function does to its variables, which says what a level region of it can be."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params

from jaxstep._core.abilities import opened

# Only these are known to keep a function piecewise polynomial. Any other may make it saturate.
_POLYNOMIAL = frozenset(
    """
    add add_any and broadcast_in_dim checkpoint complex concatenate cond conj conv_general_dilated
    convert_element_type copy cumprod cumsum custom_jvp_call custom_vjp_call debug_callback
    debug_print device_put div dot_general dynamic_slice dynamic_update_slice eq fft gather imag
    integer_pow is_finite jit mul ne neg optimization_barrier pad pvary real reduce_prod reduce_sum
    reduce_window_sum remat2 reshape reshard rev scan scatter scatter-add select_n
    sharding_constraint slice split square squeeze stack sub tile transpose unstack while
    """.split()  # noqa: SIM905
)
_HINGES = frozenset(["clamp", "max", "min"])
_KINKS = _HINGES | frozenset(
    """
    abs argmax argmin ceil cummax cummin floor ge gt le lt reduce_max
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
        yield from (
            inner - _KINKS if name == "custom_jvp_call" and inner - _POLYNOMIAL - _KINKS else inner
        )
        if (name == "div" and operands[1]) or (name == "integer_pow" and equation.params["y"] < 0):
            yield "reciprocal"
        elif any(jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in equation.invars):
            yield name


def structure_of(jaxpr: Any) -> Structure:
    names = set(_operations(jaxpr, [True] * len(jaxpr.invars)))
    is_smooth = not names & (_KINKS | {"io_callback", "pure_callback"})
    return Structure(bool(names - _POLYNOMIAL - _KINKS), bool(names & _HINGES), is_smooth)
