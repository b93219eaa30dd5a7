"""What a solve returns."""

import collections
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._core.layout import is_variable
from jaxstep._core.status import Status, is_success

# More numbers than this would not fit on a line.
_MOST_PRINTED = 6
AnyResult = TypeVar("AnyResult", bound="Result")


class History(NamedTuple):
    """A row for the start and for each iteration, `max_iterations + 1` in all.

    Rows after `Result.iterations` hold NaN (infinity under `jax.debug_nans`), or 0 for the count.

    Attributes:
        value: The value.
        grad_norm: The gradient's norm, in the solve's `norm`.
        step: The accepted multiple of the direction, and 0 for the start.
        evaluations: The evaluations so far.
        x: The point, with `history="iterates"`, and otherwise `None`.
    """

    value: Array
    grad_norm: Array
    step: Array
    evaluations: Array
    x: Any = None


class Starts(NamedTuple):
    """The distinct successes of a search with `starts=N`. The first is the one that was returned.

    There are `N` rows, from the lowest value up. Those left over hold NaN, and a count of 0.

    Attributes:
        x: The points, with a leading axis.
        values: The value at each.
        counts: The runs that reached each.
    """

    x: Any
    values: Array
    counts: Array

    @property
    def reached(self) -> Array:
        """The runs that reached the result."""
        return self.counts[..., 0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The outcome of a solve. It is a pytree, and in a batch each array has a leading axis more.

    Attributes:
        x: The minimiser, shaped like `x0`. After a failure, the best point that was accepted.
        value: `f` at `x`.
        grad: The gradient at `x`, as `jax.grad` gives it.
        aux: The second output of `f` at `x`, with `has_aux`, and otherwise `None`.
        status: Why the run ended: an integer array of `Status` values.
        iterations: The steps taken.
        evaluations: The points at which `f` was computed, the start included.
        gradient_evaluations: The gradients computed.
        history: A `History` if one was asked for, and otherwise `None`.
        tolerance: The gradient's norm that `gtol` and `rtol` asked for, or `None` with no `gtol`.
        grad_norm: The norm that is held against it: of the projected gradient, under constraints.
        active_bounds: The number of variables that lie on a bound, or `None` with no bounds.
        starts: After a search with `starts=N`, its `Starts`. The counts above are the best run's.
        culprit: Two indices that the message names, and otherwise -1 or `None`. On a `PLATEAU`
            they are a leaf of `x` and a flat place in it, and for `BAD_SPARSITY` a row and column.
    """

    x: Any
    value: Array
    grad: Any
    aux: Any
    status: Array
    iterations: Array
    evaluations: Array
    gradient_evaluations: Array
    history: History | None
    tolerance: Array | None = dataclasses.field(default=None, kw_only=True)
    grad_norm: Array | None = dataclasses.field(default=None, kw_only=True)
    active_bounds: Array | None = dataclasses.field(default=None, kw_only=True)
    starts: Starts | None = dataclasses.field(default=None, kw_only=True)
    culprit: Array | None = dataclasses.field(default=None, kw_only=True)

    @property
    def success(self) -> Array:
        """Whether the run converged."""
        return is_success(self.status)

    @property
    def message(self) -> str:
        """What happened and what to try next, and after a failure the numbers behind it.

        A batch has a line for each status, with the numbers of the first run that has it.
        """
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("`message` is a string. Return the result from jit, and read it then.")
        if np.ndim(self.status) == 0:
            status = Status(int(self.status))
            text = self._explain(status)
            return f"{text} {self._evidence()}" if _has_evidence(status) else text
        statuses, lines = np.asarray(self.status), []
        for status, n in collections.Counter(map(Status, statuses.ravel().tolist())).most_common():
            lines.append(f"{n} {status.name}: {self._explain(status)}")
            if _has_evidence(status):
                first = np.argwhere(statuses == status)[0].tolist()
                lines[-1] += f" Run {first}: {pick_run(self, tuple(first))._evidence()}"
        return "\n".join(lines)

    def _explain(self, status: Status) -> str:
        return status.message

    def _other_ends(self, ends: list[tuple[float, int]]) -> dict[str, str]:
        """Given the value of each, and how many starts reached it."""
        listed = ", ".join(f"{value:.7g} ({count})" for value, count in ends[:_MOST_PRINTED])
        return {"other values": listed + ", ..." * (len(ends) > _MOST_PRINTED)}

    def _measures(self) -> dict[str, str]:
        return {"value": f"{float(self.value):.7g}", "max|grad|": f"{largest_in(self.grad):.2g}"}

    def _evidence(self) -> str:
        """The numbers behind the failure of one run."""
        if self.status == Status.NON_FINITE_START.value:
            return _what_is_not_finite(self)
        if self.status == Status.BAD_SPARSITY.value and self.culprit is not None:
            return f"One such is in row {self.culprit[0]} and column {self.culprit[1]}."
        if self.status == Status.PLATEAU.value and self.culprit is not None:
            return f"Here {_describe_number(self.x, *map(int, self.culprit))}."
        return (
            f"After {_count(self.iterations, 'iteration')} and "
            f"{_count(self.evaluations, 'evaluation')}, {self._shortfall()}."
        )

    def _shortfall(self) -> str:
        norm = largest_in(self.grad) if self.grad_norm is None else float(self.grad_norm)
        kind = "projected gradient" if self.active_bounds else "gradient"
        text = f"the value is {float(self.value):.7g} and the {kind}'s norm is {norm:.3g}"
        if self.tolerance is None:
            return text
        return f"{text}, against a tolerance of {float(self.tolerance):.3g}"

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        name = type(self).__name__
        fields = (self.status, self.value, self.iterations, self.evaluations)
        concrete = all(isinstance(field, jax.Array | np.ndarray | np.generic) for field in fields)
        if not concrete or any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self)):
            return f"{name}({', '.join(f'{key}={item}' for key, item in vars(self).items())})"
        if np.ndim(self.status) == 0:
            title, rows = Status(int(self.status)).name, _describe_one(self)
        else:
            title = f"{np.sum(self.success)} of {np.size(self.status)} converged"
            rows = _describe_batch(self) if np.size(self.status) else {}
        lines = [*self.message.splitlines(), *(f"{key:12} {text}" for key, text in rows.items())]
        return "\n  ".join([f"{name}: {title}", *lines])


def unless_missing(result: AnyResult, entry: Array) -> AnyResult:
    """The result of a sparse solve, which fails if its pattern lacks this `entry`."""
    status = jnp.where(entry[0] >= 0, Status.BAD_SPARSITY.value, result.status)
    other = entry if result.culprit is None else result.culprit
    return result.replace(status=status, culprit=jnp.where(entry[0] >= 0, entry, other))


def with_leaves_renumbered(result: AnyResult, numbers: Sequence[int]) -> AnyResult:
    """For a result whose leaves of `x` are to have these places in another pytree."""
    if result.culprit is None or list(numbers) == list(range(len(numbers))):
        return result
    leaf = result.culprit[..., 0]
    leaf = jnp.where(result.status == Status.PLATEAU.value, jnp.int32(numbers)[leaf], leaf)
    return result.replace(culprit=result.culprit.at[..., 0].set(leaf))


def _describe_number(x: Any, leaf: int, place: int) -> str:
    path, array = jax.tree.leaves_with_path(x)[leaf]
    index = [*map(int, np.unravel_index(place, np.shape(array)))]
    return f"x{jax.tree_util.keystr(path)}{index or ''} is {np.ravel(array)[place]:.6g}"


def _has_evidence(status: Status) -> bool:
    # With no point within the bounds, the value and the gradient mean nothing.
    return not is_success(status) and status not in (Status.RUNNING, Status.INVALID_BOUNDS)


def _count(number: Any, noun: str) -> str:
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def largest_in(tree: Any) -> float:
    leaves = jax.tree.leaves(tree)
    return np.max([float(np.max(np.abs(np.asarray(leaf)), initial=0)) for leaf in leaves])


def _what_is_not_finite(result: Result) -> str:
    """Names the first such number, looking at causes before their effects."""
    parts = {"x0": result.x, "the value": result.value, "the gradient for x0": result.grad}
    for name, tree in parts.items():
        for path, leaf in jax.tree.leaves_with_path(tree):
            if is_variable(leaf) and len(found := np.argwhere(~np.isfinite(leaf))):
                index = found[0].tolist()
                where = f"{name}{jax.tree_util.keystr(path)}{index or ''}"
                return f"Here {where} is {np.asarray(leaf)[tuple(index)]}."
    return "Here the gradient's norm overflows."


def pick_run(results: Result, index: tuple[Any, ...]) -> Result:
    def pick(leaf: Any) -> Any:
        return jnp.asarray(leaf)[index] if isinstance(leaf, jax.Array | np.ndarray) else leaf

    return jax.tree.map(pick, results)


def _describe_point(x: Any) -> str:
    """On one line: a vector, a few numbers by their names, or else how many there are."""

    def numbers(leaf: Any) -> str:
        array = np.asarray(leaf)
        text = np.array2string(array, precision=5, threshold=_MOST_PRINTED, edgeitems=2)
        return " ".join(text.splitlines()) if array.ndim else f"{array.item():.6g}"

    if isinstance(x, jax.Array | np.ndarray) and x.ndim <= 1:
        return numbers(x)
    leaves = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(x) if is_variable(leaf)]
    count = sum(np.size(leaf) for _, leaf in leaves)
    if count > _MOST_PRINTED or any(np.ndim(leaf) > 1 for _, leaf in leaves):
        return f"{_count(count, 'number')} in {_count(len(leaves), 'array')}"
    name = functools.partial(jax.tree_util.keystr, simple=True, separator=".")
    return ", ".join(f"{name(path)}: {numbers(leaf)}" for path, leaf in leaves)


def _describe_one(result: Result) -> dict[str, str]:
    rows = {"x": _describe_point(result.x), **result._measures()}
    if result.active_bounds is not None:
        rows["bounds"] = f"{result.active_bounds} active"
        if result.active_bounds and result.grad_norm is not None:
            rows["bounds"] += f" (the projected gradient's norm is {float(result.grad_norm):.2g})"
    if result.starts is not None:
        counts, values = np.asarray(result.starts.counts), np.asarray(result.starts.values)
        rows["starts"] = (
            f"{counts[0]} of {counts.size} reached this, and {counts.size - counts.sum()} failed"
        )
        if others := [(v, n) for v, n in zip(values[1:], counts[1:], strict=True) if n]:
            rows |= result._other_ends(others)
    return rows | {"iterations": f"{result.iterations} ({result.evaluations} evaluations)"}


def _describe_batch(result: Result) -> dict[str, str]:
    def spread(numbers: Any) -> str:
        numbers = np.asarray(numbers, float)
        if not (numbers := numbers[np.isfinite(numbers)]).size:
            return "none finite"
        return f"{numbers.min():.6g} to {numbers.max():.6g}, median {np.median(numbers):.6g}"

    rows = {name: spread(getattr(result, name)) for name in ("value", "iterations", "evaluations")}
    if result.active_bounds is not None:
        rows["bounds"] = f"active: {spread(result.active_bounds)}"
    return rows


def best(results: Result, *, successful: bool = False) -> Result:
    """The result with the lowest finite value in a batch, by default whether or not it converged.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstep
        >>> results = jaxstep.solve_batch(lambda x: x**4 - 4 * x**2 + x, jnp.array([-2.0, 2.0]))
        >>> print(f"{jaxstep.best(results).x:.3f}")
        -1.473

    Args:
        results: From `solve_batch`, or from `solve` under one `vmap` or several.
        successful: Whether to consider only the successes, if there are any. A run that failed may
            have a lower value, as at a singularity or where constraints are not met.
    """
    if not isinstance(results, Result) or not jnp.ndim(results.value) or not results.value.size:
        raise ValueError("`results` must be a batch of results, as `solve_batch` returns.")
    counts = jnp.isfinite(results.value) & (
        not successful or results.success | ~results.success.any()
    )
    values = jnp.where(counts, results.value, jnp.inf)
    return pick_run(results, jnp.unravel_index(jnp.argmin(values), values.shape))
