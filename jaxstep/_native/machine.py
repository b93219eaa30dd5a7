"""What the compiler takes: a computation in steps, between which a run can change its lane."""

import copy
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax

from jaxstep._core.abilities import uncached
from jaxstep._native.graph import Block, Graph, Node, needed

# Shows progress, given a call's identity, the runs done, its `figures`, and whether it has ended.
Watcher = Callable[[int, int, Sequence[float], bool], None]
# With shorter rows or columns, a library's product with a vector is no faster than ours.
_LONG_ROW = 256


class Machine(NamedTuple):
    """JAX functions for one run. A state is a pair: the number of its next step, and the rest.

    Attributes:
        start: From the inputs to the first state.
        stages: Lists of steps, each from the inputs and a state to the next state. The steps are
            numbered across the lists, and the number after the last ends the run. A run keeps its
            lane while it stays within a stage.
        finish: From the inputs and the last state to the outputs.
        figures: From a state to the leaves of it that show a single run's progress.
        temporaries: From a state to the part that only the next step of the same stage reads.
    """

    start: Callable[[Any], Any]
    stages: Sequence[Sequence[Callable[[Any, Any], Any]]]
    finish: Callable[[Any, Any], Any]
    figures: Callable[[Any], Any] = lambda state: ()
    temporaries: Callable[[Any], Any] = lambda state: ()


def _nodes(block: Block) -> Iterator[Node]:
    for node in block.nodes:
        yield node
        for inner in node.blocks:
            yield from _nodes(inner)


class Program:
    """A traced machine. Each block takes the leaves of the inputs, and then those of the state.

    To make one raises `Obstacle` if the machine does anything that has no rule.

    Attributes:
        given: The places of its outputs among the machine's.
        longest: The most numbers in any array that it computes.
        largest_matrix: The most in any factor of a product whose rows and columns are long.
        widest_float: The most bytes in any such number, which sets the lanes of a vector.
    """

    def __init__(self, machine: Machine, inputs: Any) -> None:
        graph = Graph()
        start, state = jax.make_jaxpr(uncached(machine.start), return_shape=True)(inputs)
        self.start = graph.block(start)
        self.stages = [
            [graph.block(jax.make_jaxpr(uncached(step))(inputs, state)) for step in stage]
            for stage in machine.stages
        ]
        finish, outputs = jax.make_jaxpr(uncached(machine.finish), return_shape=True)(inputs, state)
        self.finish, self.constants = graph.block(finish), graph.constants
        self.given = list(range(len(self.finish.outputs)))
        self.out_tree = jax.tree.structure(outputs)

        steps = [step for stage in self.stages for step in stage]
        if len({tuple((v.shape, v.dtype) for v in b.outputs) for b in (self.start, *steps)}) > 1:
            raise TypeError("A step must keep the shapes and dtypes of the state.")
        places = jax.tree.unflatten(jax.tree.structure(state), range(len(self.start.outputs)))
        self.figures = jax.tree.leaves(machine.figures(places))
        self.temporaries = jax.tree.leaves(machine.temporaries(places))

        nodes = [node for block in (self.start, *steps, self.finish) for node in _nodes(block)]
        made = [*self.start.outputs, *(result for node in nodes for result in node.results)]
        factors = [each for node in nodes if node.name == "dot_general" for each in node.operands]
        wide = (each.size for each in factors if min(each.shape, default=0) >= _LONG_ROW)
        self.largest_matrix = max(wide, default=0)
        self.longest = max(variable.size for variable in made)
        self.widest_float = max((v.dtype.itemsize for v in made if v.dtype.kind == "f"), default=4)

    def giving(self, used: Sequence[bool]) -> "Program":
        """The same, with only these of its outputs."""
        program = copy.copy(self)
        outputs = list(itertools.compress(self.finish.outputs, used))
        program.finish = Block(self.finish.inputs, needed(self.finish.nodes, outputs), outputs)
        program.given = list(itertools.compress(self.given, used))
        return program

    def __repr__(self) -> str:
        return "Program"
