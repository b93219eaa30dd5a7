"""Chooses how a problem's gradient is computed, and whether JAX can give its Hessian."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.abilities import is_plain, primitives
from jaxstep._core.traced import Traced
from jaxstep._core.vector import Vector, unflatten
from jaxstep._problem.problem import Problem, has_hessian

# Forward mode takes this many variables at once, so that its memory does not grow as their square.
_TANGENTS = 64

NO_GRADIENT = "none"  # For a driver that takes its own derivatives.

Evaluation = tuple[Array, Vector, Any]  # The value, the gradient and `aux`.


def _reverse(problem: Problem, x: Vector) -> Evaluation:
    (value, aux), grad = jax.value_and_grad(problem, has_aux=True)(x)
    return value, grad, aux


def _forward(problem: Problem, x: Vector) -> Evaluation:
    indices = jnp.arange(x.size)

    def along(index: Array) -> tuple[Array, Array, Any]:
        axis = x.zeros_like() + unflatten((indices == index).astype(x.dtype), x)
        return jax.jvp(problem, (x,), (axis,), has_aux=True)

    if x.size <= _TANGENTS:
        value, slopes, aux = jax.vmap(along, out_axes=(None, 0, None))(indices)
    else:
        value, aux = problem(x)
        groups = jnp.pad(indices, (0, -x.size % _TANGENTS)).reshape(-1, _TANGENTS)
        slopes = jax.lax.map(jax.vmap(lambda index: along(index)[1]), groups).ravel()[: x.size]
    return value, unflatten(slopes, x), aux


def _with(problem: Problem, x: Vector, source: str, evaluate: Callable[..., Evaluation]) -> Problem:
    """The problem with this evaluation traced once, since the iteration has many uses for it."""

    @jax.jit
    def evaluation(constants: list[Any], x: Vector) -> Evaluation:
        return evaluate(dataclasses.replace(problem, constants=constants), x)

    evaluator = Traced.of(evaluation, problem.constants, x)
    if "custom_lin" in primitives(evaluator.jaxpr):
        raise TypeError("A `custom_vjp` has no forward mode.")
    return dataclasses.replace(problem, source=source, evaluator=evaluator)


def _by_jax(problem: Problem, x: Vector, mode: str) -> Problem:
    ways = {"reverse": _reverse, "forward": _forward}
    errors: dict[str, Exception] = {}
    for source in ways if mode == "auto" else [mode]:
        try:
            return _with(problem, x, source, ways[source])
        except Exception as error:  # A missing rule may raise anything.
            errors[source] = error
    causes = "".join(f"\n  In {source} mode: {error}" for source, error in errors.items())
    advice = "" if mode == "auto" else 'Try `gradient="auto"`. '
    raise TypeError(
        f"JAX cannot differentiate `f`. {advice}You can also pass a function of your own, as "
        f"`gradient=`.{causes}"
    ) from next(iter(errors.values()))


def _given(problem: Problem, x: Vector, gradient: Traced) -> Problem:
    count, layout = len(problem.constants), problem.layout

    def evaluate(problem: Problem, x: Vector) -> Evaluation:
        bound = dataclasses.replace(gradient, constants=problem.constants[count:])
        # As in `jax.grad`, that of a complex variable is conjugated.
        grad = layout.pack([leaf.conj() for leaf in bound(layout.unpack(x))])
        value, aux = problem(jax.lax.stop_gradient(x))
        return value, grad, aux

    both = dataclasses.replace(problem, constants=problem.constants + gradient.constants)
    return _with(both, x, "given", evaluate)


def differentiate(problem: Problem, gradient: str | Traced) -> Problem:
    """The problem with its gradient by a mode, or by a traced function of the leaves."""
    if gradient == NO_GRADIENT or (gradient in ("auto", "reverse") and is_plain(problem.jaxpr)):
        return problem
    x = problem.like_x
    if isinstance(gradient, str):
        problem = _by_jax(problem, x, gradient)
    else:
        problem = _given(problem, x, gradient)
    return dataclasses.replace(problem, has_hessian=has_hessian(problem.differentiate, x))
