"""From the caller's objects to a compiled program."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import mapped_aval
from jax.sharding import AxisType

from jaxstep._core.abilities import calls_back
from jaxstep._core.control import any_traced
from jaxstep._core.layout import Layout, partition
from jaxstep._core.vector import DENSE_LIMIT, full_precision
from jaxstep._drivers.devices import spread
from jaxstep._iteration.task import Limits, Options
from jaxstep._method import Method
from jaxstep._tracing import data as door
from jaxstep._tracing.flat_call import FlatCall, Leaves
from jaxstep._tracing.own_rules import behaviour
from jaxstep._tracing.programs import Trace, run_compiled
from jaxstep._tracing.start import Start, without_frozen

_TRACED_ARGS = (
    "jaxstep traces `x` and every number in `args`. Bind a number that sets a shape or a Python "
    "loop with `functools.partial`, and call NumPy through `jax.pure_callback`. A pandas or xarray "
    "column goes in `args`, or needs `.to_numpy()`."
)


class Functions(NamedTuple):
    """The caller's functions. `gradient` may be the name of a mode instead."""

    f: Any
    gradient: Any = "auto"
    project: Any = None
    precondition: Any = None


class Batch(NamedTuple):
    """How a call runs over a leading axis of its start."""

    axes: tuple[int | None, ...]  # For each array in `args`.
    mesh: Any


class _Static(NamedTuple):
    """All that a program is compiled for, apart from the functions and the shapes."""

    body: Callable[..., Any]
    mode: str | None  # Of the gradient, unless the caller gives that.
    options: Options
    batch: Batch | None
    rules: Any = None  # What those of the caller's do.


class _Inputs(NamedTuple):
    """The arrays that the caller's functions read: those of `Start`, and those in `args`."""

    variables: Leaves
    held: list[Any]
    masks: list[Any]
    arguments: list[Any]

    def axes(self, batch: Batch) -> list[int | None]:
        """For each leaf, the axis that runs over the batch."""
        starts, masks = len(self.variables) + len(self.held), len(jax.tree.leaves(self.masks))
        return [*[0] * starts, *[None] * masks, *batch.axes]


@dataclasses.dataclass(frozen=True)
class Call:
    """The checked arguments of an entry point."""

    functions: Functions
    args: tuple[Any, ...]
    start: Start
    bounds: Any
    method: Method
    limits: Limits
    options: Options
    weights: list[Any] | None = None  # Of an `l1` penalty, for each variable leaf.

    def run(
        self,
        body: Callable[..., Any],
        *extra: Any,
        batch: Batch | None = None,
        inspect: Callable[[Trace, list[Any]], Any] = lambda trace, inputs: (),
        is_one_run: bool = False,
    ) -> Any:
        """Calls `body(flat_call, *extra)` in a compiled program, which equal bodies share.

        The caller's functions are traced at every call, and `inspect` is shown that of `f` and
        its inputs. It returns more arguments for `body`, which inside `shard_map` goes without.
        If the body `is_one_run`, with its result, most of the certificate can wait until it is due.
        """
        (arrays, skeleton), start = partition(door.checked("args", self.args)), self.start
        inputs = _Inputs(start.variables, start.held, start.masks, arrays)
        mode = self.functions.gradient if isinstance(self.functions.gradient, str) else None
        static = _Static(body, mode, self.options, batch)
        data = inputs, self.bounds, self.method, self.limits, extra

        def with_values(arrays: list[Any]) -> Any:
            return jax.tree.map_with_path(door.column_as_array, skeleton.fill(arrays))

        with full_precision():
            if jax.sharding.get_abstract_mesh().manual_axes:
                # Inside `shard_map`, `f` may have to be traced again for other types of `x`.
                functions = self._flat(skeleton.fill)
                return jax.jit(lambda data: _run(static, functions, {}, data))(data)
            try:
                traces = _trace(self._flat(skeleton.fill), inputs, batch)
            except Exception:  # A function that takes a column for an array may raise anything.
                if not any(map(door.is_column, jax.tree.leaves(self.args))):
                    raise
                traces = _trace(self._flat(with_values), inputs, batch)
            extra += inspect(traces["f"], jax.tree.leaves(inputs))
            data = (*data[:-1], extra)
            kinds = len(start.variables), self.options.has_aux, self.bounds is not None
            rules = behaviour(self.method, traces["f"], *kinds)
            static = static._replace(rules=rules)
            shortcut = static._replace(options=dataclasses.replace(self.options, screens_only=True))
            can_wait = is_one_run and not any_traced(inputs) and self._can_repeat(traces)
            return run_compiled(_run, static, traces, data, shortcut if can_wait else None)

    def _can_repeat(self, traces: dict[str, Trace]) -> bool:
        """Whether the run is small, and nobody would see it being made a second time."""
        is_seen = self.options.progress or any(calls_back(t.closed) for t in traces.values())
        return Layout.of(self.start.variables).size <= DENSE_LIMIT and not is_seen

    def _flat(self, fill: Callable[[list[Any]], Any]) -> dict[str, Callable[..., Any]]:
        """The functions that were given, as functions of `Numbers`, `_Inputs` and leaves."""

        def flat(name: str, _: Any, inputs: _Inputs, x: Leaves, *vectors: Leaves) -> Any:
            start = self.start._replace(
                variables=inputs.variables, held=inputs.held, masks=inputs.masks
            )
            function, point = getattr(self.functions, name), start.point(x)
            if name == "project":
                return start.variables_in(function(point), name)
            returned = function(point, *map(start.vector, vectors), *fill(inputs.arguments))
            if name == "f":
                return returned
            return without_frozen(start.masks, start.variables_in(returned, name))

        given = (name for name, each in self.functions._asdict().items() if callable(each))
        return {name: functools.partial(flat, name) for name in given}


def _trace(functions: dict[str, Any], inputs: _Inputs, batch: Batch | None) -> dict[str, Trace]:
    """Traces each function for the types that it will meet in one run."""
    leaves, structure = jax.tree.flatten(inputs)
    types = list(map(jax.typeof, leaves))
    context: Any = contextlib.nullcontext()
    if batch is not None:
        pairs = zip(types, inputs.axes(batch), strict=True)
        size = types[0].shape[0]
        types = [t if axis is None else mapped_aval(size, axis % t.ndim, t) for t, axis in pairs]
    if batch is not None and batch.mesh is not None:
        mesh = batch.mesh.abstract_mesh
        mesh = mesh.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Manual))
        whole = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
        types = [t.update(sharding=whole) for t in types]
        context = jax.sharding.use_abstract_mesh(mesh)
    like = jax.tree.unflatten(structure, types)
    x = [t.update(weak_type=False) for t in like.variables]
    try:
        with context:
            return {
                name: Trace.of(
                    functools.partial(f, None), like, *[x] * (1 + (name == "precondition"))
                )
                for name, f in functions.items()
            }
    except TypeError as error:
        if isinstance(error, jax.errors.JAXTypeError) or "Shapes must be" in str(error):
            error.add_note(_TRACED_ARGS)
        raise


def _run(static: _Static, functions: dict[str, Any], numbers: dict[str, Any], data: Any) -> Any:
    def run_one(inputs: _Inputs, numbers: dict[str, Any], rest: Any) -> Any:
        bounds, method, limits, extra = rest
        bound = {k: functools.partial(f, numbers.get(k), inputs) for k, f in functions.items()}
        # A Python number is weakly typed, and a variable must keep its type from step to step.
        x0 = without_frozen(inputs.masks, [jnp.asarray(x, x.dtype) for x in inputs.variables])
        known: dict[str, Any] = {
            "gradient": static.mode,
            "masks": inputs.masks,
            "bounds": bounds,
        } | bound
        call = FlatCall(x0=x0, method=method, limits=limits, options=static.options, **known)
        return static.body(call, *extra)

    inputs, *rest = data
    if static.batch is None:
        return run_one(inputs, numbers, rest)
    leaves, structure = jax.tree.flatten(inputs)
    pairs = list(enumerate(zip(leaves, inputs.axes(static.batch), strict=True)))
    own = {k: jnp.moveaxis(leaf, axis, 0) for k, (leaf, axis) in pairs if axis is not None}
    shared = {k: leaf for k, (leaf, axis) in pairs if axis is None}, numbers, rest

    def one(own: dict[int, Any], shared: Any) -> Any:
        merged = (leaf for _, leaf in sorted((own | shared[0]).items()))
        return run_one(jax.tree.unflatten(structure, merged), *shared[1:])

    run_all, mesh = jax.vmap(one, (0, None)), static.batch.mesh
    return run_all(own, shared) if mesh is None else spread(run_all, mesh, own, shared)
