"""One GPU: the CUDA programs, and what every library's way of launching them has in common."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from threading import local
from typing import Any, NamedTuple

import numpy as np

from smca_accel.accel import interface
from smca_accel.backend import Array, Backend

THREADS = 256
# Gaps are multiples of 2⁻⁵³, so a bisection needs no more.
MAX_PASSES = 54
MAX_CONSTRAINTS = 32
WORKSPACE_DOUBLES = 12 * THREADS
WARPS = THREADS // 32
# The vectors that a thread of a product carries, or on tensor cores the tiles of their digits.
LANES, TILES = (1, 8), (1, 3, 5)
# On a GPU, each variant's calls take a multiple of this many bytes, which one instruction loads.
ROW_ALIGNMENT = 16
STANDARD = "c++17"

# A wheel holds the sources in this package, and a checkout at its top.
_FOLDERS = Path(__file__).with_name("kernels"), Path(__file__).parents[3] / "kernels"
_C_TYPES = {
    "float32": "float",
    "float64": "double",
    "uint8": "Byte",
    "int32": "int",
    "int64": "Index",
    "bool": "bool",
}
_KERNEL = re.compile(r"^KERNEL (\w+)\(([^)]*)\)", re.MULTILINE)
_PARAMETER = re.compile(r"\s*(const )?(\w+)(\*)? (?:__restrict__ )?(\w+)")
Grid = tuple[int, int, int]

_MAX_GRID = (2**31 - 1, 65_535, 65_535)


class Parameter(NamedTuple):
    name: str
    dtype: str
    is_array: bool
    is_written: bool


@dataclass(frozen=True)
class Program:
    """A source file for one choice of types, which is the unit of compilation."""

    file: str
    dtype: str
    lanes: int = 1
    code_dtype: str = "uint8"

    @property
    def text(self) -> str:
        """Self-contained, so that a cache keyed by it sees every change."""
        macros = {
            "T": _C_TYPES[self.dtype],
            "CODE": _C_TYPES[self.code_dtype],
            "LANES": self.lanes,
            "THREADS": THREADS,
            "MAX_PASSES": MAX_PASSES,
            "MAX_CONSTRAINTS": MAX_CONSTRAINTS,
            "WORKSPACE_DOUBLES": WORKSPACE_DOUBLES,
            **{name: value for name, value in vars(interface).items() if name.isupper()},
        }
        header = "".join(f"#define {name} {value}\n" for name, value in macros.items())
        return header + _with_includes(self.file)

    @property
    def signatures(self) -> dict[str, list[Parameter]]:
        """Each kernel's parameters, read from the source."""
        return _signatures(self)


def blocks_for(n_threads: int) -> int:
    return -(-n_threads // THREADS)


@cache
def _signatures(program: Program) -> dict[str, list[Parameter]]:
    dtype_of = {c_type: dtype for dtype, c_type in _C_TYPES.items()}
    dtype_of |= {"T": program.dtype, "CODE": program.code_dtype}
    return {
        kernel: [
            Parameter(name, dtype_of[c_type], bool(star), bool(star) and not const)
            for const, c_type, star, name in _PARAMETER.findall(parameters)
        ]
        for kernel, parameters in _KERNEL.findall(program.text)
    }


@cache
def _with_includes(file: str) -> str:
    folder = next((folder for folder in _FOLDERS if folder.is_dir()), _FOLDERS[0])
    text = (folder / file).read_text(encoding="utf-8")
    return re.sub(r'(?m)^#include "(.+)"$', lambda match: _with_includes(match[1]), text)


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
        self._of_thread = local()

    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def capability(self) -> int:
        """Return the compute capability, such as 89 for sm_89."""

    def describe(self) -> str:
        return f"{self.name()}, sm_{self.capability()}"

    @cached_property
    def has_tensor_cores(self) -> bool:
        """Whether it has the 8-bit matrix product of mma.cuh."""
        return self.capability() >= 80

    @property
    def counters(self) -> Array:
        """The counters of phases.cuh. Each thread has its own, since it may have its own stream."""
        if not hasattr(self._of_thread, "counters"):
            self._of_thread.counters = self.backend.zeros(2, dtype=self.backend.xp.int32)
        return self._of_thread.counters

    def pinned(self, *shape: int) -> np.ndarray:
        """Allocate bytes on the host, from which the device can copy while it computes."""
        return np.empty(shape, np.uint8)

    def copy_in(self, pinned: np.ndarray, out: Array) -> None:
        """Copy to the device from any thread. Wait for that copy, but not for other work."""
        out[...] = self.backend.asarray(pinned)

    @abstractmethod
    def memory(self) -> Memory:
        """Return the memory in bytes. What is free is what the library may still allocate.

        That includes what its pool holds unused, and stays within any limit on the pool.
        """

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
