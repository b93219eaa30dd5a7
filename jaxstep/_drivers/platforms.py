"""A choice between two drivers, which waits until the program is lowered for a device.

`jax.lax.platform_dependent` would trace both, and a driver takes a second to trace.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir


def by_platform(function: Callable[..., Any], *leaves: Any) -> Any:
    """`function(on_cpu, *leaves)`, whose outputs have the same types either way."""
    likely = jax.default_backend() == "cpu"
    closed, shapes = jax.make_jaxpr(functools.partial(function, likely), return_shape=True)(*leaves)
    ways = {
        likely: jaxpr_as_fun(closed),
        not likely: lambda *leaves: jax.tree.leaves(function(not likely, *leaves)),
    }
    types = tuple(closed.out_avals), frozenset(closed.effects)
    outputs = _choice.bind(*leaves, on_cpu=ways[True], elsewhere=ways[False], types=types)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _lower(way: str, context: Any, *operands: Any, **parameters: Any) -> Any:
    return mlir.lower_fun(parameters[way], multiple_results=True)(context, *operands)


_choice = Primitive("jaxstep_by_platform")
_choice.multiple_results = True
# It is evaluated alone only when JAX takes a program apart to debug it.
_choice.def_impl(lambda *leaves, on_cpu, **_: on_cpu(*leaves))
_choice.def_effectful_abstract_eval(lambda *_, types, **__: types)
mlir.register_lowering(_choice, functools.partial(_lower, "elsewhere"))
mlir.register_lowering(_choice, functools.partial(_lower, "on_cpu"), platform="cpu")
