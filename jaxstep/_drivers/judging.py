"""Puts a result before the certificate, and gives it the status that follows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstep._certificate import gradient, verdict
from jaxstep._certificate.merits import Objective, SumOfSquares
from jaxstep._certificate.part import Part
from jaxstep._certificate.screens import ROOT_POINTS, Bowl, is_simple_root
from jaxstep._certificate.structure import structure_of
from jaxstep._certificate.survey import Survey, Whole, survey
from jaxstep._certificate.verdict import LOWER, PASSED, PLATEAU, POLE, RUN_OFF, UNFINISHED, Verdict
from jaxstep._core import control
from jaxstep._core.abilities import calls_back, equations, is_plain, primitives
from jaxstep._core.checks import count_bytes
from jaxstep._core.result import AnyResult
from jaxstep._core.status import Status, first_that_holds
from jaxstep._core.traced import Traced
from jaxstep._core.vector import DENSE_LIMIT, Vector, ravel, safe_norm
from jaxstep._iteration.task import Limits, Options
from jaxstep._native.parts import compiled
from jaxstep._problem.evaluator import Evaluator

from .batch import obstacle_in
from .native import obstacle_to

# An accelerator judges as many runs at once as have this many bytes in `f`, for all its columns.
_MOST_BYTES = 2**29
# A run that ends so may be on a plateau, or at a minimum that it could not confirm.
_STUCK = Status.STALLED, Status.ILL_CONDITIONED
# Trials along a redundant direction can show these at a true minimum.
_MISLED = Status.EDGE_OF_DOMAIN, Status.BAD_GRADIENT
_UNLIMITED = np.iinfo(np.int32).max


def can_judge(evaluator: Evaluator) -> bool:
    """Half precision shows too little, and a flat array of many variables cannot be sharded."""
    is_whole = evaluator.is_small or jax.sharding.get_abstract_mesh().empty
    leaves = jax.tree.leaves(evaluator)
    is_whole &= evaluator.is_small or all(jax.typeof(leaf).sharding.mesh.empty for leaf in leaves)
    return is_whole and evaluator.eps <= float(np.finfo("float32").eps)


def _has_true_gradient(evaluator: Evaluator) -> bool:
    """Whether only rounding or a jump can make `f` contradict it."""
    jaxpr = evaluator.problem.jaxpr
    is_own = evaluator.problem.source == "given" or "stop_gradient" in primitives(jaxpr)
    return is_plain(jaxpr) and not is_own


def _call(
    function: Callable[..., Any], evaluator: Evaluator, options: Options, widens: bool, *inputs: Any
) -> Any:
    """Calls `function(*inputs, x64=...)`, as `in_best_precision` does."""
    problem, width = evaluator.problem, 1
    if jax.default_backend() != "cpu" and not problem.runs_in_turn:
        atoms = (
            atom for each in equations(problem.jaxpr) for atom in (*each.invars, *each.outvars)
        )
        size = count_bytes([atom.aval for atom in atoms]) * min(problem.layout.size, DENSE_LIMIT)
        width = max(1, _MOST_BYTES // size)
    # With no obstacle given, what lies round a function that stays with XLA can still be native.
    options = dataclasses.replace(options, lanes=None)
    obstacle = obstacle_in(options) if evaluator.is_small else obstacle_to(problem, options)
    return compiled("", function, obstacle, width, widens and evaluator.can_widen)(*inputs)


def _screen(
    merit: Objective, x: Array, x0: Array, is_due: Array, bowl: Any, budget: Array, x64: bool | None
) -> Verdict:
    """It is `UNFINISHED` unless it passes. `bowl` is `None`, or a `Bowl` and the gradient."""
    cost = ROOT_POINTS if merit.is_root else 1 + len(bowl[0].moves) if bowl else 0
    no, screens = jnp.array(False), is_due & (cost <= budget)

    def passes() -> Array:
        if merit.is_root:
            return is_simple_root(merit, x, x0, x64)
        return bowl[0].holds(merit, x, x0, bowl[1], x64) if bowl else no

    is_open = is_due & ~control.cond(screens, passes, lambda: no)
    kind, spent = (
        jnp.where(is_open, jnp.int32(UNFINISHED), PASSED),
        cost * screens.astype(jnp.int32),
    )
    return Verdict.passed(x)._replace(kind=kind, evaluations=spent)


def _screen_and_judge(
    merit: Objective, x: Array, x0: Array, is_due: Array, bowl: Any, budget: Array, x64: bool | None
) -> Verdict:
    screened = _screen(merit, x, x0, is_due, bowl, budget, x64)
    fixed = screened.evaluations + verdict.fixed_cost(merit)

    def judge() -> Verdict:
        found = verdict.judge(merit, x, x0, budget - fixed, None, x64)
        return found._replace(evaluations=found.evaluations + fixed)

    return control.cond((screened.kind == UNFINISHED) & (fixed < budget), judge, lambda: screened)


def _survey_if_due(
    merit: Objective, x: Array, x0: Array, is_due: Array, spent: Array, x64: None
) -> Survey:
    traced = Traced.of(survey, merit, x, x0, spent)
    blank = (jnp.zeros(out.aval.shape, out.aval.dtype) for out in traced.jaxpr.outvars)
    clear = traced.outputs.unflatten(blank)._replace(is_clear=jnp.array(True), valley=jnp.int32(-1))
    return control.cond(is_due, lambda: traced(merit, x, x0, spent), lambda: clear)


def _judge_part(
    merit: Objective, z: Array, z0: Array, is_due: Array, whole: Whole, x64: bool | None
) -> Verdict:
    return control.cond(
        is_due,
        lambda: verdict.judge(merit, z, z0, jnp.int32(_UNLIMITED), whole, x64),
        lambda: Verdict.passed(z),
    )


def _judge_many(
    merit: Objective, x: Array, x0: Array, is_due: Array, spent: Array, options: Options
) -> Verdict:
    evaluator = merit.evaluator
    seen = _call(_survey_if_due, evaluator, options, False, merit, x, x0, is_due, spent)
    part = Part(evaluator, seen.places, seen.at_random, x, x0)
    small = part.merit(seen.weights)
    inputs = small, *part.ends, ~seen.is_clear, seen.whole
    found = _call(_judge_part, small.evaluator, options, not evaluator.is_huge, *inputs)
    is_open = (seen.valley >= 0) & (found.kind == PASSED)
    mirrored = jnp.where(jnp.arange(x.size, dtype=jnp.int32) == seen.valley, -x0, x0)
    return Verdict.passed(x)._replace(
        kind=jnp.where(is_open, PLATEAU, found.kind),
        restart=jnp.where(is_open, mirrored, part.whole(found.restart)),
        culprit=jnp.where(is_open, seen.valley, part.culprit(found.culprit)),
    )


def _place_of(index: Array, leaves: list[Array]) -> Array:
    """The leaf that holds this number of `ravel(leaves)`, and the flat place in it."""
    sizes = np.array([leaf.size for leaf in leaves], np.int32)
    counts = sizes * np.array([1 + jnp.iscomplexobj(leaf) for leaf in leaves], np.int32)
    ends = np.cumsum(counts, dtype=np.int32)
    leaf = jnp.sum(index >= ends, dtype=jnp.int32)
    return jnp.stack([leaf, (index - jnp.asarray(ends - counts)[leaf]) % jnp.asarray(sizes)[leaf]])


def judged(
    result: AnyResult,
    merit: Objective,
    bowl: Bowl | None,
    x0: Array,
    is_due: Array,
    limits: Limits,
    options: Options,
) -> tuple[AnyResult, Verdict]:
    """The result as it stands if it does not run again, and the verdict."""

    def flat(leaves: list[Array]) -> Array:
        return ravel(leaves).astype(x0.dtype)

    claim = None
    if bowl is not None:
        bowl = bowl._replace(allowed=jnp.where(result.success, bowl.allowed, 0))
        claim = bowl, flat([leaf.conj() for leaf in result.grad])
    is_stuck = jnp.any(result.status == jnp.int32(_STUCK))
    if has_true_gradient := _has_true_gradient(merit.evaluator):
        is_stuck |= result.status == Status.BAD_GRADIENT.value
    is_in_doubt = is_stuck | jnp.any(result.status == jnp.int32(_MISLED))
    # A caller who gives `rtol` asks for no more than that.
    is_due &= (result.success | is_in_doubt) & (limits.rtol == 0)
    # The caller can see each call to Python, unlike a compiled product with the Hessian.
    counts = calls_back(merit.evaluator.problem.jaxpr)
    budget = limits.max_evaluations - result.evaluations if counts else _UNLIMITED
    if merit.can_expand and not merit.evaluator.is_small:
        found = _judge_many(merit, flat(result.x), x0, is_due, result.evaluations, options)
    else:
        inputs = merit, flat(result.x), x0, is_due, claim, jnp.int32(budget)
        judge = _screen if options.screens_only else _screen_and_judge
        found = _call(judge, merit.evaluator, options, merit.has_model, *inputs)
    # At a negative value a stuck run may instead be in a funnel, which has no bottom.
    is_on_plateau = is_stuck & (found.kind == PLATEAU) & (result.value >= 0)
    # Where terms cancel, the last digits can explain residuals that are far from their least.
    is_exact = found.is_exact_fit & (result.status != Status.ILL_CONDITIONED.value)
    is_rescued = (
        is_in_doubt & (found.is_proved | is_exact) & (type(merit) in (Objective, SumOfSquares))
    )
    kind = jnp.where(result.success | is_on_plateau | is_rescued, found.kind, PASSED)
    if counts:
        result = result.replace(evaluations=result.evaluations + found.evaluations)

    if merit.is_root:
        cases = [(kind == each, Status.NOT_A_SOLUTION) for each in (PLATEAU, LOWER, RUN_OFF)]
    else:
        cases = [
            (kind == PLATEAU, Status.PLATEAU),
            ((kind == LOWER) | (kind == RUN_OFF), Status.ILL_CONDITIONED),
            (kind == POLE, Status.EDGE_OF_DOMAIN),
        ]
        otherwise = -1 if result.culprit is None else result.culprit
        culprit = jnp.where(kind == PLATEAU, _place_of(found.culprit, result.x), otherwise)
        result = result.replace(culprit=culprit)
    cases.append((is_rescued, Status.CONVERGED_TO_PRECISION))
    if has_true_gradient and structure_of(merit.evaluator.problem.jaxpr).is_smooth:
        cases.append(
            (is_due & (result.status == Status.BAD_GRADIENT.value), Status.ILL_CONDITIONED)
        )
    cases.append((kind == UNFINISHED, Status.MAX_EVALUATIONS))
    if options.screens_only:
        cases = [(found.kind == UNFINISHED, Status.RUNNING)]
    return result.replace(status=first_that_holds(cases, result.status)), found._replace(kind=kind)


def held_to_tolerance(result: AnyResult, evaluator: Evaluator, options: Options) -> AnyResult:
    """The result of a run with a `gtol`, which fails if only a lucky rounding met that."""
    if evaluator.is_projected:
        return result
    norm = safe_norm if options.norm == 2 else Vector.max_abs
    meets = functools.partial(gradient.meets_tolerance, norm=norm)
    is_met = _call(
        meets, evaluator, options, True, evaluator, result.x, result.grad, result.tolerance
    )
    is_refuted = result.success & ~is_met
    return result.replace(status=jnp.where(is_refuted, Status.PRECISION_LIMIT.value, result.status))
