"""Writes what each thread does: take some runs, and see them through their stages.

Where runs share a vector, a thread takes a few hundred, in groups of one vector each, and sweeps
the groups stage by stage. When a run leaves the stage, it changes places with one from a later
group that is waiting for it. So the lanes stay full of runs that need the same work.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxstep._native import elementwise, host, runtime
from jaxstep._native.emitter import BOOL, INDEX, INT, POINTER, Value
from jaxstep._native.kernel import Batch, Plan, Region, write_functions
from jaxstep._native.machine import Program
from jaxstep._native.memory import ALIGNMENT, Code
from jaxstep._native.runtime import Job, add_atomically, call

# Lanes fall idle only at the end of a sweep. The loss is slight with the most groups, and they are
# fewer only to stay within about a core's cache.
_FEWEST_GROUPS, _MOST_GROUPS, _CACHE = 4, 32, 2**19
# An exchange of this many numbers costs about what a lane's idle step does.
_ENTRIES_TO_A_STEP, _LONGEST_IDLE = 128, 4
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
    def __init__(self, plan: Plan) -> None:
        self.plan, self.code, runs = plan, Code("work", 1, False), plan.batch.runs
        self.job = self.code.parameter(POINTER)
        most = int(np.clip(_CACHE // plan.group.size, _FEWEST_GROUPS, _MOST_GROUPS))
        most, groups = most if plan.across_runs else 1, math.ceil(runs / plan.lanes)
        fitting = _WORKING_MEMORY // (plan.lasting_size + plan.frame_size + most * plan.group.size)
        most_threads = min(fitting, groups)
        self.threads = min(most_threads, host.count_threads()) if most_threads > 1 else 1
        # Each thread gets the same number of equal shares.
        shares = self.threads * math.ceil(groups / (self.threads * most))
        self.groups = math.ceil(groups / shares)

    def write(self) -> str:
        """`work(job)`. Called with no job, it returns the number of threads to run it on."""
        code, plan, job, null = self.code, self.plan, self.job, self.code.literal("null", POINTER)
        with code.when(code.equal(job, null)):
            code.line(f"ret ptr inttoptr (i64 {self.threads} to ptr)")
        size = plan.lasting_size + plan.frame_size + self.groups * plan.group.size
        self.memory = call(code, "malloc", POINTER, size + ALIGNMENT)
        with code.when(code.equal(self.memory, null)):
            runtime.report_no_memory(code, job)
            code.line("ret ptr null")
        address = code.cast("ptrtoint", self.memory, INDEX) + (plan.lasting_size + ALIGNMENT)
        self.frame = code.cast("inttoptr", address & code.constant(-ALIGNMENT, INDEX), POINTER)
        call(
            code,
            "memset",
            POINTER,
            self.memory,
            code.constant(0, INT),
            plan.lasting_size + ALIGNMENT,
        )
        self.steps = _Cell(code, 0)
        self._point_at_arrays(runtime.ARGUMENTS, 0, len(plan.inputs))
        self._point_at_arrays(runtime.RESULTS, len(plan.inputs), len(plan.outputs))
        with code.repeat() as go_on_if:
            first = add_atomically(code, job, Job.taken, self.groups * plan.lanes)
            go_on_if(first < plan.batch.runs)
            count = code.intrinsic("smin", first * -1 + plan.batch.runs, self.groups * plan.lanes)
            self._in_lanes(first, count) if plan.across_runs else self._alone(first)
            add_atomically(code, job, Job.done, count)
        self._leave()
        return code.text("ptr")

    def _leave(self) -> None:
        call(self.code, "free", None, self.memory)
        self.code.line("ret ptr null")

    def _array(self, table: int, number: int | Value) -> Value:
        code = self.code
        buffers = code.get(code.get(self.job, POINTER, Job.call.offset), POINTER, table)
        return code.get(code.get(buffers, POINTER, number * 8), POINTER, runtime.BUFFER_DATA)

    def _point_at_arrays(self, table: int, first: int, count: int) -> None:
        def point(k: Value, _: Any) -> None:
            self.code.put(self.frame, self._array(table, k), (k + first) * 8)

        if count:
            self.code.fold((0, count, 1), point)

    def _inputs(self, run: Value) -> Iterator[tuple[int, Value]]:
        """The address of each input that is the run's own."""
        code, (sizes, has_axis) = self.code, self.plan.batch
        for number, (leaf, has) in enumerate(zip(self.plan.inputs, has_axis, strict=False)):
            row: Any = run if all(has) else 0
            for axis in np.flatnonzero(has) if not all(has) else ():
                position = code.binary("udiv", run, math.prod(sizes[axis + 1 :]))
                row = row * sizes[axis] + code.binary("urem", position, sizes[axis])
            if any(has):
                array = self._array(runtime.ARGUMENTS, number)
                yield number, code.address(array, row * (leaf.size * leaf.dtype.itemsize))

    def _outputs(self, run: Value) -> Iterator[tuple[int, Value]]:
        for number, leaf in enumerate(self.plan.outputs):
            array = self._array(runtime.RESULTS, number)
            yield number, self.code.address(array, run * (leaf.size * leaf.dtype.itemsize))

    def _group(self, number: int | Value) -> Value:
        return self.code.address(self.frame, number * self.plan.group.size + self.plan.frame_size)

    def _call(self, function: str, group: Value, lanes: int | Value) -> None:
        call(self.code, function, None, self.frame, group, lanes)

    def _waiting(self, group: Value, steps: range) -> Value:
        """The bits of the lanes whose runs are at one of these steps."""
        code, plan = self.code, self.plan
        pointer = code.address(group, plan.group.places["state", 0].start)
        kind = code.literal("", INT, plan.lanes).type
        phases = code.effect(f"load {kind}, {pointer}, align 4", INT, plan.lanes)
        mask = code.binary("icmp ult", phases - steps.start, len(steps), BOOL)
        bits = code.effect(f"bitcast {mask} to i{plan.lanes}", INDEX)
        return code.effect(f"zext i{plan.lanes} {bits.name} to i64", INDEX)

    def _look_up(self) -> None:
        """Now and then lets the runtime show progress, and leaves if it says to."""
        code = self.code
        self.steps.set(steps := self.steps.get() + 1)
        with code.when(code.equal(code.binary("urem", steps, _STEPS_BETWEEN_LOOKS), 0)):
            self._publish_figures()
            with code.when(code.equal(call(code, "jaxstep.may_go_on", BOOL, self.job), False)):
                self._leave()

    def _publish_figures(self) -> None:
        code, plan = self.code, self.plan
        for place, k in enumerate(() if plan.batch.sizes else plan.program.figures):
            figure = code.get(
                self._group(0), plan.state[k].dtype, plan.group.places["state", k].start
            )
            figure = elementwise.convert_element_type(code, figure, np.dtype("float64"))
            code.put(self.job, figure, Job.figures.offset + 8 * place)

    def _alone(self, run: Value) -> None:
        code, plan, group = self.code, self.plan, self._group(0)
        start, *stages, finish = plan.phases
        for k, pointer in self._inputs(run):
            code.put(self.frame, pointer, k * 8)
        for k, pointer in self._outputs(run) if plan.batch.sizes else ():
            code.put(self.frame, pointer, (len(plan.inputs) + k) * 8)
        self._call(start, group, 1)
        with code.repeat() as go_on_if:
            go_on_if(code.equal(self._waiting(group, plan.phases[finish]), 0))
            for stage in stages:
                with code.when(self._waiting(group, plan.phases[stage]) > 0):
                    self._call(stage, group, 1)
            self._look_up()
        self._publish_figures()
        self._call(finish, group, 1)

    def _in_lanes(self, first: Value, count: Value) -> None:
        code, plan, (start, *stages, finish) = self.code, self.plan, self.plan.phases
        groups = code.binary("udiv", count + (plan.lanes - 1), plan.lanes)
        run_at, every_lane = plan.group.places["run", 0], 2**plan.lanes - 1

        def begin(number: Value, _: Any) -> None:
            def load(lane: Value, _: Any) -> None:
                # Spare lanes repeat the last run, so that every lane has a sound one.
                run = first + code.intrinsic("smin", number * plan.lanes + lane, count - 1)
                code.put(self._column(self._group(number), run_at, lane), run)
                for k, array in self._inputs(run):
                    region = plan.group.places["input", k]
                    self._copy(region, self._column(self._group(number), region, lane), array, True)

            code.fold((0, plan.lanes, 1), load)
            self._call(start, self._group(number), every_lane)

        def end(number: Value, _: Any) -> None:
            def store(lane: Value, _: Any) -> None:
                run = code.get(self._column(self._group(number), run_at, lane), INDEX)
                for k, array in self._outputs(run):
                    region = plan.frame.places["output", k]
                    self._copy(region, self._column(self.frame, region, lane), array, False)

            self._call(finish, self._group(number), every_lane)
            code.fold((0, plan.lanes, 1), store)

        code.fold((0, groups, 1), begin)
        with code.repeat() as go_on_if:
            before = self.steps.get()
            for stage in stages:
                self._sweep(stage, groups)
            go_on_if(before < self.steps.get())
        code.fold((0, groups, 1), end)

    def _sweep(self, stage: str, groups: Value) -> None:
        code, plan, steps = self.code, self.plan, self.plan.phases[stage]
        last = _Cell(code, groups - 1)  # No later group has a run that waits.
        # Runs with much to move often end within a few steps of each other, and need no exchange.
        entries = sum(region.entries for region in plan.group.regions)
        period = min(1 + entries // _ENTRIES_TO_A_STEP, _LONGEST_IDLE)

        def lowest(bits: Value) -> Value:
            return code.function("llvm.cttz.i64", INDEX, 1, bits, code.constant(False, BOOL))

        def work_on(number: Value, _: Any) -> None:
            group, calls = self._group(number), _Cell(code, 0)
            with code.repeat() as go_on_if:
                go_on_if(self._waiting(group, steps) > 0)
                is_due = code.equal(code.binary("urem", made := calls.get(), period), 0)
                calls.set(made + 1)
                with code.when(is_due), code.repeat() as fill_if:
                    idle = lowest(code.binary("xor", self._waiting(group, steps), -1))
                    fill_if((idle < plan.lanes) & (number < (later := last.get())))
                    waiting = self._waiting(self._group(later), steps)
                    last.set(code.select(waiting > 0, later, later - 1))
                    with code.when(waiting > 0):
                        self._exchange((group, idle), (self._group(later), lowest(waiting)))
                self._call(stage, group, self._waiting(group, steps))
                self._look_up()

        code.fold((0, groups, 1), work_on, hoists=False)

    def _column(self, base: Value, region: Region, lane: Value) -> Value:
        return self.code.address(base, lane * region.itemsize + region.start)

    def _each_entry(self, region: Region, body: Any) -> None:
        dtype = np.dtype(f"uint{8 * region.itemsize}")
        if region.entries == 1:
            body(0, dtype)
        elif region.entries:
            self.code.fold((0, region.entries, 1), lambda k, _: body(k, dtype))

    def _copy(self, region: Region, column: Value, array: Value, to_lane: bool) -> None:
        """Copies between one lane of a region and a plain array."""
        code, lanes = self.code, self.plan.lanes

        def copy(k: Any, dtype: np.dtype) -> None:
            ends = code.address(column, k * lanes, dtype), code.address(array, k, dtype)
            code.put(ends[not to_lane], code.get(ends[to_lane], dtype))

        self._each_entry(region, copy)

    def _exchange(self, *places: tuple[Value, Value]) -> None:
        """Has the runs in two lanes, each of some group, change places."""
        code, lanes = self.code, self.plan.lanes
        for region in self.plan.group.regions:
            columns = [self._column(group, region, lane) for group, lane in places]

            def swap(k: Any, dtype: np.dtype, columns: list[Value] = columns) -> None:
                a, b = (code.address(column, k * lanes, dtype) for column in columns)
                from_a, from_b = code.get(a, dtype), code.get(b, dtype)
                code.put(a, from_b)
                code.put(b, from_a)

            self._each_entry(region, swap)


def write_kernel(program: Program, batch: Batch) -> Iterator[str]:
    """The text of each function."""
    plan = Plan(program, batch)
    yield from write_functions(plan)
    yield _Worker(plan).write()
