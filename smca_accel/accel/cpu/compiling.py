"""How kernels are compiled, and kept on disk between runs."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

from smca_accel import progress
from smca_accel.accel import interface

_DIGEST_BYTES = 32
# The quick cache relies on more of Numba's internals, so other versions do without it.
_TRIED_VERSIONS = {(0, 68)}
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_COMPILING = "Compiling for this CPU (only once)"
# The processes that are filling the cache, by the module whose kernels they compile.
_compilers: dict[str, subprocess.Popen[bytes]] = {}

# For functions that only kernels call. Without a Python entry they compile sooner.
allocating_helper: Any = numba.njit(no_cpython_wrapper=True, **_OPTIONS)
# Most of them make no array, and compile sooner still without counting references.
helper: Any = numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use. It releases the GIL."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    kind = _QuickCache if numba.version_info.short in _TRIED_VERSIONS else _ForgivingCache
    with suppress(RuntimeError):  # no folder is writable, so every run compiles
        compiled._cache = kind(function)
    return compiled


@contextmanager
def compiled_alongside(kernels: Sequence[Any], first_use: Callable[[], Any]) -> Iterator[None]:
    """Have a second process call `first_use` to fill the cache, unless that holds the `kernels`.

    Numba compiles one function at a time in a process. If the other one fails, this one compiles.
    """
    modules = {compiled.py_func.__module__ for compiled in kernels}
    is_needed = all(
        isinstance(each._cache, _QuickCache) and not each.signatures and each._cache.is_empty()
        for each in kernels
    )
    with ExitStack() as stack:
        if is_needed and _is_plain_python() and modules.isdisjoint(_compilers):
            with suppress(OSError):
                process = stack.enter_context(_in_new_process(first_use))
                stack.callback(process.kill)
                for module in modules:
                    _compilers[module] = process
                    stack.callback(_compilers.pop, module, None)
        yield


def _is_plain_python() -> bool:
    """In a frozen or embedding program, `sys.executable` would start that program again."""
    name = Path(sys.executable or "").name.lower()
    return name.startswith("python") and not hasattr(sys, "frozen")


def _in_new_process(function: Callable[[], Any]) -> subprocess.Popen[bytes]:
    # The first process may be waiting, so this one neither collects garbage nor tidies up.
    call = f"from {function.__module__} import {function.__name__} as run; run()"
    code = f"import gc, os; gc.disable(); {call}; os._exit(0)"
    return subprocess.Popen(
        [sys.executable, "-P", "-c", code],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )


class _ProgressLine(event.Listener):
    """Shows a line while a kernel compiles. Numba compiles in one thread at a time."""

    def __init__(self) -> None:
        self._line, self._depth = ExitStack(), 0

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if self._depth == 0 and module.startswith(__package__):
            self._line.enter_context(progress.task(_COMPILING))
        self._depth += 1

    def on_end(self, compilation: Any) -> None:
        self._depth = max(0, self._depth - 1)
        if self._depth == 0:
            self._line.close()


event.register("numba:compile", _ProgressLine())


class _ForgivingCache(FunctionCache):
    """Compiles again if a file is damaged, and carries on if one cannot be written."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return self._load(signature, context)
        except Exception:  # unpickling raises many kinds
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)

    def _load(self, signature: Any, context: Any) -> Any:
        return super().load_overload(signature, context)


class _CheckedFiles(IndexDataCacheFile):
    """Ends each file with a checksum, since damaged machine code would crash instead of fail."""

    def _dump(self, content: Any) -> bytes:
        data = super()._dump(content)
        return data + sha256(data).digest()

    def _load_data(self, name: str) -> Any:
        data = Path(self._data_path(name)).read_bytes()
        if sha256(data[:-_DIGEST_BYTES]).digest() != data[-_DIGEST_BYTES:]:
            raise ValueError(f"{name} is damaged")
        return pickle.loads(data)


class _QuickCache(_ForgivingCache):
    """Loads a kernel without preparing the compiler, which takes longer than many a fit."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFiles

    def is_empty(self) -> bool:
        """Return whether nothing has been compiled from today's sources."""
        with suppress(Exception):  # a damaged index
            return all(
                digest != _digest_of_sources() for _, digest in self._cache_file._load_index()
            )
        return False

    def _load(self, signature: Any, context: Any) -> Any:
        if process := _compilers.get(self._py_func.__module__):
            with progress.task(_COMPILING):
                process.wait()
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        # Numba watches only the kernel's own file, not those of what it calls.
        return super()._index_key(signature, codegen), _digest_of_sources()


@cache
def _digest_of_sources() -> str:
    sources = [*sorted(Path(__file__).parent.glob("*.py")), Path(interface.__file__)]
    return sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
