"""Lets the drivers ignore meshes, whatever the types of their axes.

Along an Auto axis the compiler does the work. An Explicit axis is made Auto for the driver, and
Explicit again for `f`. Along a Manual axis each device either has its own problem, or shares one.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

from jaxstep._core.control import vary, varying_axes
from jaxstep._core.traced import Traced
from jaxstep._drivers.devices import mesh_of
from jaxstep._problem.problem import Problem
from jaxstep._tracing.trace import trace


def trace_per_device(
    f: Callable[[list[Any]], Any], x: list[Array], has_aux: bool, settings: Any
) -> tuple[Problem, list[Array]]:
    """Traces `f`. Inside `shard_map`, devices whose problems differ each get their own `x`."""
    problem = trace(f, x, has_aux)
    if axes := varying_axes((x, settings)) | problem.varying_axes:
        # The gradient with respect to a shared `x` would be summed over the devices.
        x = vary(x, axes)
        problem = trace(f, x, has_aux)
    if shared := axes - problem.varying_axes:
        raise ValueError(
            f"Inside `shard_map`, `x0` or a setting differs along the mesh axes {set(shared)}, but "
            "the value of `f` does not. To split one problem's variables among devices, shard `x0` "
            "and call `solve` outside `shard_map`."
        )
    return problem, x


def _spec(array: Any) -> PartitionSpec:
    return jax.typeof(array).sharding.spec


def _to_auto(tree: Any, auto: AbstractMesh) -> Any:
    with jax.sharding.use_abstract_mesh(auto):
        return jax.sharding.reshard(tree, PartitionSpec())


def _specs_like(outputs: Any, x: list[Array], problem: Problem) -> Any:
    """Shards whatever ends in the shape of a variable, or of a part of `aux`, as that is."""
    models = [*map(jax.typeof, x), *(out.aval for out in problem.jaxpr.outvars)]

    def is_point(node: Any) -> bool:
        shapes = type(node) is list and [getattr(leaf, "shape", None) for leaf in node]
        return shapes == [leaf.shape for leaf in x]

    def choose(node: Any) -> Any:
        if is_point(node):
            return list(map(_spec, x))
        for model in models:
            leading = node.ndim - model.ndim
            if any(model.sharding.spec) and node.shape[leading:] == model.shape:
                return PartitionSpec(*[None] * leading, *model.sharding.spec)
        return PartitionSpec()

    return jax.tree.map(choose, outputs, is_leaf=is_point)


def without_explicit_axes(
    driver: Callable[..., Any],
    problem: Problem,
    gradient: str | Traced,
    x: list[Array],
    *extra: Any,
) -> Any:
    """Calls `driver` with the other arguments and no Explicit axes, so no rule need name a mesh."""
    mesh = mesh_of((x, problem))
    if not mesh.explicit_axes:
        return driver(problem, gradient, x, *extra)
    auto = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))

    def on_auto(function: Traced) -> Callable[[list[Array]], Any]:
        specs = jax.tree.map(_spec, (function.constants, x))
        constants = _to_auto(function.constants, auto)

        def call(x: list[Array]) -> Any:
            with jax.sharding.use_abstract_mesh(mesh):
                explicit, x = jax.sharding.reshard((constants, x), specs)
                output = dataclasses.replace(function, constants=explicit)(x)
            return _to_auto(output, auto)

        return call

    with jax.sharding.use_abstract_mesh(auto):
        start, extra = _to_auto((x, extra), auto)
        f = on_auto(Traced(problem.constants, problem.jaxpr, problem.outputs))
        if isinstance(gradient, Traced):
            gradient = Traced.of(on_auto(gradient), start)
        outputs = driver(trace(f, start, has_aux=True), gradient, start, *extra)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.reshard(outputs, _specs_like(outputs, x, problem))
