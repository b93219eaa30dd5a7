"""A result is never for an object as it used to be."""

import dataclasses
import functools
import gc
import types
import weakref

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxstep
from jaxstep._backend.fingerprint import fingerprint


def solve(f, *args):
    return jaxstep.solve(f, 0.0, "armijo", args=args).x


class Model:
    def __init__(self, target):
        self.target, self.traces = target, 0

    def __call__(self, x):
        self.traces += 1
        return (x - self.target) ** 2


def test_a_changed_object_in_args_gives_the_new_answer():
    def f(x, settings):
        return (x - settings.target) ** 2

    settings = types.SimpleNamespace(target=1.0)
    assert solve(f, settings) == 1
    settings.target = 5.0
    assert solve(f, settings) == 5


@pytest.mark.slow
def test_a_callable_compiles_again_just_when_it_has_changed():
    model = Model(1.0)
    assert [solve(model), solve(model), model.traces] == [1, 1, 1]
    model.target = 5.0
    assert [solve(model), solve(model), model.traces] == [5, 5, 2]
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None


@pytest.mark.slow
def test_data_that_a_function_closes_over_may_change_too():
    def f(x):
        return jnp.sum((x - data) ** 2)

    data = np.array([1.0])
    assert solve(f) == 1
    data = np.array([5.0])
    assert solve(f) == 5


@dataclasses.dataclass(slots=True)
class Slotted:
    target: object


def test_every_kind_of_change_is_noticed():
    class Shared:
        target = 1.0

    inner = Model(np.arange(5000.0))
    inner.itself = inner
    table = pd.DataFrame({"y": [1.0, 2.0]})
    parts = [Slotted(1), {"k": jnp.ones(2)}, functools.partial(max, inner), Shared(), table]
    root = Model(parts).__call__
    changes = [
        lambda: setattr(parts[0], "target", 2),
        lambda: setattr(parts[0], "target", 2.0),
        lambda: parts[1].update(k=jnp.zeros(2)),
        lambda: inner.target.put([7, 9], [9, 7]),
        lambda: setattr(Shared, "target", np.nan),
        lambda: table.iloc.__setitem__((1, 0), 3.0),
        lambda: parts.append(None),
    ]
    for index, change in enumerate(changes):
        before, _alive = fingerprint([root])
        assert fingerprint([root])[0] == before, index
        change()
        assert fingerprint([root])[0] != before, index


@pytest.mark.parametrize("size", [3, 10**5])
def test_a_function_s_counters_and_logs_are_not_data(size):
    log, count, data = [], 0, np.zeros(size)

    def f(x):
        return log, count, data

    before, _alive = fingerprint([f])
    log.append(1.0)
    count += 1
    assert fingerprint([f])[0] == before
    data += 1
    assert fingerprint([f])[0] != before
