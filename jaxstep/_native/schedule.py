"""Orders a block so that its sums over the same data share a loop, and says what to store."""

import collections
import itertools
from collections.abc import Sequence
from typing import NamedTuple

from jaxstep._native import elementwise
from jaxstep._native.graph import Block, Node, Variable
from jaxstep._native.loops import SMALL
from jaxstep._native.shapes import REDUCTIONS

# Each sum holds a register, and a processor has 16 or 32.
_MOST_SUMS = 16
# A longer chain of formulas is cut, which bounds the depth of the recursion that reads it.
LONGEST_CHAIN = 96


class Schedule(NamedTuple):
    """The order of a block.

    Attributes:
        steps: The nodes in order. Only reductions come several to a step.
        shared: The variables to store if they are costly: more than one loop reads them, or they
            end a long chain.
        last_step: For each variable, the last step that reads it, or one past all for an output.
        fixed: The variables that depend only on fixed inputs and on constants.
        last_fixed: Those of them that something reads which is done more than once.
    """

    steps: list[list[Node]]
    shared: set[Variable]
    last_step: dict[Variable, int]
    fixed: set[Variable]
    last_fixed: set[Variable]


def _is_long_reduction(node: Node) -> bool:
    return node.name in REDUCTIONS and node.operands[0].size > SMALL


def is_long_loop(node: Node) -> bool:
    is_product = node.name == "dot_general" and node.operands[0].size > SMALL
    return is_product or _is_long_reduction(node) or bool(node.blocks)


def _fixed(block: Block, inputs: Sequence[bool]) -> tuple[set[Variable], set[Variable]]:
    fixed, last = set(itertools.compress(block.inputs, inputs)), set(block.outputs)
    for node in block.nodes:
        is_fixed = all(each in fixed or each.constant is not None for each in node.operands)
        fixed.update(node.results if is_fixed else ())
        if not (is_fixed and (node.name in elementwise.RULES or is_long_loop(node))):
            last.update(node.operands)
    return fixed, last & fixed


def _steps(nodes: Sequence[Node], fixed: set[Variable]) -> list[list[Node]]:
    """Goes level by level, with each level's long reductions last and those of a shape together."""
    steps: list[list[Node]] = []
    # A node's level counts the long reductions that must run, one after another, before it.
    levels: dict[Variable, int] = {}
    ordinary: dict[int, list[list[Node]]] = collections.defaultdict(list)
    sums: dict[int, dict[tuple, list[Node]]] = collections.defaultdict(dict)
    for node in nodes:
        level = max((levels.get(operand, 0) for operand in node.operands), default=0)
        if _is_long_reduction(node):
            axes = tuple(sorted(node.parameters["axes"]))
            key = node.operands[0].shape, axes, node.results[0] in fixed
            sums[level].setdefault(key, []).append(node)
        else:
            ordinary[level].append([node])
        levels.update(dict.fromkeys(node.results, level + _is_long_reduction(node)))
    for level in range(max(levels.values(), default=0) + 1):
        steps += ordinary[level]
        for alike in sums[level].values():
            steps += (alike[k : k + _MOST_SUMS] for k in range(0, len(alike), _MOST_SUMS))
    return steps


def schedule(block: Block, fixed_inputs: Sequence[bool]) -> Schedule:
    fixed, last_fixed = _fixed(block, fixed_inputs)
    steps = _steps(block.nodes, fixed)
    last_step = dict.fromkeys(block.outputs, len(steps))
    # For each variable, the steps in whose loops it is read.
    readers: dict[Variable, set[int]] = collections.defaultdict(set)
    for place, output in enumerate(block.outputs):
        readers[output].add(len(steps) + place)
    # For each variable, the longest chain of formulas from such a loop down to it.
    depths: dict[Variable, int] = collections.defaultdict(int)
    for number, step in reversed(list(enumerate(steps))):
        for node in step:
            result = node.results[0]
            is_alone = len(readers[result]) == 1 and depths[result] < LONGEST_CHAIN
            is_fused = is_alone and node.name in elementwise.RULES
            for operand in node.operands:
                last_step.setdefault(operand, number)
                readers[operand].update(readers[result] if is_fused else [number])
                depths[operand] = max(depths[operand], is_fused * (depths[result] + 1))
    shared = {v for v, loops in readers.items() if len(loops) > 1 or depths[v] >= LONGEST_CHAIN}
    return Schedule(steps, shared, last_step, fixed, last_fixed)


def varying_outputs(block: Block, inputs: Sequence[bool]) -> list[bool]:
    """Which outputs may differ between runs, given which inputs do."""
    varying = {variable for variable, varies in zip(block.inputs, inputs, strict=True) if varies}
    for node in block.nodes if varying else ():
        if not varying.isdisjoint(node.operands):
            flags = varying_results(node, [operand in varying for operand in node.operands])
            varying.update(each for each, varies in zip(node.results, flags, strict=True) if varies)
    return [output in varying for output in block.outputs]


def varying_results(node: Node, operands: list[bool]) -> list[bool]:
    if not node.blocks or not any(operands):
        return [any(operands)] * len(node.results)
    if node.name == "cond":
        branches = (varying_outputs(branch, operands[1:]) for branch in node.blocks)
        return [operands[0] or any(flags) for flags in zip(*branches, strict=True)]
    given = node.parameters
    tested = given.get("cond_nconsts", 0)
    start = tested + given["body_nconsts" if node.name == "while" else "num_consts"]
    stop = start + given.get("num_carry", len(node.results))
    carry = operands[start:stop]
    # Flags are only ever set, so this ends.
    while True:
        if node.name == "while" and varying_outputs(node.blocks[0], operands[:tested] + carry)[0]:
            return [True] * len(carry)
        outputs = varying_outputs(node.blocks[-1], operands[tested:start] + carry + operands[stop:])
        before, carry = carry, [old or new for old, new in zip(carry, outputs, strict=False)]
        if carry == before:
            return carry + outputs[len(carry) :]
