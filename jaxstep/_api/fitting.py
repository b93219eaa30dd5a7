"""One fit: the shared iteration, with a Jacobian if the rules need one, and then the errors."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._api.fit_units import in_range
from jaxstep._api.l1 import Penalised
from jaxstep._api.solve import minimise
from jaxstep._core.fit import Fit
from jaxstep._core.result import Result, unless_missing
from jaxstep._core.vector import is_dense, ravel
from jaxstep._drivers.batch import obstacle_in
from jaxstep._iteration.task import Task
from jaxstep._linalg.sparse import Pattern
from jaxstep._method import suited_to
from jaxstep._native.parts import compiled
from jaxstep._problem.evaluator import Evaluator
from jaxstep._problem.least_squares import missing_entry, with_jacobian
from jaxstep._problem.residuals import Output, measure
from jaxstep._sensitivity import fit_errors as errors
from jaxstep._sensitivity.derivatives import solve_differentiable
from jaxstep._tracing.flat_call import FlatCall
from jaxstep.methods import auto


@dataclasses.dataclass(frozen=True)
class Choices:
    """The options of a fit that shape its program. To call them is to fit."""

    gradient: str
    loss: str
    absolute_sigma: bool

    def __call__(
        self, call: FlatCall, scale: Any, weights: Any, pattern: Pattern | None = None
    ) -> Fit:
        # A scale that is traced cannot be refused, so it spoils the value instead.
        scale = jnp.where(jnp.asarray(scale) > 0, scale, jnp.nan)
        fit = functools.partial(self._fit, weights, pattern)
        return (
            in_range(fit, call, scale, self.absolute_sigma) if weights is None else fit(call, scale)
        )

    def _fit(self, weights: Any, pattern: Pattern | None, call: FlatCall, scale: Array) -> Fit:
        has_aux = call.options.has_aux
        summed = call._replace(
            f=lambda x: measure(call.f(x), has_aux, self.loss, scale),
            options=dataclasses.replace(call.options, has_aux=True),
        )
        masks, result = call.masks or [], None
        if weights is not None:
            result = Penalised(minimise)(summed, weights)
            masks = [
                mask if w is None else ((x == 0) & (w > 0)) | (False if mask is None else mask)
                for mask, w, x in zip(masks, weights, result.x, strict=True)
            ]
        return summed.with_task(functools.partial(_fit, self), scale, masks, pattern, result)


def _for_rules(task: Task, mode: str, pattern: Pattern | None) -> Task:
    problem = task.problem
    if not task.method.direction.needs_jacobian:
        return task
    if is_dense(problem.like_x) or len(problem.modes) == 2:
        return dataclasses.replace(task, problem=with_jacobian(problem, mode, pattern))
    # Products with the Jacobian need both modes, so this is left to the default for any function.
    return dataclasses.replace(task, method=suited_to(auto(), problem.layout))


def _free(task: Task, x: list[Array], masks: list[Array | None]) -> list[Array]:
    """Leaves like the variables, with 0 where a mask or a pair of equal bounds holds a number."""
    layout = task.problem.layout
    at = layout.pack(x)
    free = at.map(jnp.ones_like)
    if room := task.domain.feasible.room(at):
        free = free.map(lambda one, down, up: one * (down != up), *room)
    pairs = zip(layout.unpack(free), masks, strict=True)
    return [leaf if mask is None else jnp.where(mask, 0, leaf) for leaf, mask in pairs]


def _estimate_errors(
    choices: Choices,
    mode: str,
    task: Task,
    x: list[Array],
    output: Output,
    scale: Array,
    masks: list[Array | None],
    pattern: Pattern | None,
    x64: bool | None,
) -> tuple[Array | None, list[Array] | None]:
    free, size = _free(task, x, masks), None
    if not choices.absolute_sigma:
        variables = jnp.count_nonzero(ravel(free))
        size = errors.deviation(output.residuals, variables, choices.loss, scale)
    # Terms that cancel in a derivative can part two columns that are the same.
    problem = Evaluator(task.problem, masks).refined(x64)
    return errors.estimate(problem, x, free, output, mode, size, pattern)


def _fit(
    choices: Choices,
    task: Task,
    x0: list[Array],
    scale: Array,
    masks: list[Array | None],
    pattern: Pattern | None,
    result: Result | None,
) -> Fit:
    """Fits, unless there is a `result`, and returns its pytrees as lists of leaves."""
    problem = task.problem
    modes = problem.modes if choices.gradient == "auto" else frozenset([choices.gradient])
    mode = "forward" if "forward" in modes else "reverse"
    pattern = pattern if len(modes) == 2 and not is_dense(problem.like_x) else None
    result = result or solve_differentiable(_for_rules(task, mode, pattern), x0)
    output = result.aux
    if pattern is not None:
        result = unless_missing(result, missing_entry(problem, pattern, result.x))

    estimate = functools.partial(_estimate_errors, choices, mode)
    ends = task, result.x, output, scale, masks, pattern
    if len(problem.modes) < 2:
        ends = jax.lax.stop_gradient(ends)
    widens = (evaluator := Evaluator(problem, masks)).is_small and evaluator.can_widen
    covariance, standard_errors = compiled(
        "errors", estimate, obstacle_in(task.options), widens=widens
    )(*ends)
    return Fit(
        **vars(result) | {"aux": output.aux},
        residuals=output.residuals,
        covariance=covariance,
        standard_errors=standard_errors,
    )
