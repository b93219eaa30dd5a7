"""A result under SciPy's names."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, MutableMapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstep._core.control import any_traced
from jaxstep._core.result import Result
from jaxstep._core.status import Status

# The codes of SciPy's BFGS.
SUCCESS, OUT_OF_BUDGET, FAILURE, NOT_FINITE, STOPPED = 0, 1, 2, 3, 99
_ON_DEMAND = ("message", "hess_inv", "_hess_inv")


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(repr=False, eq=False)
class OptimizeResult(MutableMapping[str, Any]):
    """What these functions return. It is a pytree, and its fields are keys too, which can be set.

    Attributes:
        x: The minimiser, or after a failure the best point.
        fun: The value there, or from `least_squares` the residuals.
        jac: The gradient there, or from `least_squares` the Jacobian.
        success: Whether the run converged.
        status: From `minimize`, 0 for a success, 1 if a budget ran out, 3 if the start is not
            finite, 99 if the callback stopped the run, and 2 for any other failure.
        nit: The steps taken.
        nfev: The values computed.
        njev: The gradients computed.
        result: The `jaxstep.Result`, whose own status says more.
    """

    x: Any
    fun: Any
    jac: Any
    success: Any
    status: Any
    nit: Any
    nfev: Any
    njev: Any
    result: Result

    @functools.cached_property
    def message(self) -> str:
        """What happened, and what to try next."""
        if np.ndim(self.result.status) == 0 and not any_traced(self) and self.status == STOPPED:
            return "`callback` raised `StopIteration`."
        budget = "max_nfev" if "cost" in self else "maxfun"
        message = self.result.message.replace("max_iterations", "maxiter")
        return message.replace("max_evaluations", budget)

    @functools.cached_property
    def hess_inv(self) -> Any:
        """From `minimize`, the true inverse Hessian at `x`. It is computed when first read."""
        if "_hess_inv" not in vars(self):
            raise AttributeError(
                "Only `minimize` gives `hess_inv`, and it has to be read before the result is "
                "pickled, or returned from `jit` or `vmap`."
            )
        return vars(self)["_hess_inv"]()

    def __getitem__(self, key: str) -> Any:
        if key not in self:
            raise KeyError(key)
        return getattr(self, key)

    def __contains__(self, key: object) -> bool:
        return key in list(self) or (key == "hess_inv" and "_hess_inv" in vars(self))

    def __setitem__(self, key: str, value: Any) -> None:
        setattr(self, key, value)

    def __delitem__(self, key: str) -> None:
        del vars(self)[key]

    def __iter__(self) -> Iterator[str]:
        hidden = "message", "result", "_hess_inv"
        kept = [key for key, item in vars(self).items() if item is not None and key not in hidden]
        return iter(["message", *kept])

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        known = isinstance(self.result.status, jax.Array | np.ndarray) and not any_traced(self)
        return "\n".join(f"{key:>8}: {self[key]}" for key in self if known or key != "message")

    def __getstate__(self) -> dict[str, Any]:
        return {key: item for key, item in vars(self).items() if key != "_hess_inv"}

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[str, ...]]:
        keys = tuple(key for key in vars(self) if key not in _ON_DEMAND)
        return [(jax.tree_util.GetAttrKey(key), getattr(self, key)) for key in keys], keys

    @classmethod
    def tree_unflatten(cls, keys: tuple[str, ...], items: Any) -> "OptimizeResult":
        result = object.__new__(cls)
        vars(result).update(zip(keys, items, strict=True))
        return result


def _for_numpy(item: Any) -> Any:
    return np.array(item) if np.ndim(item) else np.asarray(item).item()


def convert(
    result: Result, to_numpy: bool, hess_inv: Callable[[], Any] | None = None, **changes: Any
) -> OptimizeResult:
    """With `to_numpy`, a result that is not traced holds NumPy's arrays and Python's numbers."""
    codes: Any = np.full(len(Status), FAILURE, np.int32)
    codes[[Status.CONVERGED, Status.CONVERGED_TO_PRECISION]] = SUCCESS
    codes[[Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS]] = OUT_OF_BUDGET
    codes[Status.NON_FINITE_START], codes[Status.RUNNING] = NOT_FINITE, STOPPED
    to_numpy &= not any_traced((result, changes))
    result, codes = (jax.device_get(result), codes) if to_numpy else (result, jnp.asarray(codes))
    fields = {
        "x": result.x,
        "fun": result.value,
        "jac": result.grad,
        "success": result.success,
        "status": codes[result.status],
        "nit": result.iterations,
        "nfev": result.evaluations,
        "njev": result.gradient_evaluations,
    } | changes
    fields = {
        key: jax.tree.map(_for_numpy, item) if to_numpy else item for key, item in fields.items()
    }
    on_demand = {} if hess_inv is None else {"_hess_inv": hess_inv}
    fields |= {"result": result, **on_demand}
    return OptimizeResult.tree_unflatten(tuple(fields), fields.values())
