"""Makes a traced function the same function on every call and in every batch, or refuses it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxstep._core.abilities import equations, is_plain, primitives
from jaxstep._core.rewriting import as_call, rewrite
from jaxstep._core.traced import Traced

# Under `vmap`, a generator other than the default draws the whole batch from its first key.
_DRAWS = frozenset(["random_bits", "random_split", "random_fold_in", "rng_bit_generator"])
_BATCHABLE_KEYS = "key<fry>"
_USES_OF_REFS = frozenset(["get", "swap", "addupdate"])
_CHECKED = frozenset(
    ["check", "gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice"]
)


def _refuse_effects(jaxpr: Any, name: str) -> None:
    parts = list(equations(jaxpr))
    if any(equation.primitive.name in _USES_OF_REFS for equation in parts):
        raise TypeError(
            f"`{name}` uses a `jax.Ref`, whose value could change in the middle of a run. Pass "
            "`ref[...]` in `args`, and return what you would write as `aux`, with `has_aux=True`."
        )
    if any(e.primitive.name == "check" and not e.params["debug"] for e in parts):
        raise TypeError(
            f"`{name}` calls `checkify.check`, which cannot report from inside the solver's "
            "loop. Apply `checkify` to the function itself and return its error as `aux`, or "
            "use `checkify.debug_check`, which is tested at the solution."
        )
    mesh = jax.sharding.get_abstract_mesh()
    for effect in jaxpr.effects:
        # JAX does not export this class.
        if type(effect).__name__ == "NamedAxisEffect" and effect.name not in mesh.axis_names:
            raise TypeError(
                f"`{name}` uses the `vmap` axis {effect.name!r}, but the runs of a batch are "
                "separate problems that advance at their own pace. To fit one model to all the "
                "data, move that `vmap` inside the function."
            )


def _changes_in_a_batch(equation: Any) -> bool:
    if equation.primitive.name == "pure_callback":
        return equation.params["vmap_method"] is None
    return (
        equation.primitive.name in _DRAWS and str(equation.invars[0].aval.dtype) != _BATCHABLE_KEYS
    )


def _one_by_one(equation: Any) -> Any:
    """The equation, as a loop under `vmap`."""
    if equation.primitive.name == "pure_callback":
        return equation.replace(params=equation.params | {"vmap_method": "sequential"})

    @jax.custom_batching.sequential_vmap
    def draw(*inputs: Any) -> Any:
        return equation.primitive.bind(*inputs, **equation.params)

    return as_call(draw, equation)


def trace_purely(function: Callable[..., Any], name: str, *arguments: Any) -> Traced:
    """Traces the caller's function, which errors call by `name`."""
    traced = Traced.of(function, *arguments)
    if is_plain(traced.jaxpr):
        return traced
    _refuse_effects(traced.jaxpr, name)
    return dataclasses.replace(
        traced, jaxpr=rewrite(traced.jaxpr, _changes_in_a_batch, _one_by_one)
    )


def has_checks(jaxpr: Any) -> bool:
    """Whether `checkify` could find an index out of range in it, or a check of the caller's."""
    return bool(primitives(jaxpr) & _CHECKED)
