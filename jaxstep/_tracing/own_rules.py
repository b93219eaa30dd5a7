"""What a caller's own rules do now. Like `f`, they may read what has since changed."""

from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp

from jaxstep._core.abilities import uncached
from jaxstep._core.layout import Layout
from jaxstep._core.vector import is_dense
from jaxstep._method import Method, init_memory, is_built_in, is_guarded, reference_of, suited_to
from jaxstep._tracing.programs import Trace
from jaxstep._tracing.signature import whole
from jaxstep.rules import Iterate, Line, Trial


def _consult(method: Method, leaves: list[Any], aux: Any, is_bounded: bool) -> Any:
    """Calls each rule as the iteration does."""
    layout = Layout.of(leaves)
    method, x = suited_to(method, layout), layout.pack(leaves)
    number, fresh, matrix = x @ x, x @ x > 0, jnp.ones((is_dense(x) * x.size,) * 2, x.dtype)
    known: dict[str, Any] = {"aux": aux}
    if is_bounded:
        known |= {"free": x.map(jnp.isfinite), "room": (x, x)}
    if method.direction.needs_scales:
        known |= {"scales": x, "inverse_hessian": matrix if is_dense(x) else None}
    if method.direction.needs_jacobian and is_dense(x):
        known |= {"residuals": matrix[0], "jacobian": matrix}
    if method.direction.uses_preconditioner:
        known["precondition"] = lambda vector: vector
    guarded, memory = is_guarded(method), init_memory(method, x)
    iterate = Iterate(
        x, number, x, x, x, number, number, fresh, guarded, False, lambda v: v, **known
    )
    line, search = Line._make([*[number] * 6, fresh]), method.search
    return (
        memory,
        method.direction.propose(memory.direction, iterate),
        method.stepsize.propose(memory.stepsize, iterate, x),
        reference_of(method).update(memory.reference, number, fresh),
        search and search.update(search.start(line), line, Trial(number, number, number)),
    )


def _declared(rule: Any) -> Hashable:
    """The flags and counts that the iteration reads, which a class may hold."""
    values = ((name, getattr(rule, name)) for name in dir(type(rule)) if name not in vars(rule))
    return tuple((name, value) for name, value in values if isinstance(value, int))


def behaviour(method: Method, f: Trace, count: int, has_aux: bool, is_bounded: bool) -> Hashable:
    """Equal for methods that do the same. The last `count` inputs of `f` are the variables."""
    statics = [getattr(part, "__dict__", {}) for part in vars(method).values()]
    if is_built_in(method) and not any(callable(v) for each in statics for v in each.values()):
        return None
    try:
        aux = f.outputs.unflatten(f.closed.out_avals)[1] if has_aux else None
        trace = jax.make_jaxpr(uncached(_consult), static_argnums=3)
        closed = trace(method, f.closed.in_avals[-count:], aux, is_bounded)
    except Exception:  # A rule may need more than this offers, and then it is compiled each time.
        return object()
    return whole(closed, 0), *(_declared(part) for part in vars(method).values() if part)
