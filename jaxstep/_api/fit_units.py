"""Solves a fit whose squares would underflow or overflow in the units of its start."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.abilities import is_plain
from jaxstep._core.fit import Fit
from jaxstep._core.layout import Layout
from jaxstep._core.traced import Traced
from jaxstep._core.vector import Vector, ravel
from jaxstep._problem.residuals import measure
from jaxstep._tracing.flat_call import FlatCall, Leaves

# The largest first residual is brought between these powers of the largest number. That leaves room
# for its square, for a curvature, and below it for the fall to an exact fit.
_LEAST_POWER, _GREATEST_POWER = -0.25, 0.4


def _power_of_two(size: Array) -> Array:
    """About that size. To multiply by it changes no digit."""
    return jnp.ldexp(jnp.ones_like(size), jnp.frexp(size)[1] - 1)


def _units(call: FlatCall, f: Traced, layout: Layout) -> tuple[Array, Leaves]:
    """The unit of the residuals, and those of the variables. All are 1 for an ordinary fit."""
    x0 = call.x0
    if call.bounds is not None:
        x0 = layout.unpack(call.bounds(layout).nearest(layout.pack(x0)))
    f, x0 = jax.lax.stop_gradient((f, x0))
    residuals = measure(f(x0), call.options.has_aux, "squared", None)[1].residuals
    size, largest = Vector((ravel(residuals),)).max_abs(), float(jnp.finfo(layout.dtype).max)
    is_small = (size > 0) & (size < largest**_LEAST_POWER)
    is_large = (size > largest**_GREATEST_POWER) & (size < jnp.inf)
    # Large residuals may be those of a poor start, so they come down no further than need be.
    unit = jnp.where(is_small, size, jnp.where(is_large, size / largest**_GREATEST_POWER, 1))
    # A start of 0 may be in the residuals' units or in none, so it gets a unit in between.
    sizes = (jnp.where(x == 0, jnp.sqrt(unit), jnp.where(unit == 1, 1, abs(x))) for x in x0)
    return _power_of_two(unit), [_power_of_two(each) for each in sizes]


def in_range(
    fit: Callable[[FlatCall, Array], Fit], call: FlatCall, scale: Array, absolute_sigma: bool
) -> Fit:
    """Calls `fit` with the call and the scale of its loss. A tolerance keeps the caller's units."""
    layout, limits, has_aux = Layout.of(call.x0), call.limits, call.options.has_aux
    if limits.gtol is not None or limits.stops is not None or set(layout.dtypes) != {layout.dtype}:
        return fit(call, scale)
    if not is_plain((f := Traced.of(call.f, call.x0)).jaxpr):
        return fit(call, scale)
    unit, sizes = _units(call, f, layout)

    def times(leaves: Any, factors: Leaves) -> Any:
        pairs = zip(leaves, factors, strict=True)
        return [None if leaf is None else leaf * factor for leaf, factor in pairs]

    def scaled(tree: Any, factor: Array) -> Any:
        return jax.tree.map(lambda leaf: leaf * factor.astype(leaf.dtype), tree)

    def residuals(z: Leaves) -> Any:
        output = f(times(z, sizes))
        return (scaled(output[0], 1 / unit), output[1]) if has_aux else scaled(output, 1 / unit)

    inverses, bounds = [1 / size for size in sizes], call.bounds
    if bounds is not None:
        bounds = dataclasses.replace(
            bounds, lower=times(bounds.lower, inverses), upper=times(bounds.upper, inverses)
        )
    found = fit(
        call._replace(f=residuals, x0=times(call.x0, inverses), bounds=bounds), scale / unit
    )

    spreads = [size / unit for size in sizes] if absolute_sigma else sizes
    history, covariance = found.history, found.covariance
    if history is not None:
        x = history.x and times(history.x, [size[None] for size in sizes])
        history = history._replace(value=scaled(scaled(history.value, unit), unit), x=x)
    if covariance is not None:
        covariance *= ravel(spreads)[:, None] * ravel(spreads)[None, :]
    return found.replace(
        x=times(found.x, sizes),
        value=scaled(scaled(found.value, unit), unit),
        grad=times(scaled(found.grad, unit), [unit / size for size in sizes]),
        history=history,
        residuals=scaled(found.residuals, unit),
        covariance=covariance,
        standard_errors=found.standard_errors and times(found.standard_errors, spreads),
    )
