"""A result under SciPy's names."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstep._core.result import Result
from jaxstep._core.status import Status

from ._arguments import holds_tracer

# The codes of SciPy's BFGS.
SUCCESS, OUT_OF_BUDGET, FAILURE, NOT_FINITE, STOPPED = 0, 1, 2, 3, 99
_KEYS = ("message", "success", "status", "fun", "x", "nit", "jac", "nfev", "njev")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class OptimizeResult(Mapping[str, Any]):
    """What `minimize` returns. It is a pytree, and its fields can be read as keys too.

    Attributes:
        x: The minimiser, or after a failure the best point.
        fun: The value there.
        jac: The gradient there.
        success: Whether the run converged.
        status: 0 for a success, 1 if a budget ran out, 3 if the start is not finite, 99 if the
            callback stopped the run, and 2 for any other failure.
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

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        message = self.result.message
        if np.ndim(self.status) == 0 and self.status == STOPPED:
            return "`callback` raised `StopIteration`."
        return message.replace("max_iterations", "maxiter").replace("max_evaluations", "maxfun")

    @property
    def hess_inv(self) -> Any:
        """Not supported. For standard errors, use `jaxstep.uncertainty`."""
        raise AttributeError(
            "`hess_inv` is not supported. `jaxstep.uncertainty(fun, result.x).covariance` is the "
            "true inverse Hessian."
        )

    def __getitem__(self, key: str) -> Any:
        if key not in _KEYS:
            raise KeyError(key)
        return getattr(self, key)

    def __iter__(self) -> Iterator[str]:
        return iter(_KEYS)

    def __len__(self) -> int:
        return len(_KEYS)

    def __repr__(self) -> str:
        known = isinstance(self.result.status, jax.Array | np.ndarray) and not holds_tracer(self)
        return "\n".join(f"{key:>8}: {self[key]}" for key in _KEYS if known or key != "message")


def convert(result: Result, to_numpy: bool) -> OptimizeResult:
    """With `to_numpy`, a result that is not traced holds NumPy's arrays and Python's numbers."""
    codes = np.full(len(Status), FAILURE, np.int32)
    codes[[Status.CONVERGED, Status.CONVERGED_TO_PRECISION]] = SUCCESS
    codes[[Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS]] = OUT_OF_BUDGET
    codes[Status.NON_FINITE_START], codes[Status.RUNNING] = NOT_FINITE, STOPPED
    fields = {
        "x": result.x,
        "fun": result.value,
        "jac": result.grad,
        "success": result.success,
        "status": jnp.asarray(codes)[result.status],
        "nit": result.iterations,
        "nfev": result.evaluations,
        "njev": result.gradient_evaluations,
    }
    if to_numpy and not holds_tracer(fields):
        fields = {key: np.array(item) if item.ndim else item.item() for key, item in fields.items()}
    return OptimizeResult(**fields, result=result)
