"""A problem: the user's function, traced once, as a function of a vector in a feasible set.

The iteration asks it for points, products with the Hessian, and what else its rules may be told.
Another kind of problem, such as `least_squares`, is a subclass that knows more at each point.
"""

import dataclasses
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core import control
from jaxstep._core.abilities import calls_back, can_compile, has_usable_jacobian, is_plain, modes_of
from jaxstep._core.layout import Layout
from jaxstep._core.traced import Traced
from jaxstep._core.vector import Matvec, Vector
from jaxstep._problem import differences
from jaxstep._problem.domain import Domain
from jaxstep._problem.feasible import FeasibleSet
from jaxstep._problem.point import Point

# To find those of an ODE solver takes a second.
_MODES = weakref.WeakKeyDictionary[Any, frozenset[str]]()


def has_hessian(evaluate: Callable[[Vector], Point], x: Vector) -> bool:
    """Whether JAX can give products with the Hessian."""
    return has_usable_jacobian(lambda x: evaluate(x).grad, x)


def hessian_at(
    evaluate: Callable[[Vector], Point], point: Point, domain: Domain, exact: bool
) -> Matvec:
    """The product with the Hessian: JAX's if it is `exact`, and otherwise by differences."""
    if exact:
        return jax.linearize(lambda x: evaluate(x).grad, point.x)[1]
    return lambda vector: differences.hessian_times(evaluate, domain, point, vector)


def completed_by(
    x: Vector, value: Array, aux: Any, gradient: Callable[[], Vector]
) -> tuple[Array, Callable[[Any], Point]]:
    return value, lambda wanted: Point(x, value, control.cond(wanted, gradient, x.zeros_like), aux)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A jaxpr whose constants, `args` among them, are leaves that JAX can batch and perturb.

    Attributes:
        constants: Those of `jaxpr`, and after them those of the caller's gradient function.
        jaxpr: From the variables' leaves to the value and the leaves of `aux`.
        outputs: The structure of `(value, aux)`.
        source: Where the gradient comes from: `"reverse"`, `"forward"` or `"given"`.
        evaluator: From the constants and `x` to a `Point`. A plain function has no need of it.
        has_hessian: Whether products with the Hessian are JAX's, and not differences.
        defers: Whether a trial that is judged by its value alone goes without a gradient.
        feasible: Where `f` may be evaluated.
        preconditioner: As in `Domain`.
    """

    constants: list[Any]
    jaxpr: Any = dataclasses.field(metadata={"static": True})
    outputs: Any = dataclasses.field(metadata={"static": True})
    layout: Layout = dataclasses.field(metadata={"static": True})
    source: str = dataclasses.field(metadata={"static": True}, default="reverse")
    evaluator: Traced | None = None
    has_hessian: bool = dataclasses.field(metadata={"static": True}, default=True)
    defers: bool = dataclasses.field(metadata={"static": True}, default=True)
    feasible: FeasibleSet = dataclasses.field(default_factory=FeasibleSet)
    preconditioner: Traced | None = None

    def __call__(self, x: Vector) -> tuple[Array, Any]:
        constants = self.constants[: len(self.jaxpr.constvars)]
        flat = jax.core.eval_jaxpr(self.jaxpr, constants, *self.layout.unpack(x))
        value, aux = self.outputs.unflatten(flat)
        return jnp.asarray(value, self.layout.dtype), aux

    def differentiate(self, x: Vector) -> Point:
        if self.evaluator is not None:
            return Point(x, *self.evaluator(self.constants, x))
        (value, aux), grad = jax.value_and_grad(self, has_aux=True)(x)
        return Point(x, value, grad, aux)

    def evaluate(self, x: Vector) -> Point:
        """All that this kind of problem knows at `x`."""
        return self.differentiate(x)

    def defer(self, x: Vector) -> tuple[Array, Callable[[Any], Point]]:
        """The value, and a function that completes the point if the gradient is wanted."""
        if not self.defers:
            point = self.evaluate(x)
            return point.value, lambda _: point
        if self.source != "reverse":
            return completed_by(x, *self(x), lambda: self.gradient(x))
        value, backward, aux = jax.vjp(self, x, has_aux=True)
        return completed_by(x, value, aux, lambda: backward(jnp.ones_like(value))[0])

    def for_rules(self, point: Any) -> dict[str, Any]:
        """The fields of `Iterate` that only this kind of problem has."""
        return {}

    def gradient(self, x: Vector) -> Vector:
        return self.differentiate(x).grad

    def hessian_at(self, point: Point) -> Matvec:
        """The product with the Hessian, whose work at the point is done once for all vectors."""
        return hessian_at(self.differentiate, point, self.domain, self.has_hessian)

    def hessian_times(self, x: Vector, vector: Vector) -> Vector:
        if self.has_hessian:
            return jax.jvp(self.gradient, (x,), (vector,))[1]
        return self.hessian_at(self.differentiate(x))(vector)

    def blank(self, x: Vector) -> Point:
        """Zeros with the types of a point."""
        zeros = (jnp.zeros(out.aval.shape, out.aval.dtype) for out in self.jaxpr.outvars)
        _, aux = self.outputs.unflatten(zeros)
        return Point(x.zeros_like(), jnp.zeros((), x.dtype), x.zeros_like(), aux)

    @property
    def domain(self) -> Domain:
        return Domain(self.feasible, self.layout, self.eps, self.preconditioner)

    @property
    def like_x(self) -> Vector:
        """The types of a point's blocks, to trace with."""
        return jax.eval_shape(self.layout.pack, [variable.aval for variable in self.jaxpr.invars])

    @property
    def modes(self) -> frozenset[str]:
        """Those of `"forward"` and `"reverse"` in which JAX can differentiate the value."""
        if is_plain(self.jaxpr):
            return frozenset(["forward", "reverse"])
        if self.jaxpr not in _MODES:
            _MODES[self.jaxpr] = modes_of(lambda x: self(x)[0], self.like_x)
        return _MODES[self.jaxpr]

    @property
    def runs_in_turn(self) -> bool:
        """Whether a batch must take its runs one by one, since `vmap` would change or refuse it."""
        jaxpr = self.jaxpr if self.evaluator is None else self.evaluator.jaxpr
        if self.evaluator is None and is_plain(jaxpr):
            return False
        # Under `vmap` a callback would see the stand-in points of lanes that have no run.
        if calls_back(jaxpr):
            return True

        def evaluate_two(problem: Problem, x: Vector) -> Point:
            both = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), (problem, x))
            return jax.vmap(Problem.differentiate)(*both)

        return not can_compile(evaluate_two, self, self.like_x)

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

    @property
    def product_eps(self) -> float:
        """The relative error of a product with the Hessian."""
        return self.eps ** (1 if self.has_hessian else 2 / 3)


def value_eps(dtype: Any, layout: Layout) -> float:
    """The relative rounding error of a value. Narrow variables are taken to be cast to float32."""
    return max(float(jnp.finfo(dtype).eps), min(layout.eps, float(jnp.finfo(jnp.float32).eps)))
