"""Writes a function for each stage of a program, over a frame that holds the state of its runs."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxstep._native import host, loops
from jaxstep._native.arrays import Array, Stored
from jaxstep._native.emitter import BOOL, INDEX, POINTER, Value
from jaxstep._native.graph import Block, Variable
from jaxstep._native.machine import Program
from jaxstep._native.memory import Buffer, Code, aligned
from jaxstep._native.translate import Translator

# With a longer array than this in each run, a vector of runs would overflow the cache.
_LONGEST_IN_LANES = 2**14


class Batch(NamedTuple):
    """The sizes of the batch's axes, and which of them each input has."""

    sizes: tuple[int, ...]
    has_axis: tuple[tuple[bool, ...], ...]

    @property
    def count(self) -> int:  # type: ignore[override]
        return math.prod(self.sizes)


class Region(NamedTuple):
    """Part of the frame: `count` entries of one size, each with a number for every lane."""

    start: int
    count: int  # type: ignore[assignment]
    itemsize: int


def variables(block: Block) -> Iterator[Variable]:
    """All that it computes, at any depth."""
    for node in block.nodes:
        yield from node.results
        for inner in node.blocks:
            yield from variables(inner)


@dataclasses.dataclass
class Frame:
    """The layout of a thread's memory.

    It begins with a pointer to each input and output. Then come the state, the arrays that each
    lane has a copy of, and last each function's own temporaries.
    """

    program: Program
    batch: Batch

    def __post_init__(self) -> None:
        program, batch = self.program, self.batch
        self.inputs = [*program.start.inputs, *program.constants]
        self.state, self.outputs = program.start.outputs, program.finish.outputs
        made = [variable for block in program.blocks for variable in variables(block)]
        widest = max((v.dtype.itemsize for v in made if v.dtype.kind == "f"), default=4)
        self.width = host.target().register_bytes // widest
        # This does not depend on the number of runs, so neither does any run's result.
        longest = max((v.size for v in (*made, *self.state)), default=0)
        self.across_runs = bool(batch.sizes) and longest <= _LONGEST_IN_LANES
        self.lanes = self.width if self.across_runs else 1

        self.size = aligned(POINTER.itemsize * (len(self.inputs) + len(self.outputs)))
        self.state_at, self.state_regions = {}, []
        for itemsize in 8, 4, 2, 1:
            start = self.size
            for k, leaf in enumerate(self.state):
                if leaf.dtype.itemsize == itemsize:
                    self.state_at[k] = self.size
                    self.size += leaf.size * itemsize * self.lanes
            if self.size > start:
                count = (self.size - start) // (itemsize * self.lanes)
                self.state_regions.append(Region(start, count, itemsize))
            self.size = aligned(self.size)
        own = [k for k, axes in enumerate(batch.has_axis) if any(axes) and self.across_runs]
        self.own_inputs = {k: self._reserve(self.inputs[k]) for k in own}
        self.own_outputs = [self._reserve(leaf) for leaf in self.outputs if self.across_runs]
        self.reserved = self.size

    def _reserve(self, leaf: Variable) -> Region:
        region = Region(self.size, leaf.size, leaf.dtype.itemsize)
        self.size += aligned(leaf.size * leaf.dtype.itemsize * self.lanes)
        return region


class _Function:
    """`function(frame, lanes)`, where `lanes` has a bit for each that holds a run."""

    def __init__(self, name: str, frame: Frame, declarations: set[str]) -> None:
        self.frame = frame
        self.code = code = Code(name, declarations, frame.width, frame.across_runs)
        self.base, bits = code.parameter(POINTER, "noalias"), code.parameter(INDEX)
        code.use_frame(self.base, frame.reserved)
        if frame.across_runs:
            each_bit = code.vector([1 << lane for lane in range(frame.width)], np.dtype("int32"))
            own_bit = code.cast("trunc", bits, each_bit.dtype) & each_bit
            code.mask = code.binary("icmp ne", own_bit, 0, BOOL)
        inputs = [
            self._in_frame(leaf, frame.own_inputs[k].start)
            if k in frame.own_inputs
            else self._outside(leaf, k)
            for k, leaf in enumerate(frame.inputs)
        ]
        for array in inputs:
            # With a single user, an array may be updated in place.
            array.buffer.users = 2
        count = len(frame.program.start.inputs)
        self.inputs: list[Array] = [*inputs[:count]]
        self.state = [self._in_frame(leaf, frame.state_at[k]) for k, leaf in enumerate(frame.state)]
        self.translator = Translator(
            code, dict(zip(frame.inputs[count:], inputs[count:], strict=True))
        )

    def _in_frame(self, leaf: Variable, start: int) -> Stored:
        buffer = Buffer(self.code.address(self.base, start), leaf.dtype, self.frame.across_runs)
        return Stored(self.code, leaf.shape, buffer)

    def _outside(self, leaf: Variable, number: int) -> Stored:
        slot = self.code.address(self.base, number, POINTER)
        pointer = self.code.pure(f"load ptr, {slot}", POINTER, 1, slot)
        return Stored(self.code, leaf.shape, Buffer(pointer, leaf.dtype, False))

    def returning(self, lanes: Value | None = None) -> str:
        code = self.code
        self.frame.size = max(self.frame.size, code.frame_size)
        if lanes is None:
            code.line("ret i64 0")
        else:
            code.line(f"%bits = bitcast {lanes} to i{lanes.width}")
            code.line(f"%wide = zext i{lanes.width} %bits to i64\nret i64 %wide")
        return code.text("i64")

    def start(self, block: Block) -> str:
        loops.assign(self.state, self.translator.run(block, self.inputs), keeping=False)
        return self.returning()

    def stage(self, steps: Sequence[Block], first: int) -> str:
        """Takes each step in the lanes that are at it, and returns those that stay in the stage."""
        code, phase = self.code, self.state[0]
        for number, step in enumerate(steps, first):
            with self.translator.only_if(code.equal(phase[()], number), code.across_runs):
                following = self.translator.run(step, [*self.inputs, *self.state])
                # In a stage of one step, any other lane holds no run.
                loops.assign(self.state, following, keeping=len(steps) > 1)
            code.unbound.clear()
        stays = code.binary("icmp ult", phase[()] - first, len(steps), BOOL)
        return self.returning(code.active(stays))

    def finish(self, block: Block) -> str:
        frame = self.frame
        targets = [
            self._in_frame(leaf, frame.own_outputs[k].start)
            if frame.across_runs
            else self._outside(leaf, len(frame.inputs) + k)
            for k, leaf in enumerate(frame.outputs)
        ]
        loops.assign(targets, self.translator.run(block, [*self.inputs, *self.state]), False)
        return self.returning()


def write_functions(frame: Frame, declarations: set[str]) -> tuple[list[str], dict[str, range]]:
    """The texts of the functions, and for each one's name the steps at which a run needs it."""
    program, first = frame.program, 0
    texts = [_Function("start", frame, declarations).start(program.start)]
    phases = {"start": range(-1, 0)}
    for number, steps in enumerate(program.stages):
        texts.append(_Function(f"stage{number}", frame, declarations).stage(steps, first))
        phases[f"stage{number}"] = range(first, first := first + len(steps))
    texts.append(_Function("finish", frame, declarations).finish(program.finish))
    return texts, phases | {"finish": range(first, first + 1)}
