"""How a run ended, and what to do about it."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """Why a run ended. A result holds it as an integer array, which compares equal to these.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstep
        >>> result = jaxstep.solve(jnp.sum, jnp.ones(2))
        >>> jaxstep.Status(int(result.status)).name
        'UNBOUNDED'

    Attributes:
        RUNNING: It has not ended. Only stepping by hand and optax show this.
        CONVERGED: The gradient meets the tolerance given, or by default the decrease still to be
            had is negligible. A success.
        CONVERGED_TO_PRECISION: No `gtol` was given, and the decrease still to be had is below the
            rounding in `f`. A success.
        MAX_ITERATIONS: It used up `max_iterations`.
        MAX_EVALUATIONS: It used up `max_evaluations`.
        NON_FINITE_START: The start, its value or its gradient holds a NaN or an infinity.
        UNBOUNDED: The value fell so far that `f` seems to have no minimum.
        DIVERGED: Steps that no search tested led far above the start.
        PRECISION_LIMIT: Rounding stopped it before the gradient met the tolerance given.
        BAD_GRADIENT: `f` rises where its gradient says that it falls.
        STALLED: No step lowers `f`, though its curvature says that it can still fall.
        SEARCH_FAILED: Through optax, this update found no acceptable step, and is zero.
        NOT_A_SOLUTION: It ended at a point that solves neither the equations nor the
            complementarity problem.
        EDGE_OF_DOMAIN: `f` still falls, towards points where it is not finite, or the constraints
            leave it no others.
        INVALID_BOUNDS: A traced bound is NaN, or `lower` is above `upper`.
        ILL_CONDITIONED: The precision cannot tell whether this is a minimum.
        UNVERIFIED: The linear solve that would show this to be a minimum did not converge.
        BAD_PROJECTION: `project` does not return the nearest point of a set.
        INFEASIBLE: No point near this one meets the constraints.
        AT_BOUND: An interval or a contour reaches a bound before `f` has risen enough.
        NOT_A_MINIMUM: A profile met a lower value than the minimum that it was given.
        BAD_SPARSITY: The Jacobian has an entry that its pattern lacks.
        PLATEAU: A variable has gone where `f` no longer depends on it.
    """

    RUNNING = 0
    CONVERGED = 1
    CONVERGED_TO_PRECISION = 2
    MAX_ITERATIONS = 3
    MAX_EVALUATIONS = 4
    NON_FINITE_START = 5
    UNBOUNDED = 6
    DIVERGED = 7
    PRECISION_LIMIT = 8
    BAD_GRADIENT = 9
    STALLED = 10
    SEARCH_FAILED = 11
    NOT_A_SOLUTION = 12
    EDGE_OF_DOMAIN = 13
    INVALID_BOUNDS = 14
    ILL_CONDITIONED = 15
    UNVERIFIED = 16
    BAD_PROJECTION = 17
    INFEASIBLE = 18
    AT_BOUND = 19
    NOT_A_MINIMUM = 20
    BAD_SPARSITY = 21
    PLATEAU = 22

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        return _MESSAGES[self]


def is_success(status: Any) -> Any:
    return (status == Status.CONVERGED.value) | (status == Status.CONVERGED_TO_PRECISION.value)


def first_that_holds(cases: list[tuple[Any, Any]], otherwise: Any) -> Array:
    """The status of the first case whose condition holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for holds, its_status in reversed(cases):
        status = jnp.where(holds, jnp.asarray(its_status, jnp.int32), status)
    return status


_MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.CONVERGED: "The run met its tolerance, or with none given, left nothing more to gain.",
    Status.CONVERGED_TO_PRECISION: (
        "This is a minimum as closely as the floating-point precision can tell."
    ),
    Status.MAX_ITERATIONS: (
        "The iteration limit was reached. Raise `max_iterations` or try another method. If the "
        "value keeps falling, f may be unbounded below."
    ),
    Status.MAX_EVALUATIONS: (
        "The evaluation limit was reached. Raise `max_evaluations` or try another method. If the "
        "value keeps falling, f may be unbounded below."
    ),
    Status.NON_FINITE_START: (
        "x0, or f or its gradient there, is not finite (NaN or infinity). Start from another "
        "point, and look for a log, root or norm taken at 0."
    ),
    Status.UNBOUNDED: (
        "The value fell so far that f seems unbounded below. Check its sign, or add a penalty."
    ),
    Status.DIVERGED: (
        "The iterates diverged, ending above the start. Use a smaller step, add a search, or check "
        "the gradient."
    ),
    Status.PRECISION_LIMIT: (
        "The floating-point precision ran out before the gradient met the tolerance. Loosen "
        "`gtol`, leave it at its default, or use float64."
    ),
    Status.BAD_GRADIENT: (
        "f rises where its gradient says that it falls. Check the gradient (a custom_vjp or a "
        "stop_gradient) with `jax.test_util.check_grads`, and that f is not random. Otherwise f "
        "jumps there or is lost in rounding: try float64."
    ),
    Status.STALLED: (
        "No step lowers f, yet its curvature says that it can still fall. This may be a valley too "
        "narrow for the precision (use float64), a funnel in which f is unbounded below (add a "
        "prior or a bound), or a kink. Otherwise check the gradient."
    ),
    Status.SEARCH_FAILED: (
        "No acceptable step was found, so the update is zero. The next update starts afresh."
    ),
    Status.NOT_A_SOLUTION: (
        "The merit function is stationary here, but this is no solution. Try other starts."
    ),
    Status.EDGE_OF_DOMAIN: (
        "The run is at the edge of the domain: f still falls, towards points where it or its "
        "gradient is not finite, or the constraints leave it no others. Give bounds with `lower` "
        "and `upper`, or relax the constraints. If f overflows there, it may be unbounded below."
    ),
    Status.INVALID_BOUNDS: "No point lies within the bounds: one is NaN, or `lower` > `upper`.",
    Status.ILL_CONDITIONED: (
        "The problem is too ill-conditioned for the precision to tell whether this is a minimum. "
        "Centre inputs that are far from 0, such as years, drop columns that are nearly collinear, "
        "or use float64. If a width or a variance is shrinking to 0, f may be unbounded below."
    ),
    Status.UNVERIFIED: (
        "No lower point was found, but the linear solve that would show this to be a minimum did "
        "not converge: the problem is ill-conditioned. Give `precondition`, centre the inputs, "
        "raise `max_iterations` or use float64. Or give a `gtol`, which asks only for a small "
        "gradient."
    ),
    Status.BAD_PROJECTION: (
        "`project` is no projection: it does not return the nearest point of its set, so the run "
        "need not end at a minimum. To clip and then rescale is not one. `optax.projections` has "
        "those for common sets."
    ),
    Status.INFEASIBLE: (
        "The constraints cannot be met near this point, at which they are missed by the least. "
        "Check their signs, since an inequality is to be at least 0, or try another start."
    ),
    Status.AT_BOUND: "This end of the interval is a bound.",
    Status.NOT_A_MINIMUM: (
        "A lower value was met, so `x` is not the minimum. Solve again from `best`."
    ),
    Status.PLATEAU: (
        "A variable has gone where f no longer depends on it, so this is a plateau or an "
        "asymptote. Check the sign and size of its guess, give it bounds or a prior, or use "
        "`starts`."
    ),
    Status.BAD_SPARSITY: (
        "The Jacobian has an entry that its pattern lacks, so its other entries are wrong too. Add "
        "it to `sparsity`, or pass `sparsity=False`."
    ),
}
