"""Kernels on CuPy arrays. CuPy compiles them with NVRTC and caches them on disk."""

from typing import Any

import cupy

from smca_accel.accel.cuda.device import STANDARD, THREADS, Gpu, Grid, Memory, Program
from smca_accel.backend import Array


class CupyGpu(Gpu):
    out_of_memory = cupy.cuda.memory.OutOfMemoryError

    def describe(self) -> str:
        properties = cupy.cuda.runtime.getDeviceProperties(self.backend.device.id)
        return f"{properties['name'].decode()}, sm_{self.backend.device.compute_capability}"

    def memory(self) -> Memory:
        with self.backend.activated():
            free, total = cupy.cuda.runtime.memGetInfo()
            return Memory(free + cupy.get_default_memory_pool().free_bytes(), total)

    def synchronise(self) -> None:
        self.backend.device.synchronize()

    def _load(self, program: Program, name: str) -> Any:
        with self.backend.activated():
            module = cupy.RawModule(code=program.text, options=(f"--std={STANDARD}",))
            return module.get_function(name)

    def _contiguous(self, array: Array) -> Array:
        return array if array.flags.c_contiguous else cupy.ascontiguousarray(array)

    def _start(self, kernel: Any, grid: Grid, arguments: list[Any]) -> None:
        with self.backend.activated():
            kernel(grid, (THREADS, 1, 1), tuple(arguments))
