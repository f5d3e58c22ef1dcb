"""Kernels on PyTorch tensors, compiled and launched by cuda.core, so that CuPy is not needed."""

from functools import cached_property
from typing import Any

import numpy as np
import torch

from smca_accel.accel.cuda.device import STANDARD, THREADS, Gpu, Grid, Memory, Program
from smca_accel.backend import Array, Backend
from smca_accel.errors import BackendError

try:
    from cuda import core
    from cuda.core.utils import FileStreamProgramCache
except ImportError as error:
    _major = (torch.version.cuda or "13").partition(".")[0]
    raise BackendError(
        f"PyTorch on a GPU needs cuda.core to launch the kernels ({error}). "
        f"Install it with: pip install 'cuda-core[cu{_major}]'"
    ) from error


def compile_cubin(program: Program, architecture: str) -> Any:
    """Compile with NVRTC, which needs no GPU, through cuda.core's cache on disk if it can."""
    options = core.ProgramOptions(std=STANDARD, arch=architecture)
    compiler = core.Program(program.text, "c++", options)
    try:
        with FileStreamProgramCache() as cache:
            return compiler.compile("cubin", cache=cache)
    except OSError:  # a read-only home
        return compiler.compile("cubin")


class TorchGpu(Gpu):
    out_of_memory = torch.cuda.OutOfMemoryError

    def __init__(self, backend: Backend) -> None:
        super().__init__(backend)
        # A kernel is valid only while the code that holds it is alive.
        self._cubins: dict[Program, Any] = {}

    def name(self) -> str:
        return torch.cuda.get_device_name(self.backend.device)

    def capability(self) -> int:
        major, minor = torch.cuda.get_device_capability(self.backend.device)
        return 10 * major + minor

    def memory(self) -> Memory:
        device = self.backend.device
        (free, total), used = torch.cuda.mem_get_info(device), torch.cuda.memory_allocated(device)
        share = getattr(torch.cuda, "get_per_process_memory_fraction", lambda _: 1)(device)
        allowed = min(free + torch.cuda.memory_reserved(device), int(share * total))
        return Memory(max(0, allowed - used), total)

    def pinned(self, *shape: int) -> np.ndarray:
        return torch.empty(shape, dtype=torch.uint8, pin_memory=True).numpy()

    def copy_in(self, pinned: np.ndarray, out: Array) -> None:
        with torch.cuda.stream(self._copies):
            out.copy_(torch.from_numpy(pinned), non_blocking=True)
        self._copies.synchronize()

    @cached_property
    def _copies(self) -> Any:
        return torch.cuda.Stream(self.backend.device)

    def synchronise(self) -> None:
        torch.cuda.synchronize(self.backend.device)

    def _load(self, program: Program, name: str) -> Any:
        if program not in self._cubins:
            self._cubins[program] = compile_cubin(program, f"sm_{self.capability()}")
        return self._cubins[program].get_kernel(name)

    def _contiguous(self, array: Array) -> Array:
        return array.contiguous()

    def _start(self, kernel: Any, grid: Grid, arguments: list[Any]) -> None:
        device = self.backend.device
        values = [item.data_ptr() if torch.is_tensor(item) else item for item in arguments]
        # The block restores the user's current device, which set_current changes.
        with torch.cuda.device(device):
            core.Device(device.index).set_current()
            stream = core.Stream.from_handle(torch.cuda.current_stream(device).cuda_stream)
            core.launch(stream, core.LaunchConfig(grid=grid, block=THREADS), kernel, *values)
