"""Every operation on single numbers, against XLA, on all pairs of awkward values."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from natively import assert_alike, check, natively, needs_native
from scipy import special

from jaxstep._native import elementwise, library

pytestmark = needs_native

EDGES = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 2.0, -3.0, 0.5, -0.5, 2.5, 0.3, -0.7, 17.2]
EXTREMES = [1e-20, -1e-20, 1e20, -1e20, 3e9, -3e9]
EXACT = {
    1: "abs ceil floor is_finite neg sign sqrt square",
    2: "add div eq ge gt le lt max min mul ne rem sub",
}
ON_INTEGERS = {
    1: "bitwise_not neg sign",
    2: """add bitwise_and bitwise_or bitwise_xor div eq ge gt le lt max min mul ne rem shift_left
        shift_right_arithmetic shift_right_logical sub""",
}
INTEGERS = ["int8", "uint8", "int16", "int32", "uint32", "int64", "uint64"]


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


def pairs_of(values, dtype):
    """Two arrays that hold every pair, with a row for each lane and a length that no vector has."""
    return np.meshgrid(*[np.array(values, dtype)] * 2)


def applying(names):
    return lambda *operands: {
        name: getattr(lax, name)(*operands[:count])
        for count, listed in names.items()
        for name in listed.split()
    }


def test_arithmetic_is_exact(dtype):
    def function(a, b):
        rounded = [lax.round(a, method) for method in lax.RoundingMethod]
        chosen = lax.select_n(a < b, a, b), lax.clamp(-jnp.abs(b), a, b)
        following = lax.nextafter(jnp.where(a == 0, 4, a), b)
        return applying(EXACT)(a, b), following, rounded, chosen, jnp.copysign(a, b), jnp.isnan(a)

    check(function, *pairs_of(EDGES + EXTREMES, dtype))


def test_elementary_functions(dtype):
    names = [name for name in library.ELEMENTARY if name not in ("atan2", "pow", "log2")]

    def function(a, b):
        powers = [a**n for n in (-3, -1, 0, 1, 2, 5)], [a**n for n in (-1.0, 0.0, 1.0, 2.0, 0.5)]
        unary = applying({1: " ".join([*names, "logistic", "rsqrt"]), 2: "atan2 pow"})(a, b)
        return unary, powers, jnp.log2(a), jnp.logaddexp(a, b), jax.nn.softplus(a), jnp.hypot(a, b)

    check(function, *pairs_of(EDGES, dtype), roundings=16, floor=1e-3, signed_zeros=False)


def test_functions_that_only_a_newer_jax_has_primitives_for(dtype):
    names = "acospi asinpi atanpi cospi exp2m1 log2p1 sinpi tanpi".split()  # noqa: SIM905
    names = [name for name in names if hasattr(lax, name)]

    def function(a, b):
        slopes = [jax.vmap(jax.grad(f))(a) for f in (jnp.tanh, jnp.arcsin, jnp.sinc)]
        away_from_poles = jnp.where(a % 1 == 0.5, 0.1, a)
        return (
            applying({1: " ".join(names)})(away_from_poles),
            slopes,
            jnp.polyval(b[:1].repeat(3), a),
        )

    values = [value for value in EDGES if not np.isinf(value)]
    check(function, *pairs_of(values, dtype), roundings=32, floor=1, signed_zeros=False)


def test_odd_functions_keep_the_sign_of_zero(dtype):
    odd = applying({1: "asin asinh atan atanh cbrt erf expm1 log1p sin sinh tan tanh"})
    zeros = np.array([0.0, -0.0] * 5, dtype)
    for name, value in jax.jit(natively(odd))(zeros).items():
        assert_alike({name: value}, {name: zeros})


def test_the_exponential_underflows_and_overflows_where_xlas_does(dtype):
    ends = np.log([np.finfo(dtype).tiny, np.finfo(dtype).max])
    arguments = (ends[:, None] + [-1e4, -1, -0.01, 0.01, 1, 1e4]).astype(dtype)
    check(jnp.exp, arguments, roundings=8)


def test_special_functions_at_their_edges(dtype):
    def function(a, b):
        # At 0, releases of JAX differ on digamma.
        unary = applying({1: "bessel_i0e bessel_i1e erf_inv lgamma"})(a), lax.digamma(a + (a == 0))
        sound = (a > 0) & (a < np.inf) & (b > 0) & (b < np.inf)
        a, b = jnp.where(sound, a, 1.5), jnp.where(sound, b, np.nan)
        return unary, lax.igamma(a, b), lax.igammac(a, b), lax.betainc(a, a + 1, b / (1 + b))

    check(function, *pairs_of(EDGES, dtype), roundings=400, floor=1, signed_zeros=False)


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="It has other values at infinity.")
def test_special_functions_at_their_poles_and_outside_their_domains(dtype):
    def function(a, b):
        slopes = [lax.polygamma(float(order), a) for order in (1, 2, 3)]
        ends = [lax.betainc(a, b, jnp.full_like(a, x)) for x in (0, 0.25, 1)]
        return lax.digamma(a), slopes, lax.igamma(a, b), lax.igammac(a, b), ends

    values = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 2.0, -3.0, 0.5, -0.75]
    check(function, *pairs_of(values, dtype), roundings=400, floor=1, signed_zeros=False)


def test_the_gamma_functions_are_accurate_to_rounding(dtype):
    # SciPy's own digamma loses digits beside the poles.
    x = np.concatenate([np.geomspace(1e-12, 1e12, 400), np.arange(-20.125, 20, 0.25)]).astype(dtype)
    found = jax.jit(natively(lambda x: (lax.lgamma(x), lax.digamma(x), lax.polygamma(1.0, x))))(x)
    wide = x.astype(float)
    expected = special.gammaln(wide), special.digamma(wide), special.polygamma(1, wide)
    assert_alike(found, tuple(each.astype(dtype) for each in expected), roundings=24, floor=1)
    found = jax.jit(natively(lambda x: lax.polygamma(2.0, x)))(x[100:400])
    assert_alike(found, special.polygamma(2, wide[100:400]).astype(dtype), roundings=24)


@pytest.mark.sweep
@pytest.mark.parametrize("kind", ["int32", *(kind for kind in INTEGERS if kind != "int32")])
def test_whole_numbers_wrap_and_never_trap(kind):
    info = np.iinfo(kind)
    small = [n for n in (0, 1, -1, 2, -7, 7, 31, 32, 64, 100) if n >= info.min]

    def function(a, b):
        which = jnp.clip(a.astype("int32"), 0, 2)
        return applying(ON_INTEGERS)(a, b), jnp.abs(a), a**3, lax.select_n(which, a, b, a + b)

    with jax.enable_x64():
        check(function, *pairs_of([*small, info.min, info.max], kind))


def test_booleans():
    def function(a, b):
        return a & b, a | b, a ^ b, ~a, a == b, a != b, a < b, a >= b, jnp.maximum(a, b)

    check(function, *pairs_of([True, False] * 3, bool))


@pytest.mark.sweep
@pytest.mark.parametrize("source", ["float32", "float64", "bool", *INTEGERS])
def test_conversions_saturate_as_xlas_do(source):
    def function(a):
        same_size = [
            kind
            for kind in ("float32", "uint32", "int64")
            if a.nbytes == a.size * np.dtype(kind).itemsize
        ]
        bits = [lax.bitcast_convert_type(a, kind) for kind in same_size if source != "int32"]
        return [a.astype(kind) for kind in ("bool", "float32", "float64", *INTEGERS)], bits

    whole = np.array([0, 1, -1, 127, 128, -129, 2**31, -(2**31), 2**63 - 1])
    values = np.array(EDGES + EXTREMES) if source.startswith("float") else whole
    with jax.enable_x64():
        check(function, np.stack([values.astype(source)] * 2))


def test_fixed_numbers_are_folded_as_they_would_be_computed():
    def function(a):
        fixed = jnp.arange(3) * (2**31 - 1), jnp.arange(3, dtype="uint8") - 1
        return [(n + n > n, ~n, n.astype("float32") * a, (n != 0) | (n == 1)) for n in fixed]

    check(function, np.ones((2, 3), "float32"))


def test_each_rule_is_tested_above():
    tested = set(itertools.chain(*(n.split() for n in (*EXACT.values(), *ON_INTEGERS.values()))))
    tested |= {*library.ELEMENTARY, *library.SPECIAL, "logistic", "rsqrt", "round", "clamp"}
    tested |= {"select_n", "integer_pow", "convert_element_type", "bitcast_convert_type", "add_any"}
    assert set(elementwise.RULES) == {name.removeprefix("bitwise_") for name in tested}
