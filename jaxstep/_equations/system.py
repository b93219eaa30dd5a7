"""A system of equations as a function of one flat array, and what every iteration keeps of it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.result import History, Result
from jaxstep._core.root import Root
from jaxstep._core.status import Status, first_that_holds
from jaxstep._core.vector import Vector, ravel, safe_norm, select
from jaxstep._iteration.task import Limits, Options
from jaxstep._linalg.sparse import Pattern
from jaxstep._problem.evaluator import Evaluator
from jaxstep._problem.residuals import Output

# The phases of a run.
GOING, ENDED = range(2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System(Evaluator):
    """A problem whose `aux` is an `Output`, over its leaves laid end to end.

    Attributes:
        pattern: The Jacobian's, if it is sparse.
        mode: That in which JAX takes the Jacobian, or `None` for differences.
        is_fixed_point: Whether the residuals are `g(x) - x`, and so no more exact than `x`.
        data_eps: The caller's precision, to which redundant equations agree. `eps` may be finer.
    """

    limits: Limits
    options: Options = dataclasses.field(metadata={"static": True})
    pattern: Pattern | None
    mode: str | None = dataclasses.field(metadata={"static": True})
    is_fixed_point: bool = dataclasses.field(metadata={"static": True})
    data_eps: float = dataclasses.field(metadata={"static": True})

    def __call__(self, x: Array) -> tuple[Array, Output]:
        output = self.outputs(x)[1]
        return ravel(output.residuals).astype(x.dtype), output

    def patterned(self, x: Array) -> Array:
        """The function whose Jacobian has the `pattern`."""
        return self(x)[0]

    def preconditioned(self, x: Array, vector: Array) -> Array:
        assert self.problem.preconditioner is not None
        return self.on_vectors(self.problem.preconditioner, x, vector)

    def blank(self, x: Array) -> tuple[Array, Output]:
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(self, x))

    def as_returned(self, x: Array, output: Any) -> tuple[Array, Any]:
        """`x` in the caller's precision, and the `outputs` there. `output` has those at `x`."""
        if self.data_eps == self.eps:
            return x, output
        x = jax.lax.reduce_precision(x, (single := jnp.finfo("float32")).nexp, single.nmant)
        return x, self.outputs(x)

    def row(self, state: Any) -> History:
        outcome = state.outcome
        residuals = ravel(outcome.output.residuals).astype(outcome.x.dtype)
        value = jnp.sum(residuals**2) / 2
        return History(value, largest(residuals), outcome.step, outcome.evaluations, outcome.x)

    def report(self, state: Any) -> Result:
        outcome = state.outcome
        flat, (value, output) = self.as_returned(outcome.x, (self.row(state).value, outcome.output))
        x = self.leaves(flat)
        return Root(
            x=x,
            value=value,
            grad=None,
            aux=output.aux,
            status=outcome.status,
            iterations=outcome.iterations,
            evaluations=outcome.evaluations,
            gradient_evaluations=outcome.jacobians,
            history=None,
            tolerance=self.limits.gtol,
            active_bounds=self.problem.feasible.count_active(self.problem.layout.pack(x)),
            residuals=output.residuals,
        )


def norm(numbers: Array) -> Array:
    return safe_norm(Vector((numbers,)))


def largest(numbers: Array) -> Array:
    return Vector((numbers,)).max_abs()


class Outcome(NamedTuple):
    """The counts, and the point to return: a root, or else the best so far."""

    phase: Array
    status: Array
    iterations: Array  # -1 until the start is evaluated.
    evaluations: Array
    jacobians: Array
    x: Array
    output: Output
    merit: Array
    step: Array

    @classmethod
    def blank(cls, system: System, x: Array) -> "Outcome":
        count, zero = jnp.int32(0), jnp.zeros((), x.dtype)
        output = system.blank(x)[1]
        return cls(count + GOING, count, count - 1, count, count, x, output, zero + jnp.inf, zero)

    def offered(self, x: Array, output: Output, merit: Array, always: Array) -> "Outcome":
        new = self._replace(x=x, output=output, merit=merit)
        return select(always | (merit < self.merit), new, self)

    def judged(self, system: System, is_root: Array, gives_up: Array) -> "Outcome":
        """With its status. `is_root` and the tolerance are for its own point."""
        limits, size = system.limits, largest(ravel(self.output.residuals))
        at_root = Status.CONVERGED_TO_PRECISION if limits.gtol is None else Status.PRECISION_LIMIT
        cases = [
            (system.problem.feasible.is_empty(), Status.INVALID_BOUNDS),
            (~jnp.isfinite(size + largest(self.x)), Status.NON_FINITE_START),
            (limits.gtol is not None and size <= limits.gtol, Status.CONVERGED),
            (is_root & (size == 0), Status.CONVERGED),
            (is_root, at_root),
            (gives_up, Status.NOT_A_SOLUTION),
            (self.evaluations >= limits.max_evaluations, Status.MAX_EVALUATIONS),
            (self.iterations >= limits.max_iterations, Status.MAX_ITERATIONS),
        ]
        status = first_that_holds(cases, Status.RUNNING)
        phase = jnp.where(status == Status.RUNNING.value, jnp.int32(GOING), ENDED)
        return self._replace(phase=phase, status=status)


def meets_tolerance(system: System, residuals: Array) -> Array:
    tol = system.limits.gtol
    return jnp.array(False) if tol is None else largest(residuals) <= tol
