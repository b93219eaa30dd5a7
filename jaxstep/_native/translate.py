"""Writes the code for a block, with its loops and branches.

Where runs share a vector, a loop or branch goes on while any lane needs it, under a mask that keeps
the other lanes as they were.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxstep._native import elementwise, indexing, loops, shapes
from jaxstep._native.arrays import Array, Element, Formula, Registers, Stored, Type
from jaxstep._native.emitter import BOOL, Value
from jaxstep._native.graph import Block, Node, Variable
from jaxstep._native.memory import Code, Index
from jaxstep._native.schedule import (
    LONGEST_CHAIN,
    Schedule,
    is_long_loop,
    schedule,
    varying_results,
)

# What a call to the maths library costs, in instructions.
_CALL_COST = 16
# The schedule cuts chains of arithmetic. This also catches those that pass through other rules.
_DEEPEST_FORMULA = LONGEST_CHAIN + 32


def _count_users(arrays: Iterable[Array], change: int) -> None:
    for array in arrays:
        for buffer in array.buffers:
            buffer.users += change


@contextlib.contextmanager
def holding(arrays: Sequence[Array]) -> Iterator[None]:
    """Keeps the arrays' memory from being reused or updated in place."""
    _count_users(arrays, 1)
    yield
    _count_users(arrays, -1)


class Translator:
    def __init__(self, code: Code, constants: dict[Variable, Array]) -> None:
        self.code, self.constants = code, constants

    def _constant(self, variable: Variable) -> Array:
        if variable in self.constants:
            return self.constants[variable]
        values = [self.code.constant(n, variable.dtype) for n in variable.constant.flat]
        array = Registers(self.code, Type(variable.shape, variable.dtype), values)
        array.is_fixed = True
        return array

    def run(self, block: Block, inputs: Sequence[Array]) -> list[Array]:
        """The block's outputs. It may overwrite an input that nothing else holds."""
        code, plan = self.code, schedule(block, [array.is_fixed for array in inputs])
        pairs = zip(block.inputs, inputs, strict=True)
        known = {variable: array for variable, array in pairs if variable in plan.last_step}
        _count_users(known.values(), 1)

        def read(variable: Variable) -> Array:
            return known[variable] if variable.constant is None else self._constant(variable)

        for number, step in enumerate(plan.steps):
            unbound = len(code.unbound)
            variables = [operand for node in step for operand in node.operands]
            results = [result for node in step for result in node.results]
            ending = [each for each in dict.fromkeys(variables) if plan.last_step[each] == number]
            may_overwrite = bool(ending) and ending[0] is variables[0]
            make = functools.partial(self._step, step, [*map(read, variables)], may_overwrite)
            is_once = results[0] in plan.fixed and is_long_loop(step[0])
            for variable, array in zip(
                results, self._once(make) if is_once else make(), strict=True
            ):
                if variable in plan.last_step:
                    known[variable] = self._in_best_form(variable, array, plan)
                    known[variable].is_fixed = variable in plan.fixed
                    _count_users([known[variable]], 1)
            _count_users((known.pop(each) for each in ending if each in known), -1)
            del code.unbound[unbound:]
        outputs = [read(variable) for variable in block.outputs]
        code.unbound += (buffer for output in outputs for buffer in output.buffers)
        _count_users(known.values(), -1)
        return outputs

    def _in_best_form(self, variable: Variable, array: Array, plan: Schedule) -> Array:
        if array.size <= loops.SMALL or array.depth > _DEEPEST_FORMULA:
            return loops.computed(array)
        is_last, is_shared = variable in plan.last_fixed, variable in plan.shared
        if variable in plan.fixed and (is_last or is_shared) and array.cost >= _CALL_COST:
            return self._once(lambda: [array])[0]
        is_repeated = is_last or variable not in plan.fixed
        return shapes.reusable(array) if is_shared and is_repeated else array

    def _once(self, make: Callable[[], Sequence[Array]]) -> list[Stored]:
        """Arrays that depend on the data alone. A thread makes them when it first needs them."""
        code = self.code
        is_made = code.set_aside(1, BOOL)
        with code.when(code.equal(code.load(is_made, 0, changing=True), False)):
            arrays = make()
            kept = [Stored(code, a.shape, code.set_aside(a.size, a.dtype)) for a in arrays]
            loops.assign(kept, arrays, keeping=False)
            code.store(is_made, 0, code.constant(True, BOOL))
        return kept

    def test(self, block: Block, inputs: Sequence[Array]) -> Value:
        """The one scalar that a block gives. Its inputs stay as they are."""
        with holding(inputs):
            return self.run(block, inputs)[0][()]

    def _step(
        self, step: list[Node], operands: list[Array], may_overwrite: bool
    ) -> Sequence[Array]:
        code, node, unbound = self.code, step[0], len(self.code.unbound)
        if node.name in shapes.REDUCTIONS:
            return self._reduce(step, operands)
        flags = varying_results(node, [operand.varies for operand in operands])
        types = [Type(v.shape, v.dtype, flag) for v, flag in zip(node.results, flags, strict=True)]
        if node.blocks:
            control = {"while": self._while, "scan": self._scan, "cond": self._cond}[node.name]
            return control(node, types, operands)
        (out,) = types
        if not out.size:
            return [Registers(code, out, [])]
        if node.name in elementwise.RULES:
            return [self._elementwise(node, out, operands)]
        if node.name in indexing.IN_PLACE:
            operands[0] = self._writable(out, operands, may_overwrite)
        result = shapes.RULES[node.name](code, out, *operands, **node.parameters)
        if isinstance(result, Array):
            return [result]
        formula = Formula(code, out, result, operands, cost=node.name in ("gather", "pad"))
        formula.buffers = formula.shifted = formula.buffers.union(code.unbound[unbound:])
        return [formula]

    def _writable(self, out: Type, operands: list[Array], may_overwrite: bool) -> Stored:
        array, *others = operands
        if may_overwrite and isinstance(array, Stored) and array.varies == out.varies:
            is_read = any(array.buffer in other.buffers for other in others)
            if array.buffer.users == 1 and not is_read:
                return array
        return loops.copy(array, out.varies)

    def _elementwise(self, node: Node, out: Type, operands: list[Array]) -> Array:
        code, rule, fold = (
            self.code,
            elementwise.RULES[node.name],
            elementwise.FOLDED.get(node.name),
        )
        # An operand may be a scalar, or have a length of 1 where the result has more.
        spread = [k for k, operand in enumerate(operands) if operand.size != out.size]
        operands = [shapes.reusable(a) if k in spread else a for k, a in enumerate(operands)]

        def element(at: Index) -> Value:
            values = [operand[at[: len(operand.shape)]] for operand in operands]
            if fold and all(v.constant is not None and v.dtype.kind != "f" for v in values):
                return code.constant(fold(*(np.array(v.constant) for v in values)), out.dtype)
            return rule(code, *values, **node.parameters)

        cost = _CALL_COST if node.name in elementwise.CALLS else 1 + (node.name in ("div", "sqrt"))
        formula = Formula(code, out, element, operands, cost)
        formula.shifted = formula.shifted.union(*(operands[k].buffers for k in spread))
        return formula

    def _reduce(self, step: list[Node], operands: list[Array]) -> list[Array]:
        reductions = [
            shapes.reduction(
                self.code,
                shapes.REDUCTIONS[node.name],
                operand.type._replace(shape=node.results[0].shape),
                operand.__getitem__,
            )
            for node, operand in zip(step, operands, strict=True)
        ]
        return loops.reduce(self.code, reductions, operands[0].shape, step[0].parameters["axes"])

    @contextlib.contextmanager
    def only_if(self, condition: Value, varies: bool) -> Iterator[None]:
        """Runs what is inside if any lane needs it, for those lanes."""
        code = self.code
        mask = code.active(condition) if varies else code.mask
        with code.when(code.any(mask if varies and mask else condition)), code.masked(mask):
            yield

    def _cond(self, node: Node, types: list[Type], operands: list[Array]) -> list[Stored]:
        which, *arguments = map(shapes.reusable, operands)
        results = [Stored.new(self.code, kind) for kind in types]
        for number, branch in enumerate(node.blocks):
            with holding(arguments), self.only_if(self.code.equal(which[()], number), which.varies):
                outputs = self.run(branch, arguments)
                loops.assign(results, outputs, keeping=which.varies and number > 0)
        return results

    def _while(self, node: Node, types: list[Type], operands: list[Array]) -> list[Stored]:
        code, (test, body), tested = self.code, node.blocks, node.parameters["cond_nconsts"]
        start = tested + node.parameters["body_nconsts"]
        fixed = [shapes.reusable(operand) for operand in operands[:start]]
        carry = [
            loops.copy(a, kind.varies) for a, kind in zip(operands[start:], types, strict=True)
        ]
        with holding(fixed), code.repeat() as go_on_if:
            goes_on = self.test(test, [*fixed[:tested], *carry])
            # Lanes part only if all that they carry is their own. One that has left stays out,
            # since its carry no longer changes.
            parts = code.across_runs and all(kind.varies for kind in types)
            goes_on = code.active(goes_on) if parts else goes_on
            go_on_if(code.any(goes_on))
            with code.masked(goes_on if parts else code.mask):
                loops.assign(carry, self.run(body, [*fixed[tested:], *carry]), keeping=parts)
        return carry

    def _scan(self, node: Node, types: list[Type], operands: list[Array]) -> list[Stored]:
        code, given = self.code, node.parameters
        start, count, length = given["num_consts"], given["num_carry"], int(given["length"])
        fixed = [shapes.reusable(operand) for operand in operands[:start]]
        sequences = [shapes.reusable(operand) for operand in operands[start + count :]]
        firsts = zip(operands[start : start + count], types, strict=False)
        carry = [loops.copy(first, kind.varies) for first, kind in firsts]
        stacks = [Stored.new(code, kind) for kind in types[count:]]

        def row(array: Array, i: Value) -> Array:
            element: Element = lambda at: array[(i, *at)]  # noqa: E731
            formula = Formula(code, array.type._replace(shape=array.shape[1:]), element, [array], 0)
            formula.shifted = formula.buffers
            return formula

        def step(k: Value, _: Any) -> None:
            i = k * -1 + (length - 1) if given["reverse"] else k
            outputs = self.run(node.blocks[0], [*fixed, *carry, *(row(a, i) for a in sequences)])
            for stack, output in zip(stacks, outputs[count:], strict=True):
                loops.write(stack, output, lambda at: (i, *at))
            loops.assign(carry, outputs[:count], keeping=False)

        if length:
            with holding([*fixed, *sequences]):
                code.fold((0, length, 1), step, hoists=False)
        return carry + stacks
