"""A function as data."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxstep._core.abilities import opened


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A jaxpr whose constants are leaves, so that JAX can batch and perturb what it closed over."""

    constants: list[Any]
    jaxpr: Any = dataclasses.field(metadata={"static": True})
    outputs: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Traced":
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        # A jaxpr may carry its constants, and a tracer among them would outlive its trace.
        bare = opened(closed.replace(consts=[None] * len(closed.consts)))
        return cls(list(closed.consts), bare, jax.tree.structure(shapes))

    def __call__(self, *arguments: Any) -> Any:
        flat = jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves(arguments))
        return self.outputs.unflatten(flat)
