"""Puts a run's success before the certificate, and runs again from any better point that it finds.

This is the same for every kind of problem.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._backend.native.parts import compiled
from jaxstep._certificate import gradient, verdict
from jaxstep._certificate.merits import Objective, SquaredResiduals, SumOfSquares
from jaxstep._certificate.screens import Bowl, is_simple_root
from jaxstep._certificate.verdict import LOWER, NOT_ZERO, PASSED, PERHAPS_LOWER, PLATEAU, Verdict
from jaxstep._core import control
from jaxstep._core.precision import in_float64, is_enabled
from jaxstep._core.result import AnyResult, History, Result
from jaxstep._core.status import Status, first_that_holds
from jaxstep._core.traced import Traced
from jaxstep._core.vector import DENSE_LIMIT, Vector, cast_like, ravel, safe_norm, select
from jaxstep._iteration.task import Limits, Options, Task
from jaxstep._problem.evaluator import Evaluator
from jaxstep._problem.problem import Problem
from jaxstep._problem.residuals import Output

from .native import obstacle_to, solve_compiled

# A run that is refuted so often cannot hold on to the better point in its own precision.
_MOST_RUNS = 4
_WORK = ("evaluations", "gradient_evaluations")


def _in_best_precision(
    function: Callable[..., Any], evaluator: Evaluator, options: Options
) -> Callable[..., Any]:
    """`function` takes `x64`, which is `None` unless the problem can be judged in float64."""
    x64 = is_enabled() if evaluator.can_widen else None
    function = functools.partial(function, x64=x64)
    if obstacle := obstacle_to(evaluator.problem, options):
        in_turn = jax.default_backend() == "cpu" or evaluator.problem.runs_in_turn
        function = jax.custom_batching.sequential_vmap(function) if in_turn else function
    call = compiled("", function, obstacle)
    return call if x64 is None else functools.partial(in_float64, call)


def can_certify(evaluator: Evaluator) -> bool:
    problem = evaluator.problem
    is_small = problem.layout.size <= DENSE_LIMIT and evaluator.eps <= np.finfo("float32").eps
    return is_small and not problem.feasible.is_projected


def _judge(
    merit: Objective, result: Result, bowl: Bowl | None, x0: Array, is_due: Array, options: Options
) -> Verdict:
    def judge(
        merit: Objective, x: Array, x0: Array, is_due: Array, claim: Any, x64: Any
    ) -> Verdict:
        if isinstance(merit, SquaredResiduals) and merit.mode == "forward":
            is_due &= ~is_simple_root(merit, x, x0)
        elif bowl is not None:
            is_due &= ~(claim[0] & claim[1].holds(merit, x, *claim[2:]))
        passed = Verdict.passed(x)
        return control.cond(is_due, lambda: verdict.judge(merit, x, x0, x64), lambda: passed)

    def flat(leaves: list[Array]) -> Array:
        return ravel(leaves).astype(x0.dtype)

    claim = bowl and (result.success, bowl, result.value, flat([g.conj() for g in result.grad]))
    is_due &= result.success | _is_stuck(result)
    found = _in_best_precision(judge, merit.evaluator, options)(
        merit, flat(result.x), x0, is_due, claim
    )
    # A run that is stuck has failed already, and only the cause is of interest.
    return found._replace(
        kind=jnp.where(result.success | (found.kind == PLATEAU), found.kind, PASSED)
    )


def _is_stuck(result: Result) -> Array:
    return jnp.any(result.status == jnp.int32([Status.STALLED, Status.ILL_CONDITIONED]))


def _ruled(result: AnyResult, found: Verdict, is_root: bool) -> AnyResult:
    """With the status that it has if it does not run again."""
    if is_root:
        is_refuted = (found.kind == PLATEAU) | (found.kind == LOWER) | (found.kind == NOT_ZERO)
        return result.replace(
            status=jnp.where(is_refuted, Status.NOT_A_SOLUTION.value, result.status)
        )
    cases = [(found.kind == PLATEAU, Status.PLATEAU), (found.kind == LOWER, Status.ILL_CONDITIONED)]
    # A complex leaf has its real parts first, and then its imaginary ones.
    counts = np.int32([ravel(jnp.zeros(leaf.shape, leaf.dtype)).size for leaf in result.x])
    leaf = jnp.sum(found.culprit >= np.cumsum(counts, dtype=np.int32), dtype=jnp.int32)
    place = found.culprit - jnp.asarray(np.cumsum(counts, dtype=np.int32) - counts)[leaf]
    culprit = jnp.stack([leaf, place % jnp.int32([each.size for each in result.x])[leaf]])
    return result.replace(
        status=first_that_holds(cases, result.status),
        culprit=jnp.where(
            found.kind == PLATEAU, culprit, -1 if result.culprit is None else result.culprit
        ),
    )


def _joined(old: History, new: History, first_row: Array, evaluations: Array) -> History:
    def join(before: Array, after: Array) -> Array:
        is_new = jnp.arange(len(after)).reshape(-1, *[1] * (after.ndim - 1)) >= first_row
        return jnp.where(is_new, jnp.roll(after, first_row, axis=0), before)

    counts = jnp.where(new.evaluations > 0, new.evaluations + evaluations, 0)
    return jax.tree.map(join, old, new._replace(evaluations=counts))


class _Runs(NamedTuple):
    """The runs so far, as one `result`, and the `verdict` on it. `goes_on` if another is due."""

    result: Any
    verdict: Verdict
    count: Array
    goes_on: Array


def _until_done(body: Callable[[Any, _Runs], _Runs], shared: Any, first: _Runs) -> _Runs:
    """A `while_loop` that under `vmap` keeps one condition, so its body is batched only once."""

    @jax.custom_batching.custom_vmap
    def loop(shared: Any, first: _Runs) -> _Runs:
        return control.while_loop(
            lambda at: jnp.any(at.goes_on), lambda at: body(shared, at), first
        )

    @loop.def_vmap
    def _(size: int, batched: Any, shared: Any, first: _Runs) -> tuple[_Runs, Any]:
        axes = jax.tree.map(lambda has: 0 if has else None, batched)
        first = jax.vmap(lambda each: each, (axes[1],), axis_size=size)(first)
        last = _until_done(jax.vmap(body, (axes[0], 0)), shared, first)
        return last, jax.tree.map(lambda _: True, last)

    return loop(shared, first)


def certified(
    run: Callable[[Limits, Array], tuple[AnyResult, Bowl | None]],
    merit_for: Callable[[AnyResult], Objective],
    x0: Array,
    limits: Limits,
    options: Options,
) -> AnyResult:
    """`run` takes its limits and its start. The counts and the history are those of all runs."""

    def attempt(left: Limits, start: Array, is_due: Array) -> tuple[AnyResult, Verdict]:
        result, bowl = run(left, start)
        merit = merit_for(result)
        # A caller who gives `rtol` asks for no more than that.
        found = _judge(merit, result, bowl, x0, is_due & (left.rtol == 0), options)
        return _ruled(result, found, merit.is_root), found

    limits = jax.tree.map(jnp.asarray, limits)
    traced = Traced.of(attempt, limits, x0, jnp.array(True))

    def again(shared: tuple[Traced, Limits], at: _Runs) -> _Runs:
        (traced, limits), old = shared, at.result
        # The move to the better point is an iteration. A lane that has ended evaluates it alone.
        done = old.iterations + (at.count > 0)
        left = limits._replace(
            max_iterations=limits.max_iterations - done,
            max_evaluations=jnp.where(at.goes_on, limits.max_evaluations - old.evaluations, 1),
        )
        new, found = traced(cast_like(left, limits), at.verdict.restart, at.goes_on)
        new = new.replace(
            iterations=done + new.iterations,
            evaluations=old.evaluations + new.evaluations,
            gradient_evaluations=old.gradient_evaluations + new.gradient_evaluations,
            history=new.history and _joined(old.history, new.history, done, old.evaluations),
        )
        # Only a lower feasible point disproves a result. Any other restart has to do better.
        is_forced = (at.count == 0) | (at.verdict.kind == LOWER)
        is_kept = at.goes_on & (is_forced | (new.success & (new.value < old.value)))
        has_better = (found.kind == LOWER) | (found.kind == PERHAPS_LOWER) | (found.kind == PLATEAU)
        budgets = [
            (new.evaluations >= limits.max_evaluations, Status.MAX_EVALUATIONS),
            (new.iterations >= limits.max_iterations, Status.MAX_ITERATIONS),
        ]
        spent = first_that_holds(budgets, new.status)
        goes_on = is_kept & has_better & (spent == new.status) & (at.count + 1 < _MOST_RUNS)
        new = new.replace(status=jnp.where(found.kind == LOWER, spent, new.status))
        result, found = select(is_kept, (new, found), (old, at.verdict))
        work = {key: jnp.where(at.goes_on, vars(new)[key], vars(old)[key]) for key in _WORK}
        return _Runs(result.replace(**work), found, at.count + 1, goes_on)

    blank = (jnp.zeros(out.aval.shape, out.aval.dtype) for out in traced.jaxpr.outvars)
    first = _Runs(
        traced.outputs.unflatten(blank)[0], Verdict.passed(x0), jnp.int32(0), jnp.array(True)
    )
    return _until_done(again, (traced, limits), first).result


def _evaluator_of(task: Task) -> Evaluator:
    """Without what only the rules need."""
    own = {field.name: getattr(task.problem, field.name) for field in dataclasses.fields(Problem)}
    problem = Problem(**own | {"preconditioner": None})
    return Evaluator(problem, [None] * len(problem.layout.shapes))


def _merit_of(task: Task) -> Objective:
    evaluator = _evaluator_of(task)
    aux = task.problem.outputs.unflatten(task.problem.jaxpr.outvars)[1]
    if not isinstance(aux, Output) or not (modes := evaluator.problem.modes):
        return Objective(evaluator)
    return SumOfSquares(evaluator, "forward" if "forward" in modes else "reverse")


def _held_to_tolerance(task: Task, result: Result) -> Result:
    evaluator = _evaluator_of(task)
    if evaluator.problem.feasible.is_projected:
        return result
    norm = safe_norm if task.options.norm == 2 else Vector.max_abs
    meets = functools.partial(gradient.meets_tolerance, norm=norm)
    is_met = _in_best_precision(meets, evaluator, task.options)(
        evaluator, result.x, result.grad, result.tolerance
    )
    is_refuted = result.success & ~is_met
    return result.replace(status=jnp.where(is_refuted, Status.PRECISION_LIMIT.value, result.status))


def judged(task: Task, x0: list[Array], result: Result) -> Result:
    """The result of a minimisation that cannot run again."""
    if task.limits.stops is not None:
        return result
    if task.limits.gtol is not None:
        return _held_to_tolerance(task, result)
    if not can_certify(_evaluator_of(task)):
        return result
    start = ravel(x0).astype(task.problem.layout.dtype)
    found = _judge(_merit_of(task), result, None, start, task.limits.rtol == 0, task.options)
    return _ruled(result, found, False)


def minimise(task: Task, x0: list[Array]) -> Result:
    evaluator, limits = _evaluator_of(task), task.limits

    def run(limits: Limits, start: list[Array]) -> tuple[Result, Bowl | None]:
        result = solve_compiled(dataclasses.replace(task, limits=limits), start)
        return result.replace(aux=result.aux[0]), result.aux[1]

    if limits.gtol is not None or limits.stops is not None or not can_certify(evaluator):
        return judged(task, x0, run(limits, x0)[0])
    return certified(
        lambda limits, start: run(limits, evaluator.leaves(start)),
        lambda _: _merit_of(task),
        ravel(x0).astype(task.problem.layout.dtype),
        limits,
        task.options,
    )
