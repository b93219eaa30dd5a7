"""The user's function, traced once, as a function of a vector."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._layout import Layout
from jaxstep._vector import Vector


class Point(NamedTuple):
    x: Vector
    value: Array
    grad: Vector
    aux: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A jaxpr whose constants, `args` among them, are leaves that JAX can batch and perturb."""

    constants: list[Any]
    jaxpr: Any = dataclasses.field(metadata={"static": True})
    outputs: Any = dataclasses.field(metadata={"static": True})  # Of `(value, aux)`.
    layout: Layout = dataclasses.field(metadata={"static": True})

    def __call__(self, x: Vector) -> tuple[Array, Any]:
        flat = jax.core.eval_jaxpr(self.jaxpr, self.constants, *self.layout.unpack(x))
        value, aux = self.outputs.unflatten(flat)
        return jnp.asarray(value, self.layout.dtype), aux

    def evaluate(self, x: Vector) -> Point:
        (value, aux), grad = jax.value_and_grad(self, has_aux=True)(x)
        return Point(x, value, grad, aux)

    def gradient(self, x: Vector) -> Vector:
        return self.evaluate(x).grad

    def hessian_times(self, x: Vector, vector: Vector) -> Vector:
        return jax.jvp(self.gradient, (x,), (vector,))[1]

    def blank(self, x: Vector) -> Point:
        """Zeros with the types of a point."""
        zeros = (jnp.zeros(out.aval.shape, out.aval.dtype) for out in self.jaxpr.outvars)
        _, aux = self.outputs.unflatten(zeros)
        return Point(x.zeros_like(), jnp.zeros((), x.dtype), x.zeros_like(), aux)

    @property
    def value_dtype(self) -> Any:
        return self.jaxpr.outvars[0].aval.dtype

    @property
    def varying_axes(self) -> frozenset[Any]:
        """Inside `shard_map`, the mesh axes along which the value differs."""
        return self.jaxpr.outvars[0].aval.manual_axis_type.varying

    @property
    def eps(self) -> float:
        return value_eps(self.value_dtype, self.layout)


def value_eps(dtype: Any, layout: Layout) -> float:
    """The relative rounding error of a value. Narrow variables are taken to be cast to float32."""
    return max(float(jnp.finfo(dtype).eps), min(layout.eps, float(jnp.finfo(jnp.float32).eps)))


def check_value(value: Any, name: str = "f") -> None:
    """Requires a real scalar."""
    if isinstance(value, tuple | list) and len(value) == 2:
        raise TypeError(
            f"`{name}` returned a pair. If that is `(value, aux)`, pass `has_aux=True`."
        )
    if not hasattr(value, "dtype"):
        raise TypeError(f"`{name}` must return a real scalar, not {type(value).__name__}.")
    if value.shape != ():
        raise TypeError(
            f"`{name}` must return a scalar, not an array of shape {value.shape}. Reduce it with "
            "`jnp.sum`, or use `solve_batch` for separate problems."
        )
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(
            f"`{name}` must return a real scalar, not a complex one. Take `jnp.real` or `jnp.abs`."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"`{name}` must return a floating-point scalar, not {value.dtype}: an integer has no "
            "gradient. Compute the value in floats."
        )


def trace(f: Callable[[list[Any]], Any], leaves: Sequence[Array], has_aux: bool) -> Objective:
    """Traces a function of the variables' leaves, and checks what it returns."""

    def checked(leaves: list[Any]) -> tuple[Any, Any]:
        output = f(leaves)
        if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError("With `has_aux=True`, `f` must return a pair `(value, aux)`.")
        value, aux = output if has_aux else (output, None)
        value = jnp.asarray(value) if isinstance(value, int | float | complex) else value
        check_value(value)
        return value, aux

    closed, shapes = jax.make_jaxpr(checked, return_shape=True)(list(leaves))
    layout = Layout.of(leaves, shapes[0].dtype)
    return Objective(list(closed.consts), closed.jaxpr, jax.tree.structure(shapes), layout)
