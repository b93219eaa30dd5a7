"""A method: one rule of each kind, and what they remember."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstep import directions, searches, stepsizes
from jaxstep._core.checks import check_kind
from jaxstep._core.layout import Layout
from jaxstep._core.vector import DENSE_LIMIT, Vector
from jaxstep.directions._quasi_newton import BySize
from jaxstep.rules import Direction, Reference, Rule, Search, StepSize


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """A direction, a step size and a search.

    It is a pytree whose leaves are the rules' constants. To change one rule of a preset, use
    `dataclasses.replace`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxstep import Method, directions, searches, solve, stepsizes
        >>> method = Method(
        ...     direction=directions.bfgs(),
        ...     stepsize=stepsizes.constant(1.0),
        ...     search=searches.modified_wolfe(),
        ... )
        >>> bool(solve(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(3), method).success)
        True

    Attributes:
        direction: Which way to go. The default is the negative gradient.
        stepsize: How far to try first. The default is a step of 1.
        search: Accepts the step or tries another. The default is `searches.approximate_wolfe()`.
            With `None`, every step to a finite point is taken.
    """

    direction: Direction = dataclasses.field(default_factory=directions.steepest)
    stepsize: StepSize = dataclasses.field(default_factory=stepsizes.constant)
    search: Search | None = dataclasses.field(default_factory=searches.approximate_wolfe)

    def __post_init__(self) -> None:
        check_kind("direction", self.direction, Direction, "directions.lbfgs()")
        check_kind("stepsize", self.stepsize, StepSize, "stepsizes.constant()")
        if self.search is not None:
            check_kind("search", self.search, Search, "searches.armijo()")
        if self.stepsize.needs_search and not is_guarded(self):
            raise ValueError(
                f"`stepsize` {self.stepsize} only guesses a first trial, so it cannot work unless "
                "a `search` tests every step. Add one, or use `stepsizes.lipschitz()`."
            )

    def tree_flatten_with_keys(self) -> tuple[Any, None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _PARTS], None

    @classmethod
    def tree_unflatten(cls, _: None, rules: Any) -> "Method":
        # JAX unflattens with placeholders, which the checks would refuse.
        method = object.__new__(cls)
        method.__dict__.update(zip(_PARTS, rules, strict=True))
        return method


_PARTS = ("direction", "stepsize", "search")


class Memory(NamedTuple):
    """What a method's rules carry from one iteration to the next."""

    direction: Any
    stepsize: Any
    reference: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PerSize:
    """A rule's constant that has one value for `few` variables, and one for `many`."""

    few: Any
    many: Any


def suited_to(rules: Any, layout: Layout) -> Any:
    """Picks the rules' constants for this size, and casts them so that they promote nothing."""

    def suit(leaf: Any) -> Any:
        if isinstance(leaf, PerSize):
            leaf = leaf.few if layout.size <= DENSE_LIMIT else leaf.many
        if jnp.ndim(leaf) == 0 and jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return jnp.asarray(leaf).astype(layout.dtype)
        return leaf

    return jax.tree.map(suit, rules, is_leaf=lambda node: isinstance(node, PerSize))


def is_guarded(method: Method) -> bool:
    return method.search is not None and method.search.tests_every_step


def needs_hessian(method: Method) -> bool:
    return method.direction.needs_hessian or method.stepsize.needs_hessian


def needs_scales(method: Method) -> bool:
    return method.direction.needs_scales and is_guarded(method)


def is_built_in(rule: Any) -> bool:
    """Whether a rule and all its parts are ours, so nothing else relies on how it is called."""
    if not isinstance(rule, Rule | Method):
        return True
    ours = type(rule).__module__.partition(".")[0] == __package__
    return ours and all(map(is_built_in, vars(rule).values()))


def _for_preconditioner(direction: Direction) -> Direction | None:
    if not isinstance(direction, BySize):
        return direction if direction.uses_preconditioner else None
    small, large = map(_for_preconditioner, (direction.small, direction.large))
    if small is None or large is None:
        return large
    return dataclasses.replace(direction, small=small, large=large)


def preconditioned(method: Method, label: str) -> Method:
    """The method to run with a preconditioner. One that would ignore it is refused."""
    if (direction := _for_preconditioner(method.direction)) is None:
        raise ValueError(
            f"{label} would ignore `precondition`, as its direction "
            f'{type(method.direction).__name__} has no use for one. Use "auto", "lbfgs", "newton" '
            'or a "cg_" preset, none of which takes `project`. A direction of your own that calls '
            "`iterate.precondition` sets `uses_preconditioner = True`."
        )
    return dataclasses.replace(method, direction=direction)


def refuse_jacobian(method: Method) -> None:
    if method.direction.needs_jacobian:
        name = type(method.direction).__name__
        raise ValueError(f"The direction {name} needs residuals, so only `least_squares` takes it.")


def reference_of(method: Method) -> Reference:
    return Reference() if method.search is None else method.search.reference


def init_memory(method: Method, x: Vector) -> Memory:
    memory = Memory(
        method.direction.init(x), method.stepsize.init(x), reference_of(method).init(x.dtype)
    )

    def strongly_typed(leaf: Any) -> Array:
        floating = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, x.dtype if floating else jnp.result_type(leaf))

    return jax.tree.map(strongly_typed, memory)
