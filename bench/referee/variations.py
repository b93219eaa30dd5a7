"""What users do to a problem without changing its shape, so that one program serves for all."""

import numpy as np

from bench.referee.family import Array, Family, Rng
from bench.referee.posing import Posed, Setting
from bench.referee.problem import Problem

VARIATIONS = {
    "given": (),
    "units": ("units",),
    "extreme_units": ("extreme",),
    "offsets": ("offsets",),
    "constant": ("constant",),
    "poor_start": ("poor",),
    "wrong_signs": ("signs",),
    "together": ("units", "offsets", "constant", "poor"),
}
# From micro to mega.
_UNIT_DECADES = 6
# Extreme units fill this share of the exponent's range, which leaves the rest for the model.
_RANGE = 0.75
# Offsets and constants take up to these shares of the digits, and leave the answer the rest.
_OFFSET_DIGITS, _CONSTANT_DIGITS = 0.4, 0.6
# A poor guess is off by up to a factor of 30.
_POOR_DECADES = 1.5
# Longer vectors are fields, which have one unit.
_MOST_UNITS = 17
# A slack constraint is so many sizes beyond both the start and the solution.
_SLACK_SIZES = 1000
# A start has to be finite, and about half of those with wrong signs are not.
_ATTEMPTS = 20


def has_variation(family: Family, form: str, variation: str) -> bool:
    if family.gtol:
        # It is stated in the natural units.
        return variation in ("given", "poor_start")
    if form == "bare" and variation not in ("given", "poor_start", "wrong_signs"):
        return False
    if variation == "wrong_signs":
        return bool(np.any(np.less(family.lower, 0)))
    return variation != "constant" or family.kind == "minimum"


def vary(problem: Problem, posed: Posed, variation: str, dtype: str, rng: Rng) -> Setting | None:
    """A setting at whose start the function is finite, if one turns up."""
    for _ in range(_ATTEMPTS):
        setting = _setting(problem, posed, VARIATIONS[variation], dtype, rng)
        if np.isfinite(setting.x0).all() and np.isfinite(posed.function(setting.x0, setting)).all():
            return setting
    return None


def _setting(
    problem: Problem, posed: Posed, changes: tuple[str, ...], dtype: str, rng: Rng
) -> Setting:
    start, size, lower, upper = (
        _start(problem, changes, rng),
        problem.size,
        problem.lower,
        problem.upper,
    )
    unit, factor = _units(problem, posed, changes, dtype, rng)
    offset, constant = np.zeros(size.shape), 0.0
    if "offsets" in changes:
        # An offset would round away a bound that keeps a logarithm's argument above 0.
        offset = _large(rng, size, _OFFSET_DIGITS, dtype) * ~((lower > 0) & (lower < size / 100))
    if "constant" in changes and problem.family.kind == "minimum":
        # An interval rests on a change of about 1 in the value.
        change = 1.0 if problem.family.profile else problem.depth
        constant = float(_large(rng, change, _CONSTANT_DIGITS, dtype))
    floor = min(start[0], problem.reference[0]) - _SLACK_SIZES * size[0]
    x0, lower, upper = start + offset, lower + offset, upper + offset
    if posed.form == "redundant":
        part = rng.uniform(0.2, 0.8) * start[0]
        x0, unit = np.append(x0, part), np.append(unit, unit[0] * 10 ** rng.uniform(-1, 1))
        x0[0] -= part
        lower, upper = np.append(lower, -np.inf), np.append(upper, np.inf)
    decades = _UNIT_DECADES * ("units" in changes)
    rows = [
        _spread(rng, kind(start).size, decades)
        for kind in (problem.equalities, problem.inequalities)
    ]

    def cast(*arrays: Array) -> list[np.ndarray]:
        return [np.asarray(array, dtype) for array in arrays]

    x0, lower, upper = cast(x0 * unit, lower * unit, upper * unit)
    rest = cast(unit, offset, factor, constant, *rows, floor)
    return Setting(x0, lower, upper, tuple(cast(*problem.data)), *rest)


def _start(problem: Problem, changes: tuple[str, ...], rng: Rng) -> np.ndarray:
    start, count = problem.start, problem.start.size
    if "poor" in changes:
        start = np.where(start, start, rng.normal(size=count) * problem.size)
        start = start * _spread(rng, count, _POOR_DECADES)
    if "signs" in changes:
        flipped = rng.random(count) < 0.5
        flipped[rng.choice(np.flatnonzero(problem.lower < 0))] = True
        start = np.where(flipped & (problem.lower < 0), -start, start)
    return problem.clip(start)


def _units(
    problem: Problem, posed: Posed, changes: tuple[str, ...], dtype: str, rng: Rng
) -> tuple[np.ndarray, Array]:
    """Those of the variables, and of the value or the residuals."""
    outputs = np.abs([problem.outputs(p) for p in (problem.start, problem.reference)])
    decades = _UNIT_DECADES * ("units" in changes)
    unit = _spread(rng, problem.size.size, decades)
    # Each equation has its own unit, but weights would change a fit.
    is_root = posed.kind == "root"
    factor = _spread(rng, outputs.shape[1], decades) if is_root else _spread(rng, 1, decades)[0]
    # The value of a likelihood has no unit to change.
    is_likelihood = problem.family.profile and posed.kind == "minimum"
    if is_likelihood:
        factor = 1.0
    if "extreme" in changes:
        reach = _RANGE * np.log10(np.finfo(dtype).max)

        def within(exponent: Array, *magnitudes: Array) -> Array:
            """Keeps a unit in range, and also each of these magnitudes in that unit."""
            for magnitude in (*magnitudes, 0):
                exponent = np.clip(exponent, -reach - magnitude, reach - magnitude)
            return exponent

        power = 2 if posed.kind != problem.family.kind else 1
        height, sizes = power * np.log10(outputs.max()), np.log10(problem.size)
        up = 0 if is_likelihood else within(rng.uniform(-reach, reach), height)
        across = reach * np.log10(_spread(rng, sizes.size, 1))
        # The gradient has to be in range too.
        unit, factor = 10 ** within(across, sizes - height - up, sizes), factor * 10.0**up
    return unit, factor


def _spread(rng: Rng, count: int, decades: float) -> np.ndarray:
    exponents = rng.uniform(-decades, decades, count if count <= _MOST_UNITS else 1)
    return np.broadcast_to(10**exponents, count)


def _large(rng: Rng, size: Array, share: float, dtype: str) -> np.ndarray:
    """From 1 to `eps ** -share` times the size, of either sign."""
    multiples = float(np.finfo(dtype).eps) ** (-share * rng.uniform(size=np.shape(size)))
    return rng.choice([-1, 1], np.shape(size)) * multiples * size
