"""The entry point for a batch."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxstep._method import Method
from jaxstep._result import Result

from ._solve import solve


def solve_batch(
    f: Callable[..., Any],
    x0s: Any,
    method: str | Method = "auto",
    *,
    args: tuple[Any, ...] = (),
    args_axes: Any = None,
    devices: Sequence[Any] | None = None,
    **options: Any,
) -> Result:
    """Solves from many starts."""
    return jax.vmap(lambda x0, args: solve(f, x0, method, args=args, **options), (0, args_axes))(
        x0s, args
    )
