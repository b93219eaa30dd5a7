"""Runs a function through the native compiler, in each way that it lays out its work."""

import jax
import numpy as np
import pytest

from bench.compiler.natively import natively
from jaxstep._native import host

needs_native = pytest.mark.skipif(host.obstacle() is not None, reason=str(host.obstacle()))


def assert_alike(found, expected, roundings=0, floor=0.0, signed_zeros=True):
    """The same NaNs and infinities, and other numbers within roundings of `floor` or their size."""
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    pairs = zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True)
    for (path, a), b in pairs:
        a, b, name = np.asarray(a), np.asarray(b), jax.tree_util.keystr(path)
        assert (a.shape, a.dtype) == (b.shape, b.dtype), name
        if a.dtype.kind != "f":
            np.testing.assert_array_equal(a, b, name)
            continue
        rtol = roundings * np.finfo(a.dtype).eps
        np.testing.assert_allclose(a, b, rtol, rtol * floor, err_msg=name)
        if signed_zeros:
            zeros = (a == 0) & (b == 0)
            np.testing.assert_array_equal(np.signbit(a[zeros]), np.signbit(b[zeros]), name)


def check(function, *batches, reference=None, **tolerances):
    """Against XLA, or a reference, on each row: alone, in lanes, and with shared arguments."""
    reference, native = reference or jax.jit(function), natively(function)
    count, alone = len(batches[0]), jax.jit(native)
    layouts = [(0,) * len(batches)]
    if len(batches) > 1:
        layouts += [(None, *layouts[0][1:]), (0, *[None] * (len(batches) - 1))]
    for axes in layouts:
        pairs = list(zip(batches, axes, strict=True))
        rows = [[batch[0 if axis is None else k] for batch, axis in pairs] for k in range(count)]
        expected = jax.tree.map(
            lambda *leaves: np.stack(leaves), *(reference(*row) for row in rows)
        )
        arguments = [batch[0] if axis is None else batch for batch, axis in pairs]
        assert_alike(jax.jit(jax.vmap(native, axes))(*arguments), expected, **tolerances)
        for row in rows if axes is layouts[0] else ():
            assert_alike(alone(*row), reference(*row), **tolerances)
