"""The caller's start, taken apart into what a run moves and what it holds fixed."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._core.checks import check_memory
from jaxstep._core.layout import (
    Skeleton,
    as_start,
    is_numeric,
    is_variable,
    layer_settings,
    split_variables,
)
from jaxstep._core.prefix import check_broadcast, match_prefix
from jaxstep._core.result import AnyResult, with_leaves_renumbered


def without_frozen(masks: Sequence[Any], leaves: Sequence[Any]) -> list[Any]:
    """Leaves like the variables, with 0 in each frozen entry."""
    pairs = zip(masks, leaves, strict=True)
    return [leaf if mask is None else jnp.where(mask, 0, leaf) for mask, leaf in pairs]


class Start(NamedTuple):
    """A start as lists of leaves.

    Attributes:
        variables: The leaves of which a run moves at least some entries.
        held: The leaves that are wholly frozen.
        masks: For each variable, its frozen entries, or `None` if it has none.
        skeleton: The rest, with a gap for each leaf of `variables` and `held`.
        is_held: For each gap, whether it is for a leaf of `held`.
    """

    variables: list[Any]
    held: list[Any]
    masks: list[Any]
    skeleton: Skeleton
    is_held: tuple[bool, ...]

    def fill(self, variables: Sequence[Any], held: Sequence[Any], keep: bool = True) -> Any:
        supplies = iter(variables), iter(held)
        return self.skeleton.fill([next(supplies[flag]) for flag in self.is_held], keep=keep)

    def point(self, leaves: Sequence[Any]) -> Any:
        """The caller's pytree with these variables, and all that is frozen as it was given."""
        return self.fill(self.with_frozen(leaves), self.held)

    def with_frozen(self, leaves: Sequence[Any]) -> list[Any]:
        rows = zip(self.masks, self.variables, leaves, strict=True)
        return [new if mask is None else jnp.where(mask, old, new) for mask, old, new in rows]

    def vector(self, leaves: Sequence[Any]) -> Any:
        """A pytree like a gradient: 0 where frozen, and `None` for a leaf that is not floating."""
        zeros = [jnp.zeros_like(leaf) if is_variable(leaf) else None for leaf in self.held]
        return self.fill(without_frozen(self.masks, leaves), zeros, keep=False)

    def places(self) -> np.ndarray:
        """For each floating number, its place among the variables', or -1 in a frozen leaf."""
        supplies = iter(self.variables), iter(self.held)
        leaves = [next(supplies[held]) for held in self.is_held]
        sizes = [np.size(x) * (1 + jnp.iscomplexobj(x)) * is_variable(x) for x in leaves]
        held = np.repeat(self.is_held, sizes)
        return np.where(held, -1, np.cumsum(~held) - 1)

    def of_variables(self, entries: Sequence[Any]) -> list[Any]:
        """From an entry for each leaf of the caller's pytree, those for the variables."""
        gaps = (e for e, kept in zip(entries, self.skeleton.kept, strict=True) if kept is None)
        return [entry for entry, held in zip(gaps, self.is_held, strict=True) if not held]

    def variables_in(self, tree: Any, name: str) -> list[Array]:
        """The variables' leaves in what the caller's function `name` returned."""
        try:
            leaves = self.of_variables(self.skeleton.structure.flatten_up_to(tree))
            leaves = [jnp.asarray(leaf) for leaf in leaves]
        except (ValueError, TypeError) as error:
            raise TypeError(f"`{name}` must return a pytree like `x0`: {error}") from None
        for leaf, like in zip(leaves, self.variables, strict=True):
            if leaf.shape != like.shape:
                raise TypeError(
                    f"`{name}` must return arrays shaped like those of `x0`, but it gave shape "
                    f"{leaf.shape} for a leaf of shape {like.shape}."
                )
        return [leaf.astype(like.dtype) for leaf, like in zip(leaves, self.variables, strict=True)]

    def _iterates(self, leaves: Sequence[Array], written: Array) -> Any:
        """The points of a history, whose rows lie along the last axis of `written`."""
        batch_axes = written.ndim - 1

        def rows(leaf: Any) -> Array:
            shape = jnp.shape(leaf)[batch_axes:]
            size = written.size * int(np.prod(shape)) * jnp.result_type(leaf).itemsize
            check_memory("A frozen leaf's `history`", size, "Lower `max_iterations`.")
            where = written.reshape(written.shape + (1,) * len(shape))
            return jnp.where(where, jnp.expand_dims(jnp.asarray(leaf), batch_axes), jnp.nan)

        variables = [
            new if mask is None else jnp.where(mask, rows(old), new)
            for mask, old, new in zip(self.masks, self.variables, leaves, strict=True)
        ]
        held = [rows(leaf) if is_variable(leaf) else None for leaf in self.held]
        return self.fill(variables, held, keep=False)

    def restructure(self, result: AnyResult) -> AnyResult:
        """Gives the lists of leaves in a result the structure of the start."""
        result = with_leaves_renumbered(result, self.of_variables(range(len(self.skeleton.kept))))
        history = result.history
        if history is not None and history.x is not None:
            history = history._replace(x=self._iterates(history.x, history.evaluations > 0))
        grad = result.grad and self.vector(result.grad)
        starts = result.starts and result.starts._replace(
            x=self._iterates(result.starts.x, result.starts.counts > 0)
        )
        return result.replace(x=self.point(result.x), grad=grad, history=history, starts=starts)


def _as_mask(label: str, flag: Any, leaf: Any, batch_axes: int) -> Any:
    """`True` or `False` for a whole leaf, or else a boolean array."""
    if flag is None or not is_numeric(leaf):
        return False
    mask = flag if isinstance(flag, jax.core.Tracer) else np.asarray(flag)
    if mask.dtype != bool:
        raise TypeError(f"`{label}` must be a boolean or an array of them, not {flag!r}.")
    check_broadcast(label, mask.shape, np.shape(leaf)[batch_axes:])
    if isinstance(mask, np.ndarray) and mask.all() == mask.any():
        return bool(mask.any())
    return mask


def split_start(x0: Any, frozen: Any = None, name: str = "x0", batch_axes: int = 0) -> Start:
    """Takes a start apart. `frozen` is for one start, which has none of the `batch_axes`."""
    if frozen is None:
        variables, skeleton = split_variables(x0, name, batch_axes)
        return Start(variables, [], [None] * len(variables), skeleton, (False,) * len(variables))

    x0 = as_start(x0)
    leaves, structure = jax.tree.flatten(x0)
    masks = [
        _as_mask(*each, batch_axes) for each in match_prefix("frozen", frozen, x0, "a boolean")
    ]
    # A Python integer is a setting, frozen or not, so it is never traced.
    pairs = zip(leaves, layer_settings(leaves, structure), strict=True)
    traced = [is_numeric(x) and not isinstance(x, int) and not setting for x, setting in pairs]
    held = [mask is True and flag for mask, flag in zip(masks, traced, strict=True)]
    if not any(a and not b and np.size(x) for a, b, x in zip(traced, held, leaves, strict=True)):
        # A run needs a variable, even one that cannot move.
        held = [flag and not is_variable(x) for flag, x in zip(held, leaves, strict=True)]

    rest = jax.tree.unflatten(
        structure, ["held" if flag else x for flag, x in zip(held, leaves, strict=True)]
    )
    variables, skeleton = split_variables(rest, name, batch_axes)
    rows = list(zip(leaves, masks, held, skeleton.kept, strict=True))
    return Start(
        variables,
        [leaf for leaf, _, flag, _ in rows if flag],
        [None if mask is False else mask for _, mask, _, kept in rows if kept is None],
        Skeleton(structure, tuple(None if flag else kept for _, _, flag, kept in rows)),
        tuple(flag for _, _, flag, kept in rows if flag or kept is None),
    )
