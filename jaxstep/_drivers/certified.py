"""Puts a run's success before the certificate, and runs again from any better point that it finds.

This is the same for every kind of problem.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._certificate.merits import Objective
from jaxstep._certificate.screens import Bowl
from jaxstep._certificate.verdict import LOWER, PERHAPS_LOWER, PLATEAU, REFINED, Verdict
from jaxstep._core import control
from jaxstep._core.constrained import ConstrainedResult
from jaxstep._core.result import AnyResult, History
from jaxstep._core.status import Status, first_that_holds
from jaxstep._core.traced import Traced
from jaxstep._core.vector import cast_like, select
from jaxstep._iteration.task import Limits, Options

from .judging import judged

# A run that is refuted so often cannot hold on to the better point in its own precision.
_MOST_RUNS = 4
_WORK = ("evaluations", "gradient_evaluations")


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
    runs: Array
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
        return judged(result, merit_for(result), bowl, x0, is_due, left, options)

    if options.screens_only:
        return attempt(limits, x0, jnp.array(True))[0]

    # Inside `shard_map`, each device's runs spend their own budgets.
    limits, yes = control.vary(
        (jax.tree.map(jnp.asarray, limits), jnp.array(True)), control.varying_axes(x0)
    )
    traced = Traced.of(attempt, limits, x0, yes)

    def again(shared: tuple[Traced, Limits], at: _Runs) -> _Runs:
        (traced, limits), old = shared, at.result
        # The move to the better point is an iteration. A lane that has ended evaluates it alone.
        # So does one that has its minimum, which a run would only lose again in the rounding.
        is_refined = at.verdict.kind == REFINED
        runs = at.goes_on & ~is_refined
        done = old.iterations + jnp.minimum(at.runs, 1)
        left = limits._replace(
            max_iterations=limits.max_iterations - done,
            max_evaluations=jnp.where(runs, limits.max_evaluations - old.evaluations, 1),
        )
        new, found = traced(cast_like(left, limits), at.verdict.restart, runs)
        new = new.replace(
            iterations=done + new.iterations,
            evaluations=old.evaluations + new.evaluations,
            gradient_evaluations=old.gradient_evaluations + new.gradient_evaluations,
            history=new.history and _joined(old.history, new.history, done, old.evaluations),
        )
        # Only a lower feasible point disproves a result. Any other restart has to do better.
        is_free = not isinstance(new, ConstrainedResult)
        has_begun = new.status != Status.NON_FINITE_START.value
        # In the caller's precision that point may be all rounding, and is then no better to return.
        is_lost = (
            ~new.success & ~is_refined & (new.value - old.value > jnp.abs(old.value)) & is_free
        )
        is_forced = (at.runs == 0) | (
            ((at.verdict.kind == LOWER) | is_refined) & has_begun & ~is_lost
        )
        is_kept = at.goes_on & (is_forced | (new.success & (new.value < old.value)))
        has_better = jnp.any(found.kind == jnp.int32([LOWER, PERHAPS_LOWER, PLATEAU, REFINED]))
        budgets = [
            (new.evaluations >= limits.max_evaluations, Status.MAX_EVALUATIONS),
            (new.iterations >= limits.max_iterations, Status.MAX_ITERATIONS),
        ]
        spent = first_that_holds(budgets, new.status)
        goes_on = is_kept & has_better & (spent == new.status) & (at.runs + 1 < _MOST_RUNS)
        status = jnp.where(found.kind == LOWER, spent, new.status)
        new = new.replace(status=jnp.where(is_refined, old.status, status))
        result, found = select(is_kept, (new, found), (old, at.verdict))
        work = {key: jnp.where(at.goes_on, vars(new)[key], vars(old)[key]) for key in _WORK}
        return _Runs(result.replace(**work), found, at.runs + 1, goes_on)

    blank = (jnp.zeros(out.aval.shape, out.aval.dtype) for out in traced.jaxpr.outvars)
    first = _Runs(traced.outputs.unflatten(blank)[0], Verdict.passed(x0), jnp.int32(0), yes)
    return _until_done(again, (traced, limits), first).result
