"""The one handler that XLA calls: it finds a kernel, runs it on threads, and hears Ctrl-C.

It is machine code too, since a handler in Python would cost more than a small solve.
"""

import ctypes
import signal
from collections.abc import Iterator
from ctypes import c_double, c_int64, c_void_p
from typing import Any

from jaxstep._native.emitter import BOOL, INDEX, INT, POINTER, Emitter, Value

MOST_FIGURES = 3
# Soon enough to feel prompt, and seldom enough to cost nothing.
_NANOSECONDS_BETWEEN_LOOKS = 100_000_000

# Offsets in bytes, in version 0.3 of `xla/ffi/api/c_api.h`. Later minor versions only append.
FFI_VERSION = 0, 3
_EXTENSION, _API, _CONTEXT, _STAGE, ARGUMENTS, RESULTS, _ATTRIBUTES = 8, 16, 24, 32, 72, 112, 160
_EXTENSION_TYPE, _METADATA, _METADATA_EXTENSION = 8, 24, 1
_METADATA_VERSION, _METADATA_TRAITS, _METADATA_STATE_TYPE = 24, 32, 40
_ERROR_CREATE, _STATE_SET = 48, 104
BUFFER_DATA, _SCALAR_VALUE = 24, 8
CANCELLED, _NOT_FOUND, _RESOURCE_EXHAUSTED = 1, 5, 8
# In glibc, `struct sigaction` has this many bytes, and begins with the handler.
_SIGACTION_SIZE = 152


class Entry(ctypes.Structure):
    """A kernel's link in a list that is only ever added to, so that reading it needs no lock."""

    _fields_ = (
        ("key", c_int64),
        ("next", c_void_p),
        ("work", c_void_p),  # What each thread runs, or null once it is freed.
        ("watcher", c_void_p),  # A Python function.
        ("shows_progress", c_int64),
        ("users", c_int64),  # The executables that may yet call it.
    )


class Shared(ctypes.Structure):
    _fields_ = (
        ("first", c_void_p),
        ("state_type", c_int64),
        ("main_thread", c_int64),
        ("exiting", c_int64),
        ("interrupted", c_int64),  # When Ctrl-C was last heard.
        ("signal_handler", c_int64),  # The one that `_hear` stands in front of.
    )


class Job(ctypes.Structure):
    """What the threads of one call share."""

    _fields_ = (
        ("call", c_void_p),
        ("entry", c_void_p),
        ("caller", c_int64),
        ("began", c_int64),
        ("looked", c_int64),
        ("taken", c_int64),
        ("done", c_int64),
        ("error", c_int64),  # XLA's code for it, or 0. It stops every thread.
        ("figures", c_double * MOST_FIGURES),
    )


def call(code: Emitter, function: str | Value, returns: Any, *arguments: Value | int) -> Any:
    """Calls a function for its effect. A Python number is passed as 64 bits."""
    values = [code.constant(a, INDEX) if isinstance(a, int) else a for a in arguments]
    kind = "void" if returns is None else code.literal("", returns).type
    if isinstance(function, str):
        text = code.call_text(function, kind, *values)
    else:
        text = f"call {kind} {function.name}({', '.join(map(str, values))})"
    return code.line(text) if returns is None else code.effect(text, returns)


def add_atomically(code: Emitter, base: Value, field: Any, amount: Value | int) -> Value:
    """Returns what was there."""
    amount = code.constant(amount, INDEX) if isinstance(amount, int) else amount
    return code.effect(f"atomicrmw add {code.address(base, field.offset)}, {amount} seq_cst", INDEX)


def _is_set(code: Emitter, value: Value) -> Value:
    nothing = code.literal("null" if value.dtype == POINTER else "0", value.dtype)
    return code.binary("icmp ne", value, nothing, BOOL)


def _struct(code: Emitter, *fields: Value) -> Value:
    """One of the FFI's, which begin with their size and a null extension. Fields take 8 bytes."""
    size = 8 * (len(fields) + 2)
    pointer = code.on_stack(size)
    for k, field in enumerate((code.constant(size, INDEX), code.constant(0, INDEX), *fields)):
        code.put(pointer, field, 8 * k)
    return pointer


def _return(code: Emitter, value: Value) -> None:
    code.line(f"ret {value}")


def _fail(code: Emitter, frame: Value, message: str, error: Value) -> None:
    create = code.get(code.get(frame, POINTER, _API), POINTER, _ERROR_CREATE)
    arguments = _struct(code, _string(code, f"jaxstep: {message}"), error)
    _return(code, call(code, create, POINTER, arguments))


def _string(code: Emitter, text: str) -> Value:
    name = f'@"{text}"'
    code.declarations.add(f'{name} = private constant [{len(text) + 1} x i8] c"{text}\\00"')
    return code.literal(name, POINTER)


def _find(code: Emitter, frame: Value, shared: Value) -> Value:
    """The entry that a call names. A query for the handler's metadata is answered instead."""
    with code.when(_is_set(code, extension := code.get(frame, POINTER, _EXTENSION))):
        kind = code.get(extension, INT, _EXTENSION_TYPE)
        with code.when(code.equal(kind, _METADATA_EXTENSION)):
            metadata = code.get(extension, POINTER, _METADATA)
            code.put(metadata, code.vector(FFI_VERSION, INT), _METADATA_VERSION)
            code.put(metadata, code.constant(0, INT), _METADATA_TRAITS)
            state_type = code.get(shared, INDEX, Shared.state_type.offset)
            code.put(metadata, state_type, _METADATA_STATE_TYPE)
            _return(code, code.literal("null", POINTER))
    attribute = code.get(code.get(frame, POINTER, _ATTRIBUTES), POINTER)
    key = code.get(code.get(attribute, POINTER, _SCALAR_VALUE), INDEX)
    cursor = code.on_stack(8)
    code.put(cursor, code.get(shared, POINTER, Shared.first.offset))
    with code.repeat() as go_on_if:
        entry = code.get(cursor, POINTER)
        with code.when(code.equal(entry, code.literal("null", POINTER))):
            message = "this program was made in another process. Compile it with compiler='xla'."
            _fail(code, frame, message, code.constant(_NOT_FOUND, INDEX))
        is_live = _is_set(code, code.get(entry, POINTER, Entry.work.offset))
        is_it = code.equal(code.get(entry, INDEX, Entry.key.offset), key) & is_live
        go_on_if(code.equal(is_it, False))
        code.put(cursor, code.get(entry, POINTER, Entry.next.offset))
    return code.get(cursor, POINTER)


def _instantiate(code: Emitter, shared: Value) -> str:
    """Counts an executable as a user until XLA destroys it, which may be after Python drops it."""
    frame = code.parameter(POINTER)
    entry = _find(code, frame, shared)
    add_atomically(code, entry, Entry.users, 1)
    context, stage = code.get(frame, POINTER, _CONTEXT), code.get(frame, INT, _STAGE)
    state = _struct(code, context, stage, code.address(shared, Shared.state_type.offset), entry)
    set_state = code.get(code.get(frame, POINTER, _API), POINTER, _STATE_SET)
    _return(code, call(code, set_state, POINTER, state))
    return code.text("ptr")


def _release(code: Emitter, shared: Value) -> str:
    add_atomically(code, code.parameter(POINTER), Entry.users, -1)
    code.line("ret void")
    return code.text()


def _now(code: Emitter) -> Value:
    """Nanoseconds on the clock by which `pthread_timedjoin_np` waits."""
    call(code, "clock_gettime", INT, code.constant(0, INT), time := code.on_stack(16))
    return code.get(time, INDEX) * 10**9 + code.get(time, INDEX, 8)


def _hear(code: Emitter, shared: Value) -> str:
    """A handler of SIGINT that notes the time, and passes the signal on."""
    arguments = [code.parameter(kind) for kind in (INT, POINTER, POINTER)]
    code.put(shared, _now(code), Shared.interrupted.offset)
    call(code, code.get(shared, POINTER, Shared.signal_handler.offset), None, *arguments)
    code.line("ret void")
    return code.text()


def _listen(code: Emitter, shared: Value) -> None:
    """Puts `_hear` in front of the process's handler, where `signal.signal` may have undone that.

    Python hears signals only in its main thread, which XLA may block while another runs the kernel.
    Only the first handler that is seen is wrapped, since a later one may itself call `_hear`.
    """
    number, action = code.constant(int(signal.SIGINT), INT), code.on_stack(_SIGACTION_SIZE)
    null = code.literal("null", POINTER)
    call(code, "sigaction", INT, number, null, action)
    handler, first = code.get(action, INDEX), code.get(shared, INDEX, Shared.signal_handler.offset)
    is_first = code.equal(code.select(_is_set(code, first), first, handler), handler)
    with code.when(is_first & (handler > int(signal.SIG_IGN))):
        code.put(shared, handler, Shared.signal_handler.offset)
        code.declarations.add("declare void @hear(i32, ptr, ptr)")
        code.put(action, code.literal("@hear", POINTER))
        call(code, "sigaction", INT, number, action, null)


def _watch(code: Emitter, shared: Value) -> str:
    """Calls the watcher. Any Python that runs in the main thread also runs its signal handlers."""
    job, last = code.parameter(POINTER), code.parameter(INDEX)
    entry, thread = (
        code.get(job, POINTER, Job.entry.offset),
        code.get(job, INDEX, Job.caller.offset),
    )
    is_main = code.equal(thread, code.get(shared, INDEX, Shared.main_thread.offset))
    shows = _is_set(code, code.get(entry, INDEX, Entry.shows_progress.offset))
    began = code.get(job, INDEX, Job.began.offset)
    heard = began < code.get(shared, INDEX, Shared.interrupted.offset)
    with code.when(_is_set(code, code.get(shared, INDEX, Shared.exiting.offset))):
        code.put(job, code.constant(CANCELLED, INDEX), Job.error.offset)
        code.line("ret void")
    with code.when(
        code.binary("or", shows, code.binary("or", is_main, heard) & code.equal(last, 0))
    ):
        state = call(code, "PyGILState_Ensure", INT)
        watcher = code.get(entry, POINTER, Entry.watcher.offset)
        numbers = [call(code, "PyLong_FromVoidPtr", POINTER, job)]
        numbers += [call(code, "PyLong_FromLongLong", POINTER, last)]
        code.put(arguments := code.on_stack(16), numbers[0])
        code.put(arguments, numbers[1], 8)
        result = call(code, "PyObject_Vectorcall", POINTER, watcher, arguments, 2, 0)
        with code.when(_is_set(code, raised := call(code, "PyErr_Occurred", POINTER))):
            code.put(job, code.constant(CANCELLED, INDEX), Job.error.offset)
            # Python raises it afresh as soon as the call returns.
            call(code, "PyThreadState_SetAsyncExc", INT, thread, raised)
            call(code, "PyErr_Clear", None)
        for reference in (*numbers, result):
            call(code, "Py_DecRef", None, reference)
        call(code, "PyGILState_Release", None, state)
    code.line("ret void")
    return code.text()


def _may_go_on(code: Emitter, shared: Value) -> str:
    """What a kernel asks between its steps."""
    job = code.parameter(POINTER)
    caller = code.get(job, INDEX, Job.caller.offset)
    with code.when(code.equal(call(code, "pthread_self", INDEX), caller)):
        now = _now(code)
        with code.when(code.get(job, INDEX, Job.looked.offset) + _NANOSECONDS_BETWEEN_LOOKS < now):
            code.put(job, now, Job.looked.offset)
            _listen(code, shared)
            call(code, "watch", None, job, 0)
    _return(code, code.equal(add_atomically(code, job, Job.error, 0), 0))
    return code.text("i1")


def _join(code: Emitter, job: Value, thread: Value) -> None:
    with code.repeat() as go_on_if:
        until, time = _now(code) + _NANOSECONDS_BETWEEN_LOOKS, code.on_stack(16)
        code.put(time, code.binary("sdiv", until, 10**9))
        code.put(time, code.binary("srem", until, 10**9), 8)
        go_on_if(_is_set(code, call(code, "pthread_timedjoin_np", INT, thread, 0, time)))
        call(code, "may_go_on", BOOL, job)


def _execute(code: Emitter, shared: Value) -> str:
    frame, job = code.parameter(POINTER), code.on_stack(ctypes.sizeof(Job))
    entry = _find(code, frame, shared)
    call(code, "memset", POINTER, job, code.constant(0, INT), ctypes.sizeof(Job))
    now = _now(code)
    for k, field in enumerate((frame, entry, call(code, "pthread_self", INDEX), now, now)):
        code.put(job, field, 8 * k)
    work = code.get(entry, POINTER, Entry.work.offset)

    # If a thread cannot be made, the others take its share. Each inherits XLA's rounding mode.
    count = code.cast("ptrtoint", call(code, work, POINTER, 0), INDEX)
    threads = code.effect(f"alloca i64, {count}", POINTER)

    def start(k: Value, _: Any) -> None:
        code.put(slot := code.address(threads, k, INDEX), code.constant(0, INDEX))
        with code.when(_is_set(code, k)):
            failed = call(code, "pthread_create", INT, slot, 0, work, job)
            code.put(slot, code.select(_is_set(code, failed), 0, code.get(slot, INDEX)))

    def join(k: Value, _: Any) -> None:
        with code.when(_is_set(code, thread := code.get(threads, INDEX, k * 8))):
            _join(code, job, thread)

    code.fold((0, count, 1), start)
    call(code, work, POINTER, job)
    code.fold((0, count, 1), join)
    call(code, "watch", None, job, 1)
    error = code.get(job, INDEX, Job.error.offset)
    for kind, message in (CANCELLED, "interrupted."), (_RESOURCE_EXHAUSTED, "out of memory."):
        with code.when(code.equal(error, kind)):
            _fail(code, frame, message, error)
    _return(code, code.literal("null", POINTER))
    return code.text("ptr")


def report_no_memory(code: Emitter, job: Value) -> None:
    code.put(job, code.constant(_RESOURCE_EXHAUSTED, INDEX), Job.error.offset)


def write_functions(shared: Shared) -> Iterator[str]:
    for write in _instantiate, _release, _hear, _watch, _may_go_on, _execute:
        code = Emitter(write.__name__.strip("_"))
        yield write(
            code, code.literal(f"inttoptr (i64 {ctypes.addressof(shared)} to ptr)", POINTER)
        )
