"""Kernels for the hot loops, each with a portable twin that defines its answer.

`portable`, `cpu` and `gpu` offer the same products with the same signatures. The twins of the
half-step's kernels are in the solver; see `twins`.
"""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from importlib import import_module
from types import ModuleType

from smca_accel.accel.cuda.dispatch import gpu_of
from smca_accel.accel.cuda.memory import room_on
from smca_accel.accel.twins import on_cpu_kernels
from smca_accel.backend import Backend
from smca_accel.threads import library_threads

# Below this, a fit on the portable code ends before Numba would have loaded.
MIN_CELLS_FOR_KERNELS = 100_000


def choose_kernels(backend: Backend, n_cells: int) -> ModuleType:
    """Return the module whose products suit `n_cells` of data on `backend`."""
    if gpu_of(backend):
        return import_module(f"{__name__}.gpu")
    compiled = backend.shares_host_memory and n_cells >= MIN_CELLS_FOR_KERNELS
    return import_module(f"{__name__}.{'cpu' if compiled else 'portable'}")


def room_for_calls(backend: Backend) -> int:
    """Return the bytes that calls may take: half of a GPU's free memory, and no limit on a CPU."""
    gpu = gpu_of(backend)
    return gpu.memory().free // 2 if gpu else sys.maxsize


def name_of(kernels: ModuleType, backend: Backend) -> str:
    """Name the kernels that have run so far, with "portable" if a twin had to stand in."""
    gpu = gpu_of(backend)
    return kernels.NAME + (" and portable" if gpu and not all(gpu.trusted.values()) else "")


@contextmanager
def device_for(backend: Backend, data_bytes: int, working_bytes: int) -> Iterator[None]:
    """Work on `backend`'s device, with a clear error if it is a GPU that is too small."""
    gpu = gpu_of(backend)
    with backend.activated(), room_on(gpu, data_bytes, working_bytes) if gpu else nullcontext():
        yield


@contextmanager
def solving_with(kernels: ModuleType) -> Iterator[None]:
    """If `kernels` are the CPU's, use them for half-steps too, and keep BLAS to one thread."""
    with ExitStack() as stack:
        if kernels.NAME == "numba":
            stack.enter_context(on_cpu_kernels(kernels))
            # Between its own calls, BLAS would keep the cores spinning.
            stack.enter_context(library_threads(1))
        yield
