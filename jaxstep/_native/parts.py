"""For a program that has to go to XLA: native code for the long stretches of it that need not.

XLA takes about as long to compile ten small operations as LLVM takes for several hundred, and most
of a solver is small operations. So `f` stays with XLA, and the steps round it do not.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from jaxstep._core.abilities import equations, opened, uncached
from jaxstep._core.precision import in_best_precision
from jaxstep._core.rewriting import bind
from jaxstep._native.call import Work, obstacle_in_context, run
from jaxstep._native.graph import Graph
from jaxstep._native.machine import Machine

# A shorter stretch saves less than the fixed cost of a kernel.
_FEWEST_EQUATIONS = 40
# A native call copies the arrays that XLA would update in place, and has one thread.
_LARGEST_ARRAY = 2**18
_OPENED = ("while", "scan", "cond", "jit")


class _Splitter:
    def __init__(self) -> None:
        self._graph = Graph()
        self._accepted: dict[int, bool] = {}
        self._split: dict[int, Any] = {}  # So that each call of `f` shares its kernels.

    def _accepts(self, equation: Any) -> bool:
        if id(equation) not in self._accepted:
            avals = [atom.aval for atom in (*equation.invars, *equation.outvars)]
            inner = (e for jaxpr in jaxprs_in_params(equation.params) for e in jaxpr.eqns)
            self._accepted[id(equation)] = (
                self._graph.has_rule(equation, deep=equation.primitive.name not in _OPENED)
                and all(aval.size <= _LARGEST_ARRAY for aval in avals)
                and all(map(self._accepts, inner))
            )
        return self._accepted[id(equation)]

    def split(self, part: Any) -> Any:
        """A jaxpr, or any parameter of an equation, with its long stretches as native calls."""
        if type(part) is tuple:
            return tuple(map(self.split, part))
        if not isinstance(part, Jaxpr | ClosedJaxpr):
            return part
        if id(part) not in self._split:
            if isinstance(part, Jaxpr):
                self._split[id(part)] = self._split_equations(part)
            else:
                self._split[id(part)] = part.replace(jaxpr=self.split(part.jaxpr))
        return self._split[id(part)]

    def _split_equations(self, part: Any) -> Any:
        groups = [(flag, [*some]) for flag, some in itertools.groupby(part.eqns, self._accepts)]
        read, backwards = {id(atom) for atom in part.outvars}, list[Any]()
        for accepted, group in reversed(groups):
            if not accepted:
                backwards += map(self._opened, reversed(group))
            elif _count(group) < _FEWEST_EQUATIONS:
                backwards += reversed(group)
            else:
                backwards += _as_native_call(group, read)
            read.update(id(atom) for equation in group for atom in equation.invars)
        return part.replace(eqns=backwards[::-1])

    def _opened(self, equation: Any) -> Any:
        if equation.primitive.name not in _OPENED:
            return equation
        return equation.replace(params={k: self.split(v) for k, v in equation.params.items()})


def _straight(function: Callable[[Any], Any]) -> Machine:
    """A machine with no steps, whose outputs are this function of its inputs."""
    return Machine(lambda _: (jnp.int32(0), None), [], lambda inputs, _: function(inputs))


def _count(group: Sequence[Any]) -> int:
    inner = (jaxpr for equation in group for jaxpr in jaxprs_in_params(equation.params))
    return len(group) + sum(1 for jaxpr in inner for _ in equations(jaxpr))


def _as_native_call(group: Sequence[Any], read: set[int]) -> list[Any]:
    made = {variable for equation in group for variable in equation.outvars}
    atoms = (atom for equation in group for atom in equation.invars)
    inputs = list(dict.fromkeys(a for a in atoms if not isinstance(a, Literal) and a not in made))
    outputs = [v for equation in group for v in equation.outvars if id(v) in read]

    def function(values: Sequence[Any]) -> list[Any]:
        known = dict(zip(inputs, values, strict=True))
        for equation in group:
            operands = [a.val if isinstance(a, Literal) else known[a] for a in equation.invars]
            known.update(zip(equation.outvars, bind(equation, operands), strict=True))
        return [known[variable] for variable in outputs]

    # With no name, it is not among the choices that are reported.
    call = jax.jit(functools.partial(run, Work("", _straight(function), function), obstacle=None))
    traced = jax.make_jaxpr(call)([variable.aval for variable in inputs]).eqns
    return [equation.replace(invars=inputs, outvars=outputs) for equation in traced if outputs]


def in_parts(function: Callable[..., Any], *inputs: Any) -> Any:
    """Calls the function, with native code for as much of it as is worthwhile."""
    if obstacle_in_context(inputs):
        return function(*inputs)
    closed, shapes = jax.make_jaxpr(uncached(function), return_shape=True)(*inputs)
    jaxpr = _Splitter().split(opened(closed))
    outputs = jax.core.eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(inputs))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _in_groups(function: Callable[[Any], Any], width: int) -> Callable[[Any], Any]:
    """Under `vmap`, it takes this many runs at a time."""
    if width == 1:
        return jax.custom_batching.sequential_vmap(function)
    grouped = jax.custom_batching.custom_vmap(function)

    @grouped.def_vmap
    def _(size: int, batched: Any, inputs: Any) -> Any:
        def one(number: Any) -> Any:
            return function(
                jax.tree.map(lambda a, has: a[number] if has else a, inputs, batched[0])
            )

        count = min(width, size) if isinstance(size, int) else width
        numbers = jnp.arange(-(-size // count) * count).reshape(-1, count) % size
        outputs = jax.lax.map(jax.vmap(one), numbers)
        outputs = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:size], outputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return grouped


def _run(
    name: str, function: Callable[..., Any], obstacle: str | None, width: int | None, inputs: Any
) -> Any:
    # So that it is traced once, even if native code then declines it.
    traced = jax.jit(uncached(function))

    def by_xla(inputs: Any) -> Any:
        return function(*inputs) if obstacle else in_parts(traced, *inputs)

    machine = _straight(lambda inputs: traced(*inputs))
    work = Work(name, machine, by_xla if width is None else _in_groups(by_xla, width))
    return run(work, inputs, obstacle)


def compiled(
    name: str,
    function: Callable[..., Any],
    obstacle: str | None,
    width: int | None = None,
    widens: bool | None = None,
) -> Callable[..., Any]:
    """A plain function of arrays, natively where it can be. Its derivatives are left to XLA.

    With a `width`, XLA takes no more runs of a batch at once. If `widens` is given, the function
    takes `x64` as `in_best_precision` passes it, and is differentiated in the caller's precision.
    """

    def in_precision(x64: bool | None) -> Callable[..., Any]:
        return function if widens is None else functools.partial(function, x64=x64)

    def work(*inputs: Any, x64: bool | None) -> Any:
        return _run(name, in_precision(x64), obstacle, width, inputs)

    call = jax.custom_jvp(lambda *inputs: in_best_precision(work, bool(widens), *inputs))

    @functools.partial(call.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> Any:
        leaves, structure = jax.tree.flatten(primals)
        pairs = enumerate(jax.tree.leaves(tangents))
        moved = {k: tangent for k, tangent in pairs if not isinstance(tangent, SymbolicZero)}

        def of_moved(some: dict[int, Any]) -> Any:
            merged = [some.get(k, leaf) for k, leaf in enumerate(leaves)]
            return in_precision(None)(*jax.tree.unflatten(structure, merged))

        return jax.jvp(of_moved, ({k: leaves[k] for k in moved},), (moved,))

    return call
