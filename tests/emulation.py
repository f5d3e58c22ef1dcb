"""A GPU that runs the real kernels, through the real launchers, on the CPU emulator.

Its arrays are array-api-strict's, on a device that refuses to mix with the host's.
"""

import ctypes
import hashlib
import inspect
import os
import subprocess
from collections import Counter
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import array_api_strict
import numpy as np
import pytest

from smca_accel.accel.cuda import dispatch
from smca_accel.accel.cuda.device import STANDARD, THREADS, Gpu, Memory
from smca_accel.backend import backend_context, backend_of

DEVICE = array_api_strict.Device("device2")
ORDERS = ("forward", "backward", "shuffled")
SANITISED = "libasan" in os.getenv("LD_PRELOAD", "")

_HEADER = Path(__file__).with_name("emulator") / "cuda_on_cpu.h"
_BUILD = Path(__file__).parents[1] / "build" / "emulator"
_FAILURES = {1: "the arguments do not match the signature", 2: "threads disagree on a barrier"}


@cache
def library(text, kernels):
    source = _HEADER.read_text() + text + "".join(f"\nEXPORT({name})" for name in kernels)
    flags = ["-O1", "-g1", "-fsanitize=address"] if SANITISED else ["-O2"]
    if not SANITISED and " fma " in Path("/proc/cpuinfo").read_text():
        flags += ["-mfma", "-ffp-contract=fast"]  # round as a GPU would
    flags += [f"-std={STANDARD}", "-shared", "-fPIC", "-fno-gnu-unique", "-fcf-protection=none"]
    path = _BUILD / f"{hashlib.sha256(repr((source, flags)).encode()).hexdigest()[:16]}.so"
    if not path.exists():
        _BUILD.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        command = ["g++", *flags, "-Wl,-Bsymbolic", "-x", "c++", "-", "-o", partial]
        subprocess.run(
            command, input=source, text=True, check=True, env={"PATH": os.environ["PATH"]}
        )
        partial.replace(path)
    return ctypes.CDLL(str(path))


def run(kernel, grid, threads, arguments, order="forward", first_block=(0, 0, 0)):
    """Launch on NumPy arrays and scalars."""
    is_array = [isinstance(argument, np.ndarray) for argument in arguments]
    cells = [
        np.array(a.ctypes.data if array else a)
        for a, array in zip(arguments, is_array, strict=True)
    ]
    types = [
        100 * array + 10 * (a.dtype.kind == "f") + a.dtype.itemsize
        for a, array in zip(arguments, is_array, strict=True)
    ]
    status = kernel(
        (ctypes.c_uint * 8)(*grid, threads, ORDERS.index(order), *first_block),
        (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells)),
        (ctypes.c_int * len(types))(*types),
        len(types),
    )
    if status:
        raise RuntimeError(_FAILURES[status])


def compiled(program, name):
    return getattr(library(program.text, tuple(program.signatures)), f"launch_{name}")


class EmulatedGpu(Gpu):
    def __init__(self, order="forward"):
        super().__init__(backend_of(array_api_strict.zeros(1, device=DEVICE)))
        self.order, self.launches, self.free_bytes = order, Counter(), 10**9

    def name(self):
        return "CPU emulator"

    def capability(self):
        return 80

    def memory(self):
        return Memory(self.free_bytes, 10**9)

    def synchronise(self):
        pass

    def empty(self, *shape, dtype="float64"):
        # An output that a kernel leaves unwritten must not pass for zero.
        return self.backend.asarray(np.full(shape, np.nan if "float" in dtype else 85, dtype))

    def first_block(self, name, grid):
        return 0, 0, 0

    def _load(self, program, name):
        return name, compiled(program, name)

    def _contiguous(self, array):
        values = array._array
        return array if values.flags.c_contiguous else self.backend.asarray(values.copy())

    def _start(self, kernel, grid, arguments):
        name, function = kernel
        self.launches[name] += 1
        values = [getattr(argument, "_array", argument) for argument in arguments]
        run(function, grid, THREADS, values, self.order, self.first_block(name, grid))


@contextmanager
def emulating():
    """The CPU emulator, as the GPU of the back end in force."""
    gpu = EmulatedGpu()
    with pytest.MonkeyPatch.context() as patch, backend_context(gpu.backend.name, DEVICE):
        patch.setitem(dispatch._gpus, (gpu.backend.name, str(DEVICE)), gpu)
        yield gpu


@contextmanager
def host_reads():
    """Count what would make a real device wait: scalars, data-dependent shapes, and copies back."""
    reads, array = Counter(), type(array_api_strict.asarray(0))

    def count(owner, name, when=lambda *_: True):
        original = getattr(owner, name)

        def counted(*arguments, **keywords):
            caller = inspect.currentframe().f_back.f_globals["__name__"]
            reads[name] += caller.startswith("smca_accel") and when(*arguments)
            return original(*arguments, **keywords)

        patch.setattr(owner, name, counted)

    def is_masked(_, key):
        return getattr(key, "dtype", None) == array_api_strict.bool

    with pytest.MonkeyPatch.context() as patch:
        for name in ("__bool__", "__int__", "__float__", "__index__", "to_device"):
            count(array, name)
        count(array, "__getitem__", is_masked)
        for name in ("nonzero", "unique_values"):
            count(array_api_strict, name)
        yield reads
