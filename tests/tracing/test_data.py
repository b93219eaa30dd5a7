"""Data that JAX would change get the right answer, or an error or a warning that names them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxstep
from jaxstep._tracing.data import checked

RNG = np.random.default_rng(0)


def distance(x, c):
    return jnp.sum((x - c) ** 2)


def line(p, x, y):
    return p[0] * x + p[1] - y


@pytest.mark.parametrize("column", [pd.Series, pd.Index, xr.DataArray])
def test_a_column_is_its_values(column):
    c = column([1.0, 2.0, 6.0])
    assert jaxstep.solve(distance, 0.0, args=(c,)).x == pytest.approx(3)
    np.testing.assert_allclose(jaxstep.solve(distance, c, args=(1.0,), upper=c + 1).x, [1, 1, 1])


@pytest.mark.slow
def test_a_batch_runs_over_a_column_and_shares_a_table():
    table = pd.DataFrame({"y": [1.0, 3.0], "label": ["a", "b"]})
    results = jaxstep.solve_batch(
        lambda x, shift, table: distance(x - shift, table["y"]),
        pd.Series([0.0, 0.0, 0.0]),
        args=(pd.Series([0.0, 1.0, 2.0]), table),
        args_axes=(0, None),
    )
    np.testing.assert_allclose(results.x, [2, 3, 4], rtol=1e-5)


def test_a_function_that_is_written_for_a_column_gets_the_column():
    c = pd.Series([1.0, 3.0], index=[1, 0])
    assert jaxstep.solve(lambda x, c: (x - c[0] - c.var()) ** 2, 0.0, args=(c,)).x == 5


@pytest.mark.parametrize(
    ("data", "error", "words"),
    [
        (np.array([3 * 10**9, 5 * 10**9]), ValueError, "3000000000, which does not fit in int32"),
        (2**31, ValueError, "does not fit in int32"),
        (-(10**30), ValueError, "does not fit"),
        (np.array([1, 2**32], "uint64"), ValueError, "does not fit in uint32"),
        (pd.Series([3 * 10**9, 0]), ValueError, "does not fit"),
        (np.ma.masked_equal([1.0, 3.0, -9999.0], -9999), ValueError, "masked.*compressed"),
        (np.array(["2020-01-01"], "datetime64[D]"), TypeError, "dates"),
    ],
)
def test_what_cannot_be_held_is_refused_by_name(data, error, words):
    with pytest.raises(error, match=rf"`args\[0\]\['c'\]`.*{words}"):
        jaxstep.solve(lambda x, given: distance(x, given["c"]), 0.0, args=({"c": data},))


@pytest.mark.parametrize("name", ["x0", "lower"])
def test_a_start_or_a_bound_is_not_unmasked(name):
    call = {"x0": np.ones(2), name: np.ma.masked_equal([1.0, -9.0], -9)}
    with pytest.raises(ValueError, match=f"`{name}` is a masked array"):
        jaxstep.solve(distance, args=(0.0,), **call)


def test_a_mask_that_hides_nothing_is_harmless():
    assert jaxstep.solve(distance, 0.0, args=(np.ma.array([1.0, 2.0, 6.0]),)).x == pytest.approx(3)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (1e9 + np.arange(5.0), "differ only in digits"),
        (1_700_000_000 + np.arange(86_400), "differ only in digits"),
        (2_459_000.5 + np.sort(RNG.uniform(0, 30, 500)), "differ only in digits"),
        (np.c_[RNG.normal(size=9000), 1.7e9 + np.arange(9000)], "differ only in digits"),
        (np.r_[np.ones(5000), 1e40], "overflow"),
        (1e300, "overflow"),
        (np.array([1e40j]), "overflow"),
        (np.array([0, 1e-50, 3e-50]), "underflow"),
        (6.6e-54, "underflow"),
    ],
)
def test_what_float32_ruins_is_named_with_the_fix(data, words):
    with pytest.warns(RuntimeWarning, match=rf"`args\[1\]`.*{words}.*jax_enable_x64"):
        checked("args", (1.0, data))
    with jax.enable_x64(True):
        np.testing.assert_array_equal(checked("args", (data,))[0], data)


@pytest.mark.parametrize(
    "data",
    [
        RNG.normal(size=(300, 7)) * 10.0 ** np.arange(-30, 40, 10),
        np.linspace(1990, 2020, 361),
        RNG.normal(300, 0.1, 50),
        np.linspace(0, 1, 10**6) + 1,
        np.exp(-(np.linspace(-30, 30, 99) ** 2)),
        np.r_[np.zeros(5001), 1.0, np.zeros(5000)],
        np.diff(np.linspace(0, 1, 100)),
        np.full(9, 1e9 + 1),
        np.array([np.nan, np.inf, -np.inf, 1.0]),
        np.full(4, np.nan),
        np.array([2**24, 2**24 + 2, 2**24 + 4]),
        np.zeros((0, 3)),
        np.array([True, False, True]),
    ],
)
def test_ordinary_data_get_no_warning(data):
    np.testing.assert_array_equal(checked("args", (data,))[0], jnp.asarray(data), strict=True)


def test_every_fit_of_timestamps_warns():
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match=r"`args\[0\]`.*offset"):
            jaxstep.least_squares(line, np.zeros(2), args=(1e9 + np.arange(5.0), np.arange(5.0)))


@pytest.mark.slow
def test_a_column_that_meets_a_row_is_pointed_out_unless_that_is_meant():
    x = np.arange(5.0)
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match=r"\(5, 1\) met a row.*25 residuals"):
            jaxstep.least_squares(line, np.zeros(2), args=(x[:, None], x))

    def trace(residuals, x0):
        jax.eval_shape(lambda: jaxstep.least_squares(residuals, x0))

    trace(lambda p: p[:, None] - p - np.ones((5, 5)) * x, np.zeros(5))
    trace(lambda p: jnp.broadcast_to(p * x[:, None], (5, 5)) - x, 1.0)
    trace(lambda p: jnp.sum(jnp.exp(-((x[:, None] - p) ** 2)), axis=1) - x, np.zeros(5))
