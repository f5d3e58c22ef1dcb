"""Kernels for the hot loops, each with a portable twin that defines its answer.

`portable` and `cpu` offer the same four functions with the same signatures.
"""

from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from types import ModuleType

from threadpoolctl import threadpool_limits

from smca_accel.backend import Backend

# Below this, a fit on the portable code ends before Numba would have loaded.
MIN_CELLS_FOR_KERNELS = 100_000


def choose_kernels(backend: Backend, n_cells: int) -> ModuleType:
    """The module whose products suit `n_cells` of data on `backend`."""
    compiled = backend.shares_host_memory and n_cells >= MIN_CELLS_FOR_KERNELS
    return import_module(f"{__name__}.{'cpu' if compiled else 'portable'}")


def cores_for(kernels: ModuleType) -> AbstractContextManager[object]:
    """Leave the cores to `kernels`: between its own calls, BLAS would keep them spinning."""
    return threadpool_limits(1) if kernels.NAME == "numba" else nullcontext()
