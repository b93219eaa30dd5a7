"""Long random programs against NumPy, which try the sharing of loops and the reuse of memory."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from natively import check, needs_native

from jaxstep._native import host

pytestmark = needs_native


class InJax:
    """The operations whose spelling differs from NumPy's."""

    xp, while_loop, cond, scan = jnp, lax.while_loop, lax.cond, lax.scan

    def take(a, rows):
        return a[rows]

    def put(a, row, values):
        return a.at[row].set(values)

    def add(a, rows, values):
        return a.at[rows].add(values)

    def overwrite(a, row, values):
        return lax.dynamic_update_slice(a, values[None], (row, 0))


class InNumPy:
    """The reference. XLA will not do: in JAX 0.12.2 it gets some of these nested loops wrong."""

    xp = np

    def take(a, rows):
        return a[np.clip(rows + len(a) * (rows < 0), 0, len(a) - 1)]

    def put(a, row, values):
        return np.where((np.arange(len(a)) == row + len(a) * (row < 0))[:, None], values, a)

    def add(a, rows, values):
        return a + np.float32(np.arange(len(a))[:, None] == rows + len(a) * (rows < 0)) @ values

    def overwrite(a, row, values):
        return InNumPy.put(a, InNumPy.take(np.arange(len(a)), row), values)

    def while_loop(goes_on, step, carry):
        while goes_on(carry):
            carry = step(carry)
        return carry

    def cond(holds, if_true, if_false, *operands):
        return (if_true if holds else if_false)(*operands)

    def scan(step, carry, rows):
        outputs = []
        for row in rows:
            carry, output = step(carry, row)
            outputs.append(output)
        return carry, np.stack(outputs)


def _whole(a):
    return a.astype("int32")


def _repeat(on, body, a, b):
    def step(carry):
        return *body(*carry[:2]), carry[2] + 1

    return on.while_loop(lambda carry: carry[2] < _whole(b[0, 0]) % 3, step, (a, b, 0))[:2]


# Each takes two square arrays of small whole numbers and gives another, so that nothing rounds.
MOVES = [
    lambda on, a, b: a.T,
    lambda on, a, b: on.xp.concatenate([a[1:], b[:1]]),
    lambda on, a, b: on.xp.pad(a[:, 1:], ((0, 0), (1, 0))),
    lambda on, a, b: a.reshape(-1)[::-1].reshape(a.shape),
    lambda on, a, b: on.take(a, _whole(b[0])),
    lambda on, a, b: on.put(a, _whole(b[0, 0]), b[-1]),
    lambda on, a, b: on.overwrite(a, _whole(b[0, 0]), a[0, ::-1]),
    lambda on, a, b: on.xp.ones_like(a),
]
ARITHMETIC = [
    lambda on, a, b: a + b,
    lambda on, a, b: a * b,
    lambda on, a, b: on.xp.where(a > b, a, -b),
    lambda on, a, b: a[::-1] - b,
    lambda on, a, b: a @ b,
    lambda on, a, b: a - b.sum(axis=0),
    lambda on, a, b: a + b.max(axis=1, keepdims=True),
    lambda on, a, b: a * b.sum() - (a * b).sum(),
    lambda on, a, b: on.add(a, _whole(b[0]), a),
    lambda on, a, b: a.cumsum(axis=1),
    # This is costly enough to be kept, if it depends only on what all the runs share.
    lambda on, a, b: on.xp.round(3 * on.xp.sin(a)),
]
OPERATIONS = MOVES + ARITHMETIC
CONTROLS = [
    _repeat,
    lambda on, body, a, b: on.cond(a[0, 0] > 0, body, lambda a, b: (b, a), a, b),
    lambda on, body, a, b: on.scan(lambda x, row: (body(x, b + row)[0], x[0]), a, b),
]


def programs(depth):
    steps = st.integers(0, len(OPERATIONS) - 1)
    if depth:
        steps |= st.tuples(st.integers(0, len(CONTROLS) - 1), programs(depth - 1))
    earlier = st.integers(0, 3)
    return st.lists(
        st.tuples(steps, earlier, earlier), min_size=2 + 2 * depth, max_size=5 + 3 * depth
    )


def evaluate(on, program, *values):
    values = list(values)
    for step, *earlier in program:
        a, b = (values[-1 - k % len(values)] for k in earlier)
        if isinstance(step, int):
            result = OPERATIONS[step](on, a, b)
            values.append(result if step < len(MOVES) else result % 7 - 3)
        else:
            values += CONTROLS[step[0]](on, functools.partial(evaluate, on, step[1]), a, b)
    return values[-1], values[-2]


def _check(program, n, seed):
    a, b = np.random.default_rng(seed).integers(-3, 4, (2, 19, n, n)).astype("float32")
    function, reference = (functools.partial(evaluate, on, program) for on in (InJax, InNumPy))
    check(function, a, b, reference=reference, signed_zeros=False)


@settings(max_examples=6)
@given(programs(2), st.sampled_from([5, 2, 1, 3, 17]), st.integers(0, 99))
def test_a_few_random_programs(program, n, seed):
    _check(program, n, seed)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "target", [host.Target("x86-64", "", 16, "b"), host.Target("x86-64-v3", "", 32, "d")]
)
def test_code_for_narrower_processors(target, monkeypatch):
    if target.register_bytes > host.target().register_bytes:
        pytest.skip("This processor cannot run it.")
    monkeypatch.setattr(host, "target", lambda: target)
    every = [(step, step % 3, step % 2) for step in range(len(OPERATIONS))]
    _check([((kind, every[kind::3]), 0, 1) for kind in range(3)], 5, 0)

    def mixed(a):
        narrow = a.astype("float32")
        return jnp.exp(narrow), (jnp.sin(a) * jnp.round(a)).astype("float32"), lax.lgamma(narrow**2)

    with jax.enable_x64():
        check(mixed, np.linspace(-3, 3, 77).reshape(7, 11), roundings=64, floor=1)
