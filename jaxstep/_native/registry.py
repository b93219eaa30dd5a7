"""Keeps each kernel's machine code for as long as a program may call it."""

import atexit
import ctypes
import dataclasses
import functools
import hashlib
import re
import signal
import threading
import time
import weakref
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxstep._native import host, library, runtime
from jaxstep._native.machine import Watcher
from jaxstep._native.obstacle import Obstacle, failure_to
from jaxstep._native.runtime import Entry, Job, Shared

TARGET = "jaxstep_native"
# While JAX waits for a result it looks for Ctrl-C every 0.2 s. If the solve failed sooner, the
# caller would get that error, and not `KeyboardInterrupt`.
_NANOSECONDS_TO_RAISE = 500_000_000


class Handle:
    """Whoever may yet compile a call to the kernel holds this."""

    def __init__(self, key: int) -> None:
        self.key = key


@dataclasses.dataclass
class _Kernel:
    entry: Entry
    engine: Any
    watcher: Any
    handle: Any = lambda: None


class _TypeInfo(ctypes.Structure):
    _fields_ = (
        ("size", ctypes.c_size_t),
        ("extension", ctypes.c_void_p),
        ("deleter", ctypes.c_void_p),
    )


_kernels: dict[int, _Kernel] = {}
_spare_entries: list[Entry] = []
_lock = threading.Lock()


def _forever(thing: Any) -> Any:
    """XLA's threads may still read it while Python shuts down."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(thing))
    return thing


@functools.cache
def _registration() -> Shared | Obstacle:
    """XLA takes a name only once, so a failure is final."""
    try:
        with failure_to("register with XLA"):
            return _register()
    except Obstacle as obstacle:
        return obstacle.with_traceback(None)


def _runtime() -> Shared:
    if isinstance(shared := _registration(), Obstacle):
        raise Obstacle(str(shared))
    return shared


def _register() -> Shared:
    shared = _forever(Shared(main_thread=threading.main_thread().ident))
    texts = list(runtime.write_functions(shared))
    python = {
        name: getattr(ctypes.pythonapi, name) for name in re.findall(r"@(Py\w+)", "".join(texts))
    }
    addresses = {name: ctypes.cast(f, ctypes.c_void_p).value or 0 for name, f in python.items()}
    address = _forever(host.link(texts, 0, addresses)).get_function_address
    library.symbols["jaxstep.may_go_on"] = address("may_go_on")

    capsule = jax.ffi.pycapsule
    info = _forever(_TypeInfo(ctypes.sizeof(_TypeInfo), None, address("release")))
    state_type = {
        "type_id": capsule(ctypes.addressof(shared) + Shared.state_type.offset),
        "type_info": capsule(ctypes.addressof(info)),
    }
    jax.ffi.register_ffi_type(TARGET, state_type, platform="cpu")  # type: ignore[arg-type]
    stages = {stage: capsule(address(stage)) for stage in ("instantiate", "execute")}
    jax.ffi.register_ffi_target(TARGET, stages, platform="cpu")
    atexit.register(setattr, shared, "exiting", 1)
    return shared


def _watch(show: Watcher | None, address: int, last: int) -> None:
    job = Job.from_address(address)
    # A program with a handler of its own may want the solve to finish.
    raises = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if raises and job.began < _runtime().interrupted < time.time_ns() - _NANOSECONDS_TO_RAISE:
        job.error = runtime.CANCELLED
    if show is not None:
        show(address, job.done, list(job.figures), bool(last))


def count_kernels() -> int:
    """Frees those that nothing can call any more, and counts the rest."""
    with _lock:
        for key, kernel in list(_kernels.items()):
            if kernel.handle() is None and not kernel.entry.users:
                kernel.entry.work = None
                _spare_entries.append(_kernels.pop(key).entry)
        return len(_kernels)


def load(functions: Iterable[str], show: Watcher | None, level: int) -> Handle:
    """Compiles a kernel, unless it is loaded already, at LLVM's optimisation `level`.

    Its key is a hash of its text, so a program from JAX's persistent cache finds the right code.
    """
    texts = []
    # LLVM works on one function while Python writes the next, and remembers what it made.
    with ThreadPoolExecutor() as pool:
        for text in functions:
            texts.append(text)
            pool.submit(host.compile_function, text, level, host.target())
    digest = hashlib.blake2b(f"{texts} {bool(show)}".encode(), digest_size=8).digest()
    key = int.from_bytes(digest, signed=True)
    with _lock:
        shared = _runtime()
        if key not in _kernels:
            engine = host.link(texts, level, dict(library.symbols))
            if not _spare_entries:
                _spare_entries.append(_forever(Entry(next=shared.first)))
                shared.first = ctypes.addressof(_spare_entries[-1])
            entry, watcher = _spare_entries.pop(), functools.partial(_watch, show)
            entry.key = key
            entry.watcher, entry.shows_progress = id(watcher), bool(show)
            entry.work = engine.get_function_address("work")
            _kernels[key] = _Kernel(entry, engine, watcher)
        handle = _kernels[key].handle() or Handle(key)
        _kernels[key].handle = weakref.ref(handle)
    count_kernels()
    return handle
