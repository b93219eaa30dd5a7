"""Random programs: operations, within loops, branches and transformations nested in any order.

After each operation that rounds, numbers go back on a grid. So the two compilers' roundings cannot
add up, and a comparison or an index further on sees the same number from both.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import strategies as st
from jax import Array, lax

from . import operations
from .operations import DTYPES, EXACT, ROUNDING, first, floating, like, resized, rows, whole

# Either side of each vector's width, of the size that is unrolled, and of a block of a sum.
SHAPES = [(3,), (), (5,), (2, 3), (1,), (17,), (2, 2), (1, 7), (9, 1), (3, 1, 4), (67,), (0,)]
SHAPES += [(4, 5), (8,), (2, 0), (16,), (33, 2), (2, 3, 5)]
_OPERATIONS = EXACT | ROUNDING
_POINTS_PER_UNIT, _LARGEST = 4, 6
_MOST_TURNS = 4


class Step(NamedTuple):
    """`a` and `b` count back through the values so far. Only a control has a `body`."""

    name: str
    a: int
    b: int
    k: int
    body: tuple["Step", ...] = ()


class Case(NamedTuple):
    steps: tuple[Step, ...]
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[str, ...]
    shared: int  # The input that all runs share, or one past the last for none.
    seed: int


class _Context(NamedTuple):
    """`phase` moves the edges between the grid's points. JAX refuses some things in some modes."""

    phase: Array
    forward: bool = False
    reverse: bool = False


@jax.custom_jvp
@jax.jit
def _on_grid(a: Array, phase: Array) -> Array:
    nearest = jnp.floor(a * _POINTS_PER_UNIT + phase.astype(a.dtype)) / _POINTS_PER_UNIT
    return jnp.where(jnp.isfinite(a), jnp.clip(nearest, -_LARGEST, _LARGEST), a)


@_on_grid.defjvp
def _(primals: Any, tangents: Any) -> Any:
    return _on_grid(*primals), tangents[0]


Body = Callable[..., Array]  # From two arrays, and what changes in the context.
CONTROLS: dict[str, Callable[[Body, Array, Array, int, _Context], Array]] = {}


def _control(function: Any) -> None:
    CONTROLS[function.__name__.strip("_")] = function


@_control
def _vmap(body: Body, a: Array, b: Array, k: int, _: _Context) -> Array:
    a = rows(a)
    axis = k % a.ndim
    if k % 3 == 0:
        return jax.vmap(body, (axis, None))(a, b)
    b = b if b.shape[:1] == (a.shape[axis],) else resized(b, (a.shape[axis],))
    return jax.vmap(body, (axis, 0), -(k % 2))(a, b)


@_control
def _scan(body: Body, a: Array, b: Array, k: int, _: _Context) -> Array:
    def step(carry: Array, row: Array) -> tuple[Array, Array]:
        return like(result := body(carry, row), carry), result

    last, stacked = lax.scan(step, a, jnp.atleast_1d(b)[:5], reverse=k % 2 == 1, unroll=1 + k // 7)
    return last if k % 4 < 2 else stacked


@_control
def _while(body: Body, a: Array, b: Array, k: int, context: _Context) -> Array:
    a, b = lax.stop_gradient((a, b)) if context.reverse else (a, b)
    turns = whole(first(b)).astype("int32") % _MOST_TURNS

    def goes_on(carry: Any) -> Array:
        return (carry[0] < _MOST_TURNS) & (first(carry[1]) < 1) if k % 2 else carry[0] < turns

    def step(carry: Any) -> Any:
        count, x, y = carry
        return (
            (count + 1, like(y, x), like(body(x, y), y))
            if k > 4
            else (count + 1, like(body(x, b), x), y)
        )

    return lax.while_loop(goes_on, step, (jnp.int32(0), a, b))[1]


@_control
def _fori(body: Body, a: Array, b: Array, k: int, context: _Context) -> Array:
    turns = k % _MOST_TURNS if context.reverse else whole(first(b)).astype("int32") % _MOST_TURNS
    return lax.fori_loop(0, turns, lambda i, x: like(body(x, i if k > 4 else b), x), a)


@_control
def _cond(body: Body, a: Array, b: Array, k: int, _: _Context) -> Array:
    branches = [lambda: like(body(a, b), a), lambda: like(b, a), lambda: a]
    return lax.switch(whole(first(b)), branches) if k % 2 else lax.cond(first(a) > 0, *branches[:2])


@_control
def _call(body: Body, a: Array, b: Array, k: int, _: _Context) -> Array:
    return (jax.checkpoint(body) if k % 2 else jax.jit(body))(a, b)


def _smooth(body: Body, b: Array, **modes: bool) -> Callable[[Array], Array]:
    return lambda a: floating(body(a, b, **modes))


@_control
def _grad(body: Body, a: Array, b: Array, k: int, _: _Context) -> Array:
    result, backward = jax.vjp(_smooth(body, b, reverse=True), floating(a))
    return backward(like(b, result) if k % 2 else jnp.ones_like(result))[0]


@_control
def _jvp(body: Body, a: Array, b: Array, k: int, _: _Context) -> Array:
    return jax.jvp(_smooth(body, b, forward=True), (floating(a),), (like(b, floating(a)),))[1]


@_control
def _custom_jvp(body: Body, a: Array, b: Array, k: int, context: _Context) -> Array:
    @jax.custom_jvp
    def f(a: Array, b: Array, phase: Array) -> Array:
        return like(body(a, b, phase=phase), a)

    @f.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        return (result := f(*primals)), (result + k) * tangents[0]

    return f(floating(a), b, context.phase)


@_control
def _custom_vjp(body: Body, a: Array, b: Array, k: int, context: _Context) -> Array:
    def plain(a: Array, b: Array, phase: Array) -> Array:
        return like(body(a, b, phase=phase), a)

    f = jax.custom_vjp(plain)
    f.defvjp(lambda *inputs: (f(*inputs),) * 2, lambda kept, g: ((kept - k) * g, None, None))
    return (plain if context.forward else f)(floating(a), b, context.phase)


def _evaluate(steps: tuple[Step, ...], context: _Context, *inputs: Array) -> list[Array]:
    values = list(map(jnp.asarray, inputs))
    for step in steps:
        a, b = (values[-1 - back % len(values)] for back in (step.a, step.b))

        def body(a: Array, b: Array, step: Step = step, **changes: Any) -> Array:
            return _evaluate(step.body, context._replace(**changes), b, a)[-1]

        if step.body:
            result = CONTROLS[step.name](body, a, b, step.k, context)
        else:
            result = _OPERATIONS[step.name](a, b, step.k)
        result = operations.bounded(result)
        if step.name in (*ROUNDING, "grad", "jvp") and jnp.issubdtype(result.dtype, jnp.floating):
            result = _on_grid(result, context.phase)
        values.append(result)
    return values[len(inputs) :]


def function_of(case: Case) -> Callable[..., list[Array]]:
    """From the grid's phase and the inputs, to the last result and any others that `seed` picks."""

    def function(phase: Array, *inputs: Array) -> list[Array]:
        *others, last = _evaluate(case.steps, _Context(phase), *inputs)
        return [last, *(each for k, each in enumerate(others) if case.seed >> k & 1)]

    return function


def inputs_of(case: Case, runs: int) -> list[np.ndarray]:
    """Later runs hold more and more of NaN, infinities, zeros and the ends of a type's range."""
    rng, batches = np.random.default_rng(case.seed), []
    for shape, name in zip(case.shapes, case.dtypes, strict=True):
        dtype, whole_shape = np.dtype(name), (runs, *shape)
        plain: np.ndarray
        if dtype.kind == "f":
            plain, special = rng.integers(-12, 13, whole_shape) / 4, [np.nan, np.inf, -np.inf, -0.0]
        else:
            ends = np.iinfo("uint8" if dtype.kind == "b" else dtype)
            plain, special = rng.integers(-3, 5, whole_shape), [ends.min, ends.max, 0]
        rates = np.linspace(-0.3, 0.3, runs).reshape(-1, *[1] * len(shape))
        chosen = np.where(rng.random(whole_shape) < rates, rng.choice(special, whole_shape), plain)
        batches.append((chosen > 0 if dtype.kind == "b" else chosen).astype(dtype))
    return batches


@functools.cache
def _steps(depth: int, most: int) -> st.SearchStrategy[tuple[Step, ...]]:
    # Mostly the last value, so that a program is a chain and little of it is dead.
    picks = st.sampled_from([0, 0, 0, 1, 2]), st.integers(0, 3), st.integers(0, 8)
    step = st.builds(Step, st.sampled_from(list(_OPERATIONS)), *picks, st.just(()))
    if depth:
        # A `vmap` changes the form of all that is inside it, so it is drawn the most.
        names = st.sampled_from(["vmap", "vmap", *CONTROLS])
        step |= st.builds(Step, names, *picks, _steps(depth - 1, 2))
    return st.lists(step, min_size=1 + (most > 2), max_size=most).map(tuple)


CASES = st.builds(
    Case,
    _steps(3, 4),
    st.tuples(*[st.sampled_from(SHAPES)] * 2),
    st.tuples(*[st.sampled_from(["float32"] * 6 + ["float64"] + DTYPES)] * 2),
    st.integers(0, 3),
    st.integers(0, 255),
)
