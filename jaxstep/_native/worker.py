"""Writes what each thread does: take some runs, and see them through their stages.

Where runs share a vector, a thread takes a few hundred, and keeps their states in records. It then
sweeps them stage by stage. A run that leaves the stage goes back to its record and the next takes
its lane, so the lanes stay full of runs that need the same work.
"""

import math
from typing import Any

import numpy as np

from jaxstep._native import elementwise, host, runtime
from jaxstep._native.emitter import BOOL, INDEX, INT, POINTER, Value
from jaxstep._native.kernel import Batch, Frame, Region, write_functions
from jaxstep._native.machine import Program
from jaxstep._native.memory import ALIGNMENT, Code, aligned
from jaxstep._native.runtime import Job, add_atomically, call

# Lanes fall idle only at the end of a sweep, so with this many runs to each the loss is slight.
_RUNS_TO_A_LANE = 32
# Threads are added only while all their memory stays below this many bytes.
_WORKING_MEMORY = 2**30
# A look at the clock costs about a twentieth of the least step.
_STEPS_BETWEEN_LOOKS = 16


class _Cell:
    """A whole number that changes."""

    def __init__(self, code: Code, first: int | Value) -> None:
        self.code, self.pointer = code, code.on_stack(8)
        self.set(first)

    def set(self, value: int | Value) -> None:
        self.code.put(self.pointer, self.code.alike(value, self.code.constant(0, INDEX))[0])

    def get(self) -> Value:
        return self.code.get(self.pointer, INDEX)


class _Worker:
    def __init__(self, frame: Frame, phases: dict[str, range], declarations: set[str]) -> None:
        self.frame, self.phases, self.count = frame, phases, frame.batch.count
        self.code = code = Code("work", declarations, 1, False)
        self.job = code.parameter(POINTER)

        regions = frame.state_regions
        self.record_size = aligned(sum(r.count * r.itemsize for r in regions)) * frame.across_runs
        most = frame.lanes * _RUNS_TO_A_LANE if frame.across_runs else 1
        fitting = _WORKING_MEMORY // (frame.size + most * self.record_size)
        self.threads = max(min(host.count_cores(), fitting, math.ceil(self.count / frame.lanes)), 1)
        # Each thread gets the same number of equal shares.
        shares = self.threads * math.ceil(self.count / (self.threads * most))
        self.share = math.ceil(self.count / shares)

    def write(self) -> str:
        code, frame, job = self.code, self.frame, self.job
        size = frame.size + self.share * self.record_size
        self.memory = call(code, "malloc", POINTER, size + ALIGNMENT)
        with code.when(code.equal(self.memory, code.literal("null", POINTER))):
            runtime.report_no_memory(code, job)
            code.line("ret ptr null")
        address = code.cast("ptrtoint", self.memory, INDEX) + ALIGNMENT
        self.base = code.cast("inttoptr", address & code.constant(-ALIGNMENT, INDEX), POINTER)
        self.steps = _Cell(code, 0)
        if frame.across_runs:
            call(code, "memset", POINTER, self.base, code.constant(0, INT), frame.reserved)
        self._point_at(None)
        with code.repeat() as go_on_if:
            first = add_atomically(code, job, Job.taken, self.share)
            go_on_if(first < self.count)
            self._in_lanes(first) if frame.across_runs else self._alone(first)
        self._leave()
        return code.text("ptr")

    def _leave(self) -> None:
        call(self.code, "free", None, self.memory)
        self.code.line("ret ptr null")

    def _array(self, number: int | Value, table: int) -> Value:
        code = self.code
        buffers = code.get(code.get(self.job, POINTER, Job.call.offset), POINTER, table)
        return code.get(code.get(buffers, POINTER, number * 8), POINTER, runtime.BUFFER_DATA)

    def _point_at(self, run: Value | None) -> None:
        """Fills the frame's table with the whole arrays, or with this run's part of them."""
        code, frame, count = self.code, self.frame, len(self.frame.inputs)
        if run is None:
            for table, start, stop in (
                (runtime.ARGUMENTS, 0, count),
                (runtime.RESULTS, count, count + len(frame.outputs)),
            ):

                def point(k: Value, _: Any, table: int = table, start: int = start) -> None:
                    code.put(self.base, self._array(k - start, table), k * 8)

                if start < stop:
                    code.fold((start, stop, 1), point)
            return
        for k, axes in enumerate(frame.batch.has_axis):
            if any(axes):
                code.put(self.base, self._input(k, run), k * 8)
        for k in range(len(frame.outputs)):
            code.put(self.base, self._output(k, run), (count + k) * 8)

    def _input(self, number: int, run: Value) -> Value:
        code, (sizes, has_axis), leaf = self.code, self.frame.batch, self.frame.inputs[number]
        row: Any = run
        if not all(has_axis[number]):
            row = 0
            for axis, size in enumerate(sizes):
                if has_axis[number][axis]:
                    position = code.binary("udiv", run, math.prod(sizes[axis + 1 :]))
                    row = row * size + code.binary("urem", position, size)
        array = self._array(number, runtime.ARGUMENTS)
        return code.address(array, row * (leaf.size * leaf.dtype.itemsize))

    def _output(self, number: int, run: Value) -> Value:
        leaf, array = self.frame.outputs[number], self._array(number, runtime.RESULTS)
        return self.code.address(array, run * (leaf.size * leaf.dtype.itemsize))

    def _look_up(self) -> None:
        """Now and then lets the runtime show progress, and leaves if it says to."""
        code = self.code
        self.steps.set(steps := self.steps.get() + 1)
        with code.when(code.equal(code.binary("urem", steps, _STEPS_BETWEEN_LOOKS), 0)):
            self._publish_figures()
            with code.when(code.equal(call(code, "jaxstep.may_go_on", BOOL, self.job), False)):
                self._leave()

    def _publish_figures(self) -> None:
        code, frame = self.code, self.frame
        for place, k in enumerate(() if frame.batch.sizes else frame.program.figures):
            figure = code.get(self.base, frame.state[k].dtype, frame.state_at[k])
            figure = elementwise.convert_element_type(code, figure, np.dtype("float64"))
            code.put(self.job, figure, Job.figures.offset + 8 * place)

    def _alone(self, run: Value) -> None:
        code, (start, *stages, finish) = self.code, self.phases

        def take(name: str) -> None:
            call(code, code.literal(f"@{name}", POINTER), INDEX, self.base, 1)

        if self.frame.batch.sizes:
            self._point_at(run)
        take(start)
        with code.repeat() as go_on_if:
            phase = code.get(self.base, INT, self.frame.state_at[0])
            go_on_if(phase < self.phases[finish].start)
            for stage in stages:
                with code.when(
                    self._is_in(phase, self.phases[stage].start, len(self.phases[stage]))
                ):
                    take(stage)
            self._look_up()
        self._publish_figures()
        take(finish)
        add_atomically(code, self.job, Job.done, 1)

    def _is_in(self, phase: Value, first: Any, count: Any) -> Value:
        return self.code.binary("icmp ult", phase - first, count, BOOL)

    def _record(self, number: Value) -> Value:
        return self.code.address(self.base, number * self.record_size + self.frame.size)

    def _in_record(self, region: Region) -> int:
        earlier = self.frame.state_regions[: self.frame.state_regions.index(region)]
        return sum(r.count * r.itemsize for r in earlier)

    def _phase_of(self, number: Value) -> Value:
        """The address of a record's phase, which is the first of its 4-byte entries."""
        (region,) = (r for r in self.frame.state_regions if r.itemsize == INT.itemsize)
        return self.code.address(self._record(number), self._in_record(region))

    def _in_lanes(self, first: Value) -> None:
        code, names = self.code, list(self.phases)
        size = code.intrinsic("smin", first * -1 + self.count, self.share)
        starting = code.constant(self.phases["start"].start, INT)
        code.fold((0, size, 1), lambda k, _: code.put(self._phase_of(k), starting))

        # The sweep is written once, and goes through the functions until every run has ended.
        turn, is_due = _Cell(code, 0), _Cell(code, 0)
        with code.repeat() as go_on_if:
            now = turn.get()
            go_on_if(now < len(names))

            def chosen(options: list[Value]) -> Value:
                result = options[0]
                for number, option in enumerate(options[1:], 1):
                    result = code.select(code.equal(now, number), option, result)
                return result

            function = chosen([code.literal(f"@{name}", POINTER) for name in names])
            low = chosen([code.constant(steps.start, INT) for steps in self.phases.values()])
            count = chosen([code.constant(len(steps), INT) for steps in self.phases.values()])
            is_last = code.equal(now, len(names) - 1)
            self._sweep(first, size, function, low, count, is_last, is_due)
            again = code.equal(now, len(names) - 2) & (code.constant(0, INDEX) < is_due.get())
            turn.set(code.select(again, code.constant(1, INDEX), now + 1))
            is_due.set(code.select(again, 0, is_due.get()))
        add_atomically(code, self.job, Job.done, size)

    def _sweep(
        self,
        first: Value,
        size: Value,
        function: Value,
        low: Value,
        count: Value,
        is_last: Value,
        is_due: _Cell,
    ) -> None:
        code, frame = self.code, self.frame
        following, busy, owners = _Cell(code, 0), _Cell(code, 0), code.on_stack(8 * frame.lanes)

        def lowest(bits: Value) -> Value:
            return code.function("llvm.cttz.i64", INDEX, 1, bits, code.constant(False, BOOL))

        with code.repeat() as go_on_if:
            with code.repeat() as fill_if:
                number, lane = following.get(), lowest(code.binary("xor", busy.get(), -1))
                fill_if((lane < frame.lanes) & (number < size))
                following.set(number + 1)
                with code.when(self._is_in(code.get(self._phase_of(number), INT), low, count)):
                    code.put(owners, number, lane * 8)
                    busy.set(code.binary("or", busy.get(), code.binary("shl", 1, lane)))
                    with code.when(code.constant(-1, INT) < low):
                        self._exchange_state(lane, number, to_lane=True)
                    for k, region in frame.own_inputs.items():
                        self._exchange(region, lane, self._input(k, first + number), to_lane=True)
            go_on_if(code.constant(0, INDEX) < (before := busy.get()))
            busy.set(staying := call(code, function, INDEX, self.base, before))
            leaving = _Cell(code, before - staying)
            with code.repeat() as empty_if:
                empty_if(code.constant(0, INDEX) < (bits := leaving.get()))
                leaving.set(bits & (bits - 1))
                number = code.get(owners, INDEX, (lane := lowest(bits)) * 8)
                with code.when(is_last):
                    for k, region in enumerate(frame.own_outputs):
                        self._exchange(region, lane, self._output(k, first + number), to_lane=False)
                with code.when(code.equal(is_last, False)):
                    self._exchange_state(lane, number, to_lane=False)
                    # A run that goes back to an earlier stage calls for another round.
                    with code.when(code.get(self._phase_of(number), INT) < low):
                        is_due.set(1)
            self._look_up()

    def _exchange_state(self, lane: Value, number: Value, to_lane: bool) -> None:
        for region in self.frame.state_regions:
            place = self.code.address(self._record(number), self._in_record(region))
            self._exchange(region, lane, place, to_lane)

    def _exchange(self, region: Region, lane: Value, array: Value, to_lane: bool) -> None:
        """Copies between one lane of a region and a plain array."""
        code, dtype, lanes = self.code, np.dtype(f"uint{8 * region.itemsize}"), self.frame.lanes
        column = code.address(code.address(self.base, region.start), lane, dtype)

        def copy(k: Any, _: Any = None) -> None:
            ends = code.address(column, k * lanes, dtype), code.address(array, k, dtype)
            code.put(ends[not to_lane], code.get(ends[to_lane], dtype))

        if region.count == 1:
            copy(0)
        elif region.count:
            code.fold((0, region.count, 1), copy)


def write_module(program: Program, batch: Batch) -> tuple[str, int]:
    """The text of a kernel, and the number of threads to run it on."""
    frame, declarations = Frame(program, batch), set[str]()
    texts, phases = write_functions(frame, declarations)
    worker = _Worker(frame, phases, declarations)
    texts.append(worker.write())
    return "\n".join([*texts, *sorted(declarations)]), worker.threads
