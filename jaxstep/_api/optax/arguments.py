"""From the arguments of `update` to leaves and functions of vectors."""

import dataclasses
import difflib
import functools
import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep._core.layout import Layout, is_numeric, is_variable
from jaxstep._core.vector import Matvec, Vector
from jaxstep._problem.domain import Domain
from jaxstep._problem.point import Point
from jaxstep._problem.problem import completed_by, has_hessian, hessian_at
from jaxstep._tracing.trace import check_value

# Two letters of five that have changed places are this alike.
_LIKENESS = 0.75
# optax's own transformations take these, beside ours in a chain.
_OPTAX_KEYWORDS = {"grad_fn", "obj_fn"}

_MISSING = """\
This jaxstep transformation needs {names}. Call it like this:

    value, grad = jax.value_and_grad(loss)(params)
    updates, state = tx.update(grad, state, params, value=value, grad=grad, value_fn=loss)

Where no keywords can be passed, as in flax's `TrainState`, use a method that needs gradients \
alone, such as `jaxstep.as_optax("adaptive_gradient")`."""

_MISMATCHED = """\
`{name}` must have the structure of `updates`. A search cannot work inside `optax.masked` or \
`optax.partition`: to freeze parameters, give the optimiser only those to train."""


def require(**arguments: Any) -> None:
    if missing := [f"`{name}`" for name, argument in arguments.items() if argument is None]:
        raise TypeError(_MISSING.format(names=", ".join(missing)))


def require_params_for_bounds(params: Any) -> None:
    if params is None:
        raise TypeError("With bounds, `update` needs `params`: `tx.update(grad, state, params)`.")


def _outline(updates: Any) -> tuple[list[Any], Any]:
    # A filtered gradient has `None` where its model has a function or a setting.
    return jax.tree.flatten(updates, is_leaf=lambda node: node is None)


def is_masked(updates: Any) -> bool:
    """Whether `optax.masked` or `optax.partition` has hidden some of the parameters."""
    from optax import MaskedNode

    nodes = jax.tree.leaves(updates, is_leaf=lambda node: isinstance(node, MaskedNode))
    return any(isinstance(node, MaskedNode) for node in nodes)


@dataclasses.dataclass(frozen=True)
class Variables:
    """Finds the variables in any pytree shaped like the updates: where those have floats."""

    updates: Any
    layout: Layout

    def take(self, name: str, tree: Any) -> list[Array]:
        marks, structure = _outline(self.updates)
        try:
            nodes = structure.flatten_up_to(tree)
        except (TypeError, ValueError) as error:
            raise ValueError(_MISMATCHED.format(name=name)) from error
        leaves = [node for node, mark in zip(nodes, marks, strict=True) if is_variable(mark)]
        if not all(map(is_numeric, leaves)):
            raise ValueError(_MISMATCHED.format(name=name))
        if (shapes := tuple(map(jnp.shape, leaves))) != self.layout.shapes:
            raise ValueError(
                f"`{name}` has floating leaves of shapes {shapes}, but `init` was given "
                f"{self.layout.shapes}. Pass `init` the parameters that have gradients."
            )
        return leaves

    def put(self, tree: Any, leaves: Sequence[Array]) -> Any:
        marks, structure = _outline(self.updates)
        supply, pairs = iter(leaves), zip(structure.flatten_up_to(tree), marks, strict=True)
        return structure.unflatten(next(supply) if is_variable(m) else node for node, m in pairs)


def _parameters(function: Any) -> list[inspect.Parameter]:
    """Those after the first."""
    try:
        return list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):
        return []


def _accepted(function: Callable[..., Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that a function takes. The others are meant for other members of a chain."""
    parameters = _parameters(function) if keywords else []
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return dict(keywords)
    return {p.name: keywords[p.name] for p in parameters if p.name in keywords}


def warn_if_misspelt(keywords: Mapping[str, Any], **own: Any) -> None:
    """Names each keyword that nothing here reads, if it is like one that is read but not given."""
    if not keywords:
        return
    missing = [name for name, given in own.items() if given is None]
    missing += [p.name for p in _parameters(own["value_fn"]) if p.name not in keywords]
    for name in keywords.keys() - _accepted(own["value_fn"], keywords).keys() - _OPTAX_KEYWORDS:
        for meant in difflib.get_close_matches(name, missing, 1, _LIKENESS):
            warnings.warn(f"`update` ignores `{name}`. Did you mean `{meant}`?", stacklevel=4)


def conjugate(leaves: Sequence[Array]) -> list[Array]:
    return [jnp.conj(leaf) if jnp.iscomplexobj(leaf) else leaf for leaf in leaves]


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _unpack(layout: Layout, vector: Vector) -> list[Array]:
    return layout.unpack(vector)


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _pack_gradient(layout: Layout, leaves: list[Array]) -> Vector:
    return layout.pack(conjugate(leaves))


@dataclasses.dataclass(frozen=True)
class Loss:
    """`value_fn`, as the iteration calls it. Unlike `Problem` it is not traced beforehand."""

    value_fn: Callable[..., Any]
    keywords: Mapping[str, Any]
    params: Any
    variables: Variables

    def __post_init__(self) -> None:
        if not callable(self.value_fn):
            raise TypeError(f"`value_fn` must be a function, not {type(self.value_fn).__name__}.")

    def _of_leaves(self, leaves: Sequence[Array]) -> Array:
        params = self.variables.put(self.params, leaves)
        return scalar("value_fn", self.value_fn(params, **_accepted(self.value_fn, self.keywords)))

    def evaluate(self, x: Vector) -> Point:
        layout = self.variables.layout
        value, grad = jax.value_and_grad(self._of_leaves)(_unpack(layout, x))
        return Point(x, jnp.asarray(value, layout.dtype), _pack_gradient(layout, grad), None)

    def defer(self, x: Vector) -> tuple[Array, Callable[[Any], Point]]:
        value = jnp.asarray(self._of_leaves(_unpack(self.variables.layout, x)), x.dtype)
        return completed_by(x, value, None, lambda: self.evaluate(x).grad)

    def hessian_at(self, point: Point, domain: Domain) -> Matvec:
        return hessian_at(self.evaluate, point, domain, has_hessian(self.evaluate, point.x))

    def blank(self, x: Vector) -> Point:
        return Point(x.zeros_like(), jnp.zeros((), x.dtype), x.zeros_like(), None)


def scalar(name: str, value: Any) -> Array:
    """Requires a real scalar."""
    if isinstance(value, tuple | list):
        raise TypeError(f"`{name}` must give the loss alone. Drop any auxiliary output with `[0]`.")
    value = jnp.asarray(value) if isinstance(value, int | float) else value
    if name == "value" and getattr(value, "shape", None) != ():
        raise TypeError("`value` must be the loss at `params`, a scalar.")
    check_value(value, name)
    return value
