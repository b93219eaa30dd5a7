"""The state of a `Stepper`."""

from typing import Any, NamedTuple

import jax
from jax import Array
from jax.tree_util import GetAttrKey

from jaxstep._core.layout import Skeleton, partition
from jaxstep._iteration.run import Run


def _is_data(leaf: Any) -> bool:
    return hasattr(leaf, "shape") or isinstance(leaf, float | complex)


def _split(x: Any) -> tuple[Any, Skeleton | None]:
    """`x` with `None` for each leaf that is not data, and those leaves, if it has any."""
    arrays, rest = partition(x, _is_data)
    return (x, None) if len(arrays) == len(rest.kept) else (rest.fill(arrays, keep=False), rest)


def _join(arrays: Any, rest: Skeleton) -> Any:
    try:
        places = rest.structure.flatten_up_to(arrays)
    except ValueError:  # JAX has put one thing in place of the whole.
        return arrays
    return rest.fill([new for new, kept in zip(places, rest.kept, strict=True) if kept is None])


class _Fields(NamedTuple):
    x: Any
    run: Run


@jax.tree_util.register_pytree_with_keys_class
class State(_Fields):
    """A run between iterations. It is a pytree of arrays, which flax and orbax can save.

    What `x` holds besides arrays, such as a model's activation, is part of the pytree's structure.

    Attributes:
        x: The current point, shaped like `x0`. It is for reading: to move it, call `init`.
        run: The solver's own state, which is not public.
    """

    def tree_flatten_with_keys(self) -> tuple[Any, Skeleton | None]:
        # JAX may have put anything in place of the arrays, so an unflattened state remembers.
        arrays, rest = vars(self).get("_parts") or _split(self.x)
        return ((GetAttrKey("x"), arrays), (GetAttrKey("run"), self.run)), rest

    def tree_flatten(self) -> tuple[Any, Skeleton | None]:
        pairs, rest = self.tree_flatten_with_keys()
        return [child for _, child in pairs], rest

    @classmethod
    def tree_unflatten(cls, rest: Skeleton | None, children: Any) -> "State":
        arrays, run = children
        state = cls(arrays if rest is None else _join(arrays, rest), run)
        vars(state)["_parts"] = arrays, rest
        return state

    def __getstate__(self) -> None:
        return None

    @property
    def value(self) -> Array:
        """`f` at `x`."""
        return self.run.point.value

    @property
    def aux(self) -> Any:
        """The second output of `f` at `x`."""
        return self.run.point.aux

    @property
    def grad_norm(self) -> Array:
        """The norm of the gradient at `x`."""
        return self.run.records.grad_norm

    @property
    def iterations(self) -> Array:
        """The steps taken."""
        return self.run.iterations

    @property
    def evaluations(self) -> Array:
        """The points at which `f` was computed."""
        return self.run.evaluations

    @property
    def done(self) -> Array:
        """Whether the run has ended. `Stepper.result` says how."""
        return ~self.run.running
