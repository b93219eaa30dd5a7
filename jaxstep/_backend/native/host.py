"""The processor that code is made for, and LLVM's compiler for it."""

import dataclasses
import functools
import importlib.util
import os
import platform
import sys
from collections.abc import Iterable, Mapping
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


def count_cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0))


@functools.cache
def _llvm() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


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
    module = _llvm().parse_assembly(text, _llvm().create_context())
    module.verify()
    return _machine(level, target).emit_object(module)


def link(objects: Iterable[bytes], symbols: Mapping[str, int]) -> Any:
    """An engine that holds the machine code, and frees it when it is collected."""
    llvm = _llvm()
    for name, address in symbols.items():
        llvm.add_symbol(name, address)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(0, target()))
    for each in objects:
        engine.add_object_file(llvm.ObjectFileRef.from_data(each))
    engine.finalize_object()
    return engine
