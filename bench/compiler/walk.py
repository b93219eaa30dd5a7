"""Calls each public function of JAX's libraries, with whatever arguments it turns out to take."""

import importlib
import inspect
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import natively

_MODULES = """
    numpy numpy.linalg lax lax.linalg nn scipy.special scipy.linalg scipy.signal scipy.ndimage
    scipy.integrate scipy.cluster.vq scipy.sparse.linalg scipy.stats
    """.split()  # noqa: SIM905
# These touch files or settings, or promise no particular numbers. At an infinity `hyp2f1` takes
# billions of turns of a loop, under XLA too.
_SKIPPED = frozenset(
    """
    empty empty_like empty2 fromfile load save savez printoptions set_printoptions rng_uniform
    create_token after_all hyp2f1
    """.split()  # noqa: SIM905
)
_RUNS, _LENGTH = 17, 5
_SPECIAL = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 2.0, -2.0, 0.5]
# From this run on, floats hold special values.
FIRST_SPECIAL_RUN = 6
# Each kind of argument is a shape and a dtype's kind, or a Python value.
_KINDS: list[Any] = [((_LENGTH,), "f"), ((3, 3), "f"), ((_LENGTH,), "i"), ((), "f"), 1, (0,)]
_KINDS += [((_LENGTH,), "b"), ((3,), "f"), [((_LENGTH,), "f")] * 2, "int8"]
# Of the ways to call a function, so many are tried, and so many that it takes are kept.
_MOST_TRIED, _MOST_KEPT = 120, 3
# A formula that cancels, as many densities do, magnifies its roundings by up to about this.
_ROUNDINGS = 2000


def functions() -> dict[str, Callable[..., Any]]:
    modules = [importlib.import_module(f"jax.{name}") for name in _MODULES]
    modules += [each for each in vars(modules[-1]).values() if inspect.ismodule(each)]
    return {
        f"{module.__name__}.{name}": function
        for module in modules
        for name, function in sorted(vars(module).items())
        if callable(function) and not isinstance(function, type)
        if not name.startswith("_") and name not in _SKIPPED
    }


def _is_array(kind: Any) -> bool:
    return isinstance(kind, tuple) and len(kind) == 2


def _batch(kind: Any, dtype: str, rng: np.random.Generator) -> np.ndarray:
    shape = (_RUNS, *kind[0])
    if kind[1] != "f":
        numbers = rng.integers(-2, 7, shape, "int32")
        return numbers > 2 if kind[1] == "b" else numbers
    # The first runs suit most domains: within (0, 1), then positive, and a matrix is definite.
    runs = np.arange(_RUNS).reshape(-1, *[1] * len(kind[0]))
    numbers = rng.uniform(np.where(runs % 3 < 2, 0.1, -3), np.where(runs % 3 < 1, 0.9, 3), shape)
    if len(kind[0]) == 2:
        numbers += np.where(runs % 3 < 2, numbers.mT, 0) + 9 * np.eye(shape[-1])
    rates = np.clip((runs + 1 - FIRST_SPECIAL_RUN) / 8, 0, 1)
    return np.where(rng.random(shape) < rates, rng.choice(_SPECIAL, shape), numbers).astype(dtype)


def _bound(function: Callable[..., Any], kinds: Any) -> Callable[..., Any]:
    def call(*arrays: Any) -> list[Any]:
        supply = iter(arrays)
        given = jax.tree.map(
            lambda kind: next(supply) if _is_array(kind) else kind, kinds, is_leaf=_is_array
        )
        return [jnp.asarray(leaf) for leaf in jax.tree.leaves(function(*given))]

    return call


def _counts(function: Callable[..., Any]) -> list[int]:
    """How many arguments to give: those that it needs, and for a density also the rest."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return [1, 2]
    if isinstance(function, jnp.ufunc):
        return [function.nin]
    places = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    needed = max(sum(p.default is p.empty for p in places), 1)
    return [needed + sum(p.name in ("loc", "scale") and p.default is not p.empty for p in places)]


def calls(function: Callable[..., Any], dtype: str, seed: int) -> Iterator[tuple[Any, list[Any]]]:
    """Functions of arrays alone, and a batch for each array."""
    rng = np.random.default_rng(seed)

    def ways(count: int) -> Iterator[list[Any]]:
        yield from ([kind] * count for kind in _KINDS[:3])
        for last in _KINDS if count > 1 else [None]:
            yield from ([*[kind] * max(count - 1, 1), last][:count] for kind in _KINDS)

    every = (kinds for count in _counts(function) for kinds in ways(count))
    kept: list[Any] = []
    for kinds in itertools.islice(every, _MOST_TRIED):
        arrays = filter(_is_array, jax.tree.leaves(kinds, _is_array))
        call, batches = _bound(function, kinds), [_batch(kind, dtype, rng) for kind in arrays]
        if kinds in kept or not batches:
            continue
        try:
            traced = jax.jit(call).trace(*(batch[0] for batch in batches))
            if traced.jaxpr.eqns and traced.lower():
                kept.append(kinds)
        except Exception:  # A function may refuse its arguments with anything.
            continue
        if kinds in kept:
            yield call, batches
        # Each further way is less like a real call.
        if len(kept) == _MOST_KEPT or (kept and kinds[0] not in _KINDS[:3]):
            return


def check(name: str, dtype: str, seed: int = 0) -> list[str | None]:
    """For each call that is made, why it was declined. Raises an error if one is wrong."""
    reasons = []
    with jax.enable_x64(dtype == "float64"), warnings.catch_warnings(action="ignore"):
        for call, batches in calls(functions()[name], dtype, seed):
            reasons.append(natively.reason_to_decline(call, *(batch[0] for batch in batches)))
            if reasons[-1] is None:
                _compare(name, call, batches)
    return reasons


def _tolerance(result: Any) -> float:
    """A function of whole numbers may give float32 in either precision."""
    return _ROUNDINGS * float(np.finfo(result.dtype).eps) if result.dtype.kind == "f" else 0


def _compare(name: str, call: Any, batches: list[Any]) -> None:
    reference = jax.jit(call)
    found = natively.alone_and_in_lanes(call, [False] * len(batches))(*batches)

    def is_finite(arrays: Any) -> bool:
        return all(np.isfinite(array).all() for array in arrays)

    def is_wrong(run: int, expected: Any) -> bool:
        if "linalg" in name and not is_finite(expected) and not is_finite(b[run] for b in batches):
            # Which entries an infinity spoils differs even between builds of LAPACK.
            return any(is_finite(leaf[run] for leaf in each) for each in found)
        pairs = (pair for each in found for pair in zip(each, expected, strict=True))
        return any(natively.differing(a[run], b, _tolerance(b), 1).any() for a, b in pairs)

    for run, row in enumerate(zip(*batches, strict=True)):
        if is_wrong(run, expected := reference(*row)):
            # XLA's rewrites may change what a special value gives, so either of JAX's is right.
            with jax.disable_jit():
                if not is_wrong(run, call(*map(jnp.asarray, row))):
                    continue
            alone, in_lanes = ([leaf[run] for leaf in each] for each in found)
            raise AssertionError(
                f"{name} of {row} is {expected}. Native code gives {alone} alone and {in_lanes} "
                "in lanes."
            )
