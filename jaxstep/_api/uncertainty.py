"""The entry point for the errors of maximum-likelihood estimates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._api.options import check_settings
from jaxstep._core.abilities import uncached
from jaxstep._core.checks import check_memory
from jaxstep._core.control import is_traced
from jaxstep._core.layout import is_variable
from jaxstep._core.parameters import correlation_of, estimates
from jaxstep._core.result import Result
from jaxstep._core.vector import Vector, flatten, unflatten
from jaxstep._drivers.native import obstacle_to
from jaxstep._iteration.task import Task
from jaxstep._native.parts import compiled
from jaxstep._problem.evaluator import Evaluator
from jaxstep._sensitivity.covariance import Spread
from jaxstep._sensitivity.information import from_hessian
from jaxstep._tracing.flat_call import FlatCall
from jaxstep._tracing.start import Start

# The Hessian twice, its eigenvectors and their workspace, and the covariance.
_MATRICES = 6
# Frozen leaves may pad a covariance with zeros up to this many entries.
_MOST_ENTRIES = 2**22


class _Errors(NamedTuple):
    covariance: Array | None
    standard_errors: Any


@jax.tree_util.register_pytree_node_class
class Uncertainty(_Errors):
    """The errors of estimates. It unpacks as the pair of its first two fields.

    Attributes:
        covariance: A row for each floating number in `x`, in the order of its leaves. A complex
            leaf has its real parts, and then its imaginary parts. It is `None` if frozen leaves
            would swell it beyond 2,048 rows.
        standard_errors: The square roots of the diagonal, shaped like `x`.
        x: The floating leaves of the estimates.
        at_bound: Booleans shaped like `x`. Each that is true was held, and has an error of 0.
    """

    x: Any = None
    at_bound: Any = None

    @property
    def correlation(self) -> Array | None:
        """The covariance, divided by the errors of each row and column."""
        return correlation_of(self.covariance)

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (*self, self.x, self.at_bound), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Any) -> "Uncertainty":
        made = cls(*parts[:2])
        made.x, made.at_bound = parts[2:]
        return made

    def __repr__(self) -> str:
        is_one = self.x is not None and np.ndim(self.covariance) <= 2  # type: ignore[arg-type]
        if not is_one or not all(
            isinstance(a, jax.Array | np.ndarray | np.generic | float) and not is_traced(a)
            for a in jax.tree.leaves(self)
        ):
            return super().__repr__()
        rows = estimates(self.x, self.standard_errors, self.covariance, self.at_bound)
        return "\n  ".join(["Uncertainty", *rows])


def with_held_rows(start: Start, covariance: Array, most_entries: int) -> Array | None:
    """Adds zeros for the leaves that are wholly frozen, unless that makes it too large."""
    if not any(map(is_variable, start.held)):
        return covariance
    if (rows := start.places()).size ** 2 > most_entries:
        return None
    # A place of -1 picks the padding.
    return jnp.pad(covariance, (0, 1))[np.ix_(rows, rows)]


def _from_hessian(evaluator: Evaluator, x: Vector, free: Array, x64: bool | None) -> Spread:
    return jax.jit(uncached(from_hessian))(evaluator.refined(x64), x, free)


def _estimate(
    task: Task, x: list[Array], masks: list[Any]
) -> tuple[Array, list[Array], list[Array]]:
    layout = task.problem.layout
    at = layout.pack(x)
    check_memory(
        f"The covariance of {at.size:,} variables",
        _MATRICES * at.size**2 * at.dtype.itemsize,
        "Mark those whose errors you can ignore in `frozen`.",
    )
    ones = zip(layout.unpack(at.map(jnp.ones_like)), masks, strict=True)
    free = layout.pack([one if mask is None else jnp.where(mask, 0, one) for one, mask in ones])
    room = task.problem.feasible.room(at) or (-free, free)
    on_bound = free.map(lambda one, down, up: one * ((down >= 0) | (up <= 0)), *room)
    evaluator, obstacle = Evaluator(task.problem, masks), obstacle_to(task.problem, task.options)
    estimate = compiled("errors", _from_hessian, obstacle, widens=evaluator.can_widen)
    covariance, errors = estimate(evaluator, at, flatten(free - on_bound) != 0)
    # A layout does not keep the leaves in their order.
    leaf_numbers = flatten(layout.spread_leaves(jnp.arange(len(x), dtype=at.dtype)))
    order = jnp.argsort(leaf_numbers, stable=True)
    return (
        covariance[order][:, order],
        layout.unpack(unflatten(errors, at)),
        [leaf != 0 for leaf in layout.unpack(on_bound)],
    )


def _body(call: FlatCall) -> Any:
    return call.with_task(_estimate, call.masks)


def uncertainty(
    f: Callable[..., Any],
    x: Any,
    *,
    args: tuple[Any, ...] = (),
    frozen: Any = None,
    has_aux: bool = False,
    gradient: str | Callable[..., Any] = "auto",
    lower: Any = None,
    upper: Any = None,
) -> Uncertainty:
    """The covariance and standard errors of estimates that minimise a negative log-likelihood.

    The covariance is the inverse of the Hessian at `x`. A variable that the data leave undetermined
    has an infinite error, and a frozen one has none. At a negative curvature `x` is no minimum and
    the errors are NaN. It works under `jit` and `vmap`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstep
        >>> def f(rate, counts):
        ...     return jnp.sum(rate - counts * jnp.log(rate))
        >>> counts = jnp.array([3.0, 5.0, 2.0, 6.0])
        >>> rate = jaxstep.solve(f, 1.0, args=(counts,)).x
        >>> error = jaxstep.uncertainty(f, rate, args=(counts,)).standard_errors
        >>> print(f"{rate:.2f} +/- {error:.2f}")
        4.00 +/- 1.00

    Args:
        f: `f(x, *args)` is the negative log-likelihood, summed over the data and not averaged.
            For a chi-squared, return half of it.
        x: The estimates: any pytree, or the `Result` that found them.
        args: Further arguments for `f`.
        frozen: As in `solve`. The other errors are those with these entries known exactly.
        has_aux: As in `solve`.
        gradient: As in `solve`.
        lower: As in `solve`. A variable on a bound is marked, and held for the others' errors.
        upper: Likewise.

    Returns:
        An `Uncertainty`, which prints as a table.
    """
    options = {"args": args, "frozen": frozen, "lower": lower, "upper": upper}
    call = check_settings(f, has_aux=has_aux, gradient=gradient, **options).call(
        x.x if isinstance(x, Result) else x
    )
    start, (covariance, errors, on_bound) = call.start, call.run(_body)
    padded = with_held_rows(start, covariance, max(_MOST_ENTRIES, 2 * covariance.size))
    held = [leaf if is_variable(leaf) else None for leaf in start.held]
    marks = start.fill(
        on_bound, jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), bool), held), keep=False
    )
    x = start.fill(start.variables, held, keep=False)
    return Uncertainty.tree_unflatten(None, (padded, start.vector(errors), x, marks))
