"""The entry point for a batch."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstep._api.solve import run, settings_for
from jaxstep._core.layout import partition
from jaxstep._core.result import Result
from jaxstep._drivers.devices import choose_mesh
from jaxstep._method import Method
from jaxstep._tracing.call import Batch
from jaxstep._tracing.data import values_of
from jaxstep._tracing.start import Start


def _is_nested_numbers(node: Any) -> bool:
    if type(node) is list:
        return bool(node) and all(map(_is_nested_numbers, node))
    return isinstance(node, int | float | complex | np.number)


def _as_starts(x0s: Any) -> Any:
    if not _is_nested_numbers(x0s):
        return x0s
    try:
        return np.asarray(x0s)
    except ValueError:
        raise ValueError("The lists in `x0s` must all have the same length.") from None


def _count_starts(start: Start) -> int:
    shapes = [np.shape(leaf) for leaf in (*start.variables, *start.held)]
    if not all(shapes) or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            "Every array in `x0s` needs a leading axis with one entry for each start, but their "
            f"shapes are {', '.join(map(str, shapes))}. Stack separate starts with "
            "`jax.tree.map(lambda *leaves: jnp.stack(leaves), *starts)`."
        )
    return shapes[0][0]


def _axes_of_leaves(args_axes: Any, args: Any) -> list[int | None]:
    prefix = tuple(args_axes) if isinstance(args_axes, list) else args_axes
    for axis in jax.tree.leaves(prefix):
        if isinstance(axis, bool) or not isinstance(axis, int | np.integer):
            raise TypeError(f"`args_axes` must hold only ints and None, not {axis!r}.")
    structure: Any
    axes, structure = jax.tree.flatten(prefix, is_leaf=lambda axis: axis is None)
    try:
        parts = structure.flatten_up_to(args)
    except ValueError:
        raise ValueError(
            f"`args_axes` must be an int, None, or a tuple that matches the {len(args)} item(s) "
            f"of `args`, like `in_axes` of `jax.vmap`, not {args_axes!r}."
        ) from None
    return [axis for axis, part in zip(axes, parts, strict=True) for _ in jax.tree.leaves(part)]


def _with_mapped_columns(args_axes: Any, args: Any) -> Any:
    leaves, structure = jax.tree.flatten(args)
    pairs = zip(leaves, _axes_of_leaves(args_axes, args), strict=True)
    mapped = (leaf if axis is None else values_of(leaf) for leaf, axis in pairs)
    return jax.tree.unflatten(structure, mapped)


def _axes_of_arrays(axes: list[Any], args: tuple[Any, ...], count: int) -> tuple[int | None, ...]:
    """Checks the size of each array in `args` along its axis."""
    rows = zip(axes, jax.tree.leaves_with_path(args), partition(args)[1].kept, strict=True)
    arrays = [(axis, path, np.shape(leaf)) for axis, (path, leaf), kept in rows if kept is None]
    for axis, path, shape in arrays:
        if axis is not None and not (-len(shape) <= axis < len(shape) and shape[axis] == count):
            raise ValueError(
                f"`args_axes` maps axis {axis} of args{jax.tree_util.keystr(path)}, whose shape is "
                f"{shape}, but `x0s` has {count} starts. Give it an entry for each start, or an "
                "axis of None to share it."
            )
    return tuple(axis for axis, _, _ in arrays)


def solve_batch(
    f: Callable[..., Any],
    x0s: Any,
    method: str | Method = "auto",
    *,
    args: tuple[Any, ...] = (),
    args_axes: Any = None,
    devices: Sequence[Any] | None = None,
    has_aux: bool = False,
    gradient: str | Callable[..., Any] = "auto",
    frozen: Any = None,
    lower: Any = None,
    upper: Any = None,
    project: Callable[[Any], Any] | None = None,
    precondition: Callable[..., Any] | None = None,
    gtol: float | None = None,
    rtol: float = 0.0,
    norm: float = jnp.inf,
    max_iterations: int = 10_000,
    max_evaluations: int | None = None,
    history: bool | str = False,
    progress: bool = False,
    lanes: int | str | None = None,
    compiler: str | None = None,
    equalities: Callable[..., Any] | None = None,
    inequalities: Callable[..., Any] | None = None,
    l1: Any = None,
) -> Result:
    """Minimises from many starts, each with its own data if need be.

    It is `jax.vmap` of `solve`, compiled once, and it can spread the starts over devices. The
    arguments that are not listed below are those of `solve`, and hold for each run: `frozen` and
    the bounds are shaped like one start.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstep
        >>> def f(x, target):
        ...     return jnp.cosh(x - target)
        >>> targets = jnp.array([1.0, 2.0, 3.0])
        >>> results = jaxstep.solve_batch(f, jnp.zeros(3), args=(targets,), args_axes=0)
        >>> print(results.success, results.x.round(4))
        [ True  True  True] [1. 2. 3.]

    Args:
        f: `f(x, *args)`, for one start.
        x0s: The starts: a pytree like `x0` with a leading axis on each array, or nested lists of
            numbers, which are one array.
        args_axes: The axis of `args` that runs over the starts, like `in_axes` of `jax.vmap`: an
            int, `None` for data that all share, or a tuple with such an entry for each argument.
        devices: The devices to share the starts, such as `jax.devices()`. Each solves its part
            alone, and has its own progress bar.

    Returns:
        A `Result` whose arrays have a leading axis over the starts. `best` picks the lowest.
    """
    args = _with_mapped_columns(args_axes, args) if isinstance(args, tuple) else args
    call = settings_for(
        f,
        method,
        equalities,
        inequalities,
        l1=l1,
        args=args,
        has_aux=has_aux,
        gradient=gradient,
        frozen=frozen,
        lower=lower,
        upper=upper,
        project=project,
        precondition=precondition,
        gtol=gtol,
        rtol=rtol,
        norm=norm,
        max_iterations=max_iterations,
        max_evaluations=max_evaluations,
        history=history,
        progress=progress,
        lanes=lanes,
        compiler=compiler,
    ).call(_as_starts(x0s), batched=True)
    total = _count_starts(call.start)
    axes = _axes_of_arrays(_axes_of_leaves(args_axes, args), args, total)
    arrays = [leaf for leaf in jax.tree.leaves((x0s, args)) if isinstance(leaf, jax.Array)]
    mesh = None if devices is None else choose_mesh(devices, arrays)
    return run(call, Batch(axes, mesh))
