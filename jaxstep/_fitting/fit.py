"""One fit: the shared iteration with the rules that suit its size, and then the errors."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._backend.native.call import compiled
from jaxstep._core.fit import Fit
from jaxstep._drivers.native import obstacle_in
from jaxstep._fitting.marquardt import LevenbergMarquardt
from jaxstep._fitting.region import backtracking
from jaxstep._fitting.truncated import TruncatedGaussNewton
from jaxstep._iteration.task import Task
from jaxstep._method import Method, suited_to
from jaxstep._problem.feasible import Box
from jaxstep._problem.least_squares import Squares
from jaxstep._problem.residuals import Output, flat
from jaxstep._problem.scaling import is_dense
from jaxstep._sensitivity import fit_errors as errors
from jaxstep._sensitivity.derivatives import solve_differentiable
from jaxstep.rules import Direction


class Choices(NamedTuple):
    """The options of a fit that shape its program."""

    marquardt: bool
    gradient: str
    loss: str
    absolute_sigma: bool


def _with_marquardt(task: Task, modes: frozenset[str], mode: str) -> Task:
    problem = task.problem
    direction: Direction
    if is_dense(problem.like_x):
        direction = LevenbergMarquardt(task.feasible if isinstance(task.feasible, Box) else None)
        problem = Squares.of(problem, mode)
    elif len(modes) == 2:
        direction = TruncatedGaussNewton(problem)
    else:
        # Products need both modes, so this is left to the default for any function.
        return task
    method = dataclasses.replace(
        suited_to(Method(search=backtracking()), problem.layout), direction=direction
    )
    return dataclasses.replace(task, problem=problem, method=method)


def _free(task: Task, x: list[Array], masks: list[Array | None]) -> list[Array]:
    """Leaves like the variables, with 0 where a mask or a pair of equal bounds holds a number."""
    layout = task.problem.layout
    free = layout.pack(x).map(jnp.ones_like)
    if isinstance(task.feasible, Box):
        free = free.map(
            lambda one, low, high: one * (low != high), task.feasible.lower, task.feasible.upper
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
    return errors.estimate(task.problem, x, free, output, mode, size)


def fit(
    choices: Choices, task: Task, x0: list[Array], scale: Array, masks: list[Array | None]
) -> Fit:
    """Fits, and returns `x`, `grad` and `standard_errors` as lists of leaves."""
    problem = task.problem
    modes = problem.modes if choices.gradient == "auto" else frozenset([choices.gradient])
    mode = "forward" if "forward" in modes else "reverse"
    chosen = _with_marquardt(task, problem.modes, mode) if choices.marquardt else task
    result = solve_differentiable(chosen, x0)
    output = result.aux

    estimate = functools.partial(_estimate_errors, choices, mode)
    ends = task, result.x, output, scale, masks
    if len(problem.modes) < 2:
        ends = jax.lax.stop_gradient(ends)
    covariance, standard_errors = compiled("errors", estimate, obstacle_in(task.options))(*ends)
    return Fit(
        **vars(result) | {"aux": output.aux},
        residuals=output.residuals,
        covariance=covariance,
        standard_errors=standard_errors,
    )
