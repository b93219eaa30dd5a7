"""What `profile` and `contour` return."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._core.parameters import entries, table
from jaxstep._core.status import Status

_NOTES = {
    Status.AT_BOUND: "a bound",
    Status.UNBOUNDED: "open",
    Status.EDGE_OF_DOMAIN: "the edge of the domain",
    Status.NOT_A_MINIMUM: "met a lower value",
    Status.NON_FINITE_START: "not finite at x",
    Status.MAX_EVALUATIONS: "not found",
    Status.STALLED: "the profile jumps",
    Status.PRECISION_LIMIT: "lost in rounding",
}


def is_sound(status: Array) -> Array:
    """Whether an end was found, or was not asked for."""
    sound = Status.CONVERGED, Status.AT_BOUND, Status.UNBOUNDED, Status.RUNNING
    return jnp.any(jnp.stack([status == each.value for each in sound]), axis=0)


class Curves(NamedTuple):
    """A row for each parameter that was chosen: its `values`, and the profile's `heights` there.

    A height is above the minimum, in units of `f`. For a fit it is half the rise in chi-squared.
    """

    values: Array
    heights: Array


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class _Search:
    x: Any
    success: Array
    rise: Array
    best: Any
    best_value: Array
    indices: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def _statuses(self) -> Any:
        raise NotImplementedError

    def _lines(self) -> list[str]:
        return []

    @property
    def message(self) -> str:
        """What happened, and after a failure what to do."""
        statuses = np.concatenate([np.ravel(each) for each in jax.tree.leaves(self._statuses())])
        if np.any(statuses == Status.NOT_A_MINIMUM):
            return Status.NOT_A_MINIMUM.message
        failed = statuses[~np.asarray(is_sound(statuses))]  # type: ignore[arg-type]
        if not failed.size:
            return "Every end was found."
        return f"{failed.size} failed: {', '.join(sorted({_NOTES[Status(s)] for s in failed}))}."

    def __repr__(self) -> str:
        name = type(self).__name__
        if not all(
            isinstance(a, jax.Array | np.ndarray | np.generic)
            and not isinstance(a, jax.core.Tracer)
            for a in (self.success, self.rise)
        ):
            return f"{name}({', '.join(f'{key}={item}' for key, item in vars(self).items())})"
        if np.ndim(self.success):
            share = f"{np.sum(self.success)} of {np.size(self.success)}"
            return f"{name}: {share} succeeded. {self.message}"
        return "\n  ".join([f"{name}: {self.message}", *self._lines()])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Profile(_Search):
    """Profile-likelihood intervals. It is a pytree, and the first five fields are shaped like `x`.

    Attributes:
        x: The minimum that was given.
        lower: Each interval's lower end. It is NaN if it was not found, or not asked for.
        upper: Likewise.
        lower_status: `CONVERGED`, `AT_BOUND`, or `UNBOUNDED` for an infinite end. `RUNNING` was not
            asked for. Any other is a failure.
        upper_status: Likewise.
        success: Whether none failed.
        rise: That of `f` above its minimum, at an end.
        best: The lowest point that was met. After `NOT_A_MINIMUM`, solve again from it.
        best_value: The value there.
        indices: The flat indices of the parameters that were chosen.
        curves: With `points`, their `values` and `heights`: a row for each of those.
    """

    lower: Any
    upper: Any
    lower_status: Any
    upper_status: Any
    curves: Curves | None

    def _statuses(self) -> Any:
        return self.lower_status, self.upper_status

    def _lines(self) -> list[str]:
        trees = self.x, self.lower, self.upper, self.lower_status, self.upper_status
        x, lower, upper, *statuses = (dict(entries("x", tree)) for tree in trees)
        rows = {}
        for name in lower:
            if (both := [Status(each[name]) for each in statuses]) != [Status.RUNNING] * 2:
                pairs = zip(("lower", "upper"), both, strict=True)
                notes = "; ".join(f"{side}: {_NOTES[s]}" for side, s in pairs if s in _NOTES)
                rows[name] = (
                    f"{x[name]:.6g} {lower[name] - x[name]:+.3g} {upper[name] - x[name]:+.3g}"
                    + f" ({notes})" * bool(notes)
                )
        return table(rows) if rows else []


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Contour(_Search):
    """The edge of a joint confidence region. Its other fields are as in a `Profile`.

    Attributes:
        points: A row for each point, anticlockwise, and a column for each of the two parameters.
        status: For each point, as for an end of a `Profile`.
    """

    points: Array
    status: Array

    def _statuses(self) -> Any:
        return self.status

    def _lines(self) -> list[str]:
        spans = zip(np.min(self.points, 0), np.max(self.points, 0), strict=True)
        return [
            f"{len(self.points)} points, over "
            + " and ".join(f"{a:.6g} to {b:.6g}" for a, b in spans)
        ]
