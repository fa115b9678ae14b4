"""Machine code for this processor: made by LLVM, kept on disk, and called through ctypes."""

import ctypes
import hashlib
import os
import tempfile
import threading
from contextlib import suppress
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

_MOST_FILES = 2000  # of some 10 kB each
_LOCK = threading.Lock()  # LLVM's context serves one thread at a time
_SCALARS: dict[Any, Any] = {float: ctypes.c_double, int: ctypes.c_int64}


class Library:
    """The functions of one translated module. Their addresses are good while this lives."""

    def __init__(self, text: str) -> None:
        import llvmlite.binding as llvm

        with _LOCK:
            key = hashlib.sha256(f"{_host()}{llvm.llvm_version_info}{text}".encode()).hexdigest()
            if (code := _read(key)) is None:
                _write(key, code := _compile(text))
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
        self._code, self._addresses = code, dict[str, int]()

    def address(self, name: str) -> int:
        """Where a function is."""
        if name not in self._addresses:
            with _LOCK:
                self._addresses[name] = self._engine.get_function_address(f"gradnet.{name}")
        return self._addresses[name]

    def function(self, name: str, returns: Any, *parameters: Any) -> Any:
        """A function to call from Python. Any type but `float` and `int` stands for an address."""
        kinds = [_SCALARS.get(kind, ctypes.c_void_p) for kind in parameters]
        return ctypes.CFUNCTYPE(_SCALARS.get(returns), *kinds)(self.address(name))


def packed(record: Any) -> Any:
    """A dataclass as translated code sees it. Its numbers are copied, the rest kept alive."""
    kind = _structure(record.__class__)
    structure = kind(*(passed(getattr(record, name)) for name, _ in kind._fields_))
    structure.source = record
    return structure


def passed(value: Any) -> Any:
    """A number as it is, and an array or a packed dataclass by its address."""
    if isinstance(value, np.ndarray):
        quick = value.size and value.flags.carray  # the usual way takes five times as long
        array: Any = value
        return ctypes.addressof(ctypes.c_char.from_buffer(array)) if quick else array.ctypes.data
    return ctypes.addressof(value) if isinstance(value, ctypes.Structure) else value


@cache
def _structure(kind: Any) -> Any:
    layout = [(field.name, _SCALARS.get(field.type, ctypes.c_void_p)) for field in fields(kind)]
    return type(kind.__name__, (ctypes.Structure,), {"_fields_": layout})


@cache
def _host() -> tuple[str, str, str]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = ""
    with suppress(RuntimeError):  # not every system tells
        features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine() -> Any:
    import llvmlite.binding as llvm

    triple, cpu, features = _host()
    target = llvm.Target.from_triple(triple)
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(cpu, features, 2, reloc, "jitdefault", jit=True)


def _compile(text: str) -> bytes:
    import llvmlite.binding as llvm

    machine, module = _machine(), llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.loop_interleaving = True
    tuning.loop_unrolling = False  # it would treble the time to compile, for nothing
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    return bytes(machine.emit_object(module))


def _folder() -> Path:
    if chosen := os.environ.get("GRADNET_CACHE"):
        return Path(chosen) / "compiled"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gradnet" / "compiled"


def _read(key: str) -> bytes | None:
    """Stored code, if it is whole: a damaged file would crash the process."""
    with suppress(OSError, RuntimeError):
        stored = (_folder() / f"{key}.o").read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    return None


def _write(key: str, code: bytes) -> None:
    """Store code where that can be done. Without a cache, each process compiles for itself."""
    with suppress(OSError, RuntimeError):
        (folder := _folder()).mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, suffix=".o", delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        Path(file.name).replace(folder / f"{key}.o")
        if len(stored := list(folder.glob("*.o"))) > _MOST_FILES:
            for path in sorted(stored, key=lambda path: path.stat().st_mtime)[: _MOST_FILES // 2]:
                path.unlink()
