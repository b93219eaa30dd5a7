"""What the compiler takes: a computation in steps, between which a run can change its lane."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax

from jaxstep._native.graph import Block, Graph, Variable

# Shows progress, given a call's identity, the runs done, its `figures`, and whether it has ended.
Watcher = Callable[[int, int, Sequence[float], bool], None]


class Machine(NamedTuple):
    """JAX functions for one run. A state is a pair: the number of its next step, and the rest.

    Attributes:
        start: From the inputs to the first state.
        stages: Lists of steps, each from the inputs and a state to the next state. The steps are
            numbered across the lists, and the number after the last ends the run. A run keeps its
            lane while it stays within a stage.
        finish: From the inputs and the last state to the outputs.
        figures: From a state to the leaves of it that show a single run's progress.
        fleeting: From a state to the part that only the next step of the same stage reads.
    """

    start: Callable[[Any], Any]
    stages: Sequence[Sequence[Callable[[Any, Any], Any]]]
    finish: Callable[[Any, Any], Any]
    figures: Callable[[Any], Any] = lambda state: ()
    fleeting: Callable[[Any], Any] = lambda state: ()


def _variables(block: Block) -> Iterator[Variable]:
    yield from block.outputs
    for node in block.nodes:
        yield from node.results
        for inner in node.blocks:
            yield from _variables(inner)


class Program:
    """A traced machine. Each block takes the leaves of the inputs, and then those of the state.

    To make one raises `Obstacle` if the machine does anything that has no rule.

    Attributes:
        longest: The most numbers in any array that it computes.
        widest_float: The most bytes in any such number, which sets the lanes of a vector.
    """

    def __init__(self, machine: Machine, inputs: Any) -> None:
        graph = Graph()
        start, state = jax.make_jaxpr(machine.start, return_shape=True)(inputs)
        self.start = graph.block(start)
        self.stages = [
            [graph.block(jax.make_jaxpr(step)(inputs, state)) for step in stage]
            for stage in machine.stages
        ]
        finish, outputs = jax.make_jaxpr(machine.finish, return_shape=True)(inputs, state)
        self.finish, self.constants = graph.block(finish), graph.constants
        self.out_tree = jax.tree.structure(outputs)

        steps = [step for stage in self.stages for step in stage]
        if len({tuple((v.shape, v.dtype) for v in b.outputs) for b in (self.start, *steps)}) > 1:
            raise TypeError("A step must keep the shapes and dtypes of the state.")
        places = jax.tree.unflatten(jax.tree.structure(state), range(len(self.start.outputs)))
        self.figures = jax.tree.leaves(machine.figures(places))
        self.fleeting = jax.tree.leaves(machine.fleeting(places))

        made = [v for block in (self.start, *steps, self.finish) for v in _variables(block)]
        self.longest = max(variable.size for variable in made)
        self.widest_float = max((v.dtype.itemsize for v in made if v.dtype.kind == "f"), default=4)

    def __repr__(self) -> str:
        return "Program"
