"""Draws programs with hypothesis, and holds native code's results against XLA's."""

from collections.abc import Callable
from typing import Any

import hypothesis
import jax
import numpy as np

from . import natively, programs
from .programs import Case

AGREES, DECLINED, REFUSED_BY_JAX = "agrees", "declined", "refused by JAX"
# One more than the widest vector has lanes.
_RUNS = 17
# A rounding may carry a number over an edge of the grid, but not when the edges lie elsewhere.
_PHASES = 0.4371, 0.5813, 0.3059
# Every float that is compared is on the grid, or was only moved.
_TOLERANCE = 1e-6


def _wrong_runs(found: Any, reference: Callable[..., Any], rows: Any) -> set[int]:
    def is_wrong(run: int, row: Any) -> bool:
        pairs = (pair for each in found for pair in zip(each, reference(*row), strict=True))
        return any(natively.differing(a[run], b, _TOLERANCE, 1).any() for a, b in pairs)

    return {run for run, row in rows.items() if is_wrong(run, row)}


def check(case: Case) -> str:
    """Raises an error if native code is wrong, alone or in lanes. `seed` picks the width."""
    target = programs.operations.pick(natively.targets(), case.seed)
    is_wide = any("64" in dtype for dtype in case.dtypes)
    with jax.enable_x64(is_wide), natively.compiling_for(target):
        function, inputs = jax.jit(programs.function_of(case)), programs.inputs_of(case, _RUNS)
        shared = [True, *(k == case.shared for k in range(len(inputs)))]
        first_row = np.float32(0), *(batch[0] for batch in inputs)
        try:
            by_xla = function.lower(*first_row).compile
        except Exception:  # Some of its batching rules fail an assertion.
            return REFUSED_BY_JAX
        if natively.reason_to_decline(function, *first_row):
            return DECLINED
        native, reference = natively.alone_and_in_lanes(function, shared), by_xla()
        suspects = set(range(_RUNS))
        for phase in _PHASES:
            batches = [np.full(_RUNS, phase, "float32"), *inputs]
            pairs = list(zip(batches, shared, strict=True))
            rows = {run: [batch[0 if flag else run] for batch, flag in pairs] for run in suspects}
            found = native(*batches)
            if not (suspects := _wrong_runs(found, reference, rows)):
                return AGREES
        # XLA's own rewrites can be wrong, so the last word goes to JAX, one operation at a time.
        for run in sorted(suspects):
            with jax.disable_jit():
                expected = function(*map(jax.numpy.asarray, rows[run]))
            if _wrong_runs(found, lambda *_, known=expected: known, {run: ()}):
                alone, in_lanes = ([leaf[run] for leaf in each] for each in found)
                raise AssertionError(
                    f"{case}\nFrom {rows[run]}, JAX gives {expected}. Native code gives {alone} "
                    f"alone and {in_lanes} in lanes."
                )
        return AGREES


def for_each_case(count: int, seed: int, visit: Callable[[Case], Any], shrinks: bool) -> None:
    phases = [hypothesis.Phase.generate, *[hypothesis.Phase.shrink] * shrinks]
    settings = hypothesis.settings(
        max_examples=count,
        phases=phases,
        database=None,
        deadline=None,
        derandomize=False,
        report_multiple_bugs=False,
        suppress_health_check=list(hypothesis.HealthCheck),
    )

    @hypothesis.seed(seed)
    @settings
    @hypothesis.given(programs.CASES)
    def each(case: Case) -> None:
        visit(case)

    each()
