"""A problem at one point, with no solve."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxstep._core.vector import Vector
from jaxstep._problem.feasible import Box
from jaxstep._termination.margins import RunSummary
from jaxstep._tracing.trace import trace

EPS = float(np.finfo(np.float32).eps)


def vector(numbers):
    return Vector((jnp.asarray(numbers, jnp.float32),))


def numbers(vector):
    return np.float64(vector.blocks[0])


def at(f, x, lower=None, upper=None):
    """The problem and its point."""
    x = vector(x)
    problem = trace(lambda leaves: f(leaves[0]), list(x.blocks), False)
    if lower is not None:
        problem = dataclasses.replace(
            problem, feasible=Box(lower=vector(lower), upper=vector(upper))
        )
    return problem, problem.evaluate(x)


def summary(point, origin=None, start_value=None, max_iterations=10_000):
    origin = point.x if origin is None else vector(origin)
    start = point.value if start_value is None else jnp.float32(start_value)
    return RunSummary(origin, start, jnp.float32(0), jnp.int32(0), jnp.int32(max_iterations))


def squares(columns, data):
    """A sum of squares in float32, its exact value, and its least."""
    columns, data = np.float32(columns), np.float32(data)
    wide = np.float64(columns) / np.linalg.norm(np.float64(columns), axis=0)
    least = np.sum((wide @ np.linalg.lstsq(wide, np.float64(data))[0] - data) ** 2)
    return (
        lambda p: jnp.sum((columns @ p - data) ** 2),
        lambda p: np.sum((np.float64(columns) @ np.float64(p) - data) ** 2),
        least,
    )
