"""What JAX can do with a traced function: differentiate it in which mode, twice, or batch it.

Most functions are made only of primitives that can do everything, and a look at their names
settles it. Any other function is tried.
"""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, jaxprs_in_params

PLAIN = frozenset(
    """
    abs acos acosh acospi add add_any and argmax argmin asin asinh asinpi atan atan2 atan2pi atanh
    atanpi bitcast_convert_type broadcast_in_dim cbrt ceil checkpoint cholesky clamp complex
    concatenate cond conj conv_general_dilated convert_element_type copy cos cosh cospi cumlogsumexp
    cummax cummin cumprod cumsum device_put digamma div dot_general dynamic_slice
    dynamic_update_slice eq erf erf_inv erfc exp exp2 exp2m1 expm1 fft floor gather ge gt imag
    integer_pow iota is_finite jit le lgamma log log1p log2 log2p1 logistic lt max min mul ne neg
    not optimization_barrier or pad polynomial pow pvary real reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum rem remat2 reshape reshard rev round rsqrt scan scatter-add
    select_n sharding_constraint shift_left shift_right_arithmetic shift_right_logical sign sin sinh
    sinpi slice sort split sqrt square squeeze stack stop_gradient sub tan tanh tanpi tile transpose
    triangular_solve unstack xor
    """.split()  # noqa: SIM905
)
_CALLBACKS = frozenset(["pure_callback", "io_callback", "debug_callback", "debug_print"])
# A loop with this many equations is a solver, whose second derivative would take minutes to
# compile. An adaptive Runge-Kutta method has several times as many.
_LONG_LOOP = 200
_JAX_SOURCE = os.path.dirname(jax.__file__) + os.sep


def opened(jaxpr: Any) -> Any:
    """Before JAX 0.12, a jaxpr with constants is a wrapper round one without."""
    return jaxpr if isinstance(jaxpr, Jaxpr) else jaxpr.jaxpr


def uncached(function: Callable[..., Any]) -> Callable[..., Any]:
    """To trace in its place. JAX keeps a trace, and so a model, while its function lives."""
    return functools.partial(function)


def with_rules_written_out(function: Callable[..., Any], *arguments: Any) -> Any:
    """Its jaxpr, once JAX's higher primitives, such as some `custom_vjp`s, have been expanded."""
    traced = jax.jit(function).trace(*arguments)
    return traced.lojax.jaxpr if traced.jaxpr.is_high else traced.jaxpr


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, those inside loops, branches and calls included."""
    pending, seen = [opened(jaxpr)], set()
    while pending:
        if id(jaxpr := pending.pop()) not in seen:
            seen.add(id(jaxpr))
            for equation in jaxpr.eqns:
                yield equation
                pending.extend(jaxprs_in_params(equation.params))


def primitives(jaxpr: Any) -> set[str]:
    return {equation.primitive.name for equation in equations(jaxpr)}


def calls_back(jaxpr: Any) -> bool:
    """Whether it runs Python, or has any other effect."""
    return bool(jaxpr.effects or primitives(jaxpr) & _CALLBACKS)


def _has_jax_own_rule(equation: Any) -> bool:
    """Whether this is a function such as `softplus`, whose rule is as plain as its body."""
    if equation.primitive.name != "custom_jvp_call":
        return False
    source = opened(equation.params["call_jaxpr"]).debug_info.func_filename
    return (source or "").startswith(_JAX_SOURCE)


def is_plain(jaxpr: Any) -> bool:
    """Whether it surely has derivatives of every order in both modes, and can be batched."""
    return all(e.primitive.name in PLAIN or _has_jax_own_rule(e) for e in equations(jaxpr))


def _has_long_loop(jaxpr: Any) -> bool:
    loops = (e.params["body_jaxpr"] for e in equations(jaxpr) if e.primitive.name == "while")
    return any(sum(1 for _ in equations(body)) >= _LONG_LOOP for body in loops)


def can_compile(function: Callable[..., Any], *arguments: Any) -> bool:
    try:
        jaxpr = with_rules_written_out(function, *arguments)
    except Exception:  # A missing rule may raise anything.
        return False
    # This is the forward mode of a `custom_vjp`, which fails only when it is compiled.
    return "custom_lin" not in primitives(jaxpr)


def modes_of(function: Callable[[Any], Any], argument: Any) -> frozenset[str]:
    """Those of `"forward"` and `"reverse"` in which JAX can differentiate the function."""

    def forward(at: Any) -> Any:
        return jax.jvp(function, (at,), (at,))

    def reverse(at: Any) -> Any:
        output, backward = jax.vjp(function, at)
        return backward(output)

    ways = {"forward": forward, "reverse": reverse}
    return frozenset(mode for mode, way in ways.items() if can_compile(way, argument))


def has_usable_jacobian(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether JAX can take batches of products with the Jacobian, at a fair cost to compile."""
    jaxpr = jax.make_jaxpr(function)(argument)
    if is_plain(jaxpr):
        return True

    def products(at: Any) -> Any:
        matvec = jax.linearize(function, at)[1]
        return jax.vmap(matvec)(jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), at))

    return not _has_long_loop(jaxpr) and can_compile(products, argument)
