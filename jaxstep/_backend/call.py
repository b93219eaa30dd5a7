"""From the caller's objects to a compiled program."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxstep._backend.flat import FlatCall, Leaves
from jaxstep._backend.programs import is_held_weakly, run_compiled
from jaxstep._backend.start import Start
from jaxstep._core.layout import Skeleton, partition
from jaxstep._drivers.devices import spread
from jaxstep._iteration.task import Limits, Options
from jaxstep._method import Method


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
    arguments: Skeleton
    options: Options
    batch: Batch | None


class _Data(NamedTuple):
    """All that a program takes as arrays."""

    start: Start
    arguments: list[Any]
    bounds: Any
    method: Method
    limits: Limits
    extra: tuple[Any, ...]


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

    def run(self, body: Callable[..., Any], *extra: Any, batch: Batch | None = None) -> Any:
        """Calls `body(flat_call, *extra)` in a compiled program, which equal bodies share."""
        # The arrays of a callable pytree are data, like any in `args`.
        weak = tuple(function if is_held_weakly(function) else None for function in self.functions)
        others = [f if held is None else None for held, f in zip(weak, self.functions, strict=True)]
        arrays, arguments = partition((others, self.args))
        static = _Static(body, arguments, self.options, batch)
        data = _Data(self.start, arrays, self.bounds, self.method, self.limits, extra)
        objects = [*arguments.objects, *self.start.skeleton.objects]
        return run_compiled(_run, weak, objects, static, data)


def _run(weak: tuple[Any, ...], static: _Static, data: _Data) -> Any:
    def run_one(data: _Data) -> Any:
        return static.body(_flatten(weak, static, data), *data.extra)

    if static.batch is None:
        return run_one(data)
    return _run_batch(run_one, static.batch, data)


def _run_batch(run_one: Callable[[_Data], Any], batch: Batch, data: _Data) -> Any:
    # The arrays of callable pytrees come before those of `args`.
    axes = (None,) * (len(data.arguments) - len(batch.axes)) + batch.axes
    pairs = list(enumerate(zip(data.arguments, axes, strict=True)))
    own = {i: jnp.moveaxis(array, axis, 0) for i, (array, axis) in pairs if axis is not None}
    common = {i: array for i, (array, axis) in pairs if axis is None}

    def one(batched: Any, shared: Any) -> Any:
        (variables, held, own), (common, data) = batched, shared
        start = dataclasses.replace(data.start, variables=variables, held=held)
        arguments = [array for _, array in sorted((own | common).items())]
        return run_one(data._replace(start=start, arguments=arguments))

    rest = dataclasses.replace(data.start, variables=[], held=[])
    batched = data.start.variables, data.start.held, own
    shared = common, data._replace(start=rest, arguments=[])
    run_all = jax.vmap(one, (0, None))
    if batch.mesh is None:
        return run_all(batched, shared)
    return spread(run_all, batch.mesh, batched, shared)


def _flatten(weak: tuple[Any, ...], static: _Static, data: _Data) -> FlatCall:
    others, args = static.arguments.fill(data.arguments)
    given = Functions(*(b if a is None else a for a, b in zip(weak, others, strict=True)))
    # A Python number is weakly typed, and a variable must keep its type from step to step.
    typed = [jnp.asarray(leaf, leaf.dtype) for leaf in data.start.variables]
    start = dataclasses.replace(data.start, variables=typed)

    def f(x: Leaves) -> Any:
        return given.f(start.point(x), *args)

    def gradient(x: Leaves) -> Leaves:
        returned = given.gradient(start.point(x), *args)
        return start.without_frozen(start.variables_in(returned, "gradient"))

    def project(x: Leaves) -> Leaves:
        return start.variables_in(given.project(start.point(x)), "project")

    def precondition(x: Leaves, vector: Leaves) -> Leaves:
        returned = given.precondition(start.point(x), start.vector(vector), *args)
        return start.without_frozen(start.variables_in(returned, "precondition"))

    return FlatCall(
        f,
        start.without_frozen(typed),
        data.method,
        data.limits,
        static.options,
        given.gradient if isinstance(given.gradient, str) else gradient,
        start.masks,
        data.bounds,
        None if given.project is None else project,
        None if given.precondition is None else precondition,
    )
