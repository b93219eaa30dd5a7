"""Writes a function for each stage of a program, and lays out the memory that it works on."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jaxstep._native import host, loops
from jaxstep._native.arrays import Stored
from jaxstep._native.emitter import BOOL, INDEX, INT, POINTER
from jaxstep._native.graph import Block, Variable
from jaxstep._native.machine import Program
from jaxstep._native.memory import READ_ONLY, Buffer, Code, aligned
from jaxstep._native.translate import Translator

# With a longer array than this in each run, a vector of runs would overflow the cache.
_LONGEST_IN_LANES = 2**14


class Batch(NamedTuple):
    """The sizes of the batch's axes, and which of them each input has."""

    sizes: tuple[int, ...]
    has_axis: tuple[tuple[bool, ...], ...]

    @property
    def runs(self) -> int:
        return math.prod(self.sizes)


class Region(NamedTuple):
    """Entries of one size, each with a number for every lane."""

    start: int
    entries: int
    itemsize: int


class _Layout:
    """Places arrays end to end, those with one size of number together."""

    def __init__(self, leaves: dict[Any, Variable], lanes: int, size: int = 0) -> None:
        self.places: dict[Any, Region] = {}
        self.regions: list[Region] = []
        for itemsize in 8, 4, 2, 1:
            start = size
            for key, leaf in leaves.items():
                if leaf.dtype.itemsize == itemsize:
                    self.places[key] = Region(size, leaf.size, itemsize)
                    size += leaf.size * itemsize * lanes
            self.regions.append(Region(start, (size - start) // (itemsize * lanes), itemsize))
            size = aligned(size)
        self.size = size


class Plan:
    """How a program's runs are laid out in vectors and in memory.

    Attributes:
        across_runs: Whether each lane has its own run.
        group: The layout of what a vector of runs keeps between calls: their states, and in lanes
            their numbers and their own inputs.
        frame: That of the start of a thread's own memory: a pointer to each input and output, the
            fleeting part of the state, and in lanes the outputs. Temporaries follow.
        phases: For each function, the numbers of the steps at which a run needs it.
    """

    def __init__(self, program: Program, batch: Batch) -> None:
        self.program, self.batch = program, batch
        self.inputs = [*program.start.inputs, *program.constants]
        self.state, self.outputs = program.start.outputs, program.finish.outputs
        self.width = host.target().register_bytes // program.widest_float
        # This does not depend on the number of runs, so neither does any run's result.
        self.across_runs = bool(batch.sizes) and program.longest <= _LONGEST_IN_LANES
        self.lanes = self.width if self.across_runs else 1

        kept = {("state", k): leaf for k, leaf in enumerate(self.state)}
        temporaries = {("state", k): kept.pop(("state", k)) for k in program.temporaries}
        if self.across_runs:
            kept |= {
                ("input", k): self.inputs[k] for k, has in enumerate(batch.has_axis) if any(has)
            }
            kept["run", 0] = Variable((), INDEX)
            temporaries |= {("output", k): leaf for k, leaf in enumerate(self.outputs)}
        pointers = POINTER.itemsize * (len(self.inputs) + len(self.outputs))
        self.group = _Layout(kept, self.lanes)
        self.frame = _Layout(temporaries, self.lanes, aligned(pointers))
        # These grow as the functions are written.
        self.frame_size, self.lasting_size = self.frame.size, 0

        self.phases, first = {"start": range(0)}, 0
        for number, steps in enumerate(program.stages):
            self.phases[f"stage{number}"] = range(first, first := first + len(steps))
        self.phases["finish"] = range(first, first + 1)


class _Function:
    """`function(frame, group, lanes)`, which works on the lanes whose bits are set."""

    def __init__(self, name: str, plan: Plan) -> None:
        self.plan = plan
        self.code = code = Code(name, plan.width, plan.across_runs)
        self.frame, self.group = (code.parameter(POINTER, "noalias") for _ in range(2))
        bits = code.parameter(INDEX)
        code.use_frame(self.frame, plan.frame.size, plan.lasting_size)
        if plan.across_runs:
            each_bit = code.vector([1 << lane for lane in range(plan.width)], INT)
            code.mask = code.binary("icmp ne", code.cast("trunc", bits, INT) & each_bit, 0, BOOL)
        self.state = [self._array("state", k, leaf) for k, leaf in enumerate(plan.state)]
        inputs = [self._array("input", k, leaf) for k, leaf in enumerate(plan.inputs)]
        own = {k for k, has in enumerate(plan.batch.has_axis) if any(has)}
        is_repeated = bool(plan.batch.sizes) or name not in ("start", "finish")
        for k, array in enumerate(inputs):
            array.buffer.users, array.is_fixed = READ_ONLY, is_repeated and k not in own
        count = len(plan.program.start.inputs)
        self.inputs = inputs[:count]
        constants = zip(plan.program.constants, inputs[count:], strict=True)
        self.translator = Translator(code, dict(constants))

    def _array(self, role: str, number: int, leaf: Variable) -> Stored:
        code, plan = self.code, self.plan
        for base, layout in (self.group, plan.group), (self.frame, plan.frame):
            if place := layout.places.get((role, number)):
                buffer = Buffer(code.address(base, place.start), leaf.dtype, plan.across_runs)
                return Stored(code, leaf.shape, buffer)
        slot = code.address(self.frame, number + len(plan.inputs) * (role == "output"), POINTER)
        pointer = code.pure(f"load ptr, {slot}", POINTER, 1, slot)
        return Stored(code, leaf.shape, Buffer(pointer, leaf.dtype, False))

    def _text(self) -> str:
        self.plan.frame_size = max(self.plan.frame_size, self.code.frame_size)
        self.plan.lasting_size = self.code.lasting_size
        self.code.line("ret void")
        return self.code.text()

    def start(self, block: Block) -> str:
        loops.assign(self.state, self.translator.run(block, self.inputs), keeping=False)
        return self._text()

    def stage(self, steps: Sequence[Block], first: int) -> str:
        """Takes each step in turn, in the lanes that are at it."""
        code, phase = self.code, self.state[0]
        for number, step in enumerate(steps, first):
            with self.translator.only_if(code.equal(phase[()], number), code.across_runs):
                following = self.translator.run(step, [*self.inputs, *self.state])
                loops.assign(self.state, following, keeping=True)
            code.unbound.clear()
        return self._text()

    def finish(self, block: Block) -> str:
        targets = [self._array("output", k, leaf) for k, leaf in enumerate(self.plan.outputs)]
        outputs = self.translator.run(block, [*self.inputs, *self.state])
        loops.assign(targets, outputs, keeping=False)
        return self._text()


def write_functions(plan: Plan) -> Iterator[str]:
    """One for each of the plan's `phases`. The largest come first, to be compiled meanwhile."""
    program, (start, *stages, finish) = plan.program, plan.phases
    for name, steps in zip(stages, program.stages, strict=True):
        yield _Function(name, plan).stage(steps, plan.phases[name].start)
    yield _Function(finish, plan).finish(program.finish)
    yield _Function(start, plan).start(program.start)
