"""SciPy's forms of general constraints, as functions of equalities and inequalities."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._core.abilities import calls_back
from jaxstep._core.constrained import ConstrainedResult
from jaxstep._core.vector import contract

from ._arguments import bind
from ._least_squares import with_jacobian


class _Range(NamedTuple):
    """`low <= function(x) <= high`."""

    function: Any
    low: np.ndarray
    high: np.ndarray

    @property
    def rows(self) -> list[np.ndarray]:
        """Those that are equalities, that have a lower end, and that have an upper."""
        differ = self.low != self.high
        kinds = ~differ, differ & (self.low > -np.inf), differ & (self.high < np.inf)
        return list(map(np.flatnonzero, kinds))


def _range(given: Any, x0: Any) -> _Range:
    args, jac = (), None
    if isinstance(given, Mapping):
        if (kind := str(given.get("type")).lower()) not in ("eq", "ineq") or "fun" not in given:
            raise ValueError('A constraint needs a "fun", and a "type" of "eq" or "ineq".')
        fun, jac, args = given["fun"], given.get("jac"), tuple(given.get("args", ()))
        ends = 0, 0 if kind == "eq" else np.inf
    elif hasattr(given, "A"):
        matrix = given.A.toarray() if hasattr(given.A, "toarray") else np.atleast_2d(given.A)
        fun, ends = lambda x: contract(jnp.asarray(matrix, x.dtype), x, 1), (given.lb, given.ub)
    elif hasattr(given, "fun"):
        fun, jac, ends = given.fun, given.jac, (given.lb, given.ub)
    else:
        raise TypeError(
            "Each of `constraints` must be a dictionary, a `LinearConstraint` or a "
            f"`NonlinearConstraint`, not {type(given).__name__}."
        )
    if np.any(getattr(given, "keep_feasible", False)):
        raise ValueError("`keep_feasible` is not supported. Only `bounds` are always kept.")

    def traced(function: Any) -> Any:
        return bind("constraints", lambda x, *a: jnp.asarray(function(x, *a), x.dtype), x0, args)

    model = traced(fun)
    size = model.jaxpr.outvars[0].aval.size
    low, high = (np.broadcast_to(np.asarray(end, float).ravel(), size) for end in ends)
    if callable(jac) and calls_back(model.jaxpr):
        return _Range(with_jacobian(model, traced(jac)), low, high)
    return _Range(lambda x: model(x).ravel(), low, high)


class Constraints:
    def __init__(self, given: Any, x0: Any) -> None:
        self.ranges = [
            _range(each, x0) for each in (given if isinstance(given, list | tuple) else [given])
        ]

    def _differences(self, x: Array, kind: int) -> list[Array]:
        def difference(each: _Range) -> Array:
            rows, end = each.rows[kind], each.high if kind == 2 else each.low
            return (each.function(x)[rows] - end[rows].astype(x.dtype)) * (-1 if kind == 2 else 1)

        return [difference(each) for each in self.ranges if each.rows[kind].size]

    def equalities(self, x: Array) -> list[Array]:
        return self._differences(x, 0)

    def inequalities(self, x: Array) -> list[Array]:
        return self._differences(x, 1) + self._differences(x, 2)

    def fields(self, result: ConstrainedResult) -> dict[str, Any]:
        """SLSQP's `multipliers`, and trust-constr's fields, whose `v` has the other sign."""
        found = [*result.multipliers.equalities, *result.multipliers.inequalities]
        supply, v = iter(found), [jnp.zeros(each.low.shape, result.x.dtype) for each in self.ranges]
        for kind, sign in enumerate([-1, -1, 1]):
            for k, each in enumerate(self.ranges):
                if each.rows[kind].size:
                    v[k] = v[k].at[each.rows[kind]].add(sign * next(supply))
        return {
            "multipliers": jnp.concatenate([result.x[:0], *found]),
            "v": v,
            "constr": [each.function(result.x) for each in self.ranges],
            "constr_violation": result.violation,
            "optimality": result.grad_norm,
            "grad": result.grad,
        }
