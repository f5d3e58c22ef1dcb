"""The dispatch from the solver's half-step to a kernel, so that the solver need not know of any."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from types import ModuleType
from typing import ParamSpec, TypeVar

from smca_accel.accel.cuda.dispatch import with_cuda_kernel

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_cpu_kernels: ContextVar[ModuleType | None] = ContextVar("cpu_kernels", default=None)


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
