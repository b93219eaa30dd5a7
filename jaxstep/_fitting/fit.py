"""One fit: the shared iteration with the rules that suit its size, and then the errors."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._base.space import Box
from jaxstep._drivers.native import obstacle_in
from jaxstep._fitting import errors
from jaxstep._fitting.marquardt import LevenbergMarquardt
from jaxstep._fitting.region import backtracking
from jaxstep._fitting.residuals import Output, flat
from jaxstep._fitting.result import Fit
from jaxstep._fitting.squares import Squares
from jaxstep._fitting.truncated import TruncatedGaussNewton
from jaxstep._implicit.derivatives import solve_differentiable
from jaxstep._iteration.curvature import is_dense
from jaxstep._iteration.task import Task
from jaxstep._method import Method, suited_to
from jaxstep._native.call import compiled
from jaxstep.rules import Direction


class Choices(NamedTuple):
    """The options of a fit that shape its program."""

    marquardt: bool
    gradient: str
    loss: str
    absolute_sigma: bool


def _with_marquardt(task: Task, modes: frozenset[str], mode: str) -> Task:
    objective = task.objective
    direction: Direction
    if is_dense(objective.like_x):
        direction = LevenbergMarquardt(task.space if isinstance(task.space, Box) else None)
        objective = Squares.of(objective, mode)
    elif len(modes) == 2:
        direction = TruncatedGaussNewton(objective)
    else:
        # Products need both modes, so this is left to the default for any function.
        return task
    method = dataclasses.replace(
        suited_to(Method(search=backtracking()), objective.layout), direction=direction
    )
    return dataclasses.replace(task, objective=objective, method=method)


def _free(task: Task, x: list[Array], masks: list[Array | None]) -> list[Array]:
    """Leaves like the variables, with 0 where a mask or a pair of equal bounds holds a number."""
    layout = task.objective.layout
    free = layout.pack(x).map(jnp.ones_like)
    if isinstance(task.space, Box):
        free = free.map(
            lambda one, low, high: one * (low != high), task.space.lower, task.space.upper
        )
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
) -> tuple[Array | None, list[Array] | None]:
    free, size = _free(task, x, masks), None
    if not choices.absolute_sigma:
        variables = jnp.count_nonzero(flat(free))
        size = errors.deviation(output.residuals, variables, choices.loss, scale)
    return errors.estimate(task.objective, x, free, output, mode, size)


def fit(
    choices: Choices, task: Task, x0: list[Array], scale: Array, masks: list[Array | None]
) -> Fit:
    """Fits, and returns `x`, `grad` and `standard_errors` as lists of leaves."""
    objective = task.objective
    modes = objective.modes if choices.gradient == "auto" else frozenset([choices.gradient])
    mode = "forward" if "forward" in modes else "reverse"
    chosen = _with_marquardt(task, objective.modes, mode) if choices.marquardt else task
    result = solve_differentiable(chosen, x0)
    output = result.aux

    estimate = functools.partial(_estimate_errors, choices, mode)
    ends = task, result.x, output, scale, masks
    if len(objective.modes) < 2:
        ends = jax.lax.stop_gradient(ends)
    covariance, standard_errors = compiled("errors", estimate, obstacle_in(task.options))(*ends)
    return Fit(
        **vars(result) | {"aux": output.aux},
        residuals=output.residuals,
        covariance=covariance,
        standard_errors=standard_errors,
    )
