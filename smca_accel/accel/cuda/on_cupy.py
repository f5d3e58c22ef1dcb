"""Kernels on CuPy arrays. CuPy compiles them with NVRTC and caches them on disk."""

from functools import cached_property
from math import prod
from typing import Any

import cupy
import numpy as np

from smca_accel.accel.cuda.device import STANDARD, THREADS, Gpu, Grid, Memory, Program
from smca_accel.backend import Array


class CupyGpu(Gpu):
    out_of_memory = cupy.cuda.memory.OutOfMemoryError

    def name(self) -> str:
        return cupy.cuda.runtime.getDeviceProperties(self.backend.device.id)["name"].decode()

    def capability(self) -> int:
        return int(self.backend.device.compute_capability)

    def memory(self) -> Memory:
        with self.backend.activated():
            (free, total), pool = cupy.cuda.runtime.memGetInfo(), cupy.get_default_memory_pool()
            allowed = (pool.get_limit() or total) - pool.used_bytes()
            return Memory(max(0, min(free + pool.free_bytes(), allowed)), total)

    def pinned(self, *shape: int) -> np.ndarray:
        memory = cupy.cuda.alloc_pinned_memory(prod(shape))
        return np.frombuffer(memory, np.uint8, prod(shape)).reshape(shape)

    def copy_in(self, pinned: np.ndarray, out: Array) -> None:
        with self.backend.activated():
            out.set(pinned, stream=self._copies)
            self._copies.synchronize()

    @cached_property
    def _copies(self) -> Any:
        try:
            return cupy.cuda.Stream(non_blocking=True)
        except cupy.cuda.runtime.CUDARuntimeError:  # copies then take turns with the kernels
            return cupy.cuda.Stream.null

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
