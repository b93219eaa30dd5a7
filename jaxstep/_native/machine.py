"""What the compiler takes: a computation in steps, between which a run can change its lane."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from jaxstep._native.graph import Block, Graph, Variable

# Shows progress, given a call's identity, the runs done, its `figures`, and whether it has ended.
Watcher = Callable[[int, int, Sequence[float], bool], None]


class Machine(NamedTuple):
    """JAX functions for one run. A state is a pair: the number of its next step, and the rest.

    Attributes:
        start: From the inputs to the first state.
        stages: Groups of steps, each from the inputs and a state to the next state. The steps are
            numbered across the groups, and the number after the last ends the run. A run keeps its
            lane while it stays within a group.
        finish: From the inputs and the last state to the outputs.
        figures: From a state to the leaves of it that show a single run's progress.
    """

    start: Callable[[Any], Any]
    stages: Sequence[Sequence[Callable[[Any, Any], Any]]]
    finish: Callable[[Any, Any], Any]
    figures: Callable[[Any], Sequence[Any]] = lambda state: ()


@dataclasses.dataclass(eq=False, frozen=True, repr=False)
class Program:
    """A traced machine. Each block takes the leaves of the inputs, and then those of the state."""

    start: Block
    stages: list[list[Block]]
    finish: Block
    figures: list[int]
    constants: list[Variable]
    out_avals: list[Any]
    out_tree: Any

    def __repr__(self) -> str:
        return "Program"

    @property
    def blocks(self) -> list[Block]:
        return [self.start, *(step for stage in self.stages for step in stage), self.finish]


def trace(machine: Machine, inputs: Any) -> Program:
    """Raises `Obstacle` if the machine does anything that has no rule."""
    graph = Graph()
    start, state = jax.make_jaxpr(machine.start, return_shape=True)(inputs)
    first = graph.block(start)
    stages = [
        [graph.block(jax.make_jaxpr(step)(inputs, state)) for step in stage]
        for stage in machine.stages
    ]
    kinds = [(leaf.shape, leaf.dtype) for leaf in first.outputs]
    for step in (step for stage in stages for step in stage):
        if [(leaf.shape, leaf.dtype) for leaf in step.outputs] != kinds:
            raise TypeError("A step must keep the shapes and dtypes of the state.")
    finish, outputs = jax.make_jaxpr(machine.finish, return_shape=True)(inputs, state)
    structure = jax.tree.structure(state)
    figures = machine.figures(structure.unflatten(range(structure.num_leaves)))
    last = graph.block(finish)
    return Program(
        first,
        stages,
        last,
        [*figures],
        graph.constants,
        finish.out_avals,
        jax.tree.structure(outputs),
    )
