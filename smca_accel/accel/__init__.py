"""Kernels for the hot loops, each with a portable twin that defines its answer.

`portable`, `cpu` and `gpu` offer the same products with the same signatures. The twins of the
half-step's kernels are in the solver; see `with_kernel`.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from functools import wraps
from importlib import import_module
from types import ModuleType
from typing import ParamSpec, TypeVar

from smca_accel.accel.cuda.device import Gpu
from smca_accel.accel.cuda.dispatch import gpu_of, with_cuda_kernel
from smca_accel.backend import Backend
from smca_accel.errors import BackendError
from smca_accel.threads import library_threads, thread_count

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_cpu_kernels: ContextVar[ModuleType | None] = ContextVar("cpu_kernels", default=None)
# Below this, a fit on the portable code ends before Numba would have loaded.
MIN_CELLS_FOR_KERNELS = 100_000


def with_kernel(twin: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run the kernel of the same name instead of `twin`: on a GPU, or inside `on_cpu_kernels`."""
    otherwise = with_cuda_kernel(twin)

    @wraps(twin)
    def dispatch(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        kernels = _cpu_kernels.get()
        result = kernels and getattr(kernels, twin.__name__)(*args, **kwargs)
        return result or otherwise(*args, **kwargs)

    return dispatch


@contextmanager
def on_cpu_kernels(kernels: ModuleType) -> Iterator[None]:
    token = _cpu_kernels.set(kernels)
    try:
        yield
    finally:
        _cpu_kernels.reset(token)


@contextmanager
def room_on(gpu: Gpu, data_bytes: int, working_bytes: int) -> Iterator[None]:
    """Refuse at once if the data alone cannot fit, and explain if the work runs out later.

    `working_bytes` is an estimate, so it never refuses a fit by itself.
    """
    memory = gpu.memory()

    def refusal() -> BackendError:
        return BackendError(
            f"{gpu.describe()} has too little memory. This fit needs {data_bytes:,} bytes for the "
            f"data and about {working_bytes:,} to work in, and {memory.free:,} of "
            f"{memory.total:,} were free. Free the device, fit fewer variables or components, or "
            "use the numpy back end."
        )

    if data_bytes > memory.free:
        raise refusal()
    try:
        yield
    except gpu.out_of_memory as error:
        raise refusal() from error


def choose_kernels(backend: Backend, n_cells: int) -> ModuleType:
    """Return the module whose products suit `n_cells` of data on `backend`."""
    if gpu_of(backend):
        return import_module(f"{__name__}.gpu")
    compiled = backend.shares_host_memory and n_cells >= MIN_CELLS_FOR_KERNELS
    return import_module(f"{__name__}.{'cpu' if compiled else 'portable'}")


def compiling_half_steps(backend: Backend, n_cells: int) -> AbstractContextManager[None]:
    """Compile the CPU's half-steps in a second process, while this one compiles the products."""
    if thread_count() == 1 or gpu_of(backend) or choose_kernels(backend, n_cells).NAME != "numba":
        return nullcontext()
    from smca_accel.accel.cpu import compiling, half_step, iteration

    kernels = half_step.store_usual_step, iteration.store_progress
    return compiling.compiled_alongside(kernels, iteration.compile_iteration)


def room_for_calls(backend: Backend) -> int:
    """Return the bytes that calls may take on a GPU. On a CPU there is no limit.

    They take two thirds of the free memory, because a working set copies up to half of them.
    """
    gpu = gpu_of(backend)
    return 2 * gpu.memory().free // 3 if gpu else sys.maxsize


def name_of(kernels: ModuleType, backend: Backend) -> str:
    """Name the kernels that have run so far, with "portable" if a twin had to stand in."""
    gpu = gpu_of(backend)
    failed = [name for name, trusted in gpu.trusted.items() if not trusted] if gpu else []
    return kernels.NAME + " and portable" * any(not name.startswith("mma") for name in failed)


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
