"""One GPU: what every library's way of launching a kernel has in common."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from smca_accel.accel.cuda.sources import Parameter, Program
from smca_accel.backend import Array, Backend

Grid = tuple[int, int, int]

_MAX_GRID = (2**31 - 1, 65_535, 65_535)


class KernelError(Exception):
    """A kernel would not compile or launch, or disagreed with its twin."""


class Memory(NamedTuple):
    free: int
    total: int


class Gpu(ABC):
    """Compiles and launches kernels on arrays of `backend`, whose library allocates them."""

    # What that library raises when the device is full.
    out_of_memory: type[Exception] = MemoryError

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        # For each operation used so far, whether its kernels can be trusted.
        self.trusted: dict[str, bool] = {}
        self._kernels: dict[tuple[Program, str], Any] = {}

    @abstractmethod
    def describe(self) -> str:
        """Return the device's name and compute capability."""

    @abstractmethod
    def memory(self) -> Memory:
        """Return the memory in bytes. What the library's pool holds unused counts as free."""

    @abstractmethod
    def synchronise(self) -> None: ...

    @abstractmethod
    def _load(self, program: Program, name: str) -> Any: ...

    @abstractmethod
    def _contiguous(self, array: Array) -> Array:
        """Return `array` itself if it is C-contiguous, and otherwise a copy that is."""

    @abstractmethod
    def _start(self, kernel: Any, grid: Grid, arguments: list[Any]) -> None:
        """Launch on the library's current stream. Arguments are arrays or NumPy scalars."""

    def empty(self, *shape: int, dtype: str = "float64") -> Array:
        xp = self.backend.xp
        return xp.empty(shape, dtype=getattr(xp, dtype), device=self.backend.device)

    def launch(self, program: Program, name: str, grid: tuple[int, ...], *arguments: Any) -> None:
        """Start a kernel without waiting for it. CUDA checks no argument, so this does."""
        parameters = program.signatures[name]
        if len(arguments) != len(parameters):
            raise TypeError(f"{name} takes {len(parameters)} arguments, not {len(arguments)}.")
        checked = [self._checked(name, *pair) for pair in zip(parameters, arguments, strict=True)]
        x, y, z, *_ = (*grid, 1, 1)
        if not all(0 < size <= most for size, most in zip((x, y, z), _MAX_GRID, strict=True)):
            raise KernelError(f"{name} cannot be launched on a grid of {grid}")
        try:
            if (program, name) not in self._kernels:
                self._kernels[program, name] = self._load(program, name)
            self._start(self._kernels[program, name], (x, y, z), checked)
        except self.out_of_memory:
            raise
        except Exception as error:  # each library, NVRTC and the driver have their own
            raise KernelError(f"{type(error).__name__}: {error}") from error

    def _checked(self, kernel: str, parameter: Parameter, argument: Any) -> Any:
        if not parameter.is_array:
            if type(argument) is not {"int64": int, "float64": float}.get(parameter.dtype):
                raise TypeError(
                    f"{parameter.name} of {kernel} is one {parameter.dtype}, not {argument!r}."
                )
            return np.dtype(parameter.dtype).type(argument)
        dtype, device = getattr(argument, "dtype", None), getattr(argument, "device", None)
        wanted = getattr(self.backend.xp, parameter.dtype)
        if dtype is None or dtype != wanted or device != self.backend.device:
            raise TypeError(
                f"{parameter.name} of {kernel} is a {parameter.dtype} array on "
                f"{self.backend.device}, not {dtype} on {device}."
            )
        contiguous = self._contiguous(argument)
        if parameter.is_written and contiguous is not argument:
            raise TypeError(f"{parameter.name} of {kernel} is written, so it must be contiguous.")
        return contiguous
