"""Random programs, which try the fusing, the sharing of loops and the reuse of memory."""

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


def _index(a):
    return a[0, 0].astype("int32")


def _repeat(body, a, b):
    def step(carry):
        return *body(*carry[:2]), carry[2] + 1

    return lax.while_loop(lambda carry: carry[2] < _index(b) % 3, step, (a, b, 0))[:2]


# Each takes two square arrays of small whole numbers and gives another, so that nothing rounds.
OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a * b,
    lambda a, b: jnp.where(a > b, a, -b),
    lambda a, b: a.T,
    lambda a, b: a[::-1] - b,
    lambda a, b: a @ b,
    lambda a, b: a - jnp.sum(b, axis=0),
    lambda a, b: a + jnp.max(b, axis=1, keepdims=True),
    lambda a, b: a * jnp.sum(b) - jnp.sum(a * b),
    lambda a, b: jnp.concatenate([a[1:], b[:1]]),
    lambda a, b: jnp.pad(a[:, 1:], ((0, 0), (1, 0))),
    lambda a, b: a.reshape(-1)[::-1].reshape(a.shape),
    lambda a, b: a[b[0].astype("int32")],
    lambda a, b: a.at[_index(b)].set(b[-1]),
    lambda a, b: a.at[b[0].astype("int32")].add(a),
    lambda a, b: lax.dynamic_update_slice(a, a[:1, ::-1], (_index(b), 0)),
    lambda a, b: jnp.cumsum(a, axis=1),
    lambda a, b: jnp.ones_like(a),
    # This is costly enough to be kept, if it depends only on what all the runs share.
    lambda a, b: jnp.round(3 * jnp.sin(a)),
]
CONTROLS = [
    _repeat,
    lambda body, a, b: lax.cond(_index(a) > 0, body, lambda a, b: (b, a), a, b),
    lambda body, a, b: lax.scan(lambda x, row: (body(x, b + row)[0], x[0]), a, b),
]


def programs(depth):
    steps = st.integers(0, len(OPERATIONS) - 1)
    if depth:
        steps |= st.tuples(st.integers(0, len(CONTROLS) - 1), programs(depth - 1))
    earlier = st.integers(0, 3)
    return st.lists(
        st.tuples(steps, earlier, earlier), min_size=2 + 2 * depth, max_size=5 + 3 * depth
    )


def evaluate(program, *values):
    values = list(values)
    for step, *earlier in program:
        a, b = (values[-1 - k % len(values)] for k in earlier)
        if isinstance(step, int):
            result = OPERATIONS[step](a, b)
            # Keeping the numbers small would hide updates in place behind a formula.
            values.append(result if step in (3, 9, 10, 11, 12, 13, 15) else result % 7 - 3)
        else:
            values += CONTROLS[step[0]](lambda a, b, body=step[1]: evaluate(body, a, b), a, b)
    return values[-1], values[-2]


def _check(program, n, seed):
    a, b = np.random.default_rng(seed).integers(-3, 4, (2, 19, n, n)).astype("float32")
    check(lambda a, b: evaluate(program, a, b), a, b, signed_zeros=False)


cases = given(programs(2), st.sampled_from([5, 2, 1, 3, 17]), st.integers(0, 99))


@settings(max_examples=6)
@cases
def test_a_few_random_programs(program, n, seed):
    _check(program, n, seed)


@pytest.mark.slow
@settings(max_examples=60)
@cases
def test_many_random_programs(program, n, seed):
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
