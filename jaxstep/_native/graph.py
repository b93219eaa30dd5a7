"""Turns a jaxpr into blocks of the operations that have rules, or finds what has none.

Calls are inlined, and whatever is repeated or unused is dropped.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxstep._core.abilities import opened
from jaxstep._core.rewriting import scan_counts
from jaxstep._native import forms
from jaxstep._native.decompositions import DECOMPOSITIONS, rows_in_step
from jaxstep._native.emitter import DTYPES
from jaxstep._native.loops import SMALL
from jaxstep._native.obstacle import Obstacle, failure_to

# For each kind of call, the parameter that holds what it calls.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "remat2": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_IDENTITIES = frozenset(
    ["copy", "device_put", "name", "optimization_barrier", "stage", "stop_gradient"]
)
# A library's blocked product is the faster once every side is this long.
_BLOCKED_SIDE = 16
_BLOCKED_PRODUCT = 2**17


@dataclasses.dataclass(eq=False, slots=True)
class Variable:
    shape: tuple[int, ...]
    dtype: np.dtype
    constant: Any = None

    @classmethod
    def like(cls, aval: Any) -> "Variable":
        if getattr(aval, "dtype", None) not in DTYPES:
            raise Obstacle(f"it has no numbers of type {getattr(aval, 'dtype', aval)}")
        if not all(isinstance(length, int | np.integer) for length in aval.shape):
            raise Obstacle("a shape is symbolic")
        return cls(tuple(map(int, aval.shape)), aval.dtype)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(eq=False, slots=True)
class Node:
    name: str
    operands: list[Variable]
    results: list[Variable]
    parameters: dict[str, Any]
    blocks: Sequence["Block"] = ()


@dataclasses.dataclass(eq=False)
class Block:
    inputs: list[Variable]
    nodes: list[Node]
    outputs: list[Variable]


def needed(nodes: Sequence[Node], outputs: Sequence[Variable]) -> list[Node]:
    wanted, kept = set(outputs), []
    for node in reversed(nodes):
        if not wanted.isdisjoint(node.results):
            wanted.update(node.operands)
            kept.append(node)
    return kept[::-1]


def _check_product(node: Node) -> None:
    (summed, _), (batch, _) = node.parameters["dimension_numbers"]
    a, b = node.operands
    inner, count = (math.prod(a.shape[axis] for axis in axes) for axes in (summed, batch))
    sides = inner, a.size // max(inner * count, 1), b.size // max(inner * count, 1)
    if min(sides) >= _BLOCKED_SIDE and math.prod(sides) >= _BLOCKED_PRODUCT:
        raise Obstacle(f"XLA multiplies matrices of shapes {a.shape} and {b.shape} faster")


class Graph:
    """Makes blocks, which share their large constants.

    Attributes:
        constants: Those that are too large to write into the code. They become further inputs.
    """

    def __init__(self) -> None:
        self.constants: list[Variable] = []
        self._known: dict[Any, Any] = {}
        self._nodes: list[Node] = []
        self._made: dict[Any, list[Variable]] = {}
        self._takes_any_basis = False

    def block(self, jaxpr: Any) -> Block:
        outer = self._nodes, self._made
        self._nodes, self._made = [], {}
        with failure_to("translate it"):
            inputs = [Variable.like(variable.aval) for variable in opened(jaxpr).invars]
            outputs = self._inline(jaxpr, inputs, [True] * len(opened(jaxpr).outvars))
        nodes = needed(self._nodes, outputs)
        self._nodes, self._made = outer
        return Block(inputs, nodes, outputs)

    def has_rule(self, equation: Any, deep: bool) -> bool:
        """Whether an equation can be compiled: all of it if `deep`, and otherwise its types."""
        try:
            atoms = [Variable.like(atom.aval) for atom in (*equation.invars, *equation.outvars)]
            if deep:
                with failure_to("translate it"):
                    operands = atoms[: len(equation.invars)]
                    self._add(equation, operands, [True] * len(equation.outvars))
        except Obstacle:
            return False
        return not equation.effects

    def _constant(self, value: Any, aval: Any) -> Variable:
        if isinstance(value, jax.core.Tracer):
            raise Obstacle("a rule closes over a traced value")
        variable = Variable.like(aval)
        is_small = variable.size <= SMALL
        variable.constant = np.asarray(value, variable.dtype) if is_small else value
        key = (
            (variable.shape, variable.dtype, variable.constant.tobytes()) if is_small else id(value)
        )
        if key not in self._known:
            self._known[key] = variable
            self.constants += [] if is_small else [variable]
        return self._known[key]

    def _inline(self, closed: Any, operands: Sequence[Any], used: Sequence[bool]) -> list[Any]:
        """The outputs, of which one that is not `used` may be `None`."""
        jaxpr = opened(closed)
        pairs = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
        known = {variable: self._constant(value, variable.aval) for variable, value in pairs}
        known.update(zip(jaxpr.invars, operands, strict=True))

        def read(atom: Any) -> Variable | None:
            is_literal = isinstance(atom, Literal)
            return self._constant(atom.val, atom.aval) if is_literal else known.get(atom)

        for equation, wanted in _live_equations(jaxpr, used):
            results = self._add(equation, [read(atom) for atom in equation.invars], wanted)
            known.update(zip(equation.outvars, results, strict=False))
        return [read(atom) for atom in jaxpr.outvars]

    def _add(self, equation: Any, operands: list[Any], used: list[bool]) -> list[Any]:
        name, parameters = equation.primitive.name, equation.params
        if name in _CALLS:
            return self._call(parameters[_CALLS[name]], parameters.get("name"), operands, used)
        if name in _IDENTITIES:
            return operands
        if name == "platform_index":
            serves = [each is None or "cpu" in each for each in parameters["platforms"]]
            return [self._constant(serves.index(True), equation.outvars[0].aval)]
        if name == "cond" and operands[0].constant is not None:
            branch = parameters["branches"][int(operands[0].constant)]
            return self._inline(branch, operands[1:], used)

        results = [Variable.like(variable.aval) for variable in equation.outvars]
        parameters = forms.parameters_for_rule(forms.Operation(name, operands, results, parameters))
        if name in DECOMPOSITIONS:
            return self._decomposed(name, operands, parameters, used)
        if name == "while" and parameters["cond_jaxpr"].out_avals[0].shape:
            return self._written_out(rows_in_step, operands, parameters, used)
        if name in forms.CONTROL:
            self._nodes.append(self._control(Node(name, operands, results, parameters)))
            return results
        if name == "convert_element_type" and operands[0].dtype == results[0].dtype:
            return operands
        key = name, *operands, *parameters.items(), results[0].shape, results[0].dtype
        if key not in self._made:
            self._made[key] = results
            self._nodes.append(node := Node(name, operands, results, parameters))
            if name == "dot_general":
                _check_product(node)
        return self._made[key]

    def _scalar_constant(self, variable: Variable) -> Any:
        """The one number that fills an array, if that can be seen. Each derivative adds 1 to it."""
        if variable.constant is not None:
            return variable.constant.item() if variable.size == 1 else None
        node = next((node for node in reversed(self._nodes) if variable in node.results), None)
        if node is None or node.name not in ("add", "broadcast_in_dim", "convert_element_type"):
            return None
        terms = [self._scalar_constant(operand) for operand in node.operands]
        return None if None in terms else sum(terms)

    def _call(self, jaxpr: Any, name: Any, operands: list[Any], used: list[bool]) -> list[Any]:
        outer = self._takes_any_basis
        self._takes_any_basis |= name == "svd_in_any_basis"
        try:
            return self._inline(jaxpr, operands, used)
        finally:
            self._takes_any_basis = outer

    def _decomposed(
        self, name: str, operands: list[Variable], parameters: Any, used: list[bool]
    ) -> list[Any]:
        if name == "polygamma":
            if (order := self._scalar_constant(operands[0])) not in (1, 2, 3):
                raise Obstacle("it has `polygamma` only of the orders 1 to 3")
            operands, parameters = operands[1:], {"order": int(order)}
        if name == "svd" and any(used[1:]) and not self._takes_any_basis:
            raise Obstacle("singular vectors are not unique, and only LAPACK gives JAX's")
        if name in ("qr", "svd"):
            # Orthogonal factors take long to trace, and often only the rest is wanted.
            parameters = parameters | {"used": tuple(used)}
        return self._written_out(DECOMPOSITIONS[name], operands, parameters, used)

    def _written_out(
        self, function: Any, operands: list[Variable], parameters: Any, used: list[bool]
    ) -> list[Any]:
        kinds = [jax.ShapeDtypeStruct(operand.shape, operand.dtype) for operand in operands]
        key = function, *kinds, *parameters.items()
        if key not in self._known:
            with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
                self._known[key] = jax.make_jaxpr(functools.partial(function, **parameters))(*kinds)
        return self._inline(self._known[key], operands, used)

    def _control(self, node: Node) -> Node:
        given = node.parameters
        if node.name == "cond":
            node.blocks = [self.block(branch) for branch in given["branches"]]
        elif node.name == "while":
            node.blocks = self.block(given["cond_jaxpr"]), self.block(given["body_jaxpr"])
        else:
            node.blocks = [self.block(given["jaxpr"])]
            consts, carry = scan_counts(given, node.operands)
            node.parameters = given | {"num_consts": consts, "num_carry": carry}
        return node


def _live_equations(jaxpr: Any, used: Sequence[bool]) -> list[tuple[Any, list[bool]]]:
    """Those that the used outputs need or that have effects, and which results of each are used."""
    live, kept = {id(atom) for atom in itertools.compress(jaxpr.outvars, used)}, []
    for equation in reversed(jaxpr.eqns):
        wanted = [id(variable) in live for variable in equation.outvars]
        if any(wanted) or equation.effects:
            live.update(map(id, equation.invars))
            kept.append((equation, wanted))
    return kept[::-1]
