"""A seeded sample of what `python -m bench compiler` runs at length."""

import collections

import numpy as np
import pytest
from natively import needs_native

from bench.compiler import generated, walk
from jaxstep._native import elementwise, forms

pytestmark = needs_native


def outcomes(count, seed):
    found = collections.Counter()
    generated.for_each_case(count, seed, lambda case: found.update([generated.check(case)]), False)
    return found


@pytest.mark.sweep
@pytest.mark.parametrize(("count", "seed"), [(15, 0), *((50, seed) for seed in range(1, 5))])
def test_generated_programs(count, seed):
    assert outcomes(count, seed)[generated.AGREES] > 0.8 * count


def test_a_wrong_rule_is_caught(monkeypatch):
    case = generated.Case(
        (generated.programs.Step("minimum", 0, 1, 0),), [(5,)] * 2, ["int8"] * 2, 3, 0
    )
    assert generated.check(case) == generated.AGREES
    monkeypatch.setitem(elementwise.RULES, "min", elementwise.RULES["max"])
    with pytest.raises(AssertionError, match="Native code gives"):
        generated.check(case)


@pytest.mark.slow
@pytest.mark.parametrize(("part", "dtype"), [*enumerate(["float32", "float64"] * 2)])
def test_public_functions(part, dtype):
    names = np.random.default_rng(0).permutation(list(walk.functions()))[25 * part :][:25]
    assert sum(walk.check(name, dtype).count(None) for name in names) > 10


def test_each_rule_has_a_form_and_each_form_a_rule():
    assert forms.FORMS.keys() == forms.RULES.keys() | forms.CONTROL
