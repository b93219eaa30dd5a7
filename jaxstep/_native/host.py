"""The processor that code is made for, and LLVM's compiler for it."""

import ctypes
import dataclasses
import functools
import importlib.util
import os
import platform
import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any

# For each extension, its registers' bytes and its letter in the x86-64 vector function ABI.
_EXTENSIONS = {"avx512dq": (64, "e"), "avx2": (32, "d"), "sse2": (16, "b")}
# Those of a few programs, which with their texts take a few megabytes.
_REMEMBERED_FUNCTIONS = 32


@dataclasses.dataclass(frozen=True)
class Target:
    cpu: str
    features: str
    register_bytes: int
    abi_letter: str


def obstacle() -> str | None:
    """Why this machine can run no native code, if it cannot."""
    system = sys.platform, platform.machine(), platform.libc_ver()[0]
    if system != ("linux", "x86_64", "glibc"):
        return f"it is tested only on x86-64 Linux with glibc, and this is {' '.join(system)}"
    if importlib.util.find_spec("llvmlite") is None:
        return "llvmlite is not installed"
    return None


def thread_limit() -> int | None:
    """What `JAXSTEP_THREADS` asks for."""
    if not (text := os.environ.get("JAXSTEP_THREADS", "").strip()):
        return None
    if not text.isdecimal() or not int(text):
        raise ValueError(f"`JAXSTEP_THREADS` must be a whole number from 1 up, not {text!r}.")
    return int(text)


def count_threads() -> int:
    """One for each core that the process may use, by its affinity and its container's quota."""
    import joblib  # It takes a while to import, and a single solve has no need of it.

    cores = joblib.cpu_count()
    return min(cores, thread_limit() or cores)


@functools.cache
def _llvm() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@functools.cache
def llvm_version() -> int:
    """numba decides which llvmlite a user has, and 0.44 has LLVM 15."""
    return _llvm().llvm_version_info[0]


def _parse(text: str) -> Any:
    """In a context of its own, so that threads share nothing, and numba's is left as it is."""
    llvm = _llvm()
    if llvm_version() > 15:
        return llvm.parse_assembly(text, llvm.create_context())
    has_opaque_pointers = True
    context = llvm.ContextRef(llvm.ffi.lib.LLVMPY_ContextCreate(has_opaque_pointers))
    return llvm.parse_assembly(text, context)


@functools.cache
def target() -> Target:
    features = _llvm().get_host_cpu_features()
    widest = next(shape for name, shape in _EXTENSIONS.items() if features.get(name))
    return Target(_llvm().get_host_cpu_name(), features.flatten(), *widest)


def _machine(level: int, target: Target) -> Any:
    triple = _llvm().Target.from_default_triple()
    return triple.create_target_machine(target.cpu, target.features, opt=level, jit=True)


@functools.lru_cache(maxsize=_REMEMBERED_FUNCTIONS)
def compile_function(text: str, level: int, target: Target) -> bytes:
    """An object file. A batch of another size shares all its functions but one."""
    module = _parse(text)
    module.verify()
    return _machine(level, target).emit_object(module)


def _check_symbols(texts: Sequence[str], symbols: Mapping[str, int]) -> None:
    """LLVM would end the process at a function that it cannot find."""
    declared, defined = (
        {name for text in texts for name in re.findall(rf"^{word} [^@]*@([\w.]+)", text, re.M)}
        for word in ("declare", "define")
    )
    process = ctypes.CDLL(None)
    for name in declared - defined - symbols.keys():
        if not name.startswith("llvm.") and not hasattr(process, name):
            raise OSError(f"this system has no function `{name}`")


def link(texts: Sequence[str], level: int, symbols: Mapping[str, int]) -> Any:
    """An engine that holds the functions' machine code, and frees it when it is collected."""
    llvm, objects = _llvm(), [compile_function(text, level, target()) for text in texts]
    _check_symbols(texts, symbols)
    llvm.check_jit_execution()
    for name, address in symbols.items():
        llvm.add_symbol(name, address)
    engine = llvm.create_mcjit_compiler(_parse(""), _machine(0, target()))
    for each in objects:
        engine.add_object_file(llvm.ObjectFileRef.from_data(each))
    engine.finalize_object()
    return engine
