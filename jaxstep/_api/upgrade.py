"""Opening a saved state, whichever release saved it."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxstep._api.stepper import State
from jaxstep._core.layout import is_numeric
from jaxstep._core.result import Result
from jaxstep._core.status import Status

Like = TypeVar("Like")


def upgrade(old: Any, like: Like) -> Like:
    """Restores a saved `Stepper` or optax state, from this release or an earlier one.

    The run goes on with all that its rules had learnt. The states may be batched, and may lie
    anywhere in a larger pytree, such as a chain's state or a whole checkpoint.

    Examples:
        >>> import jax.numpy as jnp
        >>> from flax import serialization
        >>> import jaxstep
        >>> stepper = jaxstep.Stepper(lambda x: jnp.sum(jnp.cosh(x - 1)), "spg2")
        >>> fresh = stepper.init(jnp.zeros(2))
        >>> saved = serialization.to_bytes(stepper.step(fresh))
        >>> print(jaxstep.upgrade(serialization.msgpack_restore(saved), fresh).iterations)
        1

    Args:
        old: What was saved: as nested dicts, from flax's `msgpack_restore` or from orbax with no
            target, or as it comes out of a pickle.
        like: A fresh state of the same run: `stepper.init(x0)` or `optimiser.init(params)`.

    Returns:
        The saved state, with the structure and the sharding of `like`.

    Raises:
        ValueError: If a field is missing or left over, or has another shape or dtype.
    """
    if isinstance(old, bytes | bytearray | str):
        raise TypeError(
            f"`old` must be a restored state, not {type(old).__name__}. Read it first, with "
            "`flax.serialization.msgpack_restore`, orbax or `pickle`."
        )
    return _restore(old, like, "like")


def _mismatch(path: str, problem: str) -> ValueError:
    return ValueError(
        f"The saved state does not match `{path}`: {problem}. Make `like` with the method, the "
        "options, the precision and the shapes (a batch's too) of the run that was saved."
    )


def _is_leaf(node: Any) -> bool:
    return jax.tree_util.all_leaves([node])


def _children(node: Any) -> tuple[list[tuple[Any, Any]], Any]:
    return jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)


def _name(key: Any) -> str:
    """flax names a tuple's members "0", "1" and so on, and both it and orbax make keys strings."""
    return jax.tree_util.keystr(key, simple=True)


def _fields(node: Any) -> dict[str, Any]:
    return {_name(key): child for key, child in _children(node)[0]}


def _holds_numbers(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree)
    return any(is_numeric(leaf) or isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves)


def _restore(saved: Any, like: Any, path: str) -> Any:
    # An empty node may have been written as `None`, `()` or `{}`, or left out.
    if not _holds_numbers(like):
        # A Python integer in `x` is part of a state's structure, but flax saves it too.
        if _holds_numbers(saved) and not isinstance(saved, int):
            raise _mismatch(path, "that is empty, but numbers were saved there")
        return saved if type(saved) is type(like) and isinstance(like, bool | str) else like
    if not _holds_numbers(saved):
        raise _mismatch(path, "nothing was saved for it")
    if _is_leaf(like) != _is_leaf(saved):
        raise _mismatch(path, "one is an array, and the other holds several fields")
    if _is_leaf(like):
        return _restore_leaf(saved, like, path)

    fields, expected = _fields(saved), _fields(like)
    if isinstance(like, State) and "monitor" in _fields(fields.get("run")):
        fields = _from_format_1(fields, like)
    if isinstance(like, Result) and like.culprit is not None and fields.get("culprit") is None:
        fields["culprit"] = np.full(like.culprit.shape, -1, np.int32)  # It came later.
    if any(name not in expected and _holds_numbers(item) for name, item in fields.items()):
        raise _mismatch(path, f"its fields are {list(expected)}, but {list(fields)} were saved")
    children, structure = _children(like)
    return structure.unflatten(
        _restore(fields.get(_name(key)), child, path + jax.tree_util.keystr(key))
        for key, child in children
    )


def _restore_leaf(saved: Any, like: Any, path: str) -> Any:
    shape = getattr(like, "shape", ())
    if np.shape(saved) != shape:
        raise _mismatch(path, f"its shape is {shape}, but {np.shape(saved)} was saved")
    if not hasattr(like, "dtype"):
        return saved
    dtype = getattr(saved, "dtype", like.dtype)
    # An optax state's flags were booleans in format 1, and are integers now.
    if dtype != like.dtype and (dtype, like.dtype) != (np.bool_, np.int32):
        raise _mismatch(path, f"its dtype is {like.dtype}, but {dtype} was saved")
    if isinstance(like, np.ndarray | np.generic):
        return np.asarray(saved, like.dtype)
    # A state gets buffers of its own, so that it can be donated.
    array = jnp.array(saved, like.dtype)
    placed = not isinstance(like, jax.core.Tracer) and getattr(like, "committed", True)
    return jax.device_put(array, like.sharding) if placed else array


def _from_format_1(saved: dict[str, Any], like: State) -> dict[str, Any]:
    """The fields of a stepper's state, each found by its name wherever the run now keeps it."""
    run = _fields(saved["run"])
    known = run | _fields(run["monitor"])
    # Format 1 left the check of a stall to `Stepper.result`. Now the next step makes it.
    stalled = jnp.asarray(run["status"]) == Status.STALLED.value
    known |= {
        "status": jnp.where(stalled, Status.RUNNING.value, run["status"]),
        "needs_review": stalled,
        "reviewed_value": known["start_value"],
        "reviewed_norm": known["start_norm"],
    }
    return saved | {"run": _gather(like.run, known)}


def _gather(like: Any, known: dict[str, Any]) -> Any:
    """The fields of a part of a run. Those that are not `known` are as in a fresh state."""
    if not hasattr(like, "_fields"):
        return jax.tree.map(_concrete, like)

    def find(name: str, fresh: Any) -> Any:
        if name not in known:
            return _gather(fresh, known)
        # What the rules had learnt must match in full, or the method is another.
        is_part = hasattr(fresh, "_fields") and name not in ("memory", "aux")
        return _gather(fresh, _fields(known[name])) if is_part else known[name]

    return {name: find(name, fresh) for name, fresh in _fields(like).items()}


def _concrete(leaf: Any) -> Any:
    return jnp.zeros_like(leaf) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf
