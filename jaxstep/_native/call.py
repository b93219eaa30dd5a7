"""Chooses between native code and XLA, and calls a program as one primitive of JAX's.

What is known while tracing is settled then. The device, the sharding and an export are known only
when the call is lowered, so the primitive keeps a way to fall back on XLA.
"""

import dataclasses
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir, partial_eval

from jaxstep._native import host, registry
from jaxstep._native.kernel import Batch
from jaxstep._native.machine import Machine, Program, Watcher
from jaxstep._native.obstacle import Obstacle, failure_to
from jaxstep._native.worker import write_kernel

# Each choice is the name of a scope, which shows in a profile and in the lowered program.
CHOICE = re.compile(r"jaxstep\[(\w+)\|(native|xla)\|([^\]]*)\]")
_WITHIN_A_NAME = str.maketrans('[]"\\', "()'/")
# A single run has one thread, and beyond this XLA's several multiply by a matrix faster.
_LARGEST_MATRIX_ALONE = 2**18
# Up to this length, unoptimised loops lose only microseconds.
_LONGEST_PLAIN = 2**14


@dataclasses.dataclass(eq=False, frozen=True, repr=False)
class Work:
    """A computation for one run, in a form for each compiler.

    Attributes:
        name: What to call it when the choice is explained.
        machine: The form for the native compiler.
        by_xla: A function from the same inputs to the same outputs.
        insists: Whether an obstacle is an error.
        watcher: From the number of runs, or `None` for a single one, to a `Watcher` or `None`.
        check_batch: May refuse a number of runs.
    """

    name: str
    machine: Machine
    by_xla: Callable[[Any], Any]
    insists: bool = False
    watcher: Callable[[int | None], Watcher | None] = lambda count: None
    check_batch: Callable[[int], None] = lambda count: None

    def __repr__(self) -> str:
        return self.name

    def scope(self, obstacle: str | None) -> Any:
        if obstacle is not None and self.insists:
            raise ValueError(
                f'`compiler="native"` cannot compile this {self.name}, because {obstacle}. With '
                '`compiler="auto"` it goes to XLA.'
            )
        reason = (obstacle or "").translate(_WITHIN_A_NAME)
        return jax.named_scope(f"jaxstep[{self.name}|{'xla' if obstacle else 'native'}|{reason}]")


def obstacle_in_context(inputs: Any) -> str | None:
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs)]
    if not all(mesh.empty for mesh in (jax.sharding.get_abstract_mesh(), *meshes)):
        return "it runs on a mesh of devices"
    return host.obstacle()


def run(work: Work, inputs: Any, obstacle: str | None) -> Any:
    """Does the work natively, unless there is an obstacle: the one given, or one that it finds."""
    obstacle = obstacle or obstacle_in_context(inputs)
    if obstacle is None:
        try:
            program = Program(work.machine, inputs)
        except Obstacle as found:
            obstacle = str(found)
    if obstacle is not None:
        with work.scope(obstacle):
            return work.by_xla(inputs)
    leaves, structure = jax.tree.flatten(inputs)
    batch = Batch((), ((),) * len(leaves))
    # JAX caches the parameters of thousands of equations, each until a jaxpr among them is freed.
    lifetime = jax.make_jaxpr(lambda: None)()
    outputs = _call.bind(
        *leaves, work=work, program=program, structure=structure, batch=batch, lifetime=lifetime
    )
    return jax.tree.unflatten(program.out_tree, outputs)


def _by_xla(
    *leaves: Any, work: Work, structure: Any, batch: Batch, program: Program, **_: Any
) -> Any:
    def function(*leaves: Any) -> Any:
        outputs = jax.tree.leaves(work.by_xla(structure.unflatten(leaves)))
        return [outputs[k] for k in program.given]

    for axis, size in reversed(list(enumerate(batch.sizes))):
        in_axes = [0 if has[axis] else None for has in batch.has_axis]
        function = jax.vmap(function, tuple(in_axes), axis_size=size)
    return function(*leaves)


def _out_avals(*_: Any, program: Program, batch: Batch, **__: Any) -> list[Any]:
    outputs = program.finish.outputs
    return [jax.core.ShapedArray((*batch.sizes, *leaf.shape), leaf.dtype) for leaf in outputs]


def _add_axis(leaves: Sequence[Any], axes: Sequence[Any], *, batch: Batch, **rest: Any) -> Any:
    """An input that lacks the new axis is never copied along it."""
    pairs = list(zip(leaves, axes, strict=True))
    leaves = [leaf if axis is None else jnp.moveaxis(leaf, axis, 0) for leaf, axis in pairs]
    size = next(leaf.shape[axis] for leaf, axis in pairs if axis is not None)
    has_axis = ((axis is not None, *old) for axis, old in zip(axes, batch.has_axis, strict=True))
    batch = Batch((size, *batch.sizes), tuple(has_axis))
    if not jax.export.is_symbolic_dim(batch.runs):
        rest["work"].check_batch(batch.runs)
    outputs = _call.bind(*leaves, batch=batch, **rest)
    return outputs, [0] * len(outputs)


def _drop_unused(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """An output that nothing reads would still cost a buffer, and a copy for each run."""
    equation = rest[-1]  # JAX 0.12 passes another list before it.
    if not any(used):
        return [False] * len(equation.invars), None
    parameters = equation.params | {"program": equation.params["program"].giving(used)}
    fewer = equation.replace(
        outvars=[*itertools.compress(equation.outvars, used)], params=parameters
    )
    return [True] * len(equation.invars), equation if all(used) else fewer


def _obstacle_in_lowering(context: Any, work: Work, program: Program, batch: Batch) -> str | None:
    module = context.module_context
    if module.lowering_parameters.for_export:
        return "it is being exported"
    if tuple(module.platforms) != ("cpu",):
        return f"it runs on {' and '.join(module.platforms)}"
    if getattr(module.axis_context, "num_devices", None) != 1:
        return "its arrays are spread over devices"
    if program.largest_matrix > _LARGEST_MATRIX_ALONE and not batch.sizes and not work.insists:
        return f"XLA shares a matrix of {program.largest_matrix:,} numbers among the cores"
    return None


def _load(work: Work, program: Program, batch: Batch) -> registry.Handle:
    watcher = work.watcher(batch.runs if batch.sizes else None)
    # Code that runs through once is not worth LLVM's time.
    level = int(bool(program.stages or batch.sizes or program.longest > _LONGEST_PLAIN))
    with failure_to("compile it"):
        return registry.load(write_kernel(program, batch), watcher, level)


def _lower(context: Any, *operands: Any, **parameters: Any) -> Any:
    work, program, batch = (parameters[name] for name in ("work", "program", "batch"))
    obstacle = _obstacle_in_lowering(context, work, program, batch)
    if obstacle is None and batch.runs:
        try:
            context.module_context.add_keepalive(handle := _load(work, program, batch))
        except Obstacle as found:
            obstacle = str(found)

    def lowered(*leaves: Any) -> Any:
        with work.scope(obstacle):
            if obstacle is not None:
                return _by_xla(*leaves, **parameters)
            avals = _out_avals(**parameters)
            if not batch.runs:
                return [jnp.zeros(aval.shape, aval.dtype) for aval in avals]
            constants = [variable.constant for variable in program.constants]
            call = jax.ffi.ffi_call(registry.TARGET, avals)
            return call(*leaves, *constants, key=np.int64(handle.key))

    return mlir.lower_fun(lowered, multiple_results=True)(context, *operands)


_call = Primitive("jaxstep_native")
_call.multiple_results = True
# It is evaluated alone only when JAX takes a program apart to debug it.
_call.def_impl(_by_xla)
_call.def_abstract_eval(_out_avals)
batching.primitive_batchers[_call] = _add_axis
partial_eval.dce_rules[_call] = _drop_unused
mlir.register_lowering(_call, _lower)
